"""The choice of a boundary rule, and what is said if another rule would change the answer."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxsurv._data.recording import Recording
from jaxsurv._errors import DoubtError, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._options import MATTERS, Boundary, left_uncorrected
from jaxsurv._wording import option

# A curve or an effect; a test of entry; or a fit of the dependence on entry, which is both.
Purpose = Literal["estimate", "test", "fit"]
# Says what a method finds under a stated rule, as in "z is 2.41".
Answer = Callable[[Boundary], str]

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
        # Twice the usual remainder, which was up to 1.5 times as large with ages in 5-year bands.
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
