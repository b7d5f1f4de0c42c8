"""The everyday copula fit by full likelihood, for ``censoring="residual"``."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.host import without_round_off
from jaxsurv._core.minimise import Minimum
from jaxsurv._core.work import Meter
from jaxsurv._data.cohort import RankedCohort
from jaxsurv._data.curves import CurveMaker, survival_curve
from jaxsurv._data.doubts import check_weights
from jaxsurv._errors import FitWarning
from jaxsurv._findings import Code, Findings
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import everyday
from jaxsurv._truncation.copula_fit.assembly import Fitted, note_edge
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.copula_fit.likelihood.sieve import WITHIN_STEP, sieved
from jaxsurv.copulas._family import Family

# The search takes up to a dozen passes over all the rows.
_USUAL_PASSES = 12
# In simulations of Frank's copula, intervals for S covered 91% with 70 events, and 96% with 300.
_FEW_EVENTS = 100


def usual_work(family: Family, sample: RankedCohort) -> float:
    """The usual work of one fit."""
    return _USUAL_PASSES * likelihood.pass_work(family, sample.strata[0].n_rows)


class Likelihood:
    """A sample on the device, ready for any family."""

    def __init__(self, sample: RankedCohort, meter: Meter) -> None:
        self._sample, ranked = sample, sample.strata[0]
        start = -np.inf if sample.start is None else sample.start
        placed = sieved(ranked.rows, *ranked.slot_times(), start, WITHIN_STEP[sample.boundary])
        self._likelihood = likelihood.Likelihood(placed, HostDriver(meter), ranked.n_rows)

    def _maximum(self, family: Family) -> tuple[Minimum, bool, bool]:
        found = self._sample.once(family, lambda: jax.device_get(self._likelihood.maximum(family)))
        converged, at_edge = likelihood.outcome(family, found)
        return found, bool(converged), bool(at_edge)

    def log_likelihood(self, family: Family) -> float | None:
        """A family's maximum log-likelihood, or None if it has no maximum."""
        found, converged, at_edge = self._maximum(family)
        return -float(found.value) if converged or at_edge else None

    def fit(self, family: Family, variance: str | None, findings: Findings) -> Fitted:
        """The estimates. What is wrong with them goes into ``findings``."""
        found, converged, at_edge = self._maximum(family)
        if not (converged or at_edge):
            findings.fail(
                Code.NO_SOLUTION,
                f"The {family.name} fit has no solution: its likelihood has no maximum inside the "
                "family's range. This happens when events are few, when the comparable pairs all "
                "agree, or when the family rules out some of the rows. Try another family.",
            )
            return Fitted.failed(family)
        fit = jax.device_get(self._likelihood.estimate(family, found, variance))
        if at_edge:
            note_edge(family, fit.point[:-1], findings)
        n, events = self._sample.n, self._sample.n_events
        check_weights(fit.effective_rows, n, findings, is_reason=True, warning=FitWarning)
        if events < _FEW_EVENTS:
            findings.fail(
                Code.FEW_EVENTS,
                f"A few rows carry the estimate: there are only {events} events, and with under "
                f"{_FEW_EVENTS} the intervals can be too short.",
                warning=FitWarning,
                events=events,
            )
        has_errors = converged and variance is not None
        return Fitted(
            point=fit.point,
            covariance=fit.covariance if has_errors else None,
            converged=converged,
            curves=self._curves(family, fit, has_errors),
            moves=partial(_moves, self._sample, family, found) if has_errors else None,
        )

    def _curves(self, family: Family, fit: Any, has_errors: bool) -> dict[str, Any]:
        ranked, make = self._sample.strata[0], CurveMaker(self._sample)
        entering, exiting = ranked.counts[:2]

        def fields(title: str, name: str, times: np.ndarray, jumps: np.ndarray) -> dict[str, Any]:
            slots = np.flatnonzero(jumps)
            stderr = np.sqrt(np.maximum(getattr(fit, f"{name}_variance")[slots], 0))
            return dict(
                name=f"{family.name.capitalize()} copula {title}",
                times=times[slots],
                values=getattr(fit, name)[slots],
                _stderr=stderr.take if has_errors else None,
            )

        return {
            "censoring_survival": partial(_follow_up_curve, self._sample),
            "survival": make(
                "survival", **fields("survival", "survival", ranked.exit_times, exiting)
            ),
            "entry_cdf": make(
                "entry",
                **fields("distribution of entry", "entry_cdf", ranked.entry_times, entering),
            ),
        }


@everyday
def _moves(sample: RankedCohort, family: Family, found: Minimum) -> np.ndarray:
    """Each row's effect on the estimates. It takes two more passes, so it waits until asked."""
    return sample.as_given([Likelihood(sample, Meter())._likelihood.moves(family, found)])


def _follow_up_curve(sample: RankedCohort) -> Curve:
    """The Kaplan-Meier curve of the time from entry to censoring."""
    ranked = sample.strata[0]
    rows, (entries, exits) = ranked.rows, ranked.slot_times()
    count, used = np.asarray(rows.count), np.flatnonzero(rows.count)
    entries = entries if sample.start is None else np.maximum(entries, sample.start)
    lasted, censored = (
        without_round_off(exits[rows.exit] - entries[rows.entry], exits),
        ~np.asarray(rows.event),
    )
    name = "Survival of the censoring time since entry"
    return survival_curve(name, lasted[used], censored[used], count[used], sample.n_dropped)
