"""The statistic from dense tables, with its replicates recomputed one by one.

It serves assumption B, where a deletion changes every table's size in its own way, and rows that
are lighter than one subject, which are deleted whole.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.compiled import Kernel, kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import cumsum, ratio, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.deletions import one_subject
from jaxsurv._truncation.score_test.residual_censoring import (
    FollowUp,
    follow_up,
    inflation,
    residual_sizes,
)
from jaxsurv._truncation.score_test.statistic import Effects
from jaxsurv._truncation.score_test.weights import Weight
from jaxsurv._truncation.tables.dense import Bands, Tables, tables
from jaxsurv._truncation.tables.plans import GRADIENT_COST


def _band_statistic(rows: Rows, counts: Tables, weight: Weight, ranks: FollowUp | None) -> Array:
    """One band's share of L; ``ranks`` selects assumption B."""
    line = tl.timeline(rows)
    if ranks is None:
        size = take(weight.sizes(line), counts.band)[None]
    else:
        inflated = cumsum(counts.entering * take(inflation(rows, ranks), ranks.of_tables))
        size = residual_sizes(line.n, counts.risk, inflated)
    return counts.total(weight.on(line), size).sum()


def _band_replicate(
    row: Array, rows: Rows, counts: Tables, weight: Weight, ranks: FollowUp | None
) -> Array:
    """``_band_statistic`` with one subject deleted."""
    amount = one_subject(rows.count[row])
    fewer = rows._replace(count=rows.count.at[row].add(-amount))
    line = tl.timeline(fewer)
    terms, plain_size = weight.on(line), take(weight.sizes(line), counts.band)[None]
    factors = None if ranks is None else inflation(fewer, ranks)

    def add_column(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, inflated), size = sums, plain_size
        column = counts.column(index).without(rows, row, amount, index)
        if ranks is not None:
            inflated += column.entering * take(factors, ranks.of_tables[index])[None]
            size = residual_sizes(line.n, column.risk, inflated)
        return total + column.total(terms, size), inflated

    def by_column() -> Array:
        """Sum a column at a time, so that a large batch of replicates stays in a CPU's cache."""
        zeros = jnp.zeros_like(plain_size)
        return lax.fori_loop(0, len(counts.risk), add_column, (zeros[0], zeros))[0].sum()

    def at_once() -> Array:
        return _band_statistic(
            fewer, counts.without(rows, row, amount, jnp.int32(0)), weight, ranks
        )

    return backend.by_platform(by_column, at_once)


_band_replicates = Kernel(jax.vmap(_band_replicate, (0, None, None, None, None)), hot=True)


@kernel(2)
def _band(
    rows: Rows, band: Array, columns: int, weight: Weight, times: Any
) -> tuple[Array, Tables, FollowUp | None]:
    counts = tables(rows, band, columns)
    ranks = None if times is None else follow_up(rows, times, counts)
    return _band_statistic(rows, counts, weight, ranks), counts, ranks


@kernel(2)
def _band_influence(
    rows: Rows, band: Array, columns: int, weight: Weight, times: Any
) -> tuple[Array, Array]:
    def share(count: Array) -> Array:
        return _band(rows._replace(count=count), band, columns, weight, times)[0]

    value, slopes = jax.value_and_grad(share)(jnp.asarray(rows.count))
    return value, -slopes * one_subject(rows.count)


@kernel()
def _as_effects(rows: Rows, weight: Weight, value: Array, changes: Array) -> Effects:
    line = tl.timeline(rows)
    by_row = ratio(changes, one_subject(rows.count))  # scaled up to one subject
    return Effects(value, by_row, weight.largest(line, weight.sizes(line)), jnp.asarray(True))


class Grid(NamedTuple):
    """The bands to write out, the work of one, and how many rows are not padding."""

    bands: Bands
    work: float
    n_rows: int

    def cost(self, variance: str) -> float:
        """The work of ``effects_one_by_one``."""
        passes = GRADIENT_COST if variance == "analytic" else self.n_rows
        return passes * self.work * len(self.bands.bands)


def effects_one_by_one(
    rows: Rows, weight: Weight, variance: str, times: Any, grid: Grid, driver: Driver
) -> Effects:
    """Recompute each replicate. Passing the slots' ``times`` selects assumption B."""
    size, columns = len(rows.count), grid.bands.columns

    def of_band(band: Array) -> tuple[Any, Any]:
        if variance == "analytic":
            work = GRADIENT_COST * grid.work
            with driver.working(work):
                return driver.hand_on(_band_influence(rows, band, columns, weight, times))
        share, counts, ranks = driver.hand_on(_band(rows, band, columns, weight, times))
        shared = (rows, counts, weight, ranks)
        # A replicate holds a dozen or so arrays of the rows' length; on an accelerator, its tables.
        elements = 16 * size + (0 if backend.on_cpu() else counts.risk.size)
        deleted = driver.batches(_band_replicates, grid.n_rows, shared, elements, grid.work)
        return share, (deleted - driver.fetch(share))[np.minimum(np.arange(size), grid.n_rows - 1)]

    return _as_effects(rows, weight, *driver.total(of_band, grid.bands.bands, threads=False))
