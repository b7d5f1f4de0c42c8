"""All that the truncation report's tests show, on which its choice of estimates rests."""

from dataclasses import dataclass

from jaxsurv.reports._truncation.censoring import CensoringChoice
from jaxsurv.reports._truncation.smooth import SmoothTests
from jaxsurv.reports._truncation.spell import Spell
from jaxsurv.reports._truncation.tests import Tests


@dataclass(frozen=True)
class Evidence:
    """The tests of a steady trend, of any shape, of a spell after entry, and of censoring."""

    tests: Tests
    smooth: SmoothTests
    spell: Spell
    censoring: CensoringChoice

    @property
    def doubts_independence(self) -> bool:
        """Whether an estimate that assumes independence may be biased."""
        return self.tests.reject or self.smooth.rejects or self.spell.kind is not None

    def verdict(self) -> str:
        """What the tests show."""
        spell = self.spell.sentence()
        return " ".join(filter(None, [self.smooth.verdict(self.tests, bool(spell)), spell]))
