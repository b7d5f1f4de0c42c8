"""``reports.transformation``, and the section on a fitted transformation, which surveys share."""

from typing import Any, Unpack

from jaxsurv._files.options import Reading
from jaxsurv._findings import Code
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._inputs.missing import Handling
from jaxsurv._options import (
    REPORT_MAX_WORK,
    STRUCTURAL_BOUNDS,
    Boundary,
    DurationUnit,
    Missing,
    Scale,
)
from jaxsurv._results.curves import median_text
from jaxsurv._results.display import p_equals
from jaxsurv._surveys.calls import structural
from jaxsurv._surveys.calls.result import TransformationFit
from jaxsurv.reports._arguments import Data, Names
from jaxsurv.reports._cohort import CohortColumns, check_cohort
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import LEVEL, Section, own_findings, result_table


@in_64_bits
def transformation(
    entry: Column,
    time: Column | None = None,
    event: Column | None = None,
    *,
    data: Data = None,
    by: Column | None = None,
    duration: Column | None = None,
    duration_unit: DurationUnit | None = None,
    study_end: Any = None,
    id: Column | None = None,
    drop_early_exits: bool = False,
    scale: Scale = "linear",
    bounds: tuple[float, float] = STRUCTURAL_BOUNDS,
    boundary: Boundary | None = None,
    n_resamples: int | None = None,
    seed: int | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """Correct a cohort's survival by the structural model, unless its censoring rules that out.

    The other arguments are those of ``jaxsurv.fit_transformation`` and ``truncation``.
    """
    names = Names(data)
    layout = CohortColumns(
        **names.each(
            entry=entry,
            time=time,
            event=event,
            duration=duration,
            id=id,
            by=by,
            case_weights=case_weights,
        ),
        duration_unit=duration_unit,
        study_end=study_end,
        drop_early_exits=drop_early_exits,
    )
    source = names.read(layout.roles(), reading)
    cohort, _, remark = check_cohort(names, source, layout, Handling(missing))
    options = structural.Options(
        scale=scale,
        bounds=bounds,
        n_resamples=n_resamples or 0,
        seed=seed,
        boundary=boundary,
        max_work=max_work,
    )

    def analyse(columns: Columns, _: Section | None) -> Section:
        require_events(columns, "event")
        fit, withheld, curves = structural.run(cohort.part(columns), options), None, None
        if columns.findings.has(Code.COMPETING_OUTCOMES):
            withheld = "Other outcomes may compete with the event, so no median is given."
        elif not fit.reason:
            curves = Curves({"under the model": fit.survival}, source.axis(layout.exit), "survival")
        departure = f"dependence between {layout.entry!r} and {layout.exit!r}"
        median = f"corrected median of {layout.exit!r}"
        return fit_section(fit, departure, median, source.unit, curves, withheld)

    return assemble("transformation", source, cohort.columns, analyse, remark=remark)


def fit_section(
    fit: TransformationFit,
    departure: str,
    median: str,
    unit: str | None,
    curves: Curves | None,
    withheld: str | None = None,
) -> Section:
    """Report a fit. ``departure`` is what a nonzero parameter means; ``withheld``, a doubt."""
    findings = own_findings(fit)
    conclusion = withheld or "There is no estimate: see the findings, and the plot of z."
    if not (fit.reason or withheld):
        curve, strength = fit.survival, "evidence" if fit.pvalue < LEVEL else "no clear evidence"
        interval = curve.median_interval() if curve._has_intervals() else None
        conclusion = (
            f"There is {strength} of {departure} ({p_equals(fit.pvalue)}): {fit.parameter} is "
            f"{fit._estimate_line()}. The {median} is {median_text(curve.median, interval, unit)}."
        )
        conclusion += " See the findings before you quote it." if findings else ""
    return Section(
        {"n": fit.n, "fit": fit, "withheld": withheld},
        [result_table(fit)],
        conclusion,
        findings,
        curves,
        lambda: [fit.plot],
        excluded={"on_limit": (fit.n_excluded, "on their limit")},
    )
