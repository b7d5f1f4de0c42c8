"""The everyday Efron-Petrosian method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._core.compiled import repeated
from jaxsurv._core.drivers import HostDriver
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, within_limits
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import (
    EVOLUTION_BOUNDS,
    MAX_WORK,
    Boundary,
    EvolutionScale,
    LimitSide,
    Missing,
)
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._runtime import Budget, everyday
from jaxsurv._surveys.cosmology import cosmology_from, name_of
from jaxsurv._surveys.curves import (
    bootstrapped,
    cheaper,
    limited_survival,
    needs_resamples,
    resampling,
)
from jaxsurv._surveys.evolution.data import check_survey, side_of, survey_model
from jaxsurv._surveys.evolution.fluxes import BELOW_LIMIT, check_fluxes, one_limit
from jaxsurv._surveys.evolution.result import SurveyFit
from jaxsurv._surveys.models import check_bounds
from jaxsurv._surveys.roots import PAST_ROOT
from jaxsurv._surveys.search import Search, conclude, usual_work


@everyday
def efron_petrosian(
    value: Column,
    limit: Column,
    covariate: Any,
    *,
    transform: EvolutionScale | Callable[[Any, Any, float], Any],
    bounds: tuple[float, float] = EVOLUTION_BOUNDS,
    side: LimitSide | None = None,
    n_resamples: int = 0,
    seed: int | None = None,
    boundary: Boundary = "closed",
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> SurveyFit:
    """Fit how limited values evolve with a covariate (Efron and Petrosian, 1992).

    k solves z(k) = 0, where z compares each transformed value's covariate with those of the rows
    that could have been seen at that value. The curve is Lynden-Bell's for the transformed values.
    A limit that is set too low, so that the survey is incomplete above it, biases k.

    Parameters
    ----------
    value, limit, covariate
        Such as a luminosity, the least that the survey could have seen at that redshift, and the
        redshift. An infinite limit is none.
    transform
        For luminosities that grow as ``(1 + redshift)^k``, the scale that they are on:
        "luminosity", "log10" or "magnitude". Or a function of (value, covariate, k) that increases
        with the value.
    bounds
        The range in which to search for the parameter.
    side
        Whether the limits are "lower" or "upper" ones. By default upper for magnitudes and lower
        for the other names; for a function, as the data show.
    n_resamples, seed
        For the curve's errors: a bootstrap that fits the parameter again in each resample.
    boundary
        "closed" counts a value on its limit as seen. "open" leaves such rows out, and "rounded" is
        the same.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> import jax
    >>> from jaxsurv import simulate
    >>> with jax.enable_x64(True):
    ...     survey = simulate.flux_limited(jax.random.key(0), 400, evolution=3)
    >>> lower, upper = efron_petrosian(*survey, transform="log10").confidence_interval()
    >>> lower < 3 < upper
    True
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_survey(value, limit, covariate, data, handling, case_weights)
    return evolution_of(columns, transform, bounds, side, n_resamples, seed, boundary, max_work)


def evolution_of(
    columns: Columns,
    transform: EvolutionScale | Callable[[Any, Any, float], Any],
    bounds: tuple[float, float],
    side: LimitSide | None,
    n_resamples: int,
    seed: int | None,
    boundary: Boundary,
    max_work: float | None,
) -> SurveyFit:
    """``efron_petrosian`` of a checked sample."""
    limits, (n_resamples, seed) = check_bounds(bounds), resampling(n_resamples, seed)
    side, total = side_of(columns, transform, side), columns.subjects()
    columns = within_limits(columns, boundary, columns["value"] != columns["limit"])
    closed = boundary == "closed"
    findings = Findings("the Efron-Petrosian fit", columns.findings)

    def refit(count: np.ndarray) -> Curve | None:
        search = Search(model.subset(slice(None), count), limits, closed, budget)
        return _de_evolved(search, Findings())

    with (
        Budget("The Efron-Petrosian fit", max_work, cheaper()) as budget,
        repeated(n_resamples > 0),
    ):
        model = survey_model(columns, transform, side, limits)
        budget.check(usual_work(len(model.covariate)) * (1 + n_resamples))
        search = Search(model, limits, closed, budget)
        curve = _de_evolved(search, findings)
        if curve is not None and n_resamples:
            curve = bootstrapped(curve, model.rows.count, refit, n_resamples, seed, findings)
        return SurveyFit(
            **conclude(search, "k", findings, curve),
            method="Efron-Petrosian fit (1992)",
            options=dict(transform=option_name(transform), side=side, boundary=boundary),
            n=columns.subjects(),
            n_dropped=columns.n_dropped,
            n_excluded=total - columns.subjects(),
            n_resamples=n_resamples,
            seed=seed,
            _columns=columns,
            _scale=None if callable(transform) else transform,
        )


