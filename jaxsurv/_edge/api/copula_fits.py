"""The everyday copula fit for dependently truncated data, and the choice among families."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from jaxsurv._arrays import newton
from jaxsurv._edge.api.lynden_bell import risk_sets
from jaxsurv._edge.api.truncated_sample import Truncated, check_truncated, rank_truncated
from jaxsurv._edge.checks import check_traceable
from jaxsurv._edge.results.curves import Curve
from jaxsurv._edge.results.display import option_name
from jaxsurv._edge.results.fits import CopulaFit, CopulaSelection, association
from jaxsurv._edge.runtime import Budget, everyday, warn
from jaxsurv._errors import BoundaryWarning, FitWarning, InputError
from jaxsurv._options import MAX_WORK, TRUNCATION_VARIANCES, check_option
from jaxsurv._truncation import fit, fit_errors
from jaxsurv._truncation.engine import Engine
from jaxsurv._truncation.fit_curves import CurveErrors, Which, curve_values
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
    result = _result(sample, engine, model, found, effects, variance, boundary)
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


def _diagnose(model: Model, found: fit.Solution) -> tuple[bool, str | None]:
    """Whether the point is an estimate, and what is wrong with it."""
    family, params, c = model.family, found.point[:-1], math.exp(found.point[-1])
    if found.status == newton.AT_EDGE and model.is_estimate(found.point, found.status):
        where = "independence" if np.allclose(params, family._null) else "a bound"
        return True, (
            f"The {family.name} fit sits at {where}, the edge of its parameter space: the family "
            "cannot express the association in the data, and has no standard errors there. Try "
            "another family."
        )
    if found.status != newton.SOLVED:
        return False, (
            f"The {family.name} fit has no solution: no alpha and c satisfy both equations. This "
            "happens when early risk sets are small, or when the comparable pairs are few or all "
            "agree. Try another family, a higher floor_scale, or leave out the earliest exits."
        )
    if c > 1 + 1e-9:
        return True, (
            f"The fitted inclusion probability c = {c:.4g} is above 1. The {family.name} family "
            "may not suit the data, early risk sets may be too small, or hardly anyone was "
            "truncated. Treat the curves with caution, and try another family."
        )
    return True, None


def _covariance(
    engine: Engine, point: np.ndarray, effects: np.ndarray, variance: str | None
) -> np.ndarray:
    """Of the parameters and c."""
    count, values = np.asarray(engine.ranked.rows.count), np.array(effects)
    if variance == "jackknife":
        values[-1], factor = np.exp(values[-1]), 1 - 1 / engine.ranked.n
    else:
        values[-1], factor = values[-1] * np.exp(point[-1]), 1.0
    values[:, count == 0] = 0
    values -= (values * count).sum(axis=1, keepdims=True) / engine.ranked.n
    return factor * np.einsum("in,jn->ij", values * count, values)


def _result(
    sample: Truncated,
    engine: Engine,
    model: Model,
    found: fit.Solution,
    effects: np.ndarray | None,
    variance: str | None,
    boundary: str,
) -> CopulaFit:
    family, size = model.family, len(found.point)
    is_estimate, reason = _diagnose(model, found)
    point = found.point if is_estimate else np.full(size, np.nan)
    params, covariance = point[:-1], np.full((size, size), np.nan)
    if effects is not None and np.isnan(effects).any():
        failed = np.dot(np.isnan(effects).any(axis=0), engine.ranked.rows.count)
        effects, reason = (
            None,
            (
                f"{reason or ''} The jackknife errors are undefined, because {failed:.0f} of the "
                "delete-one samples have no solution. Use variance='analytic', with caution."
            ).strip(),
        )
    if effects is not None:
        covariance = _covariance(engine, point, effects, variance)
    stderr = np.sqrt(np.diag(covariance))
    alpha = np.where(family._logged, np.exp(params), params)
    logged = family._logged.all()

    def shaped(values: np.ndarray) -> Any:
        return values if family._is_vector else float(values[0])

    errors: dict[str, Any] = dict.fromkeys(
        ("alpha_stderr", "log_alpha_stderr", "tau_stderr", "c_stderr", "wald", "pvalue")
    )
    if variance is not None:
        block, steps = covariance[:-1, :-1], 1e-5 * np.eye(size - 1)
        slope = (
            np.array(
                [association(family, params + h) - association(family, params - h) for h in steps]
            )
            / 2e-5
        )
        errors.update(
            alpha_stderr=shaped(stderr[:-1] * np.where(family._logged, alpha, 1)),
            log_alpha_stderr=shaped(stderr[:-1]) if logged else None,
            tau_stderr=float(np.sqrt(slope @ block @ slope)),
            c_stderr=float(stderr[-1]),
        )
        if (family._lower < family._upper).any():
            wald, distance = math.nan, params - family._null
            if (stderr[:-1] > 1e-12).all():
                wald = float(distance @ np.linalg.solve(block, distance))
            elif effects is not None:
                reason = reason or "alpha has zero variance, so the Wald test is undefined."
            errors.update(wald=wald, pvalue=float(chdtrc(size - 1, wald)))
    return CopulaFit(
        copula=family.name,
        method=option_name(model.method),
        variance=variance,
        boundary=boundary,
        alpha=shaped(alpha),
        log_alpha=shaped(params) if logged else None,
        tau=association(family, params),
        c=math.exp(point[-1]),
        converged=found.status == newton.SOLVED,
        reason=reason,
        _family=family,
        _params=params,
        _params_stderr=stderr[:-1],
        _curves=_curves(sample, engine, model, point, effects, variance, boundary, reason)
        if is_estimate
        else {},
        **errors,
        **sample.counts(),
    )


@dataclass(frozen=True)
class _CurveStderr:
    errors: CurveErrors
    which: Which
    slots: np.ndarray

    @everyday
    def __call__(self, positions: np.ndarray) -> np.ndarray:
        values = np.empty(len(positions))
        with Budget("Standard errors of the curve") as budget:
            each = 1e6 + 50 * len(self.errors.sample.rows.count)
            budget.expect(each * len(positions))
            for index, slot in enumerate(self.slots[positions]):
                values[index] = self.errors.stderr(self.which, int(slot))
                budget.advance(each)
        return values


def _curves(
    sample: Truncated,
    engine: Engine,
    model: Model,
    point: np.ndarray,
    effects: np.ndarray | None,
    variance: str | None,
    boundary: str,
    reason: str | None,
) -> dict[str, Curve]:
    ranked, line = engine.ranked, jax.device_get(engine.sample.line)
    errors = None
    if effects is not None and variance is not None:
        errors = CurveErrors(jax.device_get(engine.sample), model, point, effects, variance)
    values = jax.device_get(curve_values(engine.sample, model, point))
    layouts: list[tuple[Which, str, np.ndarray, np.ndarray]] = [
        ("survival", "survival", ranked.exit_times, line.events),
        ("entry_cdf", "distribution of entry", ranked.entry_times, line.entering),
        ("censoring_survival", "censoring survival", ranked.exit_times, line.exiting - line.events),
    ]
    curves: dict[str, Curve] = {}
    for which, title, times, jumps in layouts:
        slots = np.flatnonzero(jumps > 0)
        curves[which] = Curve(
            name=f"{model.family.name.capitalize()} copula {title}",
            times=times[slots],
            values=values[which][slots],
            n=sample.n,
            n_dropped=sample.n_dropped,
            _initial=float(which != "entry_cdf"),
            _stderr=_CurveStderr(errors, which, slots) if errors else None,
            _why_no_stderr="fit again with variance='jackknife'."
            if variance is None
            else reason or "",
            _cheap_intervals=False,
            _risk_sets=risk_sets(ranked, line, boundary),
        )
    return curves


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
