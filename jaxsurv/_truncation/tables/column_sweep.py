"""The tables of chosen entry slots, one column at a time, in memory linear in the rows.

Next to the rank engine's runs it corrects the columns of tied entries, where risk sets jump
instead of growing one by one. Without runs it sums every column, which suits coarse times.

Exit slots are held in blocks. A count of those who stay until a slot is a part within the block
plus a running sum over blocks, so no running sum ever passes over all the tables.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.pytrees import pytree, static
from jaxsurv._arrays.sums import cumsum, sums_before, sums_by, sums_from, take
from jaxsurv._truncation.ranks import Rows
from jaxsurv._truncation.tables.rank_engine import run_sums
from jaxsurv._truncation.tables.terms import Terms

_BLOCK = 16
_BLOCKS_PER_STEP = 128
_ROWS_PER_STEP = 256


class _Staying(NamedTuple):
    """How many of a set of subjects exit at or after each slot."""

    within: Array  # (blocks, _BLOCK), counting only those who exit in the same block
    blocks: Array

    def add(self, exit_: Array, count: Array) -> "_Staying":
        block = exit_ // _BLOCK
        steps = jnp.where(_up_to(exit_), count[:, None], 0)
        return _Staying(self.within.at[block].add(steps), self.blocks.at[block].add(count))


class _Changes(NamedTuple):
    """What deleting a subject changes: at each exit it reaches, and at its own event."""

    reached: Array  # (blocks, _BLOCK)
    blocks: Array  # the sum of each block of `reached`
    failed: Array


def _changes(reached: Array, failed: Array) -> _Changes:
    return _Changes(reached, reached.sum(axis=1), failed)


class _State(NamedTuple):
    entered: _Staying
    column: _Staying
    failing: Array
    total: Array
    later: _Changes  # summed over the columns swept so far
    own: _Changes  # the extra for a subject of the current column
    change: Array  # per row


def _up_to(exit_: Array) -> Array:
    return jnp.arange(_BLOCK, dtype=jnp.int32)[None] <= (exit_ % _BLOCK)[:, None]


@pytree
class ColumnSweep:
    """The first ``n_columns`` of ``columns``, ascending entry slots."""

    columns: Array
    n_columns: Array
    edges: Array  # per entry slot, its first row
    last_exit: Array  # per entry slot, the last exit slot whose table adds anything
    largest: int | None = static()  # as in EventRows

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        """The sum over each exit slot's tables."""
        return _sweep(self, rows, terms, size, deletions=False)[0]

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        """``by_exit``, and what deleting each row changes in the tables that hold it."""
        return _sweep(self, rows, terms, size, deletions=True)


def tied_columns(rows: Rows, largest: int) -> ColumnSweep:
    """The sweep that corrects every entry slot with two or more subjects."""
    slots = rows.first_exit.shape[0]
    tied = sums_by(rows.entry, rows.count, slots) > 1
    edges = sums_before(sums_by(rows.entry, jnp.ones_like(rows.entry), slots))
    columns = jnp.nonzero(tied, size=slots)[0].astype(jnp.int32)
    return ColumnSweep(columns, tied.sum(), edges, take(rows.exit, edges[1:] - 1), largest)


def _per_failure(terms: Terms, largest: int | None) -> Callable[[Array, Array, Array], Any]:
    """What a table adds per failure beyond what the runs hold, given (R, N1., size).

    It comes three ways: as it is, less an earlier entrant, and less one of the column's own.
    """
    run = None if largest is None else run_sums(terms, largest)

    def whole(risk: Array, entering: Array, size: Array) -> Array:
        return -entering * terms.at(risk, size)[1]

    def of_a_pair(risk: Array, entering: Array, size: Array) -> Array:
        return jnp.where(entering > 1, terms.at(risk - 1, size)[1] - terms.at(risk, size)[1], 0.0)

    def of_a_crowd(risk: Array, entering: Array, size: Array) -> Array:
        assert run is not None
        tied = entering > 1
        return jnp.where(
            tied, whole(risk, entering, size) + run(risk - tied * entering, risk, size), 0.0
        )

    def three_ways(term: Callable[..., Array], risk: Array, entering: Array, size: Array) -> Any:
        # Deletion can ask about tables that cannot exist; any finite value serves for those.
        counts = ((risk, entering), (risk - 1, entering), (risk - 1, entering - 1))
        return [term(r, jnp.clip(a, 0, jnp.maximum(r, 0)), size) for r, a in counts]

    def correction(risk: Array, entering: Array, size: Array) -> Any:
        # Most ties in continuous data are pairs, which need no run.
        ways = (partial(three_ways, term) for term in (of_a_pair, of_a_crowd))
        return lax.cond(entering.max() <= 2, *ways, risk, entering, size)

    return partial(three_ways, whole) if run is None else correction


