"""The survival curve of one profile of covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import CurveMaker
from jaxsurv._data.doubts import ThinStart, thin_start
from jaxsurv._data.rules import Recording, Rule
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, Findings, with_code
from jaxsurv._inputs.columns import Columns
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.calls.profiles import name_of, needed_by, read_profile
from jaxsurv._regression.calls.shared_errors import EstimandErrors
from jaxsurv._regression.calls.standardised import mean_curve
from jaxsurv._regression.cox.hazard import Profile, cumulative_hazard
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday

# A log cumulative hazard with a larger standard error rests on an infinite coefficient.
_UNKNOWN = 100.0


@dataclass(frozen=True)
class _Hazard:
    """A profile's cumulative hazard in a fitted model."""

    sample: HostModel
    profile: Profile

    @everyday
    def __call__(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample
        fitted = (sample.model, sample.search.trial, sample.found)
        return jax.device_get(cumulative_hazard(*fitted, self.profile, weights, sample.method))

    def stderr_of_sum(self, survival: np.ndarray, weights: np.ndarray) -> float:
        """The standard error of a weighted sum of the curve's values."""
        by_slot = np.zeros(len(self.profile.slots))
        by_slot[self.profile.slots] = weights * survival
        return float(root_of(self(by_slot)[1][0]))


def place(
    sample: HostModel, profile: Mapping[str, Any], start: float | None, findings: Findings
) -> tuple[Profile, np.ndarray, Columns]:
    """The profile as the kernels take it, the times of its curve, and the rows of its stratum."""
    columns, values = sample.columns, read_profile(sample, profile, findings, needed_by(sample))
    rows = (
        columns["strata"] == values["strata"] if "strata" in values else np.ones(len(columns), bool)
    )
    if not columns["event"][rows].any():
        raise InputError("The profile's stratum has no events, so it has no curve.")
    own = columns.subset(np.flatnonzero(rows)) if "strata" in values else columns
    own = replace(own, values={key: x for key, x in own.values.items() if key != "strata"})
    among = sample.arranged(rows) if "strata" in values else True
    times = sample.rows.event_times(sample.model.stays, among)
    slots = (times < np.inf) & (times >= (-np.inf if start is None else start))
    parts: list[Any] = [
        np.hstack(sample.as_fitted(values)),
        np.float64(values.get("offset", 0.0)),
        slots,
    ]
    return Profile(*parts), times[slots], own


def profile_curve(
    sample: HostModel,
    rule: Rule,
    of_the_fit: Sequence[Finding],
    profile: Mapping[str, Any],
    start: float | None,
    stepped_over: ThinStart | None = None,
) -> Curve:
    """The survival of somebody alive at ``start`` who keeps the profile throughout."""
    findings = Findings("the profile's curve", with_code(of_the_fit, Code.ENTRY_RELATED))
    findings.accepted = sample.columns.findings.accepted
    placed, times, own = place(sample, profile, start, findings)
    (cohort := Cohort(own)).require_true_entries(may_be_split=True)
    ranked, hazard = cohort.ranked(sample.boundary, start, min_rows=1), _Hazard(sample, placed)
    cumulative, variance = (x[placed.slots] for x in hazard())
    survival, spread = np.exp(-cumulative), np.asarray(root_of(variance))
    errors: dict[str, Any] = dict(
        _stderr=(survival * spread).take, _stderr_of_sum=partial(hazard.stderr_of_sum, survival)
    )
    values = read_profile(sample, profile, Findings(), ())
    errors["_shared_errors"] = EstimandErrors(
        [sample], partial(mean_curve, sample, values, start, np.ones(1))
    )
    if not spread[-1] <= _UNKNOWN * cumulative[-1]:
        why = "This profile's hazard ratio is 0 or infinite, so its curve is only a limit."
        findings.add(Code.INFINITE_RATIO, why)
        errors = dict(_why_no_stderr="its hazard ratio is 0 or infinite.")
    curve = CurveMaker(ranked)(
        "survival", name=name_of(profile), times=times, values=survival, **errors
    )
    if stepped_over is not None:
        stepped_over.note_later_start(findings)
    if (thin := thin_start(ranked.strata[0])).spoils(curve):
        if thin.is_stepped_over(start, findings):
            return profile_curve(sample, rule, of_the_fit, profile, thin.start, thin)
        thin.note(findings, is_reason=False)
    if rule.recording in (Recording.INTERVALS, Recording.DISCRETE):
        rule.judge("the curve", *rounding.of_curves(ranked, False, False), findings)
    return replace(curve, findings=tuple(findings))