@everyday
def fit_flux_survey(
    flux: Column,
    redshift: Column,
    *,
    flux_limit: Any,
    cosmology: Any = None,
    spectral_index: float | None = None,
    k_correction: Column | None = None,
    cut_below_limit: bool = False,
    transform: Callable[[Any, Any, float], Any] | None = None,
    bounds: tuple[float, float] = EVOLUTION_BOUNDS,
    n_resamples: int = 0,
    seed: int | None = None,
    boundary: Boundary = "closed",
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> SurveyFit:
    """Fit luminosity evolution as ``efron_petrosian`` does, from fluxes and a flux limit.

    The values are log10 of 4 pi d^2 times the flux, where d is the luminosity distance in cm. So
    fluxes in erg/s/cm^2 give luminosities in erg/s. It needs the extra ``astro``.

    Parameters
    ----------
    flux, redshift
        Arrays, or column names of ``data``. A unit such as dex(mJy) or mag(AB) is allowed for.
    flux_limit
        The flux down to which the survey is complete: one number, or a column.
    cosmology
        One of astropy's, or its name; or (H0, matter density) for a flat one. The default is
        "Planck18".
    spectral_index, k_correction
        For fluxes in a band: the a of a spectrum that goes as frequency^a, or a column of factors
        by which to multiply the luminosities. With neither, the fluxes are taken as bolometric.
        Adding 1 to the index takes 1 from k.
    cut_below_limit
        Whether to leave out, and count, the sources below the limit. Otherwise they are refused.
    transform
        A function of (log10 luminosity, redshift, k), in place of growth as (1 + redshift)^k.

    The other arguments are those of ``efron_petrosian``.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.cosmology import Planck18
    >>> rng = np.random.default_rng(0)
    >>> z = rng.uniform(0.2, 2, 5000)
    >>> luminosity = rng.lognormal(size=5000) * (1 + z) ** 2  # so k is 2
    >>> flux = luminosity / Planck18.luminosity_distance(z).to_value("Gpc") ** 2
    >>> fit = fit_flux_survey(flux, z, flux_limit=0.05, cut_below_limit=True)
    >>> fit.n, fit.n_below_limit, [round(k, 2) for k in fit.confidence_interval()]
    (3451, 1549, [1.57, 2.03])
    """
    chosen = cosmology_from(cosmology)
    if transform is not None and not callable(transform):
        raise InputError("transform must be a function. Leave it out for the power law.")
    corrections = (spectral_index, k_correction, cut_below_limit)
    handling = Handling(missing, missing_values, accept)
    columns = check_fluxes(
        flux, redshift, flux_limit, chosen, *corrections, data, handling, case_weights
    )
    options: Any = (bounds, "lower", n_resamples, seed, boundary, max_work)
    fit = evolution_of(columns, transform or "log10", *options)
    return from_fluxes(fit, chosen, one_limit(flux_limit, flux, data), spectral_index)


def from_fluxes(
    fit: SurveyFit, cosmology: Any, flux_limit: float | None, spectral_index: float | None
) -> SurveyFit:
    """The fit, with a record of how its luminosities were found."""
    record = dict(
        cosmology=name_of(cosmology), flux_limit=flux_limit, spectral_index=spectral_index
    )
    return replace(
        fit,
        options={**fit.options, **{name: x for name, x in record.items() if x is not None}},
        n_below_limit=fit._columns.left_out.get(BELOW_LIMIT, 0),
        _scale="log10",
        _cosmology=cosmology,
        _flux_limit=flux_limit,
    )


def _de_evolved(search: Search, findings: Findings) -> Curve | None:
    if len(search.roots) != 1:
        return None
    rows = search.model.at(search.estimate + PAST_ROOT, HostDriver())
    ranked, survival = limited_survival(rows.limit, rows.value, rows.count, search.closed, findings)
    times, values = ranked.times()[1], survival[: len(ranked.times()[1])]
    if search.model.sign < 0:
        times, values = -times[::-1], 1 - np.append(1.0, values[:-1])[::-1]
    name = "De-evolved distribution"
    return Curve(
        name=name,
        times=times,
        values=values,
        n=ranked.n,
        _initial=1.0,
        _why_no_stderr=needs_resamples(),
    )
