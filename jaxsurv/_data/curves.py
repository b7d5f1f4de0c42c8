"""The parts that all curves of truncated data share."""

from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxsurv._core.stages import stage, with_padding_as, xp
from jaxsurv._data import prepared
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.prepared import Ranked, RankedCohort, Sent
from jaxsurv._data.timeline import LimitCurves, Timeline, censored_share, product_limit
from jaxsurv._options import Boundary, Censoring
from jaxsurv._results.curves import Curve
from jaxsurv._results.restricted_mean import greenwood_of_sum
from jaxsurv._results.steps import NumbersAtRisk


def risk_sets(ranked: Ranked, line: Timeline, boundary: Boundary) -> NumbersAtRisk:
    """Fetch the numbers at risk, for a curve to look up."""
    entering, exiting, failing = jax.device_get((line.entering, line.exiting, line.events))
    entries, exits = ranked.times()
    by_exit = exits, exiting[: len(exits)], failing[: len(exits)]
    return NumbersAtRisk(entries, entering[: len(entries)], *by_exit, closed=boundary == "closed")


class CurveMaker:
    """Makes the curves of one sample. The caller may have counted its ``line`` already."""

    def __init__(self, sample: RankedCohort, line: Timeline | None = None, **shared: Any) -> None:
        ranked = sample.strata[0]
        self.at_risk = at_risk = risk_sets(ranked, line or ranked.line, sample.boundary)
        self._shared: dict[str, Any] = shared | dict(
            n=sample.n, n_events=sample.n_events, n_dropped=sample.n_dropped, _risk_sets=at_risk
        )
        first = float(at_risk.entry_times[np.argmax(at_risk.entering > 0)])
        last = float(at_risk.exit_times[np.flatnonzero(at_risk.exiting)[-1]])
        if sample.boundary == "rounded" and first in at_risk.exit_times[:1]:
            # Nothing is known of the first step, in which the first entrants both came and went.
            later = np.append(at_risk.entry_times[:2], at_risk.exit_times[:2])
            first = float(later.min(where=later > first, initial=last))
        alive_at = first if sample.start is None else max(first, sample.start)
        self._kinds: dict[str, dict[str, Any]] = {
            "survival": dict(
                _initial=1.0, conditional_on=alive_at if alive_at > -np.inf else None, end=last
            ),
            "entry": dict(_initial=0.0, conditional_on=last, _is_of_events=False),
        }
        self._kinds["incidence"] = self._kinds["survival"] | dict(_initial=0.0, _is_incidence=True)

    def __call__(self, kind: Literal["survival", "entry", "incidence"], **fields: Any) -> Curve:
        """A survival curve, the distribution of entry, or the cumulative incidence of a cause."""
        return Curve(**self._shared | self._kinds[kind] | fields)


def assumed_censoring(stated: Censoring | None, sample: RankedCohort) -> Censoring:
    """The assumption about censoring. Nobody in a real cohort is lost before enrolling.

    Without censoring both assumptions hold, and the published estimates are kept.
    """
    return stated or ("residual" if sample.n_events < sample.n else "independent")


def halfway(curve: Curve, cohort: Cohort, column: str = "time") -> str:
    """A curve's value at the median of a column among the sample's events, in words."""
    time = np.quantile(cohort.columns[column][cohort.columns["event"]], 0.5, method="lower")
    return f"the curve at {time:g} is {curve._at(time):.3f}"


def limit_curves(sample: RankedCohort, residual: bool) -> LimitCurves:
    """The product-limit curves, on the device. ``residual`` is the assumption about censoring."""
    arguments = (sample.strata[0].rows, censored_share(sample.boundary), residual)
    return sample.once(("limit", residual), lambda: product_limit(*arguments))


def survival_steps(at_risk: NumbersAtRisk, found: LimitCurves) -> dict[str, Any]:
    """Fetch the fields of a product-limit survival curve."""
    failing = np.flatnonzero(at_risk.failing)
    values, stderr = (x[failing] for x in jax.device_get((found.survival, found.survival_stderr)))
    return dict(
        times=at_risk.exit_times[failing],
        values=values,
        _stderr=stderr.take,
        _stderr_of_sum=partial(greenwood_of_sum, values, stderr),
    )


@stage()
def _from_the_start(time: Array, count: Array | None) -> tuple[Array, Array]:
    entry = with_padding_as(xp.full(len(time), -np.inf), count, np.inf)
    return entry, with_padding_as(time, count, np.inf)


def survival_curve(
    name: str, time: Array, event: Array, count: Array | None, n: int, n_dropped: int
) -> Curve:
    """The survival curve of n rows with no delayed entry, whose columns were ``sent``."""
    rows = Sent(*_from_the_start(time, count), event, count)
    ranked = prepared.finish([prepared.prepare(rows, n)])[0]
    found = product_limit(ranked.rows, 1.0, False)
    at_risk = risk_sets(ranked, found.line, "closed")
    return Curve(
        name=name,
        n=ranked.n,
        n_events=ranked.n_events,
        n_dropped=n_dropped,
        end=float(at_risk.exit_times[-1]),
        _initial=1.0,
        _risk_sets=at_risk,
        **survival_steps(at_risk, found),
    )
