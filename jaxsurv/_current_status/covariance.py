"""J, the delete-one estimate of the covariance of N00 and E00 (Appendix 4).

Only subjects with no event count. Deleting one raises a single block of each margin's fit, and
deleting any other event-free subject earlier in that block gives the same fit. So there are only
a few distinct refits for each block of the NPMLE, of order n^(1/3) in all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.batches import over_batches
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Meter
from jaxsurv._core.sums import take
from jaxsurv._current_status.panel import Panel, isotonic
from jaxsurv._current_status.statistics import event_free, fitted_survivals


class Refits(NamedTuple):
    """One margin's delete-one survival curves, constant on spans of groups."""

    survival: Array  # (refits, spans)
    refit: Array  # per group: which refit its deletion gives
    span: Array  # per group


def roles(weight: Array, mask: Array, common: bool) -> tuple[Array, Array]:
    """Each subject's two weights: as the one that is deleted, and within E00.

    The paper's squared weight holds for common times only.
    """
    return (weight**2, 1.0 * mask) if common else (weight, weight)


@kernel()
def _expected_without(
    refits: Sequence[Refits], chosen: Array, cells: Array, weight: Array
) -> Array:
    """E00 for each column of refit numbers, summed over weighted cells of spans."""

    def expected(numbers: Array) -> Array:
        parts = (take(x.survival[numbers[j]], cells[j]) for j, x in enumerate(refits))
        return (weight * math.prod(parts)).sum()

    return over_batches(
        jax.vmap(lambda index: expected(chosen[:, index])), chosen.shape[1], len(weight)
    )


@kernel()
def _assemble(
    panel: Panel,
    fits: Sequence[Array],
    refits: Sequence[Refits],
    without: Array,
    weights: Sequence[Array],
) -> Array:
    """Compute J from each subject's E00 after its deletion, first correcting its own term."""
    own, below, above = [], [], []
    for j, (margin, group) in enumerate(zip(refits, panel.group, strict=True)):
        total, curve = panel.totals(j), take(margin.refit, group)
        here, lower, higher = (
            margin.survival[curve, take(margin.span, group + x)] for x in (0, -1, 1)
        )
        # A subject alone at its time leaves no fit there: average the fits on either side.
        alone, lower = take(total, group) == 1, jnp.where(group > 0, lower, 1.0)
        higher = jnp.where(take(total, group + 1) > 0, higher, lower)
        own.append(here)
        below.append(jnp.where(alone, lower, here))
        above.append(jnp.where(alone, higher, here))
    deleted, within = weights
    mended = within * ((math.prod(below) + math.prod(above)) / 2 - math.prod(own))
    change = without + mended - within @ fitted_survivals(panel, fits).joint
    return jnp.where(event_free(panel), deleted * change, 0.0).sum()


def traced_covariance(panel: Panel, fits: Sequence[Array], weight: Array, common: bool) -> Array:
    """The covariance term J under tracing. It refits for every group, so it is quadratic."""

    def refits_of(outcome: int) -> Refits:
        total, events = panel.totals(outcome), panel.tally(outcome, panel.status[outcome])
        groups = jnp.arange(len(total))
        table = over_batches(
            jax.vmap(lambda g: 1 - isotonic(events, total - ((groups == g) & (total > events)))),
            len(total),
            len(total),
        )
        return Refits(table, groups, groups)

    refits, weights = (
        list(map(refits_of, range(len(fits)))),
        roles(weight, panel.mask, common),
    )
    groups = jnp.stack(panel.group)
    return _assemble(
        panel, fits, refits, _expected_without(refits, groups, groups, weights[1]), weights
    )


def _distinct_refits(
    events: np.ndarray, total: np.ndarray, needed: np.ndarray, meter: Meter
) -> Refits:
    """Refit from the last needed group backwards, skipping those that share a refit."""
    refit = np.zeros(len(total), np.int32)
    steps: list[tuple[np.ndarray, np.ndarray]] = []
    share, pending = events / np.maximum(total, 1), np.flatnonzero(needed)
    while len(pending):
        meter.expect(2 * len(total))
        group, fewer, shares = pending[-1], total.copy(), share.copy()
        fewer[group] -= 1
        shares[group] = events[group] / max(fewer[group], 1)
        kept = np.flatnonzero(fewer)
        # A group left empty takes the fit of the next one, whose block it then belongs to.
        fit = np.ones(len(total))
        if len(kept):
            fit[kept] = host.isotonic_fit(shares[kept], fewer[kept])
        fit[group] = fit[group + (fewer[group] == 0)]
        first = np.searchsorted(fit[: group + 1], fit[group]) if fewer[group:].any() else group
        starts = np.flatnonzero(np.append(True, fit[1:] != fit[:-1]))
        refit[first : group + 1] = len(steps)
        steps.append((starts, 1 - fit[starts]))
        pending = pending[: np.searchsorted(pending, first)]
        meter.advance(2 * len(total))
    edges = np.unique(np.concatenate([[0], *(starts for starts, _ in steps)]))
    table = np.zeros((_rounded(len(steps)), _rounded(len(edges))))
    for row, (starts, levels) in enumerate(steps):
        table[row, : len(edges)] = levels[np.searchsorted(starts, edges, "right") - 1]
    span = np.searchsorted(edges, np.arange(len(total)), "right") - 1
    return Refits(table, refit, span.astype(np.int32))  # type: ignore[arg-type]


def _rounded(n: int) -> int:
    return max(128, 1 << (n - 1).bit_length())


def _distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns, padded, and each column's index among them."""
    code = np.zeros(table.shape[1], np.int64)
    for row in table:
        _, first, code = np.unique(
            code * (row.max() + 1) + row, return_index=True, return_inverse=True
        )
    return table[:, host.pad(first, _rounded(len(first)))], code


def covariance_on_host(
    panel: Panel, fits: Sequence[Array], weight: Array, common: bool, meter: Meter
) -> float:
    """The covariance term J of a panel on the host, from the distinct refits alone."""
    free = panel.mask & ~np.any(panel.status, axis=0)
    refits = []
    for outcome, status in enumerate(panel.status):
        events, total, needed = (panel.host_tally(outcome, x) for x in (status, 1, free))
        refits.append(_distinct_refits(events, total, needed, meter))
    by_subject = [(x.refit[g] * free, x.span[g]) for x, g in zip(refits, panel.group, strict=True)]
    (chosen, choice), (cells, cell) = map(_distinct_columns, np.swapaxes(by_subject, 0, 1))
    weights = roles(weight, panel.mask, common)
    cell_weight, parts = np.bincount(cell, weights[1], cells.shape[1]), []
    meter.expect(chosen.shape[1] * cells.shape[1])
    for some in np.split(chosen, chosen.shape[1] // 128, axis=1):
        parts.append(np.asarray(_expected_without(refits, some, cells, cell_weight)))
        meter.advance(128 * cells.shape[1])
    return float(_assemble(panel, fits, refits, np.concatenate(parts)[choice], weights))
