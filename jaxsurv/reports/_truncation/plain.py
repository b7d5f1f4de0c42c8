"""The truncation report on a cohort without delayed entry: plain curves, and nothing to test."""

from typing import Any

from jaxsurv._data.cohort import Cohort
from jaxsurv._findings import Code, Findings, with_code
from jaxsurv._results.display import Table
from jaxsurv._truncation.calls import lynden_bell
from jaxsurv._wording import either
from jaxsurv.reports._curves import Curves, Median
from jaxsurv.reports._section import Section, never_at_risk, own_findings
from jaxsurv.reports._truncation.incidence import IncidenceSummary, incidence
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.summary import INDEPENDENCE

_OPENING = "Everybody enters at the same time, so there is no truncation to test or to correct."
# The keys that the JSON has for any other cohort.
_UNDEFINED = ("smooth_test", "adjusted_test", "suggested_lag", "time_since_entry_test", "selection")
_UNDEFINED += ("fit", "fit_intervals", "population", "suggested_start", "incidence")  # type: ignore[assignment]
_OTHER_MEDIANS = ("range", "population", "population_interval", "copula", "copula_interval")


def is_plain(plan: ReportPlan, cohort: Cohort) -> bool:
    """Whether nobody enters late."""
    return not plan.right_truncated and cohort.has_one_entry


def _unused_options(plan: ReportPlan) -> Findings:
    findings = Findings("the analysis")
    asked = {
        "covariates": bool(plan.covariates.names),
        "clusters": plan.cluster and not plan.competing,
        "tests": plan.weights or plan.permutations,
        "copulas": plan.asks_for_a_fit,
    }
    if unused := [name for name, is_asked in asked.items() if is_asked]:
        cox = either("reports.cox", "jaxsurv cox")
        findings.add(
            Code.UNUSED_OPTION,
            f"With no delayed entry, the curve makes no use of the {' or the '.join(unused)}. For "
            f"hazard ratios and adjusted curves, use {cox}.",
        )
    return findings


def _survival(plan: ReportPlan, cohort: Cohort, boundary: Any) -> Section:
    found = lynden_bell.run(cohort, lynden_bell.Options(start=plan.start, boundary=boundary))
    median, start = Median.of(found.survival), found.survival._condition
    whom = "" if start is None else f" of those alive at {plan.with_unit(start)}"
    sentence = f"The median survival{whom} is {median.text(plan.unit)}, by Kaplan-Meier."
    rows, quantity = [("median survival", median.text(plan.unit))], "survival"
    if with_code(cohort.columns.findings, Code.COMPETING_OUTCOMES):
        rows, quantity = [], "survival without other outcomes"
        sentence = "No median survival is given, because other outcomes compete: see the findings."
    medians: dict[str, Any] = dict.fromkeys(
        [*_OTHER_MEDIANS, "withheld", "sensitivity", "from_origin"]
    ) | dict(
        of="survival",
        conditional_on=found.survival.conditional_on,
        independence=found.survival.median,
        independence_interval=median.interval,
        families={},
    )
    return Section(
        {"median": medians},
        [Table("Estimates", rows)] * bool(rows),
        sentence,
        own_findings(found),
        Curves({INDEPENDENCE: found.survival}, plan.axes[1], quantity),
    )


def plain_section(plan: ReportPlan, cohort: Cohort) -> Section:
    """Kaplan-Meier's curve, or the cumulative incidence."""
    boundary = cohort.rule(plan.boundary, "estimate").boundary
    if plan.competing:
        risks = IncidenceSummary(incidence(cohort.columns, plan, plan.start, boundary), plan, None)
        own = Section(
            risks.content(),
            [risks.table(None)],
            risks.sentences(),
            risks.findings(),
            risks.curves(),
        )
    else:
        own = _survival(plan, cohort, boundary)
    counts, findings = cohort.subject_counts(boundary), [*_unused_options(plan), *own.findings]
    n, events = counts["n"], counts["n_events"]
    content = dict.fromkeys(_UNDEFINED) | dict(
        n=n,
        events=events,
        censored=n - events,
        boundary=boundary,
        tests={},
        lag=plan.lag,
        skipped={},
        ties=plan.ties,
        tau={"estimate": None, "interval": None},
        censoring={"assumption": None, "test": None},
        goodness_of_fit={},
        notes=[x.message for x in findings],
    )
    return Section(
        content | own.content,
        own.tables,
        f"{_OPENING} {own.conclusion}",
        findings,
        own.curves,
        excluded=never_at_risk(counts["n_excluded"], boundary),
    )
