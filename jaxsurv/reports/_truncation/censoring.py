"""Which assumption about censoring the truncation report's estimates rest on."""

from dataclasses import dataclass

from jaxsurv._data.cohort import Cohort
from jaxsurv._options import UNASKED_LEVEL, Boundary, Censoring
from jaxsurv._results.display import p_equals
from jaxsurv._truncation.calls import kendall
from jaxsurv._truncation.calls.kendall import KendallResult
from jaxsurv._wording import option
from jaxsurv.reports._truncation.plan import Plan


@dataclass(frozen=True)
class CensoringChoice:
    """The test of censoring against entry, the assumption that is used, and a sentence on both."""

    test: KendallResult | None
    assumption: Censoring
    sentence: str | None

    @property
    def is_related(self) -> bool:
        """Whether the test finds that censoring is related to entry."""
        return self.test is not None and self.test.pvalue < UNASKED_LEVEL


def choose_censoring(
    cohort: Cohort, plan: Plan, boundary: Boundary, inherited: Censoring | None
) -> CensoringChoice:
    """The user's options decide, then the test, then the choice ``inherited`` from all the rows."""
    asked = "independent" if plan.asks_for_equations else plan.censoring
    if cohort.has_gaps or not cohort.is_censored:
        return CensoringChoice(None, asked or "independent", None)
    test = kendall.run_on_censoring(cohort, kendall.Options(boundary=boundary))
    related = test.pvalue < UNASKED_LEVEL
    assumption = asked or ("residual" if related else inherited or "independent")
    if test.reason:
        found = "Censoring cannot be tested against entry."
    else:
        found = f"Censoring is {'' if related else 'not clearly '}related to entry"
        found += f" ({p_equals(test.pvalue)})."
    if assumption == "residual":
        used = "The estimates take it as entry plus a follow-up, and any fit is by full likelihood"
    else:
        used = "The estimates take it as independent of entry, and any fit is the published one"
    if plan.asks_for_equations:
        used += f", to which {option('method')} and the floor belong"
    elif asked:
        used += ", as asked"
    elif assumption == "residual" and not related:
        used += ", as for all the rows"
    return CensoringChoice(test, assumption, f"{found} {used}.")
