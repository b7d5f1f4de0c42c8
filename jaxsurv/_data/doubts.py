"""Signs that a few subjects, or the unobserved ones, decide an estimate under truncation."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._data.ranks import Ranked
from jaxsurv._findings import Code, Findings
from jaxsurv._results.curves import Curve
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

    def check_curve(self, findings: Findings) -> None:
        """Note the problem, for the product-limit curve itself."""
        if self.problem and self.start is None:
            findings.fail(Code.RISK_SET_EMPTIES, self.problem, time=self.last_exit)
        elif self.problem:
            message = f"{self.problem} {self._advice()}"
            findings.fail(Code.THIN_START, message, start=self.start, time=self.last_exit)

    def check_fit(self, survival: Curve, findings: Findings) -> None:
        """Note the thin start for a fitted curve, if that curve too falls far on those few rows."""
        if self.start is not None and (drop := 1 - survival(self.last_exit)) >= _DECISIVE_DROP:
            findings.add(
                Code.THIN_START,
                f"The fitted survival curve falls by {drop:.0%} up to time {self.last_exit:g}, on "
                f"the evidence of the very few at risk by then. {self._advice()}",
                start=self.start,
                time=self.last_exit,
            )

    def _advice(self) -> str:
        return f"Pass {option('start', self.start)} or later to estimate survival from then on."


def _decisive(risk: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The steps taken in tiny early risk sets, if they decide the curve."""
    tiny = (events > 0) & (risk < min(_TINY_RISK, _TINY_SHARE * risk.max()))
    steps = np.flatnonzero(tiny[: risk.argmax()])
    if np.prod(1 - events[steps] / risk[steps]) > 1 - _DECISIVE_DROP:
        return steps[:0]
    hazard = events / np.maximum(risk, 1)
    greenwood = hazard / np.maximum(risk - events, 1)
    median = np.searchsorted(-np.cumprod(1 - hazard), -0.5)
    return steps if 2 * greenwood[steps].sum() > greenwood[: median + 1].sum() else steps[:0]


def roundest(after: float, up_to: float) -> float:
    """A time in (after, up_to] with few decimals, to be typed."""
    floors = (math.floor(up_to * 10**digits) / 10**digits for digits in range(15))
    return next((x for x in floors if after < x <= up_to), up_to)


def thin_start(ranked: Ranked) -> ThinStart:
    """Look for a risk set that empties before others enter, or that is tiny when events come."""
    entering, exiting, events, risk = ranked.counts
    still_to_come = ranked.n - np.cumsum(exiting)
    gaps = np.flatnonzero((exiting > 0) & (risk == exiting) & (still_to_come > 0))
    fatal = gaps[events[gaps] == risk[gaps]]
    early = gaps[still_to_come[gaps] >= ranked.n / 2]
    if not len(early):
        early = fatal[still_to_come[fatal] >= _STRAGGLERS * ranked.n][:1]
    last = early[-1] if len(early) else -1
    thin = last + 1 + _decisive(risk[last + 1 :], events[last + 1 :])

    def emptied(gap: int) -> str:
        effect = "survival across the gap is unknown"
        if gap in fatal:
            effect = "the product-limit curve collapses to 0 there"
        return (
            f"The risk set empties at time {ranked.exit_times[gap]:g}, with "
            f"{still_to_come[gap]:,.0f} still to enter, so {effect}; the entry curve and c skip "
            "the gap."
        )

    if len(early):
        message = emptied(fatal[0] if len(fatal) and fatal[0] <= last else early[0])
    elif len(thin):
        message = (
            f"The survival curve rests on {counted(round(events[thin].sum()), 'early event')} "
            f"with at most {risk[thin].max():.0f} at "
            "risk: all the rest of it is lower by "
            f"{1 - np.prod(1 - events[thin] / risk[thin]):.0%}."
        )
    elif len(fatal):
        return ThinStart(None, emptied(fatal[0]), float(ranked.exit_times[fatal[0]]))
    else:
        return ThinStart()
    last = thin[-1] if len(thin) else last
    entries = ranked.entry_times[(entering > 0)[: len(ranked.entry_times)]]
    later = np.append(entries[entries > ranked.exit_times[last]][:1], ranked.exit_times[last + 1])
    start = roundest(float(ranked.exit_times[last]), float(later.min()))
    return ThinStart(start, message, float(ranked.exit_times[last]))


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
