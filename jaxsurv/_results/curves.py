"""Estimated step curves."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import DegenerateWarning, InputError
from jaxsurv._findings import Code, Finding, Findings
from jaxsurv._inputs.arguments import check_level
from jaxsurv._results.differences import CurveDifference, SharedErrors
from jaxsurv._results.display import Displayed, Line, number, to_precision
from jaxsurv._results.inference import probability_interval
from jaxsurv._results.restricted_mean import RestrictedMean, widths
from jaxsurv._results.steps import Band, NumbersAtRisk, Steps, as_times, like_times, thinned_out
from jaxsurv._runtime import warn
from jaxsurv._wording import option

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# A guided search for a band's crossing takes three or four tries; after this many it bisects.
_GUIDED_TRIES = 8
# Up to this many rows, those tries take well under a second in all.
_QUICK_ROWS = 5000
# The fewest and the most intervals that a plot shows of a curve whose whole band is too costly.
_SOME_INTERVALS = (8, 25)
# A curve that starts within this share of its median, from 0, is for everybody.
_FROM_THE_START = 0.005
# With fewer at risk, one event moves a curve by over a tenth of what is left.
_STEADY = 10
_EVERY_STEP: Any = ...


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Curve(Displayed):
    """A right-continuous step function: a survival curve or a distribution function.

    Under truncation a curve is conditional on what could be observed: a survival curve on being
    alive at ``conditional_on``, and the distribution of entry on being at most that. ``end`` is
    where a survival curve's follow-up ends.
    """

    _derived: ClassVar = {"median": "median"}

    name: str
    times: np.ndarray
    values: np.ndarray
    n: int
    n_events: int | None = None
    n_dropped: int = 0
    conditional_on: float | None = None
    end: float | None = None
    findings: tuple[Finding, ...] = ()
    _initial: float  # 1 for a survival curve, 0 for a distribution function
    _stderr: Callable[[np.ndarray], np.ndarray] | None = None  # of positions in `times`
    _stderr_of_sum: Callable[[np.ndarray], Any] | None = None  # of `values` times these weights
    _shared_errors: SharedErrors | None = None  # for its difference from another of one fit
    _why_no_stderr: str = ""
    _most_intervals: float = math.inf  # if they are costly, how many take a few seconds
    _risk_sets: NumbersAtRisk | None = None
    _is_of_events: bool = True  # and not of entry or of censoring
    _is_incidence: bool = False  # of one cause among several

    def __post_init__(self) -> None:
        self.times.flags.writeable = self.values.flags.writeable = False

    @property
    def _cheap_intervals(self) -> bool:
        return self._most_intervals == math.inf

    @property
    def _is_forward(self) -> bool:
        """Whether ``conditional_on`` is where the curve starts, and not where it ends."""
        return bool(self._initial) or self._is_incidence

    def _is_unknown_at(self, t: ArrayLike) -> bool:
        """Whether a time is past the end of follow-up, with somebody still free of the event."""
        if self.end is None or not (as_times(t) > self.end).any():
            return False
        if self._is_incidence and self._risk_sets is not None:
            return self.end in self._risk_sets.censoring_times()
        return bool(self._at(self.end) > 0)

    def _steps(self, t: ArrayLike) -> np.ndarray:
        return np.asarray(np.searchsorted(self.times, as_times(t), side="right") - 1)

    def _at(self, t: ArrayLike) -> Any:
        return like_times(np.append(self.values, self._initial)[self._steps(t)])

    def __call__(self, t: ArrayLike) -> float | np.ndarray:
        """The curve at any times. Past ``end`` you get its last value, and a warning."""
        if self._is_unknown_at(t):
            warn(
                f"Follow-up ends at {self.end:g}, and nothing is known of survival after that. The "
                f"value given there is that at {self.end:g}: do not quote it for a later time.",
                DegenerateWarning,
            )
        return self._at(t)

    def __sub__(self, other: "Curve") -> CurveDifference:
        """The difference from another curve of the same fit of Cox's model."""
        if not isinstance(other, Curve):
            return NotImplemented
        errors = self._shared_errors and self._shared_errors.less(other._shared_errors)
        if not errors:
            raise InputError(
                "Only two curves from one fit of Cox's model to a cohort can be subtracted, and "
                "both must have errors. For independent groups, subtract their values, and take "
                "the root of the sum of their squared errors."
            )
        start = max(
            -np.inf if x.conditional_on is None else x.conditional_on for x in (self, other)
        )
        if min(self._first_event(), other._first_event()) < start:
            raise InputError(
                "These curves are for those alive at different times. Estimate both with "
                f"{option('start', start)}."
            )
        times = np.union1d(self.times, other.times)
        return CurveDifference(
            name=f"{self.name}, less {other.name}",
            times=times,
            values=self._at(times) - other._at(times),
            findings=tuple(dict.fromkeys([*self.findings, *other.findings])),
            _curves=(self, other),
            _errors=errors,
        )

    def stderr(self, t: ArrayLike) -> float | np.ndarray:
        """The pointwise standard error."""
        if self._stderr is None:
            raise InputError(f"This curve has no standard errors: {self._why_no_stderr}")
        steps, inverse = np.unique(self._steps(t), return_inverse=True)
        errors = np.zeros(len(steps))
        errors[steps >= 0] = self._stderr(steps[steps >= 0])
        return like_times(errors[inverse].reshape(np.shape(t)))

    def confidence_interval(
        self, t: ArrayLike = _EVERY_STEP, level: float = 0.95
    ) -> tuple[Any, Any]:
        """Pointwise (lower, upper) at the times t; by default at each of ``times``.

        They are normal on the log(-log) scale, so that they stay in [0, 1]. A current-status curve
        inverts the likelihood ratio instead.
        """
        return self._interval(self.times if t is _EVERY_STEP else t, level)

    def _interval(self, t: ArrayLike, level: float) -> tuple[Any, Any]:
        lower, upper = probability_interval(self(t), self.stderr(t), level)
        return like_times(lower), like_times(upper)

    def at_risk(self, t: ArrayLike) -> Any:
        """The number of subjects under observation at each time."""
        if self._risk_sets is None:
            raise InputError("Current-status data have no risk sets: each subject is seen once.")
        return like_times(np.asarray(self._risk_sets(as_times(t))))

    @property
    def median(self) -> float:
        """The first time at which the curve reaches one half; infinity if it never does."""
        return self._time_of(self._first_past_half(self.values))

    def median_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Where the pointwise intervals reach one half (Brookmeyer and Crowley, 1982).

        An end that they do not reach within follow-up is infinity. Where errors are costly, as in
        the published fit, an end over 100 steps from the median is found to 1% of that distance.
        """
        sides = (0, 1) if self._initial else (1, 0)
        if self._cheap_intervals:
            bands = self.confidence_interval(self.times, level)
            steps = [self._first_past_half(bands[side]) for side in sides]
        elif len(self.times):
            middle = min(self._first_past_half(self.values), len(self.times) - 1)
            bands = self.confidence_interval(self.times[middle], level)
            steps = [self._search_band(side, level, middle, bands[side]) for side in sides]
        else:
            check_level(level)
            steps = [0, 0]
        return self._time_of(steps[0]), self._time_of(steps[1])

    def restricted_mean(self, horizon: float) -> RestrictedMean:
        """The mean of the time, with later times cut to the horizon, and its standard error.

        For a survival curve that is its start plus the area under it, so on a clock of age it is a
        mean age. For a cumulative incidence it is the area alone: the mean time lost to that cause.
        """
        limit = float(as_times(horizon, "horizon")) if np.ndim(horizon) == 0 else math.nan
        start = self.conditional_on if self._is_forward else None
        if not (-np.inf if start is None else start) < limit < np.inf:
            after = "" if start is None else f" after the curve's start, {start:g}"
            raise InputError(f"{option('horizon', horizon)} must be one finite time{after}.")
        if self._is_unknown_at(limit):
            raise InputError(
                f"{option('horizon', horizon)} is past the end of follow-up, and the curve is not "
                f"known there. Use at most {self.end:g}."
            )
        weights, findings = (
            np.asarray(widths(self.times, limit)),
            Findings("the restricted mean", self.findings),
        )
        lost = float(weights @ np.abs(self.values - self._initial))
        if self._stderr_of_sum is None:
            findings.fail(
                Code.NOT_COMPUTED,
                "It has no standard error, since this curve's errors are known only one time at a "
                "time. Use a bootstrap.",
            )
        return RestrictedMean(
            estimate=lost if self._is_incidence else limit - lost,
            stderr=float(self._stderr_of_sum(weights)) if self._stderr_of_sum else math.nan,
            horizon=limit,
            start=start,
            quantity="mean time lost" if self._is_incidence else "restricted mean",
            _first_step=self._first_event(),
            _sample=self._risk_sets and self._risk_sets.fingerprint(),
            **findings.fields(),
        )

    def _last_steady_time(self) -> float:
        """The last exit with enough at risk to quote a value; in a tiny sample, the last of all."""
        assert self._risk_sets is not None and self.end is not None
        times = self._risk_sets.exit_times
        steady = times[self._risk_sets(times) >= _STEADY]
        return float(steady[-1]) if len(steady) else self.end

    def _first_event(self) -> float:
        """The time of the first event of any cause."""
        sets = self._risk_sets
        if self._is_incidence and sets is not None:
            return float(sets.exit_times[sets.failing > 0].min(initial=np.inf))
        return self._time_of(0)

    def _time_of(self, step: int) -> float:
        return float(self.times[step]) if step < len(self.times) else np.inf

    def _first_past_half(self, values: ArrayLike) -> int:
        moved = np.subtract(values, self._initial) * (-1 if self._initial else 1)
        return int(np.append(moved >= 0.5 - 1e-12, True).argmax())

    def _search_band(self, side: int, level: float, middle: int, band: float) -> int:
        """Where a costly band crosses one half. Its width changes slowly, and guides the search."""
        before, after, step = -1, len(self.times), middle
        for tries in itertools.count():
            before, after = (step, after) if self._first_past_half([band]) else (before, step)
            guess = self._first_past_half(self.values + band - self.values[step])
            if after - before <= 1:
                break
            if before < guess <= after and 100 * max(abs(guess - step), 1) < abs(guess - middle):
                return guess
            step = guess if tries < _GUIDED_TRIES else (before + after) // 2
            step = min(max(step, before + 1), after - 1)
            band = self.confidence_interval(self.times[step], level)[side]
        return after

    def _median_line(self) -> str:
        """The median, with its interval unless that would keep the user waiting."""
        quick = self._cheap_intervals or self.n <= _QUICK_ROWS
        interval = self.median_interval() if quick and self._has_intervals() else None
        return median_text(self.median, interval)

    @property
    def _condition(self) -> float | None:
        """``conditional_on``, unless it is so near 0 that a survival curve is for everybody."""
        time, scale = self.conditional_on, min(self.median, self.end or np.inf)
        is_start = time is not None and self._is_forward and 0 <= time <= _FROM_THE_START * scale
        return None if is_start else time

    def _conditions(self) -> list[Line]:
        """Lines of a summary: what the curve is conditional on, and where it ends."""
        condition = "for those alive at" if self._is_forward else "for entries up to"
        facts = ((condition, self._condition), ("follow-up ends at", self.end))
        return [(label, number(time)) for label, time in facts if time is not None]

    def _survival_lines(self) -> list[Line]:
        """What the summary of a fit says of its survival curve."""
        return [("median survival", self._median_line()), *self._conditions()]

    def to_frame(
        self, times: ArrayLike | None = None, level: float | None = None
    ) -> "pd.DataFrame":
        """A table at ``times`` (by default every step), with intervals if a ``level`` is given."""
        import pandas as pd

        times = self.times if times is None else np.atleast_1d(as_times(times, "times"))
        columns = {"time": times, "estimate": self(times)}
        if level is not None:
            columns["lower"], columns["upper"] = self.confidence_interval(times, level)
        if self._risk_sets is not None:
            columns["at_risk"] = self.at_risk(times)
        return pd.DataFrame(columns)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """Draw the curve with its band (none if ``level`` is None), and return the axes.

        A further curve on the same axes joins the legend, and by default takes the next ``color``.
        """
        from jaxsurv._results.plots import curves

        return curves.plot_curves(
            [self._to_draw(label or self.name, level)], ax, level, color=color
        )

    def _to_draw(self, label: str, level: float | None) -> Steps:
        shown, band = thinned_out(self.values), None
        if level is not None and self._has_intervals() and len(self.times):
            is_whole, at = len(self.times) <= self._most_intervals, self.times
            if not is_whole:
                count = int(np.clip(self._most_intervals, *_SOME_INTERVALS))
                at = at[np.unique(np.linspace(0, len(at) - 1, count + 2)[1:-1].astype(int))]
            band = Band(at, *self._interval(at, level), is_whole)
            if is_whole:
                shown = thinned_out(self.values, band.lower, band.upper)
                band = Band(at[shown], band.lower[shown], band.upper[shown], True)
        steps = (self.times[shown], self.values[shown], self._initial, self.end)
        return Steps(label, *steps, band, self._risk_sets, self._is_of_events)

    def _complement(self, name: str) -> "Curve":
        """A survival curve's distribution function, or the reverse."""
        return replace(self, name=name, values=1 - self.values, _initial=1 - self._initial)

    def _has_intervals(self) -> bool:
        return self._stderr is not None

    def _heading(self) -> str:
        return self.name

    def _lines(self) -> list[Line]:
        steps = ("steps", number(len(self.times)))
        return [steps, ("median", self._median_line()), *self._conditions()]

    def _notes(self) -> Sequence[str | None]:
        return [found.message for found in self.findings]


def median_text(
    median: float, interval: tuple[float, float] | None = None, unit: str | None = None
) -> str:
    """A median for people to read, to the digits that its 95% interval supports if it has one."""
    known = [x for x in (median, *(interval or ())) if np.isfinite(x)]
    texts = dict(zip(known, to_precision(known), strict=True)) | {np.inf: "not reached"}
    text = texts[median] if unit is None or median == np.inf else f"{texts[median]} {unit}"
    if interval is None or interval[0] == np.inf:
        return text
    upper = "or more" if interval[1] == np.inf else f"to {texts[interval[1]]}"
    return f"{text} (95% interval {texts[interval[0]]} {upper})"
