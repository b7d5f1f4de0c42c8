"""The events that a fitted copula expects in each cell, and the null law of Pearson's sum.

A *cell* is a third of the entries and a stretch of time since entry. Given its entry x, a row's
survival is proportional to dC/du at (F(x), S(t)), so its cumulative hazard over a stretch is a
difference of two logarithms. The curves are taken as steps at the exit times.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.loops import sum_blocks
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import stage
from jaxsurv._core.sums import cumsum, ratio, sums_by, take
from jaxsurv._data.ranks import Order, Rows, last_exit
from jaxsurv._data.stays import STRETCHES, THIRDS, cuts_at
from jaxsurv._options import UNASKED_LEVEL, Boundary
from jaxsurv._truncation.copula_fit.edges import WIDE, blur_for
from jaxsurv.copulas._family import Family

_BANDS, _STRETCHES = len(THIRDS) + 1, len(STRETCHES) + 1
_CELLS = _BANDS * _STRETCHES
# To count what the fit of S absorbs, time is cut into at most this many bins, of this many events.
_BINS, _BIN_EVENTS = 32, 50
# Keeps F and S inside (0, 1), where every family has its derivatives.
_INSIDE = 1e-12
# With fewer degrees of freedom the fit has absorbed the whole table, and there is no test.
_FEWEST_DF = 0.5
# A family fits, whatever its p-value, if no cell is off by this share.
_SMALL_GAP = 0.1


@stage(1)
def cuts_of(order: Order, boundary: Boundary) -> tuple[Array, Array]:
    """The entries that end the bands, and the times since entry that end the stretches."""
    rows = order.rows
    entry, time = take(order.entry_times, rows.entry), take(order.exit_times, rows.exit)
    events = rows.count * (rows.event & ((entry < time) | (boundary == "closed")))
    return cuts_at(THIRDS, entry, events), cuts_at(STRETCHES, time - entry, events)


class CellLayout(NamedTuple):
    """Where the cells lie, whatever the family."""

    band: Array  # per entry slot
    edges: Array  # per entry slot: the exit slot at which each stretch starts
    time_bin: Array  # per exit slot


@kernel(3)
def layout(order: Order, by_entry: Array, since: Array, boundary: Boundary) -> CellLayout:
    """Place the cells, given the cuts ``by_entry`` and ``since``."""
    rows, entries, exits = order[:3]
    first = search(exits, entries, "left" if boundary == "closed" else "right")
    later = search(exits, entries[:, None] + since[None], "right")
    edges = jnp.maximum(jnp.pad(later, ((0, 0), (1, 0))), first[:, None])
    events = sums_by(rows.exit, rows.count * rows.event, len(exits))
    bins = jnp.clip(jnp.floor(events.sum() / _BIN_EVENTS), 4, _BINS)
    time_bin = jnp.floor(bins * ratio(cumsum(events) - events / 2, events.sum()))
    band = (entries[:, None] > by_entry[None]).sum(axis=1)
    return CellLayout(band, edges, jnp.minimum(time_bin, bins - 1).astype(jnp.int32))


class CellCounts(NamedTuple):
    """Events by cell, and Pearson's sum, which is about ``scale`` times a chi-square on ``df``."""

    observed: Array
    expected: Array
    chi_square: Array
    scale: Array
    df: Array

    @property
    def has_test(self) -> Array:
        """Whether the fit has left anything to check."""
        return self.scale * self.df >= _FEWEST_DF

    def largest_gap(self, xp: ModuleType = np) -> Array | float:
        """The most that observed over expected differs from 1."""
        is_used = self.expected > 0
        return xp.abs(is_used * (self.observed / xp.where(is_used, self.expected, 1) - 1)).max()


def passes(pvalue: Any, largest_gap: Any) -> Any:
    """Whether the family fits."""
    return (pvalue >= UNASKED_LEVEL) | (largest_gap < _SMALL_GAP)


def _within_step(hazard: Array) -> Array:
    """The mean cumulative hazard, within a step of that much, of those who fail in it."""
    safe = jnp.clip(hazard, 1e-6, 700)
    return jnp.where(hazard < 1e-6, hazard / 2, 1 - safe / jnp.expm1(safe))


