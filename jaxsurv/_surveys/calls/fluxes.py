"""From fluxes and a flux limit to luminosities and their limits, by astropy's distances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import require_extra
from jaxsurv._inputs.arrays import Data, look_up
from jaxsurv._inputs.checking import Column, Source, check_columns
from jaxsurv._inputs.columns import Columns, require_rows
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.signs import check_repeats
from jaxsurv._wording import option

DEFAULT = "Planck18"
# astropy integrates once for each redshift. Beyond this many, a spline through this many is used,
# which is right to 1e-9.
_NODES = 512
BELOW_LIMIT = "below_limit"


def cosmology_from(given: Any) -> Any:
    """An astropy cosmology: from itself, its name, or a flat one's H0 and matter density."""
    require_extra("astropy", "astro", "A cosmology")
    from astropy import cosmology

    if isinstance(given, cosmology.FLRW):
        return given
    parts = (
        list(given) if isinstance(given, list | tuple) else [DEFAULT if given is None else given]
    )
    if len(parts) == 1 and parts[0] in cosmology.available:
        return getattr(cosmology, parts[0])
    try:
        hubble, matter = map(float, parts)
    except (TypeError, ValueError):
        hubble = matter = np.nan
    if not (1 < hubble < np.inf and 0 <= matter <= 1):
        raise InputError(
            f"{option('cosmology', given)} is not a cosmology. Give one of the names "
            f"{', '.join(cosmology.available)}; or H0 and the matter density of a flat one, as "
            f"in {option('cosmology', (70, 0.3))}."
        )
    return cosmology.FlatLambdaCDM(hubble, matter, name=f"flat, H0 = {hubble:g}, matter {matter:g}")


def cosmology_name(cosmology: Any) -> str:
    """A cosmology's name, for a table."""
    return str(cosmology.name or cosmology)


