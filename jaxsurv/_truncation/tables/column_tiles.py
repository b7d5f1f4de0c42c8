"""Sum the chosen columns a *tile* at a time: a few neighbouring columns, at a run of event times.

Each column of a tile is a *lane*. A row belongs to the first lane that it has entered by. Only the
event times between the tile's first entry and its last exit are visited, so a cohort with a short
follow-up costs a narrow band of its tables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._arrays import host
from jaxsurv._arrays.sums import cumsum, sums_before, sums_by, take
from jaxsurv._samples.ranks import Rows
from jaxsurv._truncation.tables.column_terms import Chosen, PerFailure

# One integer holds two counts, so that one running sum serves both.
_HALF = 32


class Tile(NamedTuple):
    """The columns, the event times and the rows that one step takes."""

    lanes: int
    times: int
    rows: int

    @classmethod
    def for_cpu(cls, slots: int, rows: int) -> "Tile":
        """Its arrays stay in the cache, and those that span all the times take 32 MB at most."""
        lanes, times = min(16, max((1 << 22) // slots, 1)), 1 << (14 if slots > host.SMALL else 11)
        return cls(lanes, min(times // lanes, slots), min(1024 if rows > host.SMALL else 128, rows))

    @classmethod
    def for_accelerator(cls, slots: int, rows: int) -> "Tile":
        """Every step waits for the host, so steps are large. A small sample takes 32 tiles."""
        lanes = max(min(slots // 32, 128, (1 << 24) // slots), 1)
        return cls(lanes, min((1 << 22) // lanes, slots), min((1 << 22) // lanes, rows))


class _Placed(NamedTuple):
    """The rows, in the tiles' own terms."""

    column: Array  # the first of the chosen columns that the row has entered by
    is_own: Array  # whether that column is its own
    reach: Array  # how many event times it stays for
    event: Array
    count: Array  # type: ignore[assignment]


class _Changes(NamedTuple):
    """What deleting a subject changes at each event time: if it is at risk, and if it fails."""

    at_risk: Array
    failing: Array


class _State(NamedTuple):
    leaving: Array  # by reach, those who entered before the tiles that are done
    failing: Array  # the same by event time
    total: Array
    later: _Changes  # summed over the tiles that are done
    change: Array  # per row
    # The rest is the current tile's, by event time from its first, and by lane.
    left: Array
    failed: Array
    changes: list[_Changes]  # for a row in its own lane; and for one that entered before the lane


def _window(values: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, length, allow_negative_indices=False)


def _put(values: Array, start: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, part, start, 0, allow_negative_indices=False)


def _add(values: Array, start: Array, part: Array) -> Array:
    return _put(values, start, _window(values, start, len(part)) + part)


def _lengthened(values: Array, extra: int) -> Array:
    """So that a window may run past the end."""
    return jnp.pad(values, (0, extra), constant_values=values.dtype.type(0))


