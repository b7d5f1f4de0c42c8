"""``reports.efron_petrosian``."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading
from jaxsurv._files.roles import Roles
from jaxsurv._inputs.checking import Column, Source
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.missing import Handling
from jaxsurv._options import (
    EVOLUTION_BOUNDS,
    REPORT_MAX_WORK,
    Boundary,
    EvolutionScale,
    LimitSide,
    Missing,
    check_option,
)
from jaxsurv._surveys.calls import evolution
from jaxsurv._surveys.calls.evolution import from_fluxes
from jaxsurv._surveys.calls.fluxes import (
    FluxOptions,
    check_fluxes,
    cosmology_from,
    is_one_limit,
    one_limit,
)
from jaxsurv._surveys.calls.rate import RateOptions, estimate_rate
from jaxsurv._surveys.calls.scan import scan_limit
from jaxsurv._surveys.calls.survey_sample import check_survey
from jaxsurv._wording import option
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import Section, not_computed, own_findings, run_all
from jaxsurv.reports._transformation import fit_section

_SCAN, _RATE = "limit_scan", "formation_rate"
# Above this many sources the rate's errors are small, and a few resamples show their size.
_MANY, _RESAMPLES, _FEWER_RESAMPLES = 50_000, 200, 12


@in_64_bits
def efron_petrosian(
    value: Column | None = None,
    limit: Column | None = None,
    redshift: Column | None = None,
    *,
    transform: EvolutionScale | None = None,
    data: Data = None,
    by: Column | None = None,
    flux: Column | None = None,
    flux_limit: float | Column | None = None,
    cosmology: Any = None,
    spectral_index: float | None = None,
    k_correction: Column | None = None,
    cut_below_limit: bool = False,
    scan: bool = False,
    rate: bool = False,
    transient: bool = False,
    exposure: float | None = None,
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
    """Fit the luminosity evolution of a flux-limited survey, its luminosity function and its rate.

    Give either ``value``, ``limit`` and ``transform``, or ``flux`` and ``flux_limit``.

    Parameters
    ----------
    value, limit, redshift
        A luminosity or an absolute magnitude, the faintest that could have been seen at that
        redshift, and the redshift.
    transform
        The scale of the values: "luminosity", "log10" or "magnitude".
    scan, rate
        Whether to add k against a raised limit, and the density of sources against redshift. With
        ``flux`` both are always added.
    transient, exposure
        As for ``SurveyFit.formation_rate``. Either of them, or a ``cosmology``, adds the rate.

    The other arguments are those of ``jaxsurv.efron_petrosian`` and ``jaxsurv.fit_flux_survey``.
    """
    names = Names(data)
    shared = names.each(redshift=redshift, case_weights=case_weights, by=by)
    rate = rate or transient or any(x is not None for x in (flux, exposure, cosmology))
    chosen, one = cosmology_from(cosmology) if rate else None, None
    fluxes = FluxOptions(
        cosmology=chosen, spectral_index=spectral_index, cut_below_limit=cut_below_limit
    )
    of_fluxes = dict(
        flux_limit=flux_limit, spectral_index=spectral_index, k_correction=k_correction
    )
    if flux is None:
        _refuse("flux", **of_fluxes, cut_below_limit=cut_below_limit or None)
        source, columns, name = _read_values(
            names, value, limit, transform, side, shared, Handling(missing), reading
        )
    else:
        _refuse("value", value=value, limit=limit, transform=transform, side=side)
        require(flux_limit=flux_limit, redshift=redshift)
        name, transform, is_one = "log10 luminosity", "log10", is_one_limit(flux_limit)
        own = names.each(flux=flux, flux_limit=None if is_one else flux_limit, k=k_correction)
        roles = _roles([own["flux"], own["flux_limit"]], shared, own["k"])
        source = names.read(roles, reading)
        source.unit, one = None, one_limit(flux_limit, own["flux"], source)  # not a luminosity's
        given = (own["flux"], shared["redshift"], own["flux_limit"] or flux_limit, own["k"])
        columns = check_fluxes(*given, fluxes, source, Handling(missing), shared["case_weights"])
    assert transform is not None
    options = evolution.Options(
        transform=transform,
        bounds=bounds,
        side=side,
        n_resamples=n_resamples or 0,
        seed=seed,
        boundary=boundary,
        max_work=max_work,
    )
    is_upper = _is_upper(transform, side)

    def analyse(columns: Columns, overall: Section | None) -> Section:
        fit, curves = evolution.run(columns, options), None
        fit = fit if flux is None else from_fluxes(fit, fluxes, one)
        if not fit.reason:
            curve = fit.cdf if is_upper else fit.survival
            curves = Curves(
                {"without the evolution": curve},
                source.axis(f"{name} at redshift 0"),
                "share below" if is_upper else "share above",
                log_axis=transform == "luminosity" and curve.times[0] > 0,
                log_quantity=True,
            )
        of = name if flux is not None else repr(name)
        median = f"median of {of} at redshift 0, within the survey's reach,"
        section = fit_section(fit, "evolution as (1 + redshift)^k", median, source.unit, curves)
        jobs: dict[str, Callable[[], Any]] = {}
        if scan or flux is not None:
            jobs[_SCAN] = partial(scan_limit, fit._search, fit._scale, one, None, max_work)
        if rate and not fit.reason:
            # Groups count sources above one luminosity, so that their rates compare.
            above = getattr(overall and overall.content[_RATE], "above", None)
            resamples = _RESAMPLES if fit.n <= _MANY else _FEWER_RESAMPLES
            of_rate = RateOptions(
                cosmology=chosen,
                transient=transient,
                above=above,
                exposure=RateOptions.exposure if exposure is None else exposure,
                n_resamples=resamples,
                max_work=max_work,
            )
            jobs[_RATE] = partial(estimate_rate, fit._search, of_rate)
        return _with_more(section, *run_all(jobs, len(columns), optional=list(jobs)))

    return assemble("efron-petrosian", source, columns, analyse)


def _refuse(owner: str, **given: Any) -> None:
    if unused := [option(name) for name, x in given.items() if x is not None]:
        raise InputError(
            f"Give either {option('value')} or {option('flux')}. Leave out {' and '.join(unused)}, "
            f"which {'goes' if len(unused) == 1 else 'go'} only with {option(owner)}."
        )


def _is_upper(transform: str | None, side: LimitSide | None) -> bool:
    return side == "upper" or (side is None and transform == "magnitude")


def _roles(values: list[Any], shared: dict[str, Any], factor: Any = None, **more: Any) -> Roles:
    numbers, counts = [shared["redshift"], factor], shared["case_weights"]
    return Roles(
        values, numbers=numbers, counts=counts, by=shared["by"], may_be_censored=False, **more
    )


def _read_values(
    names: Names,
    value: Any,
    limit: Any,
    transform: EvolutionScale | None,
    side: LimitSide | None,
    shared: dict[str, Any],
    handling: Handling,
    reading: Reading,
) -> tuple[Source, Columns, str]:
    """Read and check values and limits, and give the name of the column of values."""
    require(value=value, limit=limit, redshift=shared["redshift"])
    if transform is None:
        raise InputError(
            f"Say what the values are, with {option('transform')}: luminosity, log10 or magnitude."
        )
    check_option("transform", transform, EvolutionScale)
    value, limit = names.each(value=value, limit=limit).values()
    if value == limit:
        raise InputError(f"{option('value')} and {option('limit')} name one column. Name two.")
    infinite = {limit: np.inf if _is_upper(transform, side) else -np.inf}
    source = names.read(_roles([value, limit], shared, infinite=infinite), reading)
    columns = check_survey(
        value, limit, shared["redshift"], source, handling, shared["case_weights"]
    )
    return source, columns, value


def _with_more(section: Section, found: dict[str, Any], skipped: dict[str, str]) -> Section:
    """Add the scan and the rate, where they were asked for and could be made."""
    scan, rate, conclusion = found.get(_SCAN), found.get(_RATE), section.conclusion
    if scan and not scan.findings:
        conclusion += " Raising the limit shows no drift in k."
    elif scan:
        conclusion += (
            " The survey may be incomplete above its limit, which biases k: see the findings."
        )
    panels = [scan.plot] if scan else []
    panels += [rate.plot_cumulative, rate.plot] if rate else []
    # A table's first note explains it. The others are findings, which the report lists itself.
    tables = [replace(x, notes=x.notes[:1]) for x in (y._table() for y in found.values())]
    return replace(
        section,
        content=section.content | {_SCAN: scan, _RATE: rate, "skipped": skipped},
        tables=[*section.tables, *tables],
        conclusion=conclusion,
        findings=[*section.findings, *own_findings(scan, rate), *not_computed(skipped)],
        panels=lambda: [*section.panels(), *panels],
    )
