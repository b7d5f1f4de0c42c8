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
from jax.typing import ArrayLike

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
            # Every array is padded by the length of one step, so a step is kept short beside a long
            # array.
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
    lanes: Array  # see `_lanes`
    sizes: Array  # per event time
    rows: _Placed


class _Changes(NamedTuple):
    """What deleting a subject changes at each event time: if it is at risk, and if it fails."""

    at_risk: Array
    failing: Array


class _State(NamedTuple):
    leaving: Array  # by reach, those who entered before the tiles that are done
    failing: Array  # the same by event time
    sums: Array  # by event time, over the tiles that are done: the total, and both its changes
    change: Array  # per row
    # The remaining fields are those of the current tile. They are indexed by event time, counted
    # from the tile's first, and by lane.
    left: Array
    failed: Array
    # A row's change if it is censored and if it fails: first for a row in its own lane, and then
    # for one that entered before the lane.
    changes: Array


def _window(values: Array, start: Array, length: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(values, start, length, axis, allow_negative_indices=False)


def _put(values: Array, start: Array, part: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(values, part, start, axis, allow_negative_indices=False)


def _add(values: Array, start: Array, part: Array) -> Array:
    """Add to a window along the last axis."""
    axis = values.ndim - 1
    return _put(values, start, _window(values, start, part.shape[axis], axis) + part, axis)


def _in_steps(
    first: ArrayLike, end: ArrayLike, step: int, visit: Callable[..., Any], state: Any
) -> Any:
    """Apply ``visit(i, state)`` for each i in ``range(first, end, step)``."""
    return lax.while_loop(
        lambda x: x[0] < end if step > 0 else x[0] > end,
        lambda x: (x[0] + step, visit(*x)),
        (jnp.asarray(first, jnp.int32), state),
    )[1]


def _lengthened(values: Array, extra: int) -> Array:
    """Pad an array, so that a window may run past its end."""
    return jnp.pad(values, (0, extra), constant_values=values.dtype.type(0))


class _Tiles:
    """The tiles of one group of lanes, which starts ``offset`` columns into the chosen ones."""

    def __init__(self, sample: _Sample, tile: Tile, offset: Array) -> None:
        self._sample, self._tile, self._offset = sample, tile, offset
        first, end, edges = _window(sample.lanes, offset, tile.lanes + 1, axis=1)
        first, end, self._rows = first[1:], end[1:], (edges[0], edges[-1])
        self._first, self._low, self._beyond = first, first.min(), len(sample.sizes)
        self._covered = -(-jnp.maximum(end.max() - self._low, 1) // tile.times) * tile.times

    def _over_rows(self, visit: Callable[[Any, Array, _Placed], Any], state: Any) -> Any:
        (first, end), size = self._rows, self._tile.rows

        def step(start: Array, state: Any) -> Any:
            some = jax.tree.map(lambda x: _window(x, start, size), self._sample.rows)
            count = jnp.where(jnp.arange(size) < end - start, some.count, 0)
            return visit(
                state, start, some._replace(column=some.column - self._offset, count=count)
            )

        return _in_steps(first, end, size, step, state)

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

        def add(start: Array, carry: tuple[_State, Array, list[Array]]) -> Any:
            (state, staying, so_far), at = carry, self._low + start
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
            total = (failing * plain) @ np.ones(lanes)
            if not len(state.changes):
                return state._replace(sums=_add(state.sums, at, total[None])), both[-1], so_far
            # A subject is in the risk sets of its own lane and of all the later ones.
            earlier = _Changes(*(x @ np.tri(lanes) for x in (failing * (smaller - plain), smaller)))
            extra = without_own - smaller
            own = _Changes(earlier.at_risk + failing * extra, earlier.failing + extra)
            kinds = [
                new._replace(at_risk=before[None] + cumsum(new.at_risk))
                for before, new in zip(so_far, (own, earlier), strict=False)
            ]
            by_cell = jnp.stack([y for x in kinds for y in (x.at_risk, x.at_risk - x.failing)])
            state = state._replace(
                sums=_add(state.sums, at, jnp.stack([total, *(x[:, 0] for x in earlier)])),
                changes=_put(state.changes, start, by_cell, axis=1),
            )
            return state, both[-1], [x.at_risk[-1] for x in kinds]

        nothing = [jnp.zeros(lanes)] * (len(state.changes) // 2)
        return _in_steps(0, self._covered, times, add, (state, staying, nothing))[0]

    def read_rows(self, state: _State, later: _Changes) -> Array:
        """The changes by row, with these lanes' rows added. ``later`` is without these lanes."""

        def read(change: Array, start: Array, some: _Placed) -> Array:
            last = some.reach - 1 - self._low
            time = jnp.clip(last, 0, self._covered - 1)
            fails = some.event & (last < self._covered)
            kind = jnp.where(some.is_own, 0, len(state.changes) - 2) + fails
            own = state.changes.at[kind, time, some.column].get(mode="clip")
            found = jnp.where(last >= 0, own, 0.0)
            return _add(change, start, jnp.where(some.count > 0, found + _read(later, some), 0.0))

        return self._over_rows(read, state.change)

    def cleared(self, state: _State) -> _State:
        """Clear the state for the next lanes. Only the event times that were used need it."""
        times = self._tile.times

        def clear(start: Array, counts: list[Array]) -> list[Array]:
            return [_put(x, start, jnp.zeros_like(x[:times])) for x in counts]

        left, failed = _in_steps(0, self._covered, times, clear, [state.left, state.failed])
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
        lanes=_lanes(chosen, rows, before, span, tile.lanes),
        sizes=jnp.ones(span).at[jnp.where(is_event, before[:-1], span)].set(size, mode="drop"),
        rows=jax.tree.map(lambda x: _lengthened(x, tile.rows), in_tiles),
    )
    last_offset = (chosen.end - chosen.first - 1) // tile.lanes * tile.lanes

    def add_lanes(offset: Array, state: _State) -> _State:
        tiles = _Tiles(sample, tile, offset)
        later = _later(state) if deletions else None
        state = tiles.add_tables(*tiles.count_rows(state), per_failure)
        if later is not None:
            state = state._replace(change=tiles.read_rows(state, later))
        return tiles.cleared(state)

    present = in_tiles.count * (in_tiles.column < chosen.end - chosen.first)
    cells = (slots + -slots % tile.times, tile.lanes)
    state = _State(
        leaving=sums_by(in_tiles.reach, present, span),
        failing=sums_by(in_tiles.reach - 1, present * rows.event, span),
        sums=jnp.zeros((1 + 2 * deletions, span)),
        change=jnp.zeros(len(sample.rows.count)),
        left=jnp.zeros(cells, jnp.int64),
        failed=jnp.zeros(cells, jnp.int32),
        changes=jnp.zeros((2 * deletions * (1 + has_gaps), *cells)),
    )
    state = _in_steps(last_offset, -1, -tile.lanes, add_lanes, state)
    change = state.change
    if deletions:  # those who entered before the first column were in no tile
        is_earlier = (sample.rows.column == 0) & ~sample.rows.is_own
        change = jnp.where(is_earlier, _read(_later(state), sample.rows), change)
    return jnp.where(is_event, take(state.sums[0], before[:-1]), 0.0), change[: len(present)]


def _lanes(chosen: Chosen, rows: Rows, before: Array, never: int, extra: int) -> Array:
    """Three facts of each chosen column, after a leading entry and before ``extra`` unused lanes.

    They are the first event time at which it is at risk, the one from which its tables add nothing,
    and the row after its own. The leading entry holds the first row of all.
    """
    number = jnp.arange(-1, len(chosen.columns) + extra, dtype=jnp.int32)
    own = take(chosen.columns, jnp.clip(chosen.first + number, chosen.first, chosen.end - 1))
    is_used = chosen.first + number < chosen.end
    first = jnp.where(is_used, take(before, take(rows.first_exit, own)), never)
    end = take(before, take(chosen.last_exit, own) + 1)
    return jnp.stack([first, end, take(chosen.edges, own + (number >= 0))])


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


def _later(state: _State) -> _Changes:
    """The changes in the tiles that are done, the first summed over all earlier event times."""
    return _Changes(sums_before(state.sums[1]), state.sums[2])


def _read(later: _Changes, rows: _Placed) -> Array:
    """The rows' changes in later columns."""
    own = jnp.where(rows.event, take(later.failing, rows.reach - 1), 0.0)
    return take(later.at_risk, rows.reach) - own
