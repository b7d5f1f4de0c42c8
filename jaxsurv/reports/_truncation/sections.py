"""Run the truncation report's methods, and put their results together."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._double_truncation.calls.sample import CheckedWindows
from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._inputs.columns import Columns, require_events, require_rows
from jaxsurv.reports._double_truncation import with_effects
from jaxsurv.reports._section import Section, never_at_risk, not_computed, side_by_side
from jaxsurv.reports._truncation.corrections import Corrections
from jaxsurv.reports._truncation.estimates import Estimates
from jaxsurv.reports._truncation.evidence import CensoringChoice, Evidence
from jaxsurv.reports._truncation.incidence import IncidenceSummary, incidence
from jaxsurv.reports._truncation.plain import is_plain, plain_section
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.smooth import SmoothTests
from jaxsurv.reports._truncation.spell import Spell
from jaxsurv.reports._truncation.summary import SurvivalSummary
from jaxsurv.reports._truncation.tests import KENDALL, Tests


def _findings(plan: ReportPlan, found: list[Finding], skipped: Mapping[str, str]) -> list[Finding]:
    # Putting tied censorings after the events declares time to be discrete, and not rounded.
    moot = with_code(found, Code.BOUNDARY_MATTERS) if plan.tied_censoring == "after" else []
    return [*(x for x in found if x not in moot), *not_computed(skipped)]


def analyse(plan: ReportPlan, columns: Columns, overall: Section | None) -> Section:
    """The tests, tau, the copula, and the medians that can be quoted."""
    cohort = plan.whole.part(columns)
    require_events(require_rows(columns), "event")
    if is_plain(plan, cohort):
        return plain_section(plan, cohort)
    tests = Tests.run(cohort, plan)
    given = (cohort, plan)

    def estimated() -> tuple[CensoringChoice, Estimates | None]:
        censoring = CensoringChoice.of(*given)
        return censoring, None if plan.competing else Estimates(*given, censoring)

    spell, smooth, (censoring, estimates) = side_by_side(
        len(columns), partial(Spell.run, *given), partial(SmoothTests.run, *given), estimated
    )
    evidence = Evidence(tests, smooth, spell, censoring)
    if estimates is None:
        found = incidence(columns, plan, plan.start, plan.boundary)
        return _section(plan, cohort, IncidenceSummary(found, plan, evidence), {}, None)
    others = with_code(columns.findings, Code.COMPETING_OUTCOMES)

    def corrected(in_full: bool) -> Section:
        found = Corrections(cohort, plan, evidence, estimates, in_full)
        summary = SurvivalSummary(estimates, found, others[0].values["outcomes"] if others else ())
        choice = found.choice if censoring.assumption == "independent" else None
        skipped = found.skipped | estimates.population.skipped
        section = _section(plan, cohort, summary, skipped, choice.loglik if choice else None)
        return replace(section, fuller=partial(corrected, True)) if found.is_put_off else section

    if not plan.right_truncated:
        return corrected(False)
    # The value of interest is the entry, and its window ends at the time.
    values = {
        "lower": np.full(len(columns), -np.inf),
        "time": columns["entry"],
        "upper": columns["time"],
    }
    windows = CheckedWindows(replace(columns, values=columns.values | values))
    return with_effects(corrected(False), windows, plan.covariates, plan.boundary, plan.max_work)


def _section(
    plan: ReportPlan,
    cohort: Cohort,
    summary: SurvivalSummary | IncidenceSummary,
    skipped: Mapping[str, str],
    loglik: Mapping[str, float] | None,
) -> Section:
    """Join the parts. ``skipped`` lists estimates, and ``loglik`` goes with the tests."""
    columns, evidence = cohort.columns, summary.evidence
    assert evidence is not None
    tests, smooth = evidence.tests, evidence.smooth
    skipped = {**tests.skipped, **smooth.skipped, **evidence.spell.skipped, **skipped}
    boundary = cohort.rule(plan.boundary, "estimate").boundary
    sample, tau = (
        cohort.ranked(boundary, min_rows=1),
        tests.results.get(KENDALL[plan.kendall_variance]),
    )
    n, events, spell = sample.n, sample.n_events, evidence.spell
    doubts = [*tests.findings(), *smooth.findings(tests), *spell.findings(), *summary.findings()]
    findings = _findings(plan, doubts, skipped)
    content = {
        "n": n,
        "events": events,
        "censored": n - events,
        "boundary": boundary,
        **tests.content(),
        **smooth.content(),
        **spell.content(),
        "skipped": skipped,
        "ties": plan.ties,
        "tau": {"estimate": tau and tau.statistic, "interval": tau and tau.confidence_interval()},
        **summary.content(),
        "notes": [*summary.notes(), *(found.message for found in findings)],
    }
    title = (
        f"Tests of quasi-independence: {n:,} subjects, {events:,} events, {n - events:,} censored"
    )
    return Section(
        content,
        [*tests.tables(title, loglik), smooth.table(), *spell.tables(), summary.table(tau)],
        f"{evidence.verdict()} {summary.sentences()}",
        findings,
        summary.curves(),
        lambda: [
            partial(_draw_sample, columns, plan.axes),
            *smooth.panels(),
            *spell.panels(),
            *summary.panels(),
        ],
        caveats=summary.caveats() if isinstance(summary, SurvivalSummary) else (),
        excluded=never_at_risk(columns.subjects() - n, boundary),
    )


def stratify(plan: ReportPlan, columns: Columns, overall: Section | None) -> Section:
    """The tests, summed over the groups."""
    cohort = plan.whole.part(columns)
    if is_plain(plan, cohort):
        return Section({"tests": {}}, [], "")
    require_events(require_rows(columns), "event")
    tests = Tests.run(cohort, plan)
    smooth = SmoothTests.run(cohort, plan)
    skipped = {**tests.skipped, **smooth.skipped}
    return Section(
        tests.content()
        | smooth.content()
        | {"skipped": skipped, "boundary": cohort.rule(plan.boundary, "test").boundary},
        [*tests.tables("Tests of quasi-independence", key=False), smooth.table()],
        smooth.verdict(tests),
        _findings(plan, [*tests.findings(), *smooth.findings(tests)], skipped),
    )


def _draw_sample(columns: Columns, axes: tuple[str, str], ax: Any) -> None:
    from jaxsurv._results.plots.samples import draw_wedge

    draw_wedge(ax, columns["entry"], columns["time"], columns["event"], columns.weights, *axes)
