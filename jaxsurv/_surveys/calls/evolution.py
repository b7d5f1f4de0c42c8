"""Luminosity evolution in a flux-limited survey (Efron and Petrosian, 1992)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.compiled import repeated
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, within_limits
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled_with, traced_columns
from jaxsurv._options import (
    EVOLUTION_BOUNDS,
    MAX_WORK,
    Boundary,
    EvolutionScale,
    LimitSide,
    Missing,
    check_option,
)
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._runtime import Budget, everyday
from jaxsurv._surveys.calls.fluxes import (
    BELOW_LIMIT,
    FluxOptions,
    check_fluxes,
    cosmology_from,
    cosmology_name,
    one_limit,
)
from jaxsurv._surveys.calls.rate import FormationRate, RateOptions, estimate_rate
from jaxsurv._surveys.calls.result import TransformationFit
from jaxsurv._surveys.calls.scan import LimitScan, scan_limit
from jaxsurv._surveys.calls.search import (
    RootSearch,
    SearchOptions,
    bootstrapped,
    cheaper,
    conclude,
    limited_survival,
    needs_resamples,
    usual_work,
)
from jaxsurv._surveys.calls.survey_sample import check_survey, side_of, survey_model
from jaxsurv._surveys.calls.traced_search import (
    Transformation,
    counts_of,
    read_bounds,
    read_function,
    survival_of,
    traced_search,
)
from jaxsurv._surveys.models import Evolution, PowerLaw, check_bounds, survey_rows, with_counts
from jaxsurv._surveys.roots import PAST_ROOT

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Options(SearchOptions):
    """The options of the everyday calls."""

    transform: EvolutionScale | Callable[[Any, Any, float], Any]
    bounds: tuple[float, float] = EVOLUTION_BOUNDS
    side: LimitSide | None = None
    boundary: Boundary = "closed"


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class SurveyFit(TransformationFit):
    """A survey's luminosity evolution, from which its formation rate follows.

    ``n_below_limit`` counts the sources that ``cut_below_limit`` left out.
    """

    n_below_limit: int = 0
    _columns: Columns
    _scale: str | None  # of the values, if it is known
    _cosmology: Any = None
    _flux_limit: float | None = None

    def _left_out(self) -> dict[str, int]:
        return super()._left_out() | {"below the flux limit": self.n_below_limit}

    def to_frame(self) -> "pd.DataFrame":
        """The sources that were used, by their row: each value, limit and redshift.

        If there is an estimate, "de_evolved" is the value with its evolution removed.
        """
        import pandas as pd

        own = self._columns
        table = dict(value=own["value"], limit=own["limit"], redshift=own["covariate"])
        if not self.reason:
            model = self._search.model
            assert isinstance(model, Evolution)
            moved = model.transform(own["value"], own["covariate"], self.estimate)
            table["de_evolved"] = np.asarray(moved)
        return pd.DataFrame(table, own.kept)

    @everyday
    def formation_rate(
        self,
        *,
        transient: bool = False,
        above: float | None = None,
        bins: int | npt.ArrayLike | None = None,
        exposure: float = RateOptions.exposure,
        cosmology: Any = None,
        n_resamples: int = RateOptions.n_resamples,
        seed: int = RateOptions.seed,
        max_work: float | None = MAX_WORK,
    ) -> FormationRate:
        """The comoving density of sources against redshift, or the rate at which transients occur.

        It assumes that a source's chance of having a known redshift does not depend on that.

        Parameters
        ----------
        transient
            Whether the sources are events, such as bursts. Their rate is then corrected for the
            dilation of time.
        above
            Count the sources that are brighter than this value once their evolution is removed. By
            default it is the median of the sample's.
        bins
            The edges of the bins of redshift, or their number; each then has as many sources.
        exposure
            The share of the sky that was surveyed; for transients, times the years of watching.
        cosmology
            As for ``fit_flux_survey``. A fit to fluxes keeps its own.
        n_resamples, seed
            Of the bootstrap for the errors.
        max_work
            The limit on the work, as for the fit.
        """
        if self.reason:
            raise InputError(f"This fit has no formation rate. {self.reason}")
        if cosmology is not None and self._cosmology is not None:
            raise InputError(
                "The luminosities rest on the fit's own cosmology. Leave this one out."
            )
        options = RateOptions(
            cosmology=cosmology_from(self._cosmology or cosmology),
            transient=bool(transient),
            above=above,
            bins=bins,
            exposure=exposure,
            n_resamples=n_resamples,
            seed=seed,
            max_work=max_work,
        )
        return estimate_rate(self._search, options)

    @everyday
    def limit_scan(
        self, factors: npt.ArrayLike | None = None, *, max_work: float | None = MAX_WORK
    ) -> LimitScan:
        """Fit k again with the limit raised step by step, leaving out the sources below it.

        If the survey is complete down to its limit, k holds still. A finding says if it does not.

        Parameters
        ----------
        factors
            By which to multiply the flux limit. By default there are nine, from 1 until a fifth of
            the sources are left.
        max_work
            The limit on the work, as for the fit.
        """
        return scan_limit(self._search, self._scale, self._flux_limit, factors, max_work)


@everyday
def efron_petrosian(
    value: Column,
    limit: Column,
    covariate: Any,
    *,
    transform: EvolutionScale | Callable[[Any, Any, float], Any],
    bounds: tuple[float, float] = Options.bounds,
    side: LimitSide | None = None,
    n_resamples: int = Options.n_resamples,
    seed: int | None = None,
    boundary: Boundary = Options.boundary,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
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
    options = Options(
        transform=transform,
        bounds=bounds,
        side=side,
        n_resamples=n_resamples,
        seed=seed,
        boundary=boundary,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    return run(check_survey(value, limit, covariate, data, handling, case_weights), options)


def run(columns: Columns, options: Options) -> SurveyFit:
    """Fit a checked survey."""
    transform, boundary, n_resamples = options.transform, options.boundary, options.n_resamples
    limits, seed = check_bounds(options.bounds), options.drawn_seed()
    side, total = side_of(columns, transform, options.side), columns.subjects()
    columns = within_limits(columns, boundary, columns["value"] != columns["limit"])
    closed = boundary == "closed"
    findings = Findings("the Efron-Petrosian fit", columns.findings)

    def refit(count: np.ndarray) -> Curve | None:
        search = RootSearch(with_counts(model, count), limits, closed, budget)
        return _de_evolved(search, Findings())

    with (
        Budget("The Efron-Petrosian fit", options.max_work, cheaper()) as budget,
        repeated(n_resamples > 0),
    ):
        model = survey_model(columns, transform, side, limits)
        budget.check(usual_work(len(model.covariate)) * (1 + n_resamples))
        search = RootSearch(model, limits, closed, budget)
        curve = _de_evolved(search, findings)
        if curve is not None and n_resamples:
            curve = bootstrapped(
                curve, np.asarray(model.rows.count), refit, n_resamples, seed, findings
            )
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
    bounds: tuple[float, float] = Options.bounds,
    n_resamples: int = Options.n_resamples,
    seed: int | None = None,
    boundary: Boundary = Options.boundary,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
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
    of_fluxes = FluxOptions(
        cosmology=cosmology_from(cosmology),
        spectral_index=spectral_index,
        cut_below_limit=cut_below_limit,
    )
    if transform is not None and not callable(transform):
        raise InputError("transform must be a function. Leave it out for the power law.")
    options = Options(
        transform=transform or "log10",
        bounds=bounds,
        side="lower",
        n_resamples=n_resamples,
        seed=seed,
        boundary=boundary,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    columns = check_fluxes(
        flux, redshift, flux_limit, k_correction, of_fluxes, data, handling, case_weights
    )
    return from_fluxes(run(columns, options), of_fluxes, one_limit(flux_limit, flux, data))


def from_fluxes(fit: SurveyFit, options: FluxOptions, flux_limit: float | None) -> SurveyFit:
    """The fit, with a record of how its luminosities were found."""
    cosmology, spectral_index = options.cosmology, options.spectral_index
    record = dict(
        cosmology=cosmology_name(cosmology), flux_limit=flux_limit, spectral_index=spectral_index
    )
    return replace(
        fit,
        options={**fit.options, **{name: x for name, x in record.items() if x is not None}},
        n_below_limit=fit._columns.left_out.get(BELOW_LIMIT, 0),
        _scale="log10",
        _cosmology=cosmology,
        _flux_limit=flux_limit,
    )


def _de_evolved(search: RootSearch, findings: Findings) -> Curve | None:
    if len(search.roots) != 1:
        return None
    rows = search.model.at(search.estimate + PAST_ROOT)
    ranked, survival = limited_survival(rows.limit, rows.value, rows.count, search.closed, findings)
    times = np.asarray(ranked.order.exit_times)[: ranked.summary.sizes.exits]
    values = np.asarray(survival)[: len(times)]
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


@compiled_with(transform=read_function("transform", 3), bounds=read_bounds(-jnp.inf))
def efron_petrosian_twin(
    value: ArrayLike,
    limit: ArrayLike,
    covariate: ArrayLike,
    *,
    transform: Any,
    bounds: Any = Options.bounds,
    side: LimitSide | None = None,
    level: float = 0.95,
    boundary: Boundary = Options.boundary,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Transformation:
    """The twin of ``jaxsurv.efron_petrosian``, with the interval at ``level``.

    A function as ``transform`` must use ``jax.numpy``, and its limits are lower ones unless
    ``side`` says otherwise.

    Parameters
    ----------
    level
        Of the interval.
    """
    check_option("side", side, LimitSide | None)
    if not callable(transform):
        check_option("transform", transform, EvolutionScale, "a function of (value, covariate, k)")
    sign = -1 if side == "upper" or (side is None and transform == "magnitude") else 1
    function = (
        (lambda *x: transform.elementwise(*x)[0]) if callable(transform) else PowerLaw(transform)
    )
    data = truncated_data(
        sign * jnp.asarray(limit), sign * jnp.asarray(value), None, mask, case_weights, boundary
    )
    inputs = (value, limit, covariate, case_weights, transform)
    (covariate,), _, _, finite = traced_columns({"covariate": covariate}, {}, data.mask)
    count = counts_of(data, boundary)
    rows = survey_rows(sign * data.time, sign * data.entry, covariate, count, len(count))
    model = Evolution(*rows, function, sign)

    def curve(k: Array) -> tuple[Array, Array]:
        moved = model.at(k)
        times, values = survival_of(moved.limit, moved.value, moved.count, boundary)
        if sign > 0:
            return times, values
        # Put the values in ascending order again, with the padding still last.
        back = (jnp.isfinite(times).sum() - 1 - jnp.arange(len(times))) % len(times)
        before = jnp.append(1.0, values[:-1])[back]
        return jnp.where(jnp.isfinite(times), -times[back], jnp.inf), jnp.where(
            jnp.isfinite(times), 1 - before, 0.0
        )

    return traced_search(model, bounds, level, boundary, curve, data.valid & finite, inputs)
