"""Columns one at a time, in steps that stay in a CPU's cache.

Exit slots are held in blocks. A count of those who stay until a slot is a part within the block
plus a running sum over blocks, so no running sum ever passes over all the tables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.sums import cumsum, sums_before, sums_by, sums_from, take
from jaxsurv._samples.ranks import Rows
from jaxsurv._truncation.tables.column_terms import Chosen, PerFailure

# A block fills two vector registers, and the arrays of a step fit in the second-level cache.
_BLOCK, _BLOCKS_PER_STEP, _ROWS_PER_STEP = 16, 128, 256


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


def sweep_columns(
    chosen: Chosen, rows: Rows, size: Array, per_failure: PerFailure, deletions: bool
) -> tuple[Array, Array]:
    """The sums by exit slot, and with ``deletions`` the changes by row. It goes backwards."""
    slots = size.shape[0]
    step = min(_BLOCKS_PER_STEP, -(-slots // _BLOCK))
    padded = slots + -slots % (step * _BLOCK)
    sizes = jnp.pad(size, (0, padded - slots), constant_values=1).reshape(-1, _BLOCK)
    counts = rows.count.astype(jnp.int32)

    def for_rows(start: Array, end: Array, visit: Callable[..., _State], state: _State) -> _State:
        def chunk(number: Array, state: _State) -> _State:
            index = start + number * _ROWS_PER_STEP + jnp.arange(_ROWS_PER_STEP, dtype=jnp.int32)
            count = jnp.where(index < end, take(counts, index), 0)
            return visit(state, index, take(rows.exit, index), count)

        return lax.fori_loop(0, (end - start + _ROWS_PER_STEP - 1) // _ROWS_PER_STEP, chunk, state)

    def sweep_column(done: Array, state: _State) -> _State:
        place = chosen.end - 1 - done
        column = chosen.columns[place]
        start, end = chosen.edges[column], chosen.edges[column + 1]
        first, last = rows.first_exit[column], chosen.last_exit[column]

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
            place > chosen.first,
            chosen.edges[chosen.columns[place - 1] + 1],
            0 if deletions else end,
        )
        state = for_rows(floor, end, release, state)
        return state._replace(total=total, later=later, own=own)

    def by_slot(count: Array) -> Array:
        return sums_by(rows.exit, count, padded).reshape(-1, _BLOCK)

    present = counts * (rows.entry <= chosen.columns[chosen.end - 1])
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
    state = lax.fori_loop(0, chosen.end - chosen.first, sweep_column, state)
    return state.total.ravel()[:slots], state.change
