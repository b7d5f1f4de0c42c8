"""Which assumption about censoring the truncation report's estimates rest on."""

from dataclasses import dataclass

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import assumed_censoring
from jaxsurv._options import UNASKED_LEVEL, Censoring
from jaxsurv._results.display import p_equals
from jaxsurv._truncation.calls import kendall
from jaxsurv._truncation.calls.kendall import KendallResult
from jaxsurv.reports._truncation.plan import Plan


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
    def of(cls, cohort: Cohort, plan: Plan) -> "CensoringChoice":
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
