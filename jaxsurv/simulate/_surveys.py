"""Samples that a survey's limits select: in flux, or on both sides of a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import require_x64
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._options import CopulaName
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._parameters import known, parameters, require
from jaxsurv.simulate._dependence import dependent_uniforms
from jaxsurv.simulate._margins import Margin, in_place_of
from jaxsurv.simulate._samples import first_rows

_REDSHIFTS = (0.1, 3.0)


class SurveySample(NamedTuple):
    """Unpacks into the arguments of ``efron_petrosian``, with ``transform="log10"``."""

    value: Array
    limit: Array
    covariate: Array


class DoublyTruncatedSample(NamedTuple):
    """Unpacks into the arguments of the methods for double truncation."""

    lower: Array
    time: Array
    upper: Array


def flux_limited(
    key: Array,
    n: int,
    *,
    evolution: ArrayLike = 3.0,
    scatter: ArrayLike = 0.6,
    depth: ArrayLike = 0.0,
    redshifts: Any = _REDSHIFTS,
    luminosity: Margin = None,
    redshift: Margin = None,
) -> SurveySample:
    """Exactly n sources that are above a flux limit: log10 luminosity, its limit, and redshift.

    Parameters
    ----------
    evolution
        Luminosities grow as (1 + redshift) to this power.
    scatter
        Without that growth, log10 luminosity is normal with mean 0 and this standard deviation.
    depth
        The limit is ``2 log10(d) - depth``, where ``d = z (1 + z / 2)`` is the luminosity distance
        in an empty universe.
    redshifts
        The range in which they are uniform, before selection.
    luminosity, redshift
        The *margin* of log10 luminosity without its growth, in place of ``scatter``; and that of
        redshift, in place of ``redshifts``.
    """
    require_x64()
    n, (near, far) = check_count("n", n, 1), known(redshifts)
    valid = require((near > 0) & (near < far), "redshifts must be (lowest, highest), above 0.")
    valid &= require(known(scatter) > 0, "scatter must be positive.")

    brightness = in_place_of("luminosity", luminosity, scatter=(scatter, 0.6))
    distance = in_place_of("redshift", redshift, redshifts=(redshifts, _REDSHIFTS))

    def draw(uniform: Array) -> tuple[Array, list[Array]]:
        z = distance(uniform[0]) if distance else near + (far - near) * uniform[0]
        value = brightness(uniform[1]) if brightness else scatter * ndtri(uniform[1])
        value += evolution * jnp.log10(1 + z)
        limit = 2 * jnp.log10(z * (1 + z / 2)) - depth
        return value >= limit, [value, limit, z]

    return SurveySample(*first_rows(key, n, draw, valid))


def doubly_truncated(
    key: Array,
    n: int,
    *,
    width: Any = 0.5,
    copula: CopulaName | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    lower: Margin = None,
    time: Margin = None,
) -> DoublyTruncatedSample:
    """Exactly n times that fall within their windows.

    By default they are uniform from 0 to 1, and every time is seen with the same chance. Among
    windows that reach that range, that is c = w / (1 + w), where w is the mean width.

    Parameters
    ----------
    width
        Of the windows, or the range in which it is uniform. A window starts uniformly between minus
        the largest width and 1.
    copula, tau, alpha
        Of the window's start and the time, as in ``truncated``.
    lower, time
        The *margin* of the window's start, and of the time, before selection.
    """
    require_x64()
    n, family = check_count("n", n, 1), family_from(copula)
    params, valid = parameters(family, tau, alpha, sign=-1)
    if known(width).shape not in ((), (2,)):
        raise InputError(f"width={width!r} must be a number, or a range (narrowest, widest).")
    narrowest, widest = known(width).reshape(-1)[np.array([0, -1])]
    valid &= require(
        (narrowest > 0) & (narrowest <= widest), "width must be positive, or such a range."
    )

    if time is not None and lower is None:
        raise InputError("The default windows suit times from 0 to 1. With time, pass lower too.")
    opening, failing = in_place_of("lower", lower), in_place_of("time", time)

    def draw(uniform: Array) -> tuple[Array, list[Array]]:
        u, v = dependent_uniforms(family, params, uniform[:2])
        start = opening(u) if opening else (1 + widest) * u - widest
        failure = failing(1 - v) if failing else 1 - v
        end = start + (narrowest + (widest - narrowest) * uniform[2])
        return (start <= failure) & (failure <= end), [start, failure, end]

    return DoublyTruncatedSample(*first_rows(key, n, draw, valid))
