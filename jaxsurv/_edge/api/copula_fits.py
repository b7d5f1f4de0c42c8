"""The everyday copula fit for dependently truncated data, and the choice among families."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv._arrays import newton
from jaxsurv._edge.api.fit_assembly import assemble_fit
from jaxsurv._edge.api.truncated_sample import check_truncated, rank_truncated
from jaxsurv._edge.arguments import check_traceable
from jaxsurv._edge.results.fits import CopulaFit, CopulaSelection
from jaxsurv._edge.runtime import Budget, everyday, warn
from jaxsurv._errors import BoundaryWarning, FitWarning, InputError
from jaxsurv._options import MAX_WORK, TRUNCATION_VARIANCES, check_option
from jaxsurv._truncation import fit, fit_errors
from jaxsurv._truncation.engine import Engine
from jaxsurv._truncation.fit_equations import Model, model_from
from jaxsurv._truncation.terms import FitWeight
from jaxsurv.copulas import Copula
from jaxsurv.copulas._builtin import families_from, family_from

_CHEAPER = (
    "Tied entries, or a user's weight, make the fit costly. variance=None, copula='clayton' or "
    "coarser times are cheaper."
)
_CHEAPER_CHOICE = "Tied entries make it costly. Fewer candidates or coarser times are cheaper."


@everyday
def fit_truncation_copula(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    copula: str | Copula = "clayton",
    method: str | FitWeight = "likelihood",
    variance: str | None = "jackknife",
    boundary: str = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    data: Any = None,
    missing: str = "raise",
    max_work: float | None = MAX_WORK,
) -> CopulaFit:
    """Fit a semi-survival Archimedean copula (Emura, Wang and Hung, 2011).

    The model is ``P(X <= x, Y > y | X <= Y) = phi^-1(phi(F_X(x)) + phi(S_Y(y))) / c``.

    Parameters
    ----------
    copula
        "clayton", "frank", "gumbel", "independence", or a ``Copula``.
    method
        "likelihood", "concordance" (Chaieb, Rivest and Abdous, 2006), or your own weight for the
        estimating equation: a ``jax.numpy`` function of (c v, R, theta).
    variance
        "jackknife", "analytic" (the infinitesimal jackknife), or None for no errors.
    floor_exponent, floor_scale
        The a and b of Lai and Ying's floor: risk sets below ``b n^a`` add no step to a curve.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> fitted = fit_truncation_copula("incubation", "lapse", data=load_aids(), boundary="open")
    >>> fitted.converged, fitted.tau > 0
    (True, True)
    """
    check_option("variance", variance, (*TRUNCATION_VARIANCES, None))
    model = model_from(family_from(copula), method, floor_exponent, floor_scale)
    if callable(method):
        check_traceable("method", method, 3)
    sample = rank_truncated(check_truncated(entry, time, event, data, missing), boundary)
    cheaper = "variance='jackknife' is far cheaper." if variance == "analytic" else _CHEAPER
    with Budget("The copula fit", max_work, cheaper) as budget:
        passes = fit.USUAL_PASSES + (
            fit_errors.usual_passes(model) if variance == "jackknife" else 0
        )
        if variance == "analytic":
            budget.check(fit_errors.influence_cost(sample.strata[0]))
        engine = fit.engine_for(sample.strata[0], model, budget, passes)
        found = fit.solve(engine, model)
        effects = None
        if found.status == newton.SOLVED and variance is not None:
            compute = (
                fit_errors.jackknife_points if variance == "jackknife" else fit_errors.influences
            )
            effects = compute(engine, model, found)
    result = assemble_fit(sample, engine, model, found, effects, variance, boundary)
    if result.reason:
        warn(result.reason, FitWarning)
    if effects is not None and np.isfinite(effects).all():
        moved = effects if variance == "jackknife" else effects + found.point[:, None]
        _check_boundary(engine, model, found, moved)
    return result


@everyday
def select_copula(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    candidates: Sequence[str | Copula] = ("clayton", "frank", "gumbel"),
    boundary: str = "closed",
    data: Any = None,
    missing: str = "raise",
    max_work: float | None = MAX_WORK,
) -> CopulaSelection:
    """Choose the family with the highest conditional likelihood (Emura and Wang, 2010, 3.2).

    This is a heuristic, not a test of fit, and it does not penalise extra parameters.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> select_copula("entry", "time", "event", data=men).best
    'frank'
    """
    families = families_from(candidates)
    sample = rank_truncated(check_truncated(entry, time, event, data, missing), boundary)
    loglik: dict[str, float] = {}
    reasons = {}
    with Budget("The choice of copula", max_work, _CHEAPER_CHOICE) as budget:
        for name, family in families.items():
            model = Model(family)
            passes = fit.USUAL_PASSES * (len(families) - len(loglik))
            engine = fit.engine_for(sample.strata[0], model, budget, passes)
            value = fit.maximum_log_likelihood(engine, model)
            loglik[name] = math.nan if value is None else value
            if value is None:
                reasons[name] = f"The {name} fit has no solution, so it was left out of the choice."
    if len(reasons) == len(families):
        raise InputError(
            "No candidate has a maximum likelihood: the sample has too few comparable pairs, or "
            "early risk sets that are too small. Try other candidates, or more data."
        )
    for reason in reasons.values():
        warn(reason, FitWarning)
    best = max((name for name in loglik if name not in reasons), key=loglik.__getitem__)
    return CopulaSelection(best=best, loglik=loglik, reasons=reasons, **sample.counts())


def _check_boundary(engine: Engine, model: Model, found: fit.Solution, moved: np.ndarray) -> None:
    """Warn if one Newton step without the tables at x = y moves alpha by half its error."""
    tied = engine.ranked.boundary_ties()
    if not tied.any():
        return
    shift = float(fit.boundary_shift(engine.sample, model, found, moved, tied))
    if shift > 0.5:
        warn(
            f"boundary='open' would move alpha by about {shift:.1f} standard errors, because "
            "entries tie with exits. If the times were rounded, use boundary='open'.",
            BoundaryWarning,
        )
