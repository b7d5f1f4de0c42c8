"""The everyday copula fit by Emura, Wang and Hung's equations, for ``censoring="independent"``.

Under the rounded rule each of the two orders is fitted, and everything is their mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._core import newton
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.host import dot, squares_about_mean
from jaxsurv._data.cohort import RankedCohort
from jaxsurv._data.curves import CurveMaker
from jaxsurv._data.ranks import Ranked, orders_of
from jaxsurv._errors import FitWarning
from jaxsurv._findings import Code, Findings
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.copula_fit.assembly import Fitted, note_edge
from jaxsurv._truncation.copula_fit.equations.curves import CurveErrors, Which, curve_values
from jaxsurv._truncation.copula_fit.equations.fit import Fit, Plans, fit, moves_and_covariance
from jaxsurv._truncation.copula_fit.equations.model import Model
from jaxsurv._truncation.copula_fit.equations.refits import order_for
from jaxsurv._truncation.copula_fit.equations.solve import maximum_log_likelihood
from jaxsurv._truncation.tables.plans import host_plan
from jaxsurv._truncation.tables.sums import TableSums
from jaxsurv._wording import option

# A standard error of a curve takes a few passes over the rows, and those of so many take seconds.
_MOST_INTERVAL_ROWS = 1e6


def _plans(ranked: Ranked, model: Model, variance: str | None, ties: str) -> Plans:
    return Plans.of(model, variance, partial(host_plan, ranked, ties=ties))


def fit_equations(
    sample: RankedCohort,
    model: Model,
    variance: str | None,
    ties: str,
    budget: Budget,
    findings: Findings,
) -> Fitted:
    """The estimates. What is wrong with them goes into ``findings``."""
    family, orders, each = model.family, orders_of(sample.strata[0], sample.boundary), []
    plans = [_plans(ranked, model, variance, ties) for ranked in orders]
    budget.check(sum(plan.cost(model, variance) for plan in plans))
    for ranked, plan in zip(orders, plans, strict=True):
        each.append(jax.device_get(fit(ranked.rows, model, variance, plan, HostDriver(budget))))
        if not model.is_estimate(each[-1].point, each[-1].status):
            findings.fail(
                Code.NO_SOLUTION,
                f"The {family.name} fit has no solution: no alpha and c satisfy both equations. "
                "This happens when early risk sets are small, or when the comparable pairs are few "
                f"or all agree. Try another family, a higher {option('floor_scale')}, or leave out "
                "the earliest exits.",
            )
            return Fitted.failed(family)
    point = np.mean([one.point for one in each], axis=0)
    at_edge = [one.point for one in each if one.status != newton.SOLVED]
    covariance = moves = None
    if at_edge:
        note_edge(family, at_edge[0][:-1], findings)
    if variance is not None and not at_edge:
        effects, count = np.mean([one.effects for one in each], axis=0), orders[0].rows.count
        by_row, covariance = jax.device_get(
            moves_and_covariance(point, effects, count, variance, False)
        )
        moves = partial(sample.as_given, [by_row])
        if failed := dot(np.isnan(effects).any(axis=0), count):
            covariance = None
            findings.fail(
                Code.FAILED_REPLICATES,
                f"The jackknife errors are undefined, because {failed:.0f} of the delete-one "
                f"samples have no solution. Use {option('variance', 'analytic')}, with caution.",
                warning=FitWarning,
                failed=round(failed),
            )
    # The curves have no use for a user's weight, and could not be pickled with it.
    errors = partial(CurveErrors, order=order_for(model, plans[0].plain), variance=variance or "")
    curves = _curves(
        sample, replace(model, own_weight=None), each, None if covariance is None else errors
    )
    return Fitted(point, covariance, not at_edge, curves, moves)


def conditional_log_likelihood(
    sample: RankedCohort, model: Model, ties: str, budget: Budget, left: int
) -> float | None:
    """The maximum, or None if there is none. ``left`` families are still to do."""
    orders = orders_of(sample.strata[0], sample.boundary)
    values: list[float] = []
    for ranked in orders:
        plans = _plans(ranked, model, None, ties)
        budget.check((left * len(orders) - len(values)) * plans.cost(model, None))
        sums = TableSums.of(ranked.rows, model.floor, plans.plain, HostDriver(budget))
        value, exists = maximum_log_likelihood(sums, model)
        if not exists:
            return None
        values.append(float(value))
    return sum(values) / len(values)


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
        return np.sqrt((1 - (first.variance == "jackknife") / count.sum()) * values)


def _curves(
    sample: RankedCohort,
    model: Model,
    each: list[Fit],
    errors_of: Callable[..., CurveErrors] | None,
) -> dict[str, Curve]:
    values = [jax.device_get(curve_values(x.sample, model, x.point)) for x in each]
    errors = [errors_of(x.sample, model, x.point, x.effects) for x in each] if errors_of else []
    ranked, make, lines = sample.strata[0], CurveMaker(sample), [x.sample.line for x in each]

    def curve(which: Which, title: str, jumps: list[Any]) -> Curve:
        slots, of_entry = [np.flatnonzero(x > 0) for x in jumps], which == "entry_cdf"
        return make(
            "entry" if of_entry else "survival",
            name=f"{model.family.name.capitalize()} copula {title}",
            _is_of_events=which == "survival",
            times=(ranked.entry_times if of_entry else ranked.exit_times)[slots[0]],
            values=np.mean([x[which][at] for x, at in zip(values, slots, strict=True)], axis=0),
            _stderr=_CurveStderr(list(zip(errors, slots, strict=True)), which) if errors else None,
            _most_intervals=_MOST_INTERVAL_ROWS / max(sample.n, 2500),
        )

    return {
        "survival": curve("survival", "survival", [x.events for x in lines]),
        "entry_cdf": curve("entry_cdf", "distribution of entry", [x.entering for x in lines]),
        "censoring_survival": curve(
            "censoring_survival", "censoring survival", [x.exiting - x.events for x in lines]
        ),
    }
