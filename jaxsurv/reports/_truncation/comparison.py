"""The truncation report's comparison of groups: the log-rank test, and restricted means."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.doubts import roundest, thin_start
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings, with_code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import label_order
from jaxsurv._options import Boundary
from jaxsurv._regression.calls import logrank
from jaxsurv._regression.calls.logrank import LogrankResult
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import (
    Table,
    chi_square_text,
    number,
    p_equals,
    pvalue_text,
    to_precision,
)
from jaxsurv._results.restricted_mean import MeanDifference, RestrictedMean
from jaxsurv._truncation.calls import lynden_bell
from jaxsurv._wording import either
from jaxsurv.reports._section import LEVEL, Section, not_computed, own_findings, qualified, run_all
from jaxsurv.reports._truncation.incidence import incidence
from jaxsurv.reports._truncation.plan import ReportPlan

_TEST, _MEANS = "the log-rank test", "the restricted means"


def compare(
    plan: ReportPlan,
    _: Mapping[str, Section],
    stratified: Section,
    columns: Columns,
    overall: Section | None,
) -> Section:
    """Compare the groups. ``stratified`` has the tests that entry is irrelevant within them."""
    assert overall is not None
    cohort = plan.whole.part(columns)
    tested = cohort.mirrored() if plan.right_truncated else cohort
    jobs: dict[str, Callable[[], Any]] = {
        _TEST: lambda: logrank.run(
            tested, logrank.Options(key="by", boundary=plan.boundary, max_work=plan.max_work)
        )
    }
    if not plan.right_truncated:
        jobs[_MEANS] = lambda: _means(columns, plan, overall.content["boundary"])
    found, skipped = run_all(jobs, len(columns), optional=[_MEANS])
    test, means = found.get(_TEST), found.get(_MEANS, {})
    first = next(iter(means), None)
    differences = {label: x - means[first] for label, x in means.items() if label != first}
    findings = Findings("the comparison", [*own_findings(test), *not_computed(skipped)])
    for label, mean in means.items():
        for doubt in with_code(mean.findings, Code.THIN_START, Code.RISK_SET_EMPTIES):
            findings.add(
                Code[doubt.code.upper()],
                doubt.message,
                about=f"the mean of {label}",
                **doubt.values,
            )
    sentences = [_verdict(test, plan), _means_sentence(plan, first, differences)]
    within = stratified.content.get("smooth_test")
    if within is not None and within.pvalue < LEVEL:
        findings.add(
            Code.ENTRY_RELATED,
            f"Within the groups the hazard depends on entry ({p_equals(within.pvalue)}), which the "
            "log-rank test and the restricted means assume it does not. Groups that enter at "
            "different times can then differ for that reason alone.",
            pvalue=within.pvalue,
        )
        sentences.append(
            "But entry is related to the hazard, which may bias this: see the findings."
        )
    content = dict(logrank=test, restricted_means=means, differences=differences, skipped=skipped)
    tables = [
        *([_test_table(test, plan)] if test else []),
        *([_means_table(plan, means, differences)] if means else []),
    ]
    return Section(content, tables, " ".join(filter(None, sentences)), list(findings))


def _means(columns: Columns, plan: ReportPlan, boundary: Boundary) -> dict[str, RestrictedMean]:
    """The restricted means, between a start and a horizon where all have enough at risk."""
    if "cluster" in columns.values:
        raise InputError("Their errors would take the subjects of a cluster as independent.")
    each = (columns.subset(np.asarray(x)) for x in columns.stratified_by("by").groups())
    by_label = {x.levels["by"][int(x["by"][0])]: replace(x, left_out={}) for x in each}
    groups = {label: by_label[label] for label in sorted(by_label, key=label_order)}
    cohorts = {label: plan.whole.part(rows) for label, rows in groups.items()}
    ranked = [x.ranked(boundary, plan.start, min_rows=1).strata[0] for x in cohorts.values()]
    starts = [
        plan.start,
        *(x["entry"].min() for x in groups.values()),
        *(thin_start(x).start for x in ranked),
    ]
    latest = float(max(x for x in starts if x is not None))
    start = latest if latest > -np.inf else None

    def curve(cohort: Cohort) -> Curve:
        if plan.competing:
            return incidence(cohort.columns, plan, start, boundary).curves[plan.event]
        options = lynden_bell.Options(start=start, boundary=boundary)
        return lynden_bell.run(cohort, options).survival

    if any(not (x["event"] & (x["time"] >= latest)).any() for x in groups.values()):
        raise InputError("Some group has no event after every group has entered.")
    curves, horizon = {label: curve(cohort) for label, cohort in cohorts.items()}, plan.horizon
    if horizon is None:
        last = min(x._last_steady_time() for x in curves.values())
        if last <= latest:
            raise InputError("There is no stretch of time in which every group has enough at risk.")
        horizon = roundest(last - (last - (start or 0)) / 20, last) if last > (start or 0) else last
    return {label: x.restricted_mean(horizon) for label, x in curves.items()}


def _verdict(test: LogrankResult | None, plan: ReportPlan) -> str:
    if test is None or test.reason:
        return "The log-rank test could not be made: see the findings."
    hazards = f"hazards of {plan.event!r}" if plan.competing else "hazards"
    evidence = f"(log-rank test, {p_equals(test.pvalue)})"
    if plan.right_truncated:
        hazards, highest = f"distributions of {plan.entry!r}", "the largest values"
    else:
        highest = "the highest"
    if test.pvalue >= LEVEL:
        return qualified(f"There is no clear evidence that the {hazards} differ {evidence}.", test)
    return qualified(
        f"The {hazards} differ {evidence}, and {test._highest()!r} has {highest}.", test
    )


def _span(plan: ReportPlan, mean: RestrictedMean | MeanDifference) -> str:
    since = "up" if mean.start is None else f"from {number(mean.start)}"
    return f"{since} to {plan.with_unit(mean.horizon)}"


def _means_sentence(
    plan: ReportPlan, first: str | None, differences: dict[str, MeanDifference]
) -> str:
    if len(differences) != 1:
        return ""
    ((label, difference),) = differences.items()
    what = f"lost to {plan.event!r}" if plan.competing else "lived"
    estimate, lower, upper = to_precision([difference.estimate, *difference.confidence_interval()])
    value = f"{estimate} (95% interval {lower} to {upper})"
    return (
        f"The mean time {what} {_span(plan, difference)}, in {label!r} less {first!r}, is {value}."
    )


def _test_table(test: LogrankResult, plan: ReportPlan) -> Table:
    rows = [(label, number(x), number(test.expected[label])) for label, x in test.observed.items()]
    name = "Log-rank test in reversed time" if plan.right_truncated else "Log-rank test"
    adjust = f"It does not allow for the covariates; {either('reports.cox', 'jaxsurv cox')} does."
    return Table(
        f"{name}: {chi_square_text(test.chi_square, test.df, test.pvalue)}",
        rows,
        ("", "events", "expected"),
        [adjust if plan.covariates.names else None],
    )


def _means_table(
    plan: ReportPlan, means: dict[str, RestrictedMean], differences: dict[str, MeanDifference]
) -> Table:
    def cells(found: RestrictedMean | MeanDifference) -> str:
        estimate, lower, upper = to_precision([found.estimate, *found.confidence_interval()])
        return f"{estimate} ({lower} to {upper})"

    (first, mean), *others = means.items()
    rows = [(first, cells(mean), "", "")]
    rows += [
        (x, cells(own), cells(differences[x]), pvalue_text(differences[x].pvalue))
        for x, own in others
    ]
    title = f"{mean.quantity.capitalize()} {_span(plan, mean)}, with 95% intervals"
    return Table(title, rows, ("", "mean", f"less that of {first}", "p-value"))
