"""The curves of an everyday copula fit. They stay on the device until they are asked for."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._core.host import without_round_off
from jaxsurv._core.stages import HoldsDeviceArrays, sent, stage, xp
from jaxsurv._core.sums import centred_squares
from jaxsurv._data.curves import CurveMaker, survival_curve
from jaxsurv._data.prepared import RankedCohort
from jaxsurv._data.timeline import Timeline
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.copula_fit.equations.curves import CurveErrors, Which, curve_values
from jaxsurv._truncation.copula_fit.equations.fit import Fit
from jaxsurv._truncation.copula_fit.equations.model import CopulaEquations
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv.copulas._family import Family

# A standard error of a curve takes a few passes over the rows, and those of this many take seconds.
_MOST_INTERVAL_ROWS = 1e6
_TITLES = {
    "survival": "survival",
    "entry_cdf": "distribution of entry",
    "censoring_survival": "censoring survival",
}


def _steps(line: Timeline, which: Which) -> np.ndarray:
    """The slots at which a curve of the equations has its steps."""
    if which == "censoring_survival":
        return np.flatnonzero(np.subtract(*jax.device_get((line.exiting, line.events))))
    return np.flatnonzero(jax.device_get(line.events if which == "survival" else line.entering))


def _curve(
    make: CurveMaker, family: Family, which: Which, slots: np.ndarray, **fields: Any
) -> Curve:
    of_entry, at_risk = which == "entry_cdf", make.at_risk
    return make(
        "entry" if of_entry else "survival",
        name=f"{family.name.capitalize()} copula {_TITLES[which]}",
        times=(at_risk.entry_times if of_entry else at_risk.exit_times)[slots],
        _is_of_events=which == "survival",
        **fields,
    )


@stage()
def _squares_of_mean(orders: list[Array], count: Array) -> Array:
    return centred_squares(xp.stack(orders).mean(axis=0), count)


@dataclass(frozen=True)
class _Stderr:
    orders: list[tuple[CurveErrors, np.ndarray]]  # each with the slots of the curve's steps
    which: Which
    n: int

    @everyday
    def __call__(self, positions: np.ndarray) -> np.ndarray:
        squares, first = np.empty(len(positions)), self.orders[0][0]
        count = first.sample.rows.count
        with Budget("Standard errors of the curve") as budget:
            each = len(self.orders) * (1e6 + 50 * len(count))
            budget.expect(each * len(positions))
            for index, step in enumerate(positions):
                by_row = [x.by_row(self.which, int(slots[step])) for x, slots in self.orders]
                squares[index] = _squares_of_mean(by_row, count)
                budget.advance(each)
        return np.sqrt((1 - (first.variance == "jackknife") / self.n) * squares)


@dataclass(frozen=True, eq=False)
class EquationCurves(HoldsDeviceArrays):
    """Makes the curves of a fit by the equations, from that of each order."""

    sample: RankedCohort
    model: CopulaEquations
    fits: list[Fit]
    variance: str | None  # None if the curves have no errors
    nodes: int  # of the jackknife's interpolation

    @everyday
    def __call__(self, which: Which) -> Curve:
        model, fits, stderr = self.model, self.fits, None
        slots = [_steps(x.sample.line, which) for x in fits]
        values = jax.device_get([curve_values(x.sample, model, x.point)[which] for x in fits])
        if self.variance:
            how = (self.variance, self.nodes)
            errors = (CurveErrors(x.sample, model, x.point, x.effects, *how) for x in fits)
            stderr = _Stderr(list(zip(errors, slots, strict=True)), which, self.sample.n)
        return _curve(
            CurveMaker(self.sample, fits[0].sample.line),
            model.family,
            which,
            slots[0],
            values=np.mean([x[at] for x, at in zip(values, slots, strict=True)], axis=0),
            _stderr=stderr,
            _most_intervals=_MOST_INTERVAL_ROWS / max(self.sample.n, 2500),
        )


@dataclass(frozen=True, eq=False)
class LikelihoodCurves(HoldsDeviceArrays):
    """Makes the curves of a fit by full likelihood."""

    sample: RankedCohort
    family: Family
    estimate: likelihood.Estimate
    has_errors: bool

    @everyday
    def __call__(self, which: Which) -> Curve:
        if which == "censoring_survival":
            return _follow_up_curve(self.sample)
        make = CurveMaker(self.sample)
        slots = np.flatnonzero(
            make.at_risk.exiting if which == "survival" else make.at_risk.entering
        )
        values, variance = (
            jax.device_get(getattr(self.estimate, x))[slots] for x in (which, f"{which}_variance")
        )
        stderr = np.sqrt(np.maximum(variance, 0)).take if self.has_errors else None
        return _curve(make, self.family, which, slots, values=values, _stderr=stderr)


def _follow_up_curve(sample: RankedCohort) -> Curve:
    """The Kaplan-Meier curve of the time from entry to censoring."""
    rows, (entries, exits) = jax.device_get(sample.strata[0].rows), sample.strata[0].times()
    entry, exit_, event, count = (x[rows.count > 0] for x in rows[:4])
    entries = entries if sample.start is None else np.maximum(entries, sample.start)
    lasted = without_round_off(exits[exit_] - entries[entry], exits)
    name = "Survival of the censoring time since entry"
    return survival_curve(name, *map(sent, (lasted, ~event, count)), len(count), sample.n_dropped)  # type: ignore[call-arg]
