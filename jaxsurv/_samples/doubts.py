"""Signs that a few subjects, or the unobserved ones, decide an estimate under truncation."""

import math
from typing import NamedTuple

import numpy as np

from jaxsurv._results.curves import Curve
from jaxsurv._samples.ranks import Ranked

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
    """What is wrong with a curve and, unless only at its tail, a start that avoids it."""

    start: float | None = None
    reason: str | None = None
    last_exit: float = -math.inf  # in the tiny risk sets

    def for_fit(self, survival: Curve) -> str | None:
        """The doubt about a fitted curve, unless its copula explains the early events."""
        drop = 1 - survival(self.last_exit)
        if self.start is None or drop < _DECISIVE_DROP:
            return None
        return (
            f"The fitted survival curve falls by {drop:.0%} up to time {self.last_exit:g}, on the "
            f"evidence of the very few at risk by then. {_advice(self.start)}"
        )


def _advice(start: float) -> str:
    typed = repr(start).removesuffix(".0")
    return f"Pass start={typed} or later to estimate survival from then on."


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


def _roundest(after: float, up_to: float) -> float:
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
            f"The survival curve rests on {events[thin].sum():.0f} early "
            f"event{'s' * int(events[thin].sum() > 1)} with at most {risk[thin].max():.0f} at "
            "risk: all the rest of it is lower by "
            f"{1 - np.prod(1 - events[thin] / risk[thin]):.0%}."
        )
    else:
        return ThinStart(None, emptied(fatal[0]) if len(fatal) else None)
    last = thin[-1] if len(thin) else last
    entries = ranked.entry_times[(entering > 0)[: len(ranked.entry_times)]]
    later = np.append(entries[entries > ranked.exit_times[last]][:1], ranked.exit_times[last + 1])
    start = _roundest(float(ranked.exit_times[last]), float(later.min()))
    return ThinStart(start, f"{message} {_advice(start)}", float(ranked.exit_times[last]))


def doubt_about_c(c: float) -> str | None:
    """Why an inclusion probability should not be taken at face value."""
    if c > 1 + 1e-9:
        return (
            f"The inclusion probability c = {c:.4g} is above 1, which is impossible. The model may "
            "not suit the data, early risk sets may be too small, or hardly anyone was truncated."
        )
    if c < _TINY_C:
        return (
            f"The inclusion probability c = {c:.2g} is tiny: it says that over 95% of the "
            "population was never seen, so the estimate is nearly all extrapolation."
        )
    return None


def doubt_about_weights(effective_rows: float, n: int) -> str | None:
    """Why inverse weights that are worth so many equal rows should not be trusted."""
    if effective_rows >= min(_FEW_ROWS, _FEW_SHARE * n):
        return None
    return (
        f"A few rows carry the estimate: some late entrants stand for so many who were never seen "
        f"that the {n:,} rows count as only {effective_rows:.0f}. c and the distribution of entry "
        "can be far off. Leaving out the latest entries gives a steadier estimate, for those who "
        "enter earlier."
    )
