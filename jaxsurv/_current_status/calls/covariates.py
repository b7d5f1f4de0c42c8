"""The everyday test with covariates: their fit to each outcome, its doubts, and its result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.stages import resized, stage, xp
from jaxsurv._core.sums import inner, ratio, sums_by, take
from jaxsurv._current_status.calls.sample import CheckedStatus, RankedPanel
from jaxsurv._current_status.hazards import HazardFit, fit_hazards, with_margins
from jaxsurv._current_status.panel import Panel
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.terms import terms_of
from jaxsurv._results.display import Line, with_interval
from jaxsurv._results.hazard_ratios import HazardRatio, as_shown
from jaxsurv._results.hypothesis_tests import TestResult

# With fewer subjects, the bias of a log hazard ratio is over half its error in simulations.
_ENOUGH_FOR_RATIOS = 3000


def by_label(
    hazard_ratios: Mapping[str, Mapping[str, HazardRatio]], references: Mapping[str, Any]
) -> dict[str, HazardRatio]:
    """Every outcome's ratios in one list, named as in a table."""
    return {
        f"{outcome}: {term}": ratio
        for outcome, ratios in hazard_ratios.items()
        for term, ratio in as_shown(ratios, references).items()
    }


@dataclass(frozen=True, repr=False, kw_only=True)
class AdjustedStatusResult(TestResult):
    """The test that outcomes are independent given covariates, with the covariates' effects.

    ``hazard_ratios[outcome][term]`` is a ``HazardRatio``. Outcomes are named by their columns, or
    else "status1" and so on. Terms and ``references`` are as in ``CoxFit``.
    """

    hazard_ratios: Mapping[str, Mapping[str, HazardRatio]]
    references: Mapping[str, Any]

    def _effect_lines(self) -> list[Line]:
        return [
            (name, f"hazard ratio {with_interval(x.ratio, x.confidence_interval())}")
            for name, x in by_label(self.hazard_ratios, self.references).items()
        ]


def adjust(
    sample: CheckedStatus, ranked: RankedPanel, covariates: Covariates, findings: Findings
) -> tuple[Panel, dict[str, Any]]:
    """The panel with its margins, if any term varies; and the result's fields about the terms."""
    columns, panel = sample.columns, ranked.cut()
    event = columns["status"].max(axis=1) if covariates.labels else None
    terms, references = terms_of(covariates, columns, event)
    values = [term.sent(sample.on_device, columns) for term in terms]
    matrix = _in_order(values, ranked.order, len(panel.count))
    names = np.array([term.name for term in terms], object)
    outcomes = columns.names.get("status") or [f"status{j + 1}" for j in range(len(panel.status))]
    # Where most times are tied, the baseline can absorb any function of time. Otherwise only a
    # line is looked for, such as the year of birth in a survey of one date.
    times = math.prod(columns.values["time"].shape[1:])
    are_tied = times == 1 and 2 * (ranked.summary.groups[0] - 1) < ranked.rows
    products, spread, deviations = jax.device_get(_moments(panel, matrix, times, are_tied))
    if not (kept := _independent(products, spread)[times:]).all():
        findings.add(
            Code.COVARIATE_LEFT_OUT,
            "Left out of the model, as constant, or as determined by the time, the strata or the "
            f"covariates before: {quoted(names[~kept])}.",
            terms=list(names[~kept]),
        )
        matrix = matrix[np.flatnonzero(kept)]
    ratios = {name: dict.fromkeys(names, HazardRatio(np.nan, np.nan)) for name in outcomes}
    fields = dict(hazard_ratios=ratios, references=references)
    if not kept.any():
        return panel, fields
    fit = partial(fit_hazards, panel, matrix)
    fits = list(host.in_threads(fit, range(len(outcomes)), ranked.rows > host.SMALL))
    estimates = jax.device_get([x._replace(margins=None) for x in fits])  # type: ignore[arg-type]
    for outcome, found in zip(outcomes, estimates, strict=True):
        ratios[outcome] |= _ratios(outcome, found, names[kept], deviations[kept], findings)
    if ranked.summary.n < _ENOUGH_FOR_RATIOS:
        findings.add(
            Code.ROUGH_INTERVAL,
            f"With under {_ENOUGH_FOR_RATIOS:,} subjects, hazard ratios from current status tend "
            "to lie too far from 1, and a 95% interval covers about 90% of the time. Any test of "
            "independence is not affected.",
            about="the hazard ratios",
        )
    return with_margins(panel, fits), fields


@stage(2)
def _in_order(terms: Sequence[Array], order: Array, size: int) -> Array:
    return xp.stack([resized(take(x.astype(float), order), size) for x in terms])


@stage(2, 3)
def _moments(panel: Panel, terms: Array, times: int, are_tied: bool) -> tuple[Array, Array, Array]:
    """Of the columns of time and the terms: products within blocks, and sums of squares.

    A block is a group if the times ``are_tied``, and else a stratum. Last come the terms' standard
    deviations.
    """
    block, strata, used = panel.group[0], panel.strata_of(0), 1.0 * panel.mask
    if not are_tied:
        block = xp.zeros_like(block) if strata is None else take(strata, block)

    def less_means(values: Array, block: Array, blocks: int) -> Array:
        means = ratio(sums_by(block, values, blocks), sums_by(block, used, blocks))
        return used * (values - take(means, block))

    columns = [*map(take, panel.times[:times], panel.group), *terms]
    shifted = [xp.where(panel.mask, x - x[0], 0.0) for x in columns]
    blocks = 1 if strata is None and not are_tied else len(panel.times[0])
    rest, squares = (
        xp.stack([less_means(x, block, blocks) for x in shifted]),
        [inner(x, x) for x in shifted],
    )
    means = xp.stack([x.sum() for x in shifted]) / used.sum()
    variances = xp.maximum(xp.stack(squares) / used.sum() - means**2, 0)
    return inner(rest, rest), xp.stack(squares), xp.sqrt(variances[times:])


def _independent(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Which columns vary in a way that those before them do not."""
    kept = np.zeros(len(products), bool)
    for k in range(len(products)):
        if products[k, k] > 1e-12 * squares[k]:
            kept[k] = True
            products = products - np.outer(products[k], products[k]) / products[k, k]
    return kept


def _ratios(
    outcome: str,
    fit: HazardFit,
    names: Sequence[str] | np.ndarray,
    deviations: np.ndarray,
    findings: Findings,
) -> dict[str, HazardRatio]:
    if not fit.converged:
        findings.fail(
            Code.NO_SOLUTION,
            f"The covariates' fit to {outcome!r} does not converge, so there is no result. Leave "
            "out any covariate that follows the time closely, or look for extreme values.",
        )
        return {}
    is_infinite = np.isinf(fit.stderr)
    if is_infinite.any():
        findings.add(
            Code.INFINITE_RATIO,
            f"For {outcome!r}, the hazard ratio of {quoted(np.array(names)[is_infinite])} has no "
            "finite estimate, as when all or none of a group have had the event. The rest of "
            "the result comes from the other subjects.",
            terms=list(np.array(names)[is_infinite]),
        )
    limits = np.where(np.abs(fit.coefficients) > 0, np.copysign(np.inf, fit.coefficients), np.nan)
    logs = np.where(is_infinite, limits, fit.coefficients)
    return {
        name: HazardRatio.of(*x)
        for name, *x in zip(names, logs, fit.stderr, deviations, strict=True)
    }
