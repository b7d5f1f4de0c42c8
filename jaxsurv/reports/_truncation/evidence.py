"""All that the truncation report's tests show, and the assumption about censoring that follows."""

from dataclasses import dataclass, replace

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import assumed_censoring
from jaxsurv._options import UNASKED_LEVEL, Censoring
from jaxsurv._results.display import p_equals
from jaxsurv._truncation.calls import kendall
from jaxsurv._truncation.calls.kendall import KendallResult
from jaxsurv.reports._section import LEVEL
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.smooth import SmoothTests
from jaxsurv.reports._truncation.spell import Spell
from jaxsurv.reports._truncation.tests import Tests


@dataclass(frozen=True)
class CensoringChoice:
    """The test of censoring against entry, the assumption that is used, and a sentence on it."""

    test: KendallResult | None
    assumption: Censoring
    sentence: str | None

    @property
    def is_related(self) -> bool:
        """Whether the test finds that censoring is related to entry."""
        return self.test is not None and self.test.pvalue < UNASKED_LEVEL

    @classmethod
    def of(cls, cohort: Cohort, plan: ReportPlan) -> "CensoringChoice":
        """The options' assumption, or else the methods' default. The test decides nothing."""
        asked = "independent" if plan.asks_for_equations else plan.censoring
        assumption = assumed_censoring(asked, cohort.ranked("closed", min_rows=1))
        if cohort.has_gaps or not cohort.is_censored:
            return cls(None, assumption, None)
        boundary = cohort.rule(plan.boundary, "test").boundary
        test = kendall.run_on_censoring(cohort, kendall.Options(boundary=boundary))
        used = "as entry plus a follow-up, and any fit is by full likelihood"
        if assumption == "independent":
            used = "as independent of entry, as asked, and any fit is the published one"
        found = "It cannot be tested against entry."
        if not test.reason:
            related = "related" if test.pvalue < UNASKED_LEVEL else "not clearly related"
            found = f"It is {related} to entry ({p_equals(test.pvalue)})."
        return cls(test, assumption, f"The estimates take censoring {used}. {found}")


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

    def given_a_misfit(self) -> "Evidence":
        """The evidence once no copula fits. A spell is then likely, and needs less proof."""
        return replace(self, spell=replace(self.spell, level=LEVEL))

    def verdict(self) -> str:
        """What the tests show."""
        spell = self.spell.sentence()
        return " ".join(filter(None, [self.smooth.verdict(self.tests, bool(spell)), spell]))