def sum_tiles(
    chosen: Chosen,
    rows: Rows,
    size: Array,
    per_failure: PerFailure,
    deletions: bool,
    has_gaps: bool,
    tile: Tile,
) -> tuple[Array, Array]:
    """The sums by exit slot, and with ``deletions`` the changes by row.

    ``has_gaps`` says that some subjects may enter between the chosen columns.
    """
    slots, lane = len(size), jnp.arange(tile.lanes, dtype=jnp.int32)
    is_event = sums_by(rows.exit, rows.event.astype(jnp.int32), slots) > 0
    before, span = sums_before(is_event.astype(jnp.int32)), slots + tile.times
    sizes = jnp.ones(span).at[jnp.where(is_event, before[:-1], span)].set(size, mode="drop")
    number = jnp.arange(slots, dtype=jnp.int32)
    columns = jnp.where((number >= chosen.first) & (number < chosen.end), chosen.columns, slots)
    is_chosen = sums_by(columns, jnp.ones_like(columns), slots)
    placed = _Placed(
        column=take(sums_before(is_chosen), rows.entry),
        is_own=take(is_chosen, rows.entry) > 0,
        reach=take(before, rows.exit + 1),
        event=rows.event,
        count=rows.count.astype(jnp.int32),
    )
    readable = jax.tree.map(lambda x: _lengthened(x, tile.rows), placed)
    from_lane_on = np.tri(tile.lanes)

    def add_tile(done: Array, state: _State) -> _State:
        offset = (n_tiles - 1 - done) * tile.lanes
        place = chosen.first + offset + lane
        own, used = take(chosen.columns, jnp.minimum(place, chosen.end - 1)), place < chosen.end
        first = jnp.where(used, take(before, take(rows.first_exit, own)), span)
        low, high = first.min(), take(before, take(chosen.last_exit, own).max() + 1)
        steps = (jnp.maximum(high - low, 1) + tile.times - 1) // tile.times
        covered = steps * tile.times
        previous = jnp.where(offset > 0, take(chosen.columns, place[0] - 1) + 1, own[0])
        first_row, end_row = take(chosen.edges, previous), take(chosen.edges, own[-1] + 1)

        def over_rows(visit: Callable[[Any, Array, _Placed], Any], state: Any) -> Any:
            def step(number: Array, state: Any) -> Any:
                start = first_row + number * tile.rows
                some = jax.tree.map(lambda x: _window(x, start, tile.rows), readable)
                count = jnp.where(jnp.arange(tile.rows) < end_row - start, some.count, 0)
                return visit(state, start, some._replace(column=some.column - offset, count=count))

            return lax.fori_loop(0, (end_row - first_row + tile.rows - 1) // tile.rows, step, state)

        def count_rows(carry: tuple[_State, Array], _: Array, some: _Placed) -> Any:
            state, count, failed = carry[0], some.count, some.count * some.event
            entered = lane[None] >= some.column[:, None]
            enters = (lane[None] == some.column[:, None]) & some.is_own[:, None]
            both = count[:, None] * (entered + (enters.astype(jnp.int64) << _HALF))
            leaves, fails = jnp.maximum(some.reach - low, 0), some.reach - 1 - low
            fails = jnp.where((fails >= 0) & (fails < covered), fails, span)
            state = state._replace(
                leaving=state.leaving.at[some.reach].add(-count),
                failing=state.failing.at[some.reach - 1].add(-failed),
                left=state.left.at[jnp.where(leaves < covered, leaves, span)].add(
                    both, mode="drop"
                ),
                failed=state.failed.at[fails].add(failed[:, None] * entered, mode="drop"),
            )
            return state, carry[1] + both.sum(axis=0)

        state, staying = over_rows(count_rows, (state, jnp.zeros(tile.lanes, jnp.int64)))
        staying += jnp.where(jnp.arange(span) >= low, state.leaving, 0).sum()
        later = state.later._replace(at_risk=sums_before(state.later.at_risk))

        def add_tables(number: Array, carry: tuple[_State, Array, list[Array]]) -> Any:
            (state, staying, so_far), start = carry, number * tile.times
            at = low + start
            left = _window(state.left, start, tile.times)
            both = staying[None] - cumsum(left + _window(state.leaving, at, tile.times)[:, None])
            observable = (at + jnp.arange(tile.times))[:, None] >= first[None]
            risk = both.astype(jnp.int32).astype(float)
            entering = jnp.where(observable, (both >> _HALF).astype(jnp.int32), 0).astype(float)
            failed = _window(state.failed, start, tile.times)
            failing = (failed + _window(state.failing, at, tile.times)[:, None]).astype(float)
            across = jnp.broadcast_to(_window(sizes, at, tile.times)[:, None], risk.shape)
            plain, smaller, without_own = per_failure(risk, entering, across)
            total = _add(state.total, at, (failing * plain) @ np.ones(tile.lanes))
            if not deletions:
                return state._replace(total=total), both[-1], so_far
            # A subject is in the risk sets of its own lane and of all the later ones.
            earlier = _Changes((failing * (smaller - plain)) @ from_lane_on, smaller @ from_lane_on)
            extra = without_own - smaller
            kinds = [_Changes(earlier.at_risk + failing * extra, earlier.failing + extra), earlier]
            running = [x[None] + cumsum(y.at_risk) for x, y in zip(so_far, kinds, strict=False)]
            changes = [
                _Changes(_put(old.at_risk, start, sums), _put(old.failing, start, new.failing))
                for old, new, sums in zip(state.changes, kinds, running, strict=False)
            ]
            added = _Changes(
                *(_add(x, at, y[:, 0]) for x, y in zip(state.later, earlier, strict=True))
            )
            state = state._replace(total=total, later=added, changes=changes)
            return state, both[-1], [x[-1] for x in running]

        nothing = [jnp.zeros(tile.lanes) for _ in state.changes]
        state = lax.fori_loop(0, steps, add_tables, (state, staying, nothing))[0]

        def clear(number: Array, counts: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(
                _put(x, number * tile.times, jnp.zeros_like(x[: tile.times])) for x in counts
            )

        left, failed = lax.fori_loop(0, steps, clear, (state.left, state.failed))

        def read_rows(change: Array, start: Array, some: _Placed) -> Array:
            last = some.reach - 1 - low
            cell = jnp.clip(last, 0, covered - 1) * tile.lanes + some.column
            fails = some.event & (last < covered)
            each = [
                take(x.at_risk.ravel(), cell) - jnp.where(fails, take(x.failing.ravel(), cell), 0)
                for x in state.changes
            ]
            found = jnp.where(last >= 0, jnp.where(some.is_own, each[0], each[-1]), 0.0)
            return _add(change, start, jnp.where(some.count > 0, found + _read(later, some), 0.0))

        change = over_rows(read_rows, state.change) if deletions else state.change
        return state._replace(left=left, failed=failed, change=change)

    n_tiles = (chosen.end - chosen.first + tile.lanes - 1) // tile.lanes
    present = placed.count * (placed.column < chosen.end - chosen.first)
    zeros, cells = jnp.zeros(span), (slots + -slots % tile.times, tile.lanes)
    state = _State(
        leaving=sums_by(placed.reach, present, span),
        failing=sums_by(placed.reach - 1, present * rows.event, span),
        total=zeros,
        later=_Changes(zeros, zeros),
        change=jnp.zeros(len(readable.count)),
        left=jnp.zeros(cells, jnp.int64),
        failed=jnp.zeros(cells, jnp.int32),
        changes=[_Changes(jnp.zeros(cells), jnp.zeros(cells))] * deletions * (1 + has_gaps),
    )
    state = lax.fori_loop(0, n_tiles, add_tile, state)
    later = state.later._replace(at_risk=sums_before(state.later.at_risk))
    is_earlier = (placed.column == 0) & ~placed.is_own
    change = jnp.where(is_earlier, _read(later, placed), state.change[: len(is_earlier)])
    return jnp.where(is_event, take(state.total, before[:-1]), 0.0), change


def _read(later: _Changes, rows: _Placed) -> Array:
    """The rows' changes in later columns, given the running sums of those while at risk."""
    own = jnp.where(rows.event, take(later.failing, rows.reach - 1), 0.0)
    return take(later.at_risk, rows.reach) - own
