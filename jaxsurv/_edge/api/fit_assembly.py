"""From a solved copula fit to its result: the diagnosis, the errors and the curves."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from jaxsurv._arrays import newton
from jaxsurv._edge.api.lynden_bell import risk_sets
from jaxsurv._edge.api.truncated_sample import Truncated
from jaxsurv._edge.results.curves import Curve
from jaxsurv._edge.results.display import option_name
from jaxsurv._edge.results.fits import CopulaFit, association
from jaxsurv._edge.runtime import Budget, everyday
from jaxsurv._truncation import fit
from jaxsurv._truncation.engine import Engine
from jaxsurv._truncation.fit_curves import CurveErrors, Which, curve_values
from jaxsurv._truncation.fit_equations import Model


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


def assemble_fit(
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
