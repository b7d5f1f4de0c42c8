"""``reports.cox``."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading
from jaxsurv._findings import Code, Findings, with_code
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.missing import Handling
from jaxsurv._options import (
    REPORT_MAX_WORK,
    Boundary,
    CoxFitTies,
    CoxVariance,
    DurationUnit,
    Missing,
    check_option,
)
from jaxsurv._regression.calls.cox import Options, run
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._regression.calls.proportional import ProportionalHazardsResult
from jaxsurv._results.display import Table, chi_square_text, number, p_equals
from jaxsurv._results.hazard_ratios import as_shown
from jaxsurv._wording import option
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._cohort import CohortColumns, check_cohort, cohort_names
from jaxsurv.reports._curves import Curves, Median
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import LEVEL, Section, not_computed, own_findings, run_all

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More ratios than this are left to the table.
_MOST_QUOTED = 4


@dataclass(frozen=True)
class _Plan:
    covariates: Covariates
    options: Options
    whole: Cohort
    profiles: Sequence[Mapping[str, Any]]
    start: float | None
    axes: tuple[str, str]  # the labels of entry and time


@in_64_bits
def cox(
    entry: Column | None = None,
    time: Column | None = None,
    event: Column | None = None,
    *,
    data: Data = None,
    covariates: Any = None,
    by: Column | None = None,
    categorical: str | Sequence[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    strata: Any = None,
    cluster: Column | None = None,
    sampling_weights: Column | None = None,
    offset: Column | None = None,
    duration: Column | None = None,
    duration_unit: DurationUnit | None = None,
    study_end: float | None = None,
    id: Column | None = None,
    drop_early_exits: bool = False,
    ties: CoxFitTies = "efron",
    variance: CoxVariance | None = None,
    boundary: Boundary | None = None,
    profile: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    start: float | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """Estimate hazard ratios by Cox's model, and check what it assumes about entry and about time.

    Parameters
    ----------
    entry, time, event, categorical, duration, duration_unit, study_end, drop_early_exits
        As for ``reports.truncation``. Without an entry, everybody is followed from the start.
    covariates, reference, strata, cluster, sampling_weights, offset, id, ties, variance, boundary
        As for ``jaxsurv.fit_cox``.
    profile, start
        Add the survival curve of one or more profiles, as ``CoxFit.survival`` gives them.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> report = cox("entry", "time", "event", data=load_channing(), covariates="sex")
    >>> report.conclusion[:66]
    "The hazard ratio of 'sex = male against female' is 1.37 (95% inter"
    """
    check_option("boundary", boundary, Boundary | None)
    options = Options(
        ties=ties,
        variance=variance,
        boundary=boundary,
        has_clusters=cluster is not None,
        has_sampling_weights=sampling_weights is not None,
        max_work=max_work,
    )
    profiles = [profile] if isinstance(profile, Mapping) else list(profile or ())
    if start is not None and not profiles:
        raise InputError(f"{option('start')} is that of a curve. Pass {option('profile')} too.")
    names = Names(data)
    named = dict(
        entry=entry, time=time, event=event, duration=duration, id=id, by=by, cluster=cluster
    )
    numbers = dict(case_weights=case_weights, sampling_weights=sampling_weights, offset=offset)
    layout = CohortColumns(
        **cohort_names(names, covariates, categorical, **named, **numbers),
        strata=names.several("strata", strata),
        duration_unit=duration_unit,
        study_end=study_end,
        drop_early_exits=drop_early_exits,
        is_regression=True,
    )
    require(covariates=layout.covariates or None)
    source = names.read(layout.roles(), reading)
    cohort, given, remark = check_cohort(source, layout, Handling(missing))
    axes = (source.axis(layout.entry or "entry"), source.axis(layout.exit))
    plan = _Plan(given.against(reference), options, cohort, profiles, start, axes)
    stratify = partial(_analyse, replace(plan, profiles=()))
    return assemble("cox", source, cohort.columns, partial(_analyse, plan), stratify, remark)


def _analyse(plan: _Plan, columns: Columns, overall: Section | None) -> Section:
    require_events(columns, "event")
    findings = Findings("Cox's model")
    fit = run(plan.whole.part(columns), plan.covariates, plan.options)
    test = None if fit.reason else fit._test_proportional()
    if test is not None and test.pvalue < LEVEL:
        changing = [name for name, x in test.by_covariate.items() if x.pvalue < LEVEL]
        findings.add(
            Code.NOT_PROPORTIONAL,
            f"{test._conclusion()} Such a ratio is an average over this study's follow-up, and the "
            f"model's curves are biased. A category can be passed as {option('strata')} instead; "
            f"or split each follow-up into rows, with {option('id')}, and give each period its own "
            "column.",
            pvalue=test.pvalue,
            covariates=changing,
        )
    jobs: dict[str, Callable[[], Any]] = {
        f"the curve for {dict(x)}": partial(fit._survival, x, plan.start)
        for x in plan.profiles
        if not fit.reason
    }
    # A group may lack a category that the whole sample has.
    curves, skipped = run_all(jobs, len(columns), optional=list(jobs) if overall else ())
    named = {curve.name: curve for curve in curves.values()}
    of_curves = [
        replace(x, about=f"the curve for {name}")
        for name, curve in named.items()
        for x in curve.findings
    ]
    of_entry = own_findings(fit.entry_test) if fit.entry_test and fit.entry_test.reason else []
    of_curves = [x for x in of_curves if x.code != Code.ENTRY_RELATED.text]  # as the fit says
    medians = {name: Median.of(curve) for name, curve in named.items()}
    content = dict(
        n=fit.n,
        events=fit.n_events,
        boundary=fit.boundary,
        fit=fit,
        proportional_hazards=test,
        medians={
            name: dict(median=x.curve.median, interval=x.interval) for name, x in medians.items()
        },
    )
    tables = [fit._ratio_table(), _checks(fit, test)]
    tables += [Table("Median survival", [(name, x.text(None)) for name, x in medians.items()])]
    never_at_risk = f"left at their entry time, so are never at risk under the {fit.boundary} rule"
    return Section(
        content,
        [table for table in tables if table.rows],
        " ".join(_conclusion(fit, test)),
        [*findings, *own_findings(fit, test), *of_entry, *of_curves, *not_computed(skipped)],
        Curves(named, plan.axes[1], "survival") if named else None,
        partial(_panels, fit, plan.axes[0]),
        excluded={"never_at_risk": (fit.n_excluded, never_at_risk)},
    )


def _checks(fit: CoxFit, test: ProportionalHazardsResult | None) -> Table:
    tests: dict[str, Any] = {}
    if test is not None:
        tests = {
            "entry is unrelated to the hazard": fit.entry_test,
            "hazards are proportional": test,
        }
    made = {name: x for name, x in tests.items() if x is not None and not x.reason}
    if test is not None and len(test.by_covariate) > 1:
        made |= {f"  for {name}": x for name, x in test.by_covariate.items()}
    rows = [(name, chi_square_text(x.chi_square, x.df, x.pvalue)) for name, x in made.items()]
    return Table("Tests of the model's assumptions", rows)


def ratios_sentence(fit: CoxFit) -> str:
    """The hazard ratios with their intervals; of many, the clearest two."""
    known = as_shown(fit.hazard_ratios, fit.references)
    known = {name: x for name, x in known.items() if np.isfinite(x.z)}
    opening = "The hazard ratio of"
    if len(known) > _MOST_QUOTED:
        evidence = f"(Wald's test, {p_equals(fit.pvalue)})"
        if fit.pvalue >= LEVEL:
            return f"There is no clear evidence that the hazard depends on any term {evidence}."
        opening = f"The hazard depends on the covariates {evidence}. Most clearly, the ratio of"
        known = dict(sorted(known.items(), key=lambda item: -abs(item[1].z))[:2])
    parts = []
    for term, x in known.items():
        ratio, lower, upper = (number(value, 3) for value in (x.ratio, *x.confidence_interval()))
        parts.append(f"{term!r} is {ratio} (95% interval {lower} to {upper}, {p_equals(x.pvalue)})")
    return f"{opening} {'; that of '.join(parts)}." if parts else "No hazard ratio has an interval."


def _conclusion(fit: CoxFit, test: ProportionalHazardsResult | None) -> list[str]:
    if fit.reason:
        return ["There is no estimate with an interval: see the findings."]
    sentences, entry = [ratios_sentence(fit)], fit.entry_test
    if entry is not None and entry.reason:
        sentences.append("Whether entry is related to the hazard was not tested: see the findings.")
    elif entry is not None and entry.pvalue >= LEVEL:
        sentences.append(
            "There is no clear evidence that entry is related to the hazard "
            f"({p_equals(entry.pvalue)})."
        )
    elif entry is not None:
        is_rounding = with_code(entry.findings, Code.BOUNDARY_MATTERS, Code.TOO_COARSE)
        effect = (
            "though rounded times alone may do that" if is_rounding else "which may bias the model"
        )
        sentences.append(
            f"But given the covariates, entry is related to the hazard ({p_equals(entry.pvalue)}), "
            f"{effect}."
        )
    if test is not None and test.pvalue < LEVEL:
        sentences.append(
            f"The hazards are not proportional ({p_equals(test.pvalue)}), so a ratio is an average "
            "over time."
        )
    if own_findings(fit):
        sentences.append("See the findings before you quote a ratio.")
    return sentences


def _panels(fit: CoxFit, entry: str) -> list[Callable[["Axes"], object]]:
    """The forest plot, and the effect of entry if it has an estimate."""
    from jaxsurv._results.plots.effects import plot_effect

    panels: list[Callable[[Axes], object]] = [] if fit.reason else [fit.plot]
    if panels and fit.entry_test is not None:
        with suppress(InputError):
            effect = fit.entry_test.effect()
            panels.append(lambda ax: plot_effect(effect, ax, 0.95, entry, "adjusted hazard ratio"))
    return panels
