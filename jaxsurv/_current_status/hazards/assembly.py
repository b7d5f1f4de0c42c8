"""The margins of an everyday test with covariates: fitted, and examined."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._current_status.hazards.fit import Fit, Outcome, fit_hazards, side_by_side
from jaxsurv._current_status.panel import Adjusted
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given, terms_of
from jaxsurv._inputs.messages import quoted
from jaxsurv._results.hazard_ratios import HazardRatio

# With fewer subjects, the bias of a log hazard ratio is over half its error in simulations.
_ENOUGH_FOR_RATIOS = 3000


def adjust(
    columns: Columns, time: np.ndarray, covariates: Given, driver: HostDriver, findings: Findings
) -> tuple[Adjusted | None, dict[str, Any]]:
    """Each row's margins, if any term varies, and the result's fields about the covariates."""
    status, count = columns["status"], columns.weights
    terms, references = terms_of(covariates, columns, status.max(axis=1))
    matrix, stratum = np.array([x.values(columns) for x in terms], float), columns.stratum_numbers()
    count = np.ones(len(columns)) if count is None else count
    names = np.array([term.name for term in terms], object)
    given = columns.names.get("status")
    outcomes = given or [f"status{j + 1}" for j in range(status.shape[1])]
    grouped = [_groups(x, stratum) for x in time.T]
    kept = _varying(matrix, time, stratum, grouped[0][0])
    if not kept.all():
        findings.add(
            Code.COVARIATE_LEFT_OUT,
            "Left out of the model, as constant, or as determined by the time, the strata or the "
            f"covariates before: {quoted(names[~kept])}.",
            terms=list(names[~kept]),
        )

    def fit(j: int) -> Fit:
        groups = grouped[j % len(grouped)]
        return fit_hazards(Outcome(*groups, status[:, j], count, matrix[kept]), driver)

    ratios = {name: dict.fromkeys(names, HazardRatio(np.nan, np.nan)) for name in outcomes}
    fields = dict(hazard_ratios=ratios, references=references)
    if not kept.any():
        return None, fields
    fits = list(host.in_threads(fit, range(len(outcomes)), len(columns) > host.SMALL))
    for outcome, found in zip(outcomes, fits, strict=True):
        ratios[outcome] |= _ratios(outcome, found, names[kept], matrix[kept].std(axis=1), findings)
    if columns.subjects() < _ENOUGH_FOR_RATIOS:
        findings.add(
            Code.ROUGH_INTERVAL,
            f"With under {_ENOUGH_FOR_RATIOS:,} subjects, hazard ratios from current status tend "
            "to lie too far from 1, and a 95% interval covers about 90% of the time. Any test of "
            "independence is not affected.",
            about="the hazard ratios",
        )
    return side_by_side(fits, np), fields


def _groups(time: np.ndarray, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's stratum."""
    distinct, rank, _ = host.sort_column(np.ascontiguousarray(time))
    if not stratum.any():
        return rank, np.zeros(len(distinct))
    both, group, _ = host.sort_column(stratum * len(distinct) + rank)
    return group, both // len(distinct) * 1.0


def _varying(
    matrix: np.ndarray, time: np.ndarray, stratum: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Which terms vary in a way that the time, the strata and the terms before them do not."""
    # Where most times are tied, the baseline can absorb any function of time. Otherwise only a
    # line is looked for, such as the year of birth in a survey of one date.
    within = group if 2 * group.max() < len(group) and time.shape[1] == 1 else stratum
    matrix = np.vstack([time.T, matrix])
    centred, sizes = matrix - matrix[:, :1], np.bincount(within)
    spread = np.sqrt(np.square(centred).sum(axis=1))
    rest = np.array([x - (np.bincount(within, x) / sizes)[within] for x in centred])
    products, kept = rest @ rest.T, np.zeros(len(matrix), bool)
    for k in range(len(matrix)):
        if products[k, k] > 1e-12 * spread[k] ** 2:
            kept[k] = True
            products = products - np.outer(products[k], products[k]) / products[k, k]
    return kept[time.shape[1] :]


def _ratios(
    outcome: str,
    fit: Fit,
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