def _smoothly(function: Callable[[np.ndarray], np.ndarray], redshift: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    if len(redshift) <= _NODES or redshift.min() == redshift.max():
        distinct, inverse = np.unique(redshift, return_inverse=True)
        return function(distinct)[inverse]
    nodes = np.linspace(np.log1p(redshift.min()), np.log1p(redshift.max()), _NODES)
    return CubicSpline(nodes, function(np.expm1(nodes)))(np.log1p(redshift))


def log_area(cosmology: Any, redshift: np.ndarray) -> np.ndarray:
    """log10 of 4 pi times the squared luminosity distance, in square centimetres."""
    each = _smoothly(lambda z: cosmology.luminosity_distance(z).to_value("cm") / z, redshift)
    return np.log10(4 * np.pi) + 2 * np.log10(each * redshift)


def volumes(cosmology: Any, edges: np.ndarray) -> np.ndarray:
    """The whole sky's comoving volume between these redshifts, in cubic gigaparsecs."""
    return np.diff(cosmology.comoving_volume(edges).to_value("Gpc3"))


@dataclass(frozen=True, kw_only=True)
class FluxOptions:
    """How fluxes become luminosities."""

    cosmology: Any  # one of astropy's
    spectral_index: float | None = None
    cut_below_limit: bool = False

    def __post_init__(self) -> None:
        index = self.spectral_index
        if index is not None and not (isinstance(index, Real) and abs(index) < 20):
            raise InputError(f"{option('spectral_index', index)} must be a number, such as -0.7.")


def _unit_of(flux: Any, data: Data) -> Any:
    if isinstance(data, Source):
        return data.units.get(flux)
    return getattr(look_up("flux", flux, data) if isinstance(flux, str) else flux, "unit", None)


def _linear(values: Any, unit: Any) -> Any:
    """Fluxes themselves, where their unit says that they are logarithms or magnitudes."""
    if str(unit) in ("mag", "dex"):
        raise InputError(
            f"The fluxes are in {unit}, of no stated quantity. Convert them to fluxes, or give "
            "them a unit such as mag(AB)."
        )
    return unit.to(unit.physical_unit, values) if hasattr(unit, "physical_unit") else values


def is_one_limit(flux_limit: Any) -> bool:
    """Whether all the sources share a limit."""
    return not (isinstance(flux_limit, str) or np.ndim(flux_limit))


def one_limit(flux_limit: Any, flux: Any, data: Data) -> float | None:
    """The limit in the linear unit of the fluxes, or None if each source has its own."""
    if not is_one_limit(flux_limit):
        return None
    unit = _unit_of(flux, data)
    if hasattr(flux_limit, "to_value"):
        if unit is None or not flux_limit.unit.is_equivalent(unit):
            raise InputError(
                f"flux_limit is in {flux_limit.unit}, but flux is in {unit or 'no unit'}. Pass the "
                "limit as a plain number, in the unit of the fluxes."
            )
        flux_limit = flux_limit.to_value(unit)
    if not (isinstance(flux_limit, Real) and 0 < _linear(flux_limit, unit) < np.inf):
        raise InputError(
            f"{option('flux_limit', flux_limit)} must be a positive number, or a column."
        )
    return float(_linear(flux_limit, unit))


def check_fluxes(
    flux: Column,
    redshift: Column,
    flux_limit: Any,
    k_correction: Column | None,
    options: FluxOptions,
    data: Data,
    handling: Handling,
    case_weights: Column | None,
) -> Columns:
    """The columns "value" and "limit", as log10 luminosities, and the redshift as "covariate"."""
    spectral_index = options.spectral_index
    if spectral_index is not None and k_correction is not None:
        raise InputError(f"Pass {option('spectral_index')} or {option('k_correction')}, not both.")
    fixed = one_limit(flux_limit, flux, data)
    columns = check_columns(
        {"flux": flux} | ({} if fixed else {"flux_limit": flux_limit}),
        {},
        numbers={"redshift": redshift, "k_correction": k_correction},
        data=data,
        handling=handling,
        case_weights=case_weights,
    )
    require_rows(columns)
    for name in columns.values.keys() & {"flux", "flux_limit"}:
        columns.values[name] = _linear(columns[name], _unit_of(flux, data))
    if fixed:
        columns.values["flux_limit"] = np.full(len(columns), fixed)
    columns = _bright_enough(columns, options.cut_below_limit)
    for name in ("flux_limit", "redshift", "k_correction"):
        if name in columns.values and (faulty := columns[name] <= 0).any():
            raise InputError(
                f"{columns.labels[name]} must be positive, but is not {columns.at(faulty)}. "
                "Correct or remove those rows. Fluxes and their limits must not be logarithms."
            )
    check_repeats(columns, "flux", "redshift", None)
    z = columns["redshift"]
    shift = log_area(options.cosmology, z) + np.log10(columns.values.get("k_correction", 1.0))
    if spectral_index is not None:
        shift -= (1 + spectral_index) * np.log10(1 + z)
    value, limit = (np.log10(columns[name]) + shift for name in ("flux", "flux_limit"))
    values = columns.values | {"value": value, "limit": limit, "covariate": z}
    labels = dict(value="the luminosity", limit="limit", covariate=columns.labels["redshift"])
    return replace(columns, values=values, labels=columns.labels | labels)


def _bright_enough(columns: Columns, cut_below_limit: bool) -> Columns:
    below, label = columns["flux"] < columns["flux_limit"], columns.labels["flux"]
    if below.all():
        raise InputError(
            f"Every value of {label} is below {option('flux_limit')}; the largest is "
            f"{columns['flux'].max():g}. Give both in one unit, and not as logarithms."
        )
    if below.any() and not cut_below_limit:
        raise InputError(
            f"{label} is below {option('flux_limit')} {columns.at(below)}. If the survey is "
            f"complete only above that limit, pass {option('cut_below_limit', True)}, which leaves "
            "those rows out and counts them."
        )
    return require_rows(columns.without(below, BELOW_LIMIT))
