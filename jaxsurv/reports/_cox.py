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
    Standard,
    check_option,
)
from jaxsurv._regression.calls import competing as by_cause
from jaxsurv._regression.calls import concordance
from jaxsurv._regression.calls.competing import CompetingCoxFit
from jaxsurv._regression.calls.cox import Options, run
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._regression.calls.effect import spline_effects
from jaxsurv._regression.calls.proportional import ProportionalHazardsResult
from jaxsurv._results.display import Table, chi_square_text, number, p_equals, with_interval
from jaxsurv._wording import option
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._cohort import (
    CohortColumns,
    check_cohort,
    event_label,
    outcome_labels,
    with_all_outcomes,
)
from jaxsurv.reports._cox_curves import CurvePlan, Profiles, curves_section
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import (
    LEVEL,
    Section,
    never_at_risk,
    not_computed,
    own_findings,
    run_all,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More ratios than this are left to the table.
_MOST_QUOTED = 4
_INDEX = "the concordance"


@dataclass(frozen=True)
class _Plan:
    covariates: Covariates
    options: Options
    whole: Cohort
    curves: CurvePlan
    event: str  # what to call it
    axes: tuple[str, str]  # the labels of entry and time


@in_64_bits
def cox(
    entry: Column | None = None,
    time: Column | None = None,
    event: Column | None = None,
    *,
    data: Data = None,
    covariates: Any = None,
    formula: str | None = None,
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
    competing: Any = None,
    profile: Profiles = None,
    standardise: Profiles = None,
    over: Standard | None = None,
    start: float | None = None,
    times: Sequence[float] | None = None,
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
    competing
        One or more values of the status that rule the event out. Each outcome then gets its own
        model, and a profile's curve is the event's absolute risk.
    profile, start
        Add the survival curve of one or more profiles, as ``CoxFit.survival`` gives them, and the
        difference of each from the first.
    standardise, over
        The same for standardised curves, as ``CoxFit.standardised`` gives them for these values,
        over the "sample" or the "population".
    times
        Those at which to tabulate the curves; by default a few round ones.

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
    curves = CurvePlan(profile, standardise, over, start, times)
    curves.check(competing is not None)
    names = Names(data)
    named = dict(
        entry=entry, time=time, event=event, duration=duration, id=id, by=by, cluster=cluster
    )
    numbers = dict(case_weights=case_weights, sampling_weights=sampling_weights, offset=offset)
    layout = CohortColumns(
        **names.covariates(covariates, categorical, formula),
        **names.each(**named, **numbers),
        strata=names.several("strata", strata),
        duration_unit=duration_unit,
        study_end=study_end,
        drop_early_exits=drop_early_exits,
        competing=outcome_labels(competing),
        is_regression=True,
        may_be_untruncated=True,
    )
    require(f" (or {option('formula')})", covariates=layout.covariates or None)
    source = names.read(layout.roles(), reading)
    cohort, given, remark = check_cohort(names, source, layout, Handling(missing))
    axes = (source.axis(layout.entry or "entry"), source.axis(layout.exit))
    plan = _Plan(given.against(reference), options, cohort, curves, event_label(reading), axes)
    stratify = partial(_analyse, replace(plan, curves=CurvePlan()))
    return assemble("cox", source, cohort.columns, partial(_analyse, plan), stratify, remark)


def _analyse(plan: _Plan, columns: Columns, overall: Section | None) -> Section:
    require_events(columns, "event")
    findings = Findings("Cox's model")
    whole: CoxFit | CompetingCoxFit
    if "competes" in columns.values:
        outcomes = plan.whole.part(with_all_outcomes(columns, plan.event))
        whole = by_cause.run(outcomes, plan.covariates, plan.options)
        fit, others = whole[plan.event], {x: whole[x] for x in whole if x != plan.event}
    else:
        whole = fit = run(plan.whole.part(columns), plan.covariates, plan.options)
        others = {}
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
    curves = curves_section(plan.curves, whole, plan.event, columns, plan.axes[1], bool(overall))
    scoring = {} if fit.reason else {_INDEX: partial(_concordance, plan, fit)}
    scored, skipped = run_all(scoring, len(columns), optional=list(scoring))
    index = scored.get(_INDEX)
    of_entry = own_findings(fit.entry_test) if fit.entry_test and fit.entry_test.reason else []
    content = dict(
        n=fit.n,
        events=fit.n_events,
        boundary=fit.boundary,
        fit=fit,
        competing=others,
        proportional_hazards=test,
        concordance=index,
        **curves.content,
    )
    tables = [fit._ratio_table(), _checks(fit, test), _concordance_table(index)]
    tables += [replace(x._ratio_table(), title=f"Cox's model for {k!r}") for k, x in others.items()]
    return Section(
        content,
        [x for x in (*tables, *curves.tables) if x.rows or x.notes],
        " ".join(filter(None, _conclusion(fit, test, curves.conclusion))),
        [
            *findings,
            *own_findings(whole, test),
            *of_entry,
            *curves.findings,
            *not_computed(skipped),
        ],
        curves.curves,
        lambda: [*_panels(fit, plan.axes[0]), *curves.panels()],
        excluded=never_at_risk(fit.n_excluded, fit.boundary),
    )


def _concordance(plan: _Plan, fit: CoxFit) -> concordance.Concordance:
    """That of the fit's own linear predictor."""
    sample = fit._sample
    if "sampling_weights" in (columns := sample.given).values:
        raise InputError(f"It takes no {option('sampling_weights')}.")
    coefficients = sample.search.trial / sample.scales.scale[: len(sample.terms)]
    risk: Any = sum(
        map(np.multiply, sample.as_fitted(columns.values), coefficients),
        columns.values.get("offset", 0.0),
    )
    scored = replace(columns, values=columns.values | {"risk": risk})
    return concordance.run(plan.whole.part(scored), concordance.Options(boundary=fit.boundary))


def _concordance_table(index: concordance.Concordance | None) -> Table:
    if index is None:
        return Table("", [])
    row = ("concordance", with_interval(index.estimate, index.confidence_interval()))
    return Table("How well the model orders these events (0.5 is chance)", [row])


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
    known = {name: x for name, x in fit._shown().items() if np.isfinite(x.z)}
    if any(
        x.is_of_a_spline or len(x.parts) > 1 for x in (fit._sample.terms if fit._sample else ())
    ):
        return _terms_sentence(fit)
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


def _terms_sentence(fit: CoxFit) -> str:
    """The joint tests, since one ratio of a spline or of an interacting term would mislead."""
    factors = {x.group: {part.keys for part in x.parts} for x in fit._sample.terms}
    tests = {
        k: x for k, x in fit.term_tests.items() if not any(factors[k] < y for y in factors.values())
    }
    clear, unclear = (
        ", ".join(
            f"{k!r} ({p_equals(x.pvalue)})"
            for k, x in tests.items()
            if (x.pvalue < LEVEL) == is_clear
        )
        for is_clear in (True, False)
    )
    sentences = [
        clear and f"The hazard depends on {clear}.",
        unclear and f"There is no clear evidence for {unclear}.",
    ]
    return " ".join(filter(None, sentences)) or "No hazard ratio has an interval."


def _conclusion(fit: CoxFit, test: ProportionalHazardsResult | None, of_curves: str) -> list[str]:
    if fit.reason:
        return ["There is no estimate with an interval: see the findings."]
    sentences, entry = [ratios_sentence(fit), of_curves], fit.entry_test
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
    """The forest plot, the effect of each spline, and that of entry if it has an estimate."""
    from jaxsurv._results.plots.effects import plot_effect

    panels: list[Callable[[Axes], object]] = [] if fit.reason or not fit._shown() else [fit.plot]
    panels += [] if fit.reason else [x.draw for x in spline_effects(fit._sample)]
    if not fit.reason and fit.entry_test is not None:
        with suppress(InputError):
            effect = fit.entry_test.effect()
            panels.append(lambda ax: plot_effect(effect, ax, 0.95, entry, "adjusted hazard ratio"))
    return panels
