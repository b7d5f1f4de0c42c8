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

from jaxsurv._core import host
from jaxsurv._core.sums import cumsum, marked, placed, sums_before, sums_by, take
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.tables.column_terms import Chosen, PerFailure

# One integer holds a lane's risk set and, above that, how many of them are the lane's own. One
# running sum then serves both.
_HALF = 32


class Tile(NamedTuple):
    """The columns, the event times and the rows that one step takes."""

    lanes: int
    times: int
    rows: int

    @classmethod
    def for_cpu(cls, slots: int, rows: int) -> "Tile":
        """A tile whose arrays stay in the cache. Those that span all times take 32 MB at most."""
        lanes, times = min(16, max((1 << 22) // slots, 1)), 1 << (14 if slots > host.SMALL else 11)
        return cls(lanes, min(times // lanes, slots), min(1024 if rows > host.SMALL else 128, rows))

    @classmethod
    def for_accelerator(cls, slots: int, rows: int) -> "Tile":
        """A large tile, since every step waits for the host. A small sample takes 32."""
        lanes = max(min(slots // 32, 128, (1 << 24) // slots), 1)

        def step(length: int) -> int:
            # Every array is longer by one step, so a step is only a small part of a long one.
            return min((1 << 22) // lanes, length, max(length // 16, 1 << 16))

        return cls(lanes, step(slots), step(rows))


class _Placed(NamedTuple):
    """The rows, in the tiles' own terms."""

    column: Array  # the first of the chosen columns that the row has entered by
    is_own: Array  # whether that column is its own
    reach: Array  # how many event times it stays for
    event: Array
    count: Array  # type: ignore[assignment]


class _Sample(NamedTuple):
    chosen: Chosen
    first_event: Array  # per entry slot: the first event time at which it is at risk
    before: Array  # per exit slot: how many event times are earlier
    sizes: Array  # per event time
    rows: _Placed


class _Changes(NamedTuple):
    """What deleting a subject changes at each event time: if it is at risk, and if it fails."""

    at_risk: Array
    failing: Array

    def summed(self) -> "_Changes":
        """The changes, with the first part summed over the event times before each."""
        return self._replace(at_risk=sums_before(self.at_risk))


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
    """Pad an array, so that a window may run past its end."""
    return jnp.pad(values, (0, extra), constant_values=values.dtype.type(0))


class _Tiles:
    """The tiles of one group of lanes, which starts ``offset`` columns into the chosen ones."""

    def __init__(self, sample: _Sample, tile: Tile, offset: Array) -> None:
        (chosen, first_event, before), self._sample = sample[:3], sample
        self._tile, self._offset, self._beyond = tile, offset, len(sample.sizes)
        place = chosen.first + offset + jnp.arange(tile.lanes, dtype=jnp.int32)
        own = take(chosen.columns, jnp.minimum(place, chosen.end - 1))
        # The first event time at which each lane is at risk; an unused lane never is.
        self._first = jnp.where(place < chosen.end, take(first_event, own), self._beyond)
        self._low, high = self._first.min(), take(before, take(chosen.last_exit, own).max() + 1)
        self._count = (jnp.maximum(high - self._low, 1) + tile.times - 1) // tile.times
        self._covered = self._count * tile.times
        previous = jnp.where(offset > 0, take(chosen.columns, place[0] - 1) + 1, own[0])
        self._rows = take(chosen.edges, previous), take(chosen.edges, own[-1] + 1)

    def _over_rows(self, visit: Callable[[Any, Array, _Placed], Any], state: Any) -> Any:
        (first, end), size = self._rows, self._tile.rows

        def step(number: Array, state: Any) -> Any:
            start = first + number * size
            some = jax.tree.map(lambda x: _window(x, start, size), self._sample.rows)
            count = jnp.where(jnp.arange(size) < end - start, some.count, 0)
            return visit(
                state, start, some._replace(column=some.column - self._offset, count=count)
            )

        return lax.fori_loop(0, (end - first + size - 1) // size, step, state)

    def _if_covered(self, time: Array) -> Array:
        return jnp.where((time >= 0) & (time < self._covered), time, self._beyond)

    def count_rows(self, state: _State) -> tuple[_State, Array]:
        """Take these lanes' rows out of the earlier ones. Also return the counts before exits."""
        lane = jnp.arange(self._tile.lanes, dtype=jnp.int32)[None]

        def add(carry: tuple[_State, Array], _: Array, some: _Placed) -> tuple[_State, Array]:
            state, failed, entered = carry[0], some.count * some.event, lane >= some.column[:, None]
            enters = (lane == some.column[:, None]) & some.is_own[:, None]
            both = some.count[:, None] * (entered + (enters.astype(jnp.int64) << _HALF))
            leaves = self._if_covered(jnp.maximum(some.reach - self._low, 0))
            fails = self._if_covered(some.reach - 1 - self._low)
            state = state._replace(
                leaving=state.leaving.at[some.reach].add(-some.count),
                failing=state.failing.at[some.reach - 1].add(-failed),
                left=state.left.at[leaves].add(both, mode="drop"),
                failed=state.failed.at[fails].add(failed[:, None] * entered, mode="drop"),
            )
            return state, carry[1] + both.sum(axis=0)

        state, staying = self._over_rows(add, (state, jnp.zeros(self._tile.lanes, jnp.int64)))
        is_ahead = jnp.arange(self._beyond) >= self._low
        return state, staying + jnp.where(is_ahead, state.leaving, 0).sum()

    def add_tables(self, state: _State, staying: Array, per_failure: PerFailure) -> _State:
        """Go through the event times, a tile at a time."""
        lanes, times = self._tile[:2]

        def add(number: Array, carry: tuple[_State, Array, list[Array]]) -> Any:
            (state, staying, so_far), start = carry, number * times
            at = self._low + start
            left = _window(state.left, start, times) + _window(state.leaving, at, times)[:, None]
            failed = (
                _window(state.failed, start, times) + _window(state.failing, at, times)[:, None]
            )
            both, failing = staying[None] - cumsum(left), failed.astype(float)
            observable = (at + jnp.arange(times))[:, None] >= self._first[None]
            risk = both.astype(jnp.int32).astype(float)
            entering = jnp.where(observable, (both >> _HALF).astype(jnp.int32), 0).astype(float)
            sizes = jnp.broadcast_to(_window(self._sample.sizes, at, times)[:, None], risk.shape)
            plain, smaller, without_own = per_failure(risk, entering, sizes)
            state = state._replace(total=_add(state.total, at, (failing * plain) @ np.ones(lanes)))
            if not state.changes:
                return state, both[-1], so_far
            # A subject is in the risk sets of its own lane and of all the later ones.
            earlier = _Changes(*(x @ np.tri(lanes) for x in (failing * (smaller - plain), smaller)))
            extra = without_own - smaller
            own = _Changes(earlier.at_risk + failing * extra, earlier.failing + extra)
            kinds = [
                new._replace(at_risk=before[None] + cumsum(new.at_risk))
                for before, new in zip(so_far, (own, earlier), strict=False)
            ]
            state = state._replace(
                later=jax.tree.map(lambda x, new: _add(x, at, new[:, 0]), state.later, earlier),
                changes=jax.tree.map(lambda x, new: _put(x, start, new), state.changes, kinds),
            )
            return state, both[-1], [x.at_risk[-1] for x in kinds]

        nothing = [jnp.zeros(lanes) for _ in state.changes]
        return lax.fori_loop(0, self._count, add, (state, staying, nothing))[0]

    def read_rows(self, state: _State, later: _Changes) -> Array:
        """The changes by row, with these lanes' rows added. ``later`` is without these lanes."""

        def read(change: Array, start: Array, some: _Placed) -> Array:
            last = some.reach - 1 - self._low
            cell = jnp.clip(last, 0, self._covered - 1) * self._tile.lanes + some.column
            fails = some.event & (last < self._covered)
            each = [
                take(x.at_risk.ravel(), cell) - jnp.where(fails, take(x.failing.ravel(), cell), 0)
                for x in state.changes
            ]
            found = jnp.where(last >= 0, jnp.where(some.is_own, each[0], each[-1]), 0.0)
            return _add(change, start, jnp.where(some.count > 0, found + _read(later, some), 0.0))

        return self._over_rows(read, state.change)

    def cleared(self, state: _State) -> _State:
        """Clear the state for the next lanes. Only the event times that were used need it."""
        times = self._tile.times

        def clear(number: Array, counts: list[Array]) -> list[Array]:
            return [_put(x, number * times, jnp.zeros_like(x[:times])) for x in counts]

        left, failed = lax.fori_loop(0, self._count, clear, [state.left, state.failed])
        return state._replace(left=left, failed=failed)


def sum_tiles(
    chosen: Chosen,
    rows: Rows,
    size: Array,
    per_failure: PerFailure,
    deletions: bool,
    has_gaps: bool,
    tile: Tile,
) -> tuple[Array, Array]:
    """The sums by exit slot, and with ``deletions`` the changes by row. It goes backwards.

    ``has_gaps`` says that some subjects may enter between the chosen columns.
    """
    slots, span = len(size), len(size) + tile.times
    is_event = marked(rows.exit, rows.event, slots)
    before = sums_before(is_event.astype(jnp.int32))
    in_tiles = _placed(chosen, rows, before)
    sample = _Sample(
        chosen=chosen,
        first_event=take(before, rows.first_exit),
        before=before,
        sizes=jnp.ones(span).at[jnp.where(is_event, before[:-1], span)].set(size, mode="drop"),
        rows=jax.tree.map(lambda x: _lengthened(x, tile.rows), in_tiles),
    )
    groups = (chosen.end - chosen.first + tile.lanes - 1) // tile.lanes

    def add_lanes(done: Array, state: _State) -> _State:
        tiles, later = _Tiles(sample, tile, (groups - 1 - done) * tile.lanes), state.later.summed()
        state = tiles.add_tables(*tiles.count_rows(state), per_failure)
        if deletions:
            state = state._replace(change=tiles.read_rows(state, later))
        return tiles.cleared(state)

    present = in_tiles.count * (in_tiles.column < chosen.end - chosen.first)
    zeros, cells = jnp.zeros(span), (slots + -slots % tile.times, tile.lanes)
    state = _State(
        leaving=sums_by(in_tiles.reach, present, span),
        failing=sums_by(in_tiles.reach - 1, present * rows.event, span),
        total=zeros,
        later=_Changes(zeros, zeros),
        change=jnp.zeros(len(sample.rows.count)),
        left=jnp.zeros(cells, jnp.int64),
        failed=jnp.zeros(cells, jnp.int32),
        changes=[_Changes(jnp.zeros(cells), jnp.zeros(cells))] * deletions * (1 + has_gaps),
    )
    state = lax.fori_loop(0, groups, add_lanes, state)
    # Those who entered before the first column were in no tile.
    is_earlier = (in_tiles.column == 0) & ~in_tiles.is_own
    change = jnp.where(
        is_earlier, _read(state.later.summed(), in_tiles), state.change[: len(present)]
    )
    return jnp.where(is_event, take(state.total, before[:-1]), 0.0), change


def _placed(chosen: Chosen, rows: Rows, before: Array) -> _Placed:
    slots = len(chosen.columns)
    number = jnp.arange(slots, dtype=jnp.int32)
    columns = jnp.where((number >= chosen.first) & (number < chosen.end), chosen.columns, slots)
    is_chosen = placed(columns, jnp.ones_like(columns), slots, 0)
    return _Placed(
        column=take(sums_before(is_chosen), rows.entry),
        is_own=take(is_chosen, rows.entry) > 0,
        reach=take(before, rows.exit + 1),
        event=rows.event,
        count=rows.count.astype(jnp.int32),
    )


def _read(later: _Changes, rows: _Placed) -> Array:
    """The rows' changes in later columns, from those columns' ``summed`` changes."""
    own = jnp.where(rows.event, take(later.failing, rows.reach - 1), 0.0)
    return take(later.at_risk, rows.reach) - own
