"""How the times were recorded, the boundary rule that this calls for, and the doubts about it.

A *step* is one recorded time, such as an age in whole years. If times were rounded, an entrant is
at risk for about half of its own step; if time is discrete, for all of it; and in (entry, exit]
rows, for none. The events in the entrants' own steps tell which.
"""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from jaxsurv._core.stages import Scalar, anywhere, in_numpy, only_if, stage, xp
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.ranks import Ranks
from jaxsurv._errors import DoubtError, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._options import MATTERS, Boundary, left_uncorrected
from jaxsurv._wording import option

# These count the events that are recorded at the subject's own time of entry. Fewer than the first
# number may be mistakes in (entry, exit] rows. From the second number on, they are taken as
# rounding if rounding would give about that many.
_FEW, _SOME = 10, 5
# Rounded times show half of the events that a whole step at risk would give. Below the first share
# the count is nearer to none of them, and above the second to all.
_LEAST_SHARE, _MOST_SHARE = 0.25, 0.75
# Discrete time passes for rounded in at most 5% of samples.
_ONE_SIDED_Z = 1.6448536
# What a method is for: estimating a curve or an effect, testing entry, or fitting the dependence on
# entry, which does both.
Purpose = Literal["estimate", "test", "fit"]
# Says what a method finds under a stated rule, as in "z is 2.41".
Answer = Callable[[Boundary], str]


class Recording(enum.Enum):
    """How the times seem to have been recorded."""

    EXACT = "no tie matters, or everybody enters at one origin"
    INTERVALS = "(entry, exit] rows, as R reads them"
    ROUNDED = "rounded times"
    DISCRETE = "discrete time, or a whole age plus completed years"


class TieCounts(NamedTuple):
    """The events that the boundary rules take differently."""

    own_step: Scalar  # events in the subject's step of entry
    compared: Scalar  # those of them at which earlier entrants are at risk too
    expected: Scalar  # as many, had each entrant the whole step at the others' hazard
    halved: Scalar  # the events expected in half a step of those who are censored in it
    events: Scalar
    has_one_entry: Scalar

    def signs(self) -> tuple[Array, Array, Array]:
        """Whether no tie matters, whether the times look rounded, and whether few fail on entry."""
        is_untied = (self.own_step == 0) & (self.expected == 0) & (self.halved == 0)
        seen, expected, are_few = self.compared, self.expected, self.own_step < _FEW
        least = xp.where(are_few, xp.maximum(_SOME, _LEAST_SHARE * expected), 1)
        is_rounded = (least <= seen) & (seen < _MOST_SHARE * expected)
        is_rounded &= _poisson_z(seen, expected) > _ONE_SIDED_Z
        return (self.has_one_entry != 0) | is_untied, is_rounded, are_few

    def recording(self) -> Recording:
        """What these counts show, once they have been read."""
        with in_numpy():
            is_exact, is_rounded, are_few = self.signs()
        if is_exact or is_rounded:
            return Recording.EXACT if is_exact else Recording.ROUNDED
        return Recording.INTERVALS if are_few else Recording.DISCRETE

    def matter(self, is_test: bool) -> Array:
        """Whether two of the rules could differ by half a standard error.

        They differ by so many events. A test of entry sees those at one end of each risk set, which
        weighs root 3 times as much as in a curve.
        """
        entries = self.expected - self.compared
        lost = self.own_step - self.compared
        most = xp.stack([entries, self.halved, entries + self.halved, lost])
        noise = xp.sqrt(self.events / (3 if is_test else 1))
        return ~self.has_one_entry & (xp.abs(most).max() > MATTERS * noise)


def _poisson_z(count: Scalar, mean: Scalar) -> Scalar:
    """How far a count is below its Poisson mean, by Wilson and Hilferty's cube root.

    The normal tail beyond it is the chance of at most that count, and is ample from five on.
    """
    shape = count + 1
    return ((mean / shape) ** (1 / 3) - 1 + 1 / (9 * shape)) * 3 * shape**0.5


def _by_step(ranks: Ranks, event: Array, count: Array) -> tuple[Array, ...]:
    slots = len(ranks.exit_times)
    entering, exiting = (sums_by(x, count, slots) for x in (ranks.entry, ranks.exit))
    at_once = take(xp.where(ranks.meets, ranks.first_exit, -1), ranks.entry) == ranks.exit
    events, own = (sums_by(ranks.exit, count * x, slots) for x in (event, event & at_once))
    arriving, entrants = (
        sums_by(ranks.first_exit, x, slots) for x in (entering, entering * ranks.meets)
    )
    gone = sums_before(exiting)
    others = cumsum(arriving) - gone[:-1] - entrants
    hazard = ratio(events - own, xp.where(others > 1e-9 * gone[-1], others, 0.0))
    is_spread = gone[1:] < gone[-1]
    return (
        own.sum(),
        own.sum(where=others > 1e-9 * gone[-1]),
        (entrants * hazard).sum(),
        ((exiting - events) * hazard).sum(where=is_spread) / 2,
    )


