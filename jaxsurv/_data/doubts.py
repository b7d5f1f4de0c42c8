"""Signs that a few subjects, or the unobserved ones, decide an estimate under truncation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._core.stages import Scalar, only_if, stage, xp
from jaxsurv._core.sums import cumsum
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.prepared import Ranked, RankedCohort
from jaxsurv._data.ranks import Order
from jaxsurv._data.timeline import Timeline
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import MIN_ROWS
from jaxsurv._options import Boundary
from jaxsurv._wording import counted, option

# An early risk set is tiny below both of these: a number, and a share of the largest one.
_TINY_RISK, _TINY_SHARE = 20, 0.2
# Such risk sets decide the curve if they lower it by this much, and give most of its variance at
# the median. One death among six is enough.
_DECISIVE_DROP = 0.15
# A curve that collapses with less than this share of the subjects to come has only lost its tail.
_STRAGGLERS = 0.1
# Below this, nineteen subjects are inferred for each one seen.
_TINY_C = 0.05
# Inverse weights are suspect once they leave fewer effective rows than both of these.
_FEW_ROWS, _FEW_SHARE = 200, 0.25


class ThinStart(NamedTuple):
    """A problem of tiny early risk sets, and a later start that avoids it, if any does."""

    start: float | None = None
    problem: str | None = None
    last_exit: float = -math.inf  # in the tiny risk sets
    has_later_events: bool = False

    def spoils(self, survival: Callable[[float], float | np.ndarray]) -> bool:
        """Whether a fitted curve too falls far on those few rows."""
        return self.start is not None and 1 - survival(self.last_exit) >= _DECISIVE_DROP

    def is_stepped_over(self, stated: float | None, findings: Findings) -> bool:
        """Whether to begin at ``start``. That is done unless the user has said where to begin."""
        is_free = stated is None and Code.THIN_START not in findings.accepted
        return is_free and self.start is not None and self.has_later_events

    def note(self, findings: Findings, is_reason: bool = True) -> None:
        """Add the finding that tiny early risk sets decide a curve."""
        if self.problem and self.start is None:
            findings.fail(Code.RISK_SET_EMPTIES, self.problem, time=self.last_exit)
        elif self.problem:
            advice = (
                f"Pass {option('start', self.start)} or later to estimate survival from then on."
            )
            values: dict[str, Any] = dict(start=self.start, time=self.last_exit)
            findings.add(Code.THIN_START, f"{self.problem} {advice}", is_reason=is_reason, **values)

    def note_later_start(self, findings: Findings) -> None:
        """Say that the estimate begins at ``start``, and why."""
        problem = self.problem or ""
        findings.add(
            Code.THIN_START,
            f"This is for those alive at {self.start:g}, since too few are at risk before that. "
            f"Otherwise {problem[:1].lower()}{problem[1:]} To start at the first entry regardless, "
            f"pass {option('accept', Code.THIN_START.text)}.",
            start=self.start,
            time=self.last_exit,
        )


def roundest(after: float, up_to: float) -> float:
    """A time in (after, up_to] with few decimals, to be typed."""
    floors = (math.floor(up_to * 10**digits) / 10**digits for digits in range(15))
    return next((x for x in floors if after < x <= up_to), up_to)


class _Gap(NamedTuple):
    """A time at which everybody at risk leaves, while others are still to enter."""

    time: Scalar  # infinite if there is none
    still_to_come: Scalar
    is_fatal: Scalar  # whether they all fail

    def words(self) -> str:
        effect = "survival across the gap is unknown"
        if self.is_fatal:
            effect = "the product-limit curve collapses to 0 there"
        return (
            f"The risk set empties at time {self.time:g}, with {self.still_to_come:,.0f} still to "
            f"enter, so {effect}; the entry curve and c skip the gap."
        )


class _Steps(NamedTuple):
    """The steps that a curve takes in tiny early risk sets, if they decide it."""

    last: Scalar = -1  # the slot of the last; -1 if there are none
    events: Scalar = 0.0
    largest_risk: Scalar = 0.0
    drop: Scalar = 0.0


def _first(marks: Array) -> Array:
    return xp.where(marks.any(), marks.argmax(), -1)


def _last(marks: Array) -> Array:
    return xp.where(marks.any(), len(marks) - 1 - marks[::-1].argmax(), -1)


def _decisive_steps(line: Timeline, after: Array) -> _Steps:
    slot = xp.arange(len(line.risk), dtype=np.int32)
    risk = xp.where(slot > after, line.risk, 0.0)
    is_step = (slot > after) & (line.events > 0)
    is_tiny = is_step & (risk < xp.minimum(_TINY_RISK, _TINY_SHARE * risk.max()))
    is_tiny &= slot < risk.argmax()
    hazard = line.events / xp.maximum(risk, 1)
    drop = 1 - (1 - hazard).prod(where=is_tiny)

    def if_most_of_the_variance() -> _Steps:
        greenwood = xp.where(is_step, hazard / xp.maximum(risk - line.events, 1), 0.0)
        median = (xp.cumprod(1 - is_step * hazard) > 0.5).sum()
        decides = 2 * greenwood.sum(where=is_tiny) > greenwood.sum(where=slot <= median)
        last, largest = xp.where(decides, _last(is_tiny), -1), risk.max(where=is_tiny, initial=0)
        return _Steps(last, line.events.sum(where=is_tiny), largest, drop)

    return only_if(drop >= _DECISIVE_DROP, if_most_of_the_variance, _Steps())


class ThinSigns(NamedTuple):
    """The numbers behind a ``ThinStart``."""

    gap: _Gap  # the one to name
    is_early: Scalar  # whether a gap comes with much of the sample still to enter
    steps: _Steps  # after any such gap
    last_exit: Scalar  # of those gaps and steps
    next_time: Scalar  # of an entry or an exit
    later_events: Scalar

    def read(self) -> ThinStart:
        """Fetch these signs from the device, and describe the problem that they show."""
        gap, is_early, steps, last_exit, next_time, later = jax.tree.map(
            float, jax.device_get(self)
        )
        if is_early:
            message = gap.words()
        elif steps.last >= 0:
            message = (
                f"The survival curve rests on {counted(round(steps.events), 'early event')} with "
                f"at most {steps.largest_risk:.0f} at risk: all the rest of it is lower by "
                f"{steps.drop:.0%}."
            )
        else:
            return ThinStart(None, gap.words(), gap.time) if gap.time < np.inf else ThinStart()
        return ThinStart(roundest(last_exit, next_time), message, last_exit, later >= MIN_ROWS)


@stage()
def thin_signs(order: Order, line: Timeline) -> ThinSigns:
    """Look for a risk set that empties before others enter, or that is tiny when events come."""
    to_come = line.n - cumsum(line.exiting)
    is_gap = (line.exiting > 0) & (line.risk == line.exiting) & (to_come > 0)
    fatal, is_early = _first(is_gap & (line.events == line.risk)), is_gap & (to_come >= line.n / 2)
    collapses_early = (fatal >= 0) & (to_come[fatal] >= _STRAGGLERS * line.n)
    early = xp.where(is_early.any(), _last(is_early), xp.where(collapses_early, fatal, -1))
    named = xp.where((early < 0) | ((fatal >= 0) & (fatal <= early)), fatal, _first(is_early))
    gap = _Gap(order.exit_times[named], to_come[named], named == fatal)
    steps = _decisive_steps(line, early)
    last = xp.maximum(steps.last, early).astype(np.int32)
    last_exit = order.exit_times[last]
    enters_later = (line.entering > 0) & (order.entry_times > last_exit)
    next_entry = order.entry_times.min(where=enters_later, initial=np.inf)
    next_time = xp.minimum(next_entry, order.exit_times[last + 1])
    later = line.events.sum(where=order.exit_times > last_exit)
    return ThinSigns(gap, early >= 0, steps, last_exit, next_time, later)


def thin_start(ranked: Ranked) -> ThinStart:
    """What ``thin_signs`` finds in a sample."""
    return thin_signs(ranked.order, ranked.line).read()


def steady_sample(
    cohort: Cohort, boundary: Boundary, start: float | None, findings: Findings
) -> tuple[RankedCohort, float | None]:
    """The sample from where it can bear a product-limit curve, and that time if it matters."""
    sample, first = cohort.ranked(boundary, start, min_rows=1), None
    while (thin := thin_start(sample.strata[0])).is_stepped_over(start, findings):
        sample, first = cohort.ranked(boundary, thin.start, min_rows=1), first or thin
    if first is not None:
        first._replace(start=sample.start).note_later_start(findings)
    thin.note(findings)
    return sample, sample.start if first and thin.start is None else thin.start


def check_inclusion(c: float, findings: Findings, **how: Any) -> None:
    """Note an inclusion probability that should not be taken at face value."""
    if c > 1 + 1e-9:
        findings.add(
            Code.INCLUSION_ABOVE_ONE,
            f"The inclusion probability c = {c:.4g} is above 1, which is impossible. The model may "
            "not suit the data, early risk sets may be too small, or hardly anyone was truncated.",
            c=c,
            **how,
        )
    elif c < _TINY_C:
        findings.add(
            Code.TINY_INCLUSION,
            f"The inclusion probability c = {c:.2g} is tiny: it says that over 95% of the "
            "population was never seen, so the estimate is nearly all extrapolation.",
            c=c,
            **how,
        )


def check_weights(effective_rows: float, n: int, findings: Findings, **how: Any) -> None:
    """Note inverse weights that are worth only a few equal rows."""
    if effective_rows < min(_FEW_ROWS, _FEW_SHARE * n):
        findings.add(
            Code.UNEVEN_WEIGHTS,
            "A few rows carry the estimate: some late entrants stand for so many who were never "
            f"seen that the {n:,} rows count as only {effective_rows:.0f}. c and the distribution "
            "of entry can be far off. Leaving out the latest entries gives a steadier estimate, "
            "for those who enter earlier.",
            effective_rows=float(effective_rows),
            **how,
        )
