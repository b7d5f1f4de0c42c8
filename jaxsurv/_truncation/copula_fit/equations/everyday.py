"""The everyday copula fit by Emura, Wang and Hung's equations, for ``censoring="independent"``.

Under the rounded rule each of the two orders is fitted, and everything is their mean.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv._arrays import newton
from jaxsurv._arrays.host import squares_about_mean
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.copula_fit.assembly import Fitted, edge_reason
from jaxsurv._truncation.copula_fit.equations import fit, fit_errors
from jaxsurv._truncation.copula_fit.equations.fit_curves import CurveErrors, Which, curve_values
from jaxsurv._truncation.copula_fit.equations.fit_equations import Model
from jaxsurv._truncation.data.checked import Truncated
from jaxsurv._truncation.data.curves import CurveMaker
from jaxsurv._truncation.ranks import Ranked, orders_of
from jaxsurv._truncation.tables.engine import Engine


class _Solved(NamedTuple):
    engine: Engine
    found: fit.Solution
    effects: Any


def _solve(
    ranked: Ranked, model: Model, variance: str | None, budget: Budget, left: int
) -> _Solved:
    """One order, of which ``left`` are still to do."""
    passes = fit.USUAL_PASSES + (fit_errors.usual_passes(model) if variance == "jackknife" else 0)
    if variance == "analytic":
        budget.check(left * fit_errors.influence_cost(ranked))
    engine = fit.engine_for(ranked, model, budget, left * passes)
    found = fit.solve(engine, model)
    if found.status != newton.SOLVED or variance is None:
        return _Solved(engine, found, None)
    compute = fit_errors.jackknife_points if variance == "jackknife" else fit_errors.influences
    return _Solved(engine, found, compute(engine, model, found))


def fit_equations(sample: Truncated, model: Model, variance: str | None, budget: Budget) -> Fitted:
    """The estimates, and what is wrong with them."""
    family, orders, each = model.family, orders_of(sample.strata[0], sample.boundary), []
    for done, ranked in enumerate(orders):
        each.append(_solve(ranked, model, variance, budget, len(orders) - done))
        if not model.is_estimate(*each[-1].found[:2]):
            return Fitted.failed(
                family,
                f"The {family.name} fit has no solution: no alpha and c satisfy both equations. "
                "This happens when early risk sets are small, or when the comparable pairs are few "
                "or all agree. Try another family, a higher floor_scale, or leave out the "
                "earliest exits.",
            )
    point = np.mean([one.found.point for one in each], axis=0)
    at_edge = [one.found.point for one in each if one.found.status != newton.SOLVED]
    doubts, covariance = [edge_reason(family, x[:-1]) for x in at_edge[:1]], None
    if variance is not None and not at_edge:
        effects, count = np.mean([one.effects for one in each], axis=0), orders[0].rows.count
        if failed := np.dot(np.isnan(effects).any(axis=0), count):
            doubts.append(
                f"The jackknife errors are undefined, because {failed:.0f} of the delete-one "
                "samples have no solution. Use variance='analytic', with caution."
            )
        else:
            covariance = _covariance(point, effects, np.asarray(count), variance)
    curves = _curves(sample, model, each, None if covariance is None else variance)
    return Fitted(point, covariance, not at_edge, doubts, curves)


def conditional_log_likelihood(
    sample: Truncated, model: Model, budget: Budget, left: int
) -> float | None:
    """At its maximum; None if there is none. ``left`` families are still to do."""
    orders = orders_of(sample.strata[0], sample.boundary)
    values: list[float] = []
    for ranked in orders:
        passes = fit.USUAL_PASSES * (left * len(orders) - len(values))
        value = fit.maximum_log_likelihood(fit.engine_for(ranked, model, budget, passes), model)
        if value is None:
            return None
        values.append(value)
    return sum(values) / len(values)


def _factor(count: np.ndarray, variance: str) -> float:
    return 1 - 1 / count.sum() if variance == "jackknife" else 1.0


def _covariance(point: np.ndarray, values: np.ndarray, count: np.ndarray, variance: str) -> Any:
    """Of the parameters and c. ``values`` are the effects, and are overwritten."""
    values[-1] = np.exp(values[-1]) if variance == "jackknife" else values[-1] * np.exp(point[-1])
    values[:, count == 0] = 0
    values -= (values * count).sum(axis=1, keepdims=True) / count.sum()
    return _factor(count, variance) * np.einsum("in,jn->ij", values * count, values)


@dataclass(frozen=True)
class _CurveStderr:
    orders: list[tuple[CurveErrors, np.ndarray]]  # each with the slots of the curve's steps
    which: Which

    @everyday
    def __call__(self, positions: np.ndarray) -> np.ndarray:
        values, first = np.empty(len(positions)), self.orders[0][0]
        count = np.asarray(first.sample.rows.count)
        with Budget("Standard errors of the curve") as budget:
            each = len(self.orders) * (1e6 + 50 * len(count))
            budget.expect(each * len(positions))
            for index, step in enumerate(positions):
                by_row = [x.by_row(self.which, int(slots[step])) for x, slots in self.orders]
                values[index] = squares_about_mean(np.mean(by_row, axis=0), count)
                budget.advance(each)
        return np.sqrt(_factor(count, first.variance) * values)


def _curves(
    sample: Truncated, model: Model, each: list[_Solved], variance: str | None
) -> dict[str, Curve]:
    samples = [jax.device_get(one.engine.sample) for one in each]
    values = [jax.device_get(curve_values(x.engine.sample, model, x.found.point)) for x in each]
    errors = [
        CurveErrors(own, model, one.found.point, one.effects, variance)
        for own, one in zip(samples, each, strict=True)
        if variance is not None
    ]
    ranked, make, lines = sample.strata[0], CurveMaker(sample), [x.line for x in samples]

    def curve(which: Which, title: str, jumps: list[Any]) -> Curve:
        slots, of_entry = [np.flatnonzero(x > 0) for x in jumps], which == "entry_cdf"
        return make(
            "entry" if of_entry else "survival",
            name=f"{model.family.name.capitalize()} copula {title}",
            times=(ranked.entry_times if of_entry else ranked.exit_times)[slots[0]],
            values=np.mean([x[which][at] for x, at in zip(values, slots, strict=True)], axis=0),
            _stderr=_CurveStderr(list(zip(errors, slots, strict=True)), which) if errors else None,
            _cheap_intervals=False,
        )

    return {
        "survival": curve("survival", "survival", [x.events for x in lines]),
        "entry_cdf": curve("entry_cdf", "distribution of entry", [x.entering for x in lines]),
        "censoring_survival": curve(
            "censoring_survival", "censoring survival", [x.exiting - x.events for x in lines]
        ),
    }