@stage()
def tie_counts(ranks: Ranks, event: Array, count: Array | None) -> TieCounts:
    """Count the ties that show how times were recorded, in all the strata together."""
    weight: Array = xp.ones(len(event)) if count is None else count
    has_one_entry = ranks.entry_times[1] == np.inf
    exits_tie = xp.count_nonzero(ranks.exit_times < np.inf) < xp.count_nonzero(weight)
    has_ties = anywhere((ranks.meets.any() | exits_tie) & ~has_one_entry)
    counts = only_if(has_ties, lambda: _by_step(ranks, event, weight), (0.0,) * 4)
    return TieCounts(*counts, (weight * event).sum(), has_one_entry)  # type: ignore[call-arg]


@stage()
def seen_per_kept(entry: Array, time: Array, event: Array, count: Array, start: Any) -> Array:
    """How many were seen for each subject whom the rounded rule keeps, from a start on.

    Its curves leave out whoever fails in its own step of entry, but c must count them. The curves
    are for those who outlast the very first step, so its events stay out.
    """
    count = xp.where(time >= start, count, 0.0)
    first = entry.min(where=count > 0, initial=np.inf)
    failing = count.sum(where=event & (entry == time) & (entry > first))
    return 1 + ratio(failing, count.sum(where=entry < time))


_CHOICES: dict[Recording, tuple[Boundary, Boundary]] = {  # for an estimate, and for a test
    Recording.EXACT: ("closed", "closed"),
    Recording.INTERVALS: ("open", "rounded"),
    Recording.ROUNDED: ("rounded", "rounded"),
    Recording.DISCRETE: ("closed", "rounded"),
}
_CRITICAL_Z = 1.96
# Two large values of z agree if they differ by less than this share.
_CLOSE_SHARE = 0.1


def which_rule() -> str:
    """Which recording calls for which rule, in a user's words."""
    closed, opened, rounded = (option("boundary", x) for x in ("closed", "open", "rounded"))
    return (
        f"Pass {rounded} if entries and exits were both rounded, as ages in whole years are; "
        f"{opened} if each row runs from just after its entry to its exit, as between visits; or "
        f"{closed} if time is discrete, and an event can come in the very step of entry."
    )


def _both(answer: Answer, *rules: Boundary) -> str:
    def one(rule: Boundary) -> str:
        try:
            return f"{answer(rule)} with {option('boundary', rule)}"
        except InputError:
            return f"there is no answer with {option('boundary', rule)}"

    return ", but ".join(map(one, rules))


class Rule(NamedTuple):
    """A boundary rule, and the recording for which it was chosen; None if the user stated it."""

    boundary: Boundary
    recording: Recording | None = None
    purpose: Purpose = "estimate"
    answer: Answer | None = None

    @classmethod
    def chosen(cls, recording: Recording, purpose: Purpose, answer: Answer | None) -> "Rule":
        """The rule that a recording calls for."""
        return cls(_CHOICES[recording][purpose == "test"], recording, purpose, answer)

    @property
    def compares(self) -> bool:
        """Whether there is any need to see what the other rules would give."""
        return self.recording is not Recording.EXACT

    def judge(self, what: str, shift: float, gap: float, findings: Findings, z: float = 0) -> None:
        """Refuse, or note, a result that depends on the rule.

        In standard errors, ``shift`` is its distance from the rounded rule's result, and ``gap``
        the open rule's distance from that. ``z`` is given by a test of entry.
        """
        if self.recording in (None, Recording.ROUNDED):
            if abs(shift) > MATTERS:
                findings.add(
                    Code.BOUNDARY_MATTERS,
                    f"The rounded rule would move {what} by about {abs(shift):.1f} standard "
                    f"errors, because of tied times. {which_rule()}",
                    shift=abs(shift),
                )
            self._check_coarseness(left_uncorrected(gap), abs(z), findings)
        elif self.compares:
            doubt = abs(gap if self.boundary == "rounded" else shift)
            if doubt > max(MATTERS, _CLOSE_SHARE * abs(z)):
                self._disagree(what, doubt, findings)

    def _disagree(self, what: str, doubt: float, findings: Findings) -> None:
        own = "open" if self.boundary == "rounded" else self.boundary
        both = f"the rules differ by about {doubt:.1f} standard errors"
        both = both if self.answer is None else _both(self.answer, own, "rounded")
        if self.recording is Recording.INTERVALS and self.purpose == "estimate":
            findings.add(
                Code.BOUNDARY_MATTERS,
                "The rows look like (entry, exit], and were read so, as R reads them. That matters "
                f"to {what}: {both}. The second is nearer the truth if the times were rounded.",
                shift=doubt,
            )
            return
        raise DoubtError(
            f"Tied times decide {what}, and the data do not show how they were recorded: {both}. "
            f"{which_rule()} If each exit is a whole age plus whole years, no rule is right, and "
            "finer times are needed.",
            Code.BOUNDARY_MATTERS.text,
        )

    def _check_coarseness(self, left: float, z: float, findings: Findings) -> None:
        if not left > MATTERS:
            return
        # Allow twice the usual bias that a correction leaves, since with ages in 5-year bands it is
        # up to 1.5 times as large.
        explains = self.boundary == "rounded" and 0 < z - _CRITICAL_Z < 2 * left
        (findings.refuse if explains and self.recording else findings.add)(
            Code.TOO_COARSE,
            "If the times were rounded, they are too coarse for so many rows: even the rounded "
            f"rule may be off by about {left:.1f} standard errors. "
            + "That alone could be why the test rejects. " * explains
            + "Use finer times, or judge by the size of the effect and not by its p-value.",
            shift=left,
            may_explain=explains,
        )
