"""The reports on a fitted transformation: of a survey's luminosities, or of a cohort's entries."""

from typing import Any, Unpack

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading
from jaxsurv._files.roles import Roles
from jaxsurv._findings import Code, with_code
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._options import (
    EVOLUTION_BOUNDS,
    REPORT_MAX_WORK,
    STRUCTURAL_BOUNDS,
    Boundary,
    DurationUnit,
    EvolutionScale,
    LimitSide,
    Missing,
    Scale,
    check_option,
)
from jaxsurv._results.curves import median_text
from jaxsurv._results.display import p_equals
from jaxsurv._samples.cohort import Cohort
from jaxsurv._surveys.evolution.data import check_survey
from jaxsurv._surveys.evolution.everyday import evolution_of
from jaxsurv._surveys.result import TransformationFit
from jaxsurv._surveys.structural.everyday import structural_of
from jaxsurv._wording import either, option
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._assembly import assemble, in_64_bits
from jaxsurv.reports._cohort import Layout, check_cohort
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report
from jaxsurv.reports._section import Section, own_findings
from jaxsurv.reports._words import LEVEL, result_table


@in_64_bits
def efron_petrosian(
    value: Column,
    limit: Column,
    redshift: Column,
    *,
    transform: EvolutionScale,
    data: Data = None,
    by: Column | None = None,
    side: LimitSide | None = None,
    bounds: tuple[float, float] = EVOLUTION_BOUNDS,
    boundary: Boundary = "closed",
    n_resamples: int | None = None,
    seed: int | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """Fit the luminosity evolution of a flux-limited survey, and the distribution without it.

    Parameters
    ----------
    value, limit, redshift
        A luminosity or an absolute magnitude, the faintest that could have been seen at that
        redshift, and the redshift.
    transform
        The scale of the values: "luminosity", "log10" or "magnitude".

    The other arguments are those of ``jaxsurv.efron_petrosian``.
    """
    require(value=value, limit=limit, redshift=redshift)
    if transform is None:
        raise InputError(
            f"Say what the values are, with {option('transform')}: luminosity, log10 or magnitude."
        )
    check_option("transform", transform, EvolutionScale)
    names = Names(data)
    value, limit, redshift, counts, by = names.each(
        value=value, limit=limit, redshift=redshift, case_weights=case_weights, by=by
    ).values()
    if value == limit:
        raise InputError(f"{option('value')} and {option('limit')} name one column. Name two.")
    is_upper = side == "upper" or (side is None and transform == "magnitude")
    roles = Roles(
        [value, limit],
        covariates=[redshift],
        counts=counts,
        by=by,
        infinite={limit: np.inf if is_upper else -np.inf},
        may_be_censored=False,
    )
    source = names.read(roles, reading)

    def analyse(columns: Columns, _: Section | None) -> Section:
        options = (transform, bounds, side, n_resamples or 0, seed, boundary, max_work)
        fit, curves = evolution_of(columns, *options), None
        if not fit.reason:
            curve = fit.cdf if is_upper else fit.survival
            curves = Curves(
                {"without the evolution": curve},
                source.axis(f"{value} at redshift 0"),
                "share below" if is_upper else "share above",
                log_axis=transform == "luminosity" and curve.times[0] > 0,
                log_quantity=True,
            )
        median = f"median of {value!r} at redshift 0, within the survey's reach,"
        return _section(fit, "evolution as (1 + redshift)^k", median, source.unit, curves)

    columns = check_survey(value, limit, redshift, source, missing, counts)
    return assemble("efron-petrosian", source, columns, analyse)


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
    boundary: Boundary = "closed",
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
    layout = Layout(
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
    cohort, _, remark = check_cohort(source, layout, missing)

    def analyse(columns: Columns, _: Section | None) -> Section:
        require_events(columns, "event")
        options = (scale, bounds, n_resamples or 0, seed, boundary, max_work)
        fit, withheld, curves = structural_of(Cohort(columns), *options), None, None
        if related := with_code(fit.findings, Code.CENSORING_RELATED):
            other = either("reports.truncation", "`jaxsurv truncation`")
            withheld = (
                f"Censoring is related to entry ({p_equals(related[0].values['pvalue'])}), so this "
                f"model is invalid and its estimates must not be quoted. Use {other}, which allows "
                "for that."
            )
        elif columns.findings.has(Code.COMPETING_OUTCOMES):
            withheld = "Other outcomes may compete with the event, so no median is given."
        elif not fit.reason:
            curves = Curves({"under the model": fit.survival}, source.axis(layout.exit), "survival")
        departure = f"dependence between {layout.entry!r} and {layout.exit!r}"
        median = f"corrected median of {layout.exit!r}"
        return _section(fit, departure, median, source.unit, curves, withheld)

    return assemble("transformation", source, cohort.columns, analyse, remark=remark)


def _section(
    fit: TransformationFit,
    departure: str,
    median: str,
    unit: str | None,
    curves: Curves | None,
    withheld: str | None = None,
) -> Section:
    """``departure`` is what a nonzero parameter means, and ``withheld`` why not to quote it."""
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