@kernel(0, 6)
def table(
    family: Family,
    params: Array,
    rows: Rows,
    cells: CellLayout,
    entry_cdf: Array,
    survival: Array,
    boundary: Boundary,
) -> CellCounts:
    """Count the observed and expected events, given the fitted curves at their slots."""
    high = jnp.clip(entry_cdf, _INSIDE, 1 - _INSIDE)
    low = jnp.append(0.0, high[:-1])
    depth = -jnp.log(jnp.clip(jnp.append(1.0, survival), _INSIDE, 1 - _INSIDE))
    blur, is_free = blur_for(rows.count.sum()), np.less(family.lower, family.upper)

    end = last_exit(rows)

    def log_survival(params: Array, entry: Array, slots: Array) -> Array:
        """Log survival before the slots, up to a constant, summed over any tied entries."""
        above, below, at = take(high, entry)[None], take(low, entry)[None], take(depth, slots)
        wide = above - below > WIDE * above
        upper, lower = (
            family.log_derivative(u, at, ~wide, jnp.asarray(False), params, blur)
            for u in (jnp.where(wide, above, (above + below) / 2), jnp.maximum(below, _INSIDE))
        )
        share = jnp.where(wide & (lower > -jnp.inf), jnp.exp(lower - upper), 0.0)
        return jnp.maximum(upper + jnp.log1p(-jnp.minimum(share, 1 - 1e-15)), -700)

    def of_rows(block: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        entry, exit_, event, count = block
        edges, band = take(cells.edges, entry).T, take(cells.band, entry)
        stretch = (edges <= exit_[None]).sum(axis=0) - 1  # -1 for a row that leaves on entry

        def last_step(params: Array) -> tuple[Array, tuple[Array, Array]]:
            before, after = log_survival(params, entry, jnp.stack([exit_, exit_ + 1]))
            return before - after, (before - after, before)

        slope, (step, at_exit) = jax.jacfwd(last_step, has_aux=True)(params)
        is_halved = (boundary == "rounded") & (exit_ < end)
        last = jnp.where(event, _within_step(step), step / (1 + is_halved))
        reached = jnp.arange(_STRETCHES)[:, None] <= stretch[None]
        at_edges = jnp.where(reached, log_survival(params, entry, edges), (at_exit - last)[None])
        hazards = -jnp.diff(at_edges, axis=0, append=(at_exit - last)[None])
        expected = sums_by(band, jnp.where(count[None] > 0, count[None] * hazards, 0.0).T, _BANDS)

        # An event's score is 1 for the hazard in its bin of time, and this for the parameters.
        failing = count * event
        scores = jnp.where((failing > 0)[:, None] & is_free[None], ratio(slope, step[:, None]), 0.0)
        scores = jnp.pad(scores, ((0, 0), (1, 0)), constant_values=1)
        cell = jnp.where(stretch < 0, _CELLS, band * _STRETCHES + stretch)
        place, weighted = cell * _BINS + take(cells.time_bin, exit_), failing[:, None] * scores
        return expected, sums_by(place, weighted, (_CELLS + 1) * _BINS), weighted.T @ scores

    expected, sums, products = sum_blocks(of_rows, tuple(rows[:4]))
    sums = sums.reshape(_CELLS + 1, _BINS, -1)
    observed = sums[:_CELLS, :, 0].sum(axis=1).reshape(expected.shape)
    chi_square = ratio((observed - expected) ** 2, expected).sum()
    return CellCounts(observed, expected, chi_square, *_null_law(sums, products[1:, 1:], expected))


def _null_law(sums: Array, products: Array, expected: Array) -> tuple[Array, Array]:
    """The scale and the degrees of freedom that match the sum's mean and variance.

    Fitting absorbs the part of each cell's noise that the scores explain (Chernoff and Lehmann,
    1954), so what is left is the residual of a regression of the cells on the scores.
    """
    counts, scores = sums[..., 0], sums[..., 1:]
    in_bin, in_cell = counts.sum(axis=0), counts[:_CELLS].sum(axis=1)
    shares, of_bins = ratio(counts[:_CELLS], in_bin[None]), scores.sum(axis=0)
    absorbed = shares @ counts[:_CELLS].T
    cross = scores[:_CELLS].sum(axis=1) - shares @ of_bins
    information = products - ratio(of_bins, in_bin[:, None]).T @ of_bins
    for k in range(len(information)):
        pivot = jnp.where(information[k, k] > 1e-9 * products[k, k], information[k, k], 0.0)
        column, row = cross[:, k], ratio(information[k], pivot)
        absorbed += ratio(jnp.outer(column, column), pivot)
        cross, information = (
            cross - jnp.outer(column, row),
            information - jnp.outer(information[k], row),
        )
    size = jnp.sqrt(jnp.maximum(in_cell, 1e-300))
    left = jnp.diag(expected.ravel() > 0) - absorbed / size[:, None] / size[None]
    mean, half_variance = jnp.trace(left), (left**2).sum()
    return ratio(half_variance, mean), ratio(mean**2, half_variance)