def _sweep(
    sweep: ColumnSweep, rows: Rows, terms: Terms, size: Array, deletions: bool
) -> tuple[Array, Array]:
    slots = size.shape[0]
    step = min(_BLOCKS_PER_STEP, -(-slots // _BLOCK))
    padded = slots + -slots % (step * _BLOCK)
    sizes = jnp.pad(size, (0, padded - slots), constant_values=1).reshape(-1, _BLOCK)
    counts = rows.count.astype(jnp.int32)
    per_failure = _per_failure(terms, sweep.largest)

    def for_rows(start: Array, end: Array, visit: Callable[..., _State], state: _State) -> _State:
        def chunk(number: Array, state: _State) -> _State:
            index = start + number * _ROWS_PER_STEP + jnp.arange(_ROWS_PER_STEP, dtype=jnp.int32)
            count = jnp.where(index < end, take(counts, index), 0)
            return visit(state, index, take(rows.exit, index), count)

        return lax.fori_loop(0, (end - start + _ROWS_PER_STEP - 1) // _ROWS_PER_STEP, chunk, state)

    def sweep_column(done: Array, state: _State) -> _State:
        place = sweep.n_columns - 1 - done
        column = sweep.columns[place]
        start, end = sweep.edges[column], sweep.edges[column + 1]
        first, last = rows.first_exit[column], sweep.last_exit[column]

        def admit(state: _State, _: Array, exit_: Array, count: Array) -> _State:
            return state._replace(column=state.column.add(exit_, count))

        state = for_rows(start, end, admit, state)
        beyond = [sums_from(x.blocks)[1:] for x in (state.entered, state.column)]
        entered, entering, failures = state.entered.within, state.column.within, state.failing

        def add_tables(number: Array, sums: tuple[Array, _Changes, _Changes]) -> tuple:
            total, later, own = sums
            at = number * step

            def window(values: Array) -> Array:
                return lax.dynamic_slice_in_dim(values, at, step, allow_negative_indices=False)

            def put(values: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(
                    values, part, at, 0, allow_negative_indices=False
                )

            slot = at * _BLOCK + jnp.arange(step * _BLOCK, dtype=jnp.int32).reshape(step, _BLOCK)
            risk = (window(entered) + window(beyond[0])[:, None]).astype(float)
            here = jnp.where(slot >= first, window(entering) + window(beyond[1])[:, None], 0)
            here, failing = here.astype(float), window(failures).astype(float)
            plain, smaller, without_own = per_failure(risk, here, window(sizes))
            total = put(total, window(total) + failing * plain)
            if not deletions:
                return total, later, own
            extra = without_own - smaller
            # Each array is read once and written in place; a second read makes XLA copy it whole.
            added = _changes(failing * (smaller - plain), -smaller)
            later = _Changes(
                *(put(x, window(x) + part) for x, part in zip(later, added, strict=True))
            )
            own = _Changes(*map(put, own, _changes(failing * extra, -extra)))
            return total, later, own

        own = state.own._replace(blocks=jnp.zeros_like(state.own.blocks))
        steps = (first // (step * _BLOCK), last // (step * _BLOCK) + 1)
        total, later, own = lax.fori_loop(*steps, add_tables, (state.total, state.later, own))
        later_before, own_before = sums_before(later.blocks), sums_before(own.blocks)

        def read(changes: _Changes, before: Array, index: Array, exit_: Array, near: Any) -> Array:
            block = exit_ // _BLOCK
            within = jnp.where(_up_to(exit_), take(changes.reached, block), 0.0).sum(axis=1)
            failed = take(rows.event, index) * take(changes.failed.ravel(), exit_)
            return take(before, block) + near * (within + failed)

        def credit(state: _State, index: Array, count: Array, change: Array) -> _State:
            return state._replace(change=state.change.at[index].add(change * (count > 0)))

        def dismiss(state: _State, index: Array, exit_: Array, count: Array) -> _State:
            if deletions:
                swept = exit_ // (step * _BLOCK) < steps[1]
                state = credit(state, index, count, read(own, own_before, index, exit_, swept))
            return state._replace(column=state.column.add(exit_, -count))

        def release(state: _State, index: Array, exit_: Array, count: Array) -> _State:
            if deletions:
                state = credit(state, index, count, read(later, later_before, index, exit_, True))
            failed = count * take(rows.event, index)
            return state._replace(
                entered=state.entered.add(exit_, -count),
                failing=state.failing.at[exit_ // _BLOCK, exit_ % _BLOCK].add(-failed),
            )

        state = for_rows(start, end, dismiss, state)
        # Rows before the last column only need visiting to collect their changes.
        floor = jnp.where(
            place > 0, sweep.edges[sweep.columns[place - 1] + 1], 0 if deletions else end
        )
        state = for_rows(floor, end, release, state)
        return state._replace(total=total, later=later, own=own)

    def by_slot(count: Array) -> Array:
        return sums_by(rows.exit, count, padded).reshape(-1, _BLOCK)

    present = counts * (rows.entry <= sweep.columns[sweep.n_columns - 1])
    within = cumsum(by_slot(present).T, reverse=True).T
    zeros = jnp.zeros_like(sizes)
    state = _State(
        entered=_Staying(within, within[:, 0]),
        column=_Staying(jnp.zeros_like(within), jnp.zeros_like(within[:, 0])),
        failing=by_slot(present * rows.event),
        total=zeros,
        later=_Changes(zeros, zeros[:, 0], zeros),
        own=_Changes(zeros, zeros[:, 0], zeros),
        change=jnp.zeros_like(rows.count),
    )
    state = lax.fori_loop(0, sweep.n_columns, sweep_column, state)
    return state.total.ravel()[:slots], state.change
