"""Columns in large blocks, for an accelerator, on which every trip of a loop waits for the host."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.sums import sums_before, sums_by, take
from jaxsurv._samples.ranks import Rows
from jaxsurv._truncation.tables.column_terms import Chosen, PerFailure

# A block's tables, and the most exit slots across it. Its arrays take some 500 MB together, and
# 16,384 slots are 45 years of days.
_CELLS, _WIDTH = 1 << 22, 1 << 14


def sum_blocks(
    chosen: Chosen, rows: Rows, size: Array, per_failure: PerFailure, deletions: bool
) -> tuple[Array, Array]:
    """The sums by exit slot, and with ``deletions`` the changes by row."""
    slots = len(size)
    width = min(slots, _WIDTH)
    # A small sample takes 32 blocks at most, and little memory in a large batch.
    height = min(max(slots // 32, 1), _CELLS // width)
    sizes = jnp.pad(size, (0, -slots % width), constant_values=1).reshape(-1, width)

    def add_columns(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        place = chosen.first + number * height + jnp.arange(height)
        used = place < chosen.end
        columns = jnp.where(used, take(chosen.columns, place), slots)
        first = jnp.where(used, take(rows.first_exit, columns), slots)
        last = jnp.where(used, take(chosen.last_exit, columns), 0)
        # Each row's first column here; past the block for a row that enters after them all.
        down = take(sums_before(sums_by(columns, jnp.ones_like(columns), slots)), rows.entry)
        is_own = take(columns, down) == rows.entry

        def add_block(band: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            reached = jnp.clip(rows.exit - band * width + 1, 0, width)
            fails = rows.event & (rows.exit // width == band)

            def spread(count: Array) -> Array:
                empty = jnp.zeros((height, width + 1))
                return empty.at[down, reached].add(count, mode="drop")[:, 1:]

            def read(values: Array) -> Array:
                padded = jnp.pad(values, ((0, 1), (1, 0)))
                return padded[down, reached]

            observable = first[:, None] <= (band * width + jnp.arange(width))[None]
            risk = lax.cumsum(lax.cumsum(spread(rows.count), 1, reverse=True), 0)
            entering = observable * lax.cumsum(spread(rows.count * is_own), 1, reverse=True)
            failing = lax.cumsum(spread(rows.count * fails), 0)
            across = jnp.broadcast_to(sizes[band][None], risk.shape)
            plain, smaller, without_own = per_failure(risk, entering, across)
            total, change = sums[0].at[band].add((failing * plain).sum(axis=0)), sums[1]
            if deletions:
                stays = lax.cumsum(lax.cumsum(failing * (smaller - plain), 1), 0, reverse=True)
                change += read(stays) - fails * read(lax.cumsum(smaller, 0, reverse=True))
                extra = without_own - smaller
                change += is_own * (read(lax.cumsum(failing * extra, 1)) - fails * read(extra))
            return total, change

        return lax.fori_loop(first.min() // width, last.max() // width + 1, add_block, sums)

    blocks = (chosen.end - chosen.first + height - 1) // height
    start = jnp.zeros_like(sizes), jnp.zeros_like(rows.count)
    total, change = lax.fori_loop(0, blocks, add_columns, start)
    return total.ravel()[:slots], change
