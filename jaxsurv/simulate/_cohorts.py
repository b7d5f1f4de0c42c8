"""Cohorts as studies collect them: everyone is followed for about equally long after entry."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import require_x64
from jaxsurv._inputs.arguments import check_count
from jaxsurv._options import CohortDesign, CopulaName, check_option
from jaxsurv._runtime import everyday
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._parameters import known, parameters, require
from jaxsurv.simulate._dependence import (
    correlation_of,
    dependent_uniforms,
    gaussian_uniforms,
    lattice,
)
from jaxsurv.simulate._samples import TruncatedSample, first_rows

# The digits of a uniform number beyond one part in this many serve as a second, independent uniform
# number.
_PARTS = 2**20


class Subjects(NamedTuple):
    """A population before truncation. ``covariate`` is there if the study records one."""

    entry: Array
    lifetime: Array
    covariate: Array | None = None


class Design(NamedTuple):
    """A design, whose ``subjects`` come from uniforms for entry, survival and a trait."""

    subjects: Callable[[Array, Array, Array], Subjects]
    follow_up: tuple[float, float] = (4, 7)
    has_free_margins: bool = False  # whether entry needs only the first, and lifetime the second


def _prevalent(u: Array, v: Array, _: Array) -> Subjects:
    return Subjects(-jnp.log1p(-u), -2 * jnp.log(v))


def _ages(first: float, last: float, hazard_at_80: float, follow_up: tuple[float, float]) -> Design:
    """Uniform entry, and Gompertz's hazard, which grows by a tenth a year."""
    hazard_at_first = hazard_at_80 * math.exp(0.1 * (first - 80))

    def subjects(u: Array, v: Array, _: Array) -> Subjects:
        lifetime = first + 10 * jnp.log1p(-0.1 * jnp.log(v) / hazard_at_first)
        return Subjects(first + (last - first) * u, lifetime)

    return Design(subjects, follow_up, True)


def _entry(u: Array) -> Array:
    return 14 * u**1.3


def _hazard_by(time: Array) -> Array:
    """The registry's cumulative hazard: Weibull's, with a median of 10."""
    return math.log(2) * (time / 10) ** 1.6


def _time_at(hazard: Array) -> Array:
    return 10 * (hazard / math.log(2)) ** (1 / 1.6)


def _registry(u: Array, v: Array, _: Array) -> Subjects:
    return Subjects(_entry(u), _time_at(-jnp.log(v)))


def _spell(ratio: float, length: float) -> Design:
    """A design whose hazard is multiplied by ``ratio`` for a while after entry."""

    def subjects(u: Array, v: Array, _: Array) -> Subjects:
        entry, fatal = _entry(u), -jnp.log(v)
        before, whole = _hazard_by(entry), _hazard_by(entry + length) - _hazard_by(entry)
        within = jnp.clip((fatal - before) / ratio, 0, whole)
        return Subjects(entry, _time_at(fatal + (1 - ratio) * within))

    return Design(subjects)


def _covariate(u: Array, v: Array, trait: Array) -> Subjects:
    severe = trait < 0.5
    lifetime = _time_at(-jnp.log(v) / jnp.where(severe, 2.5, 1.0))
    return Subjects(_entry(u) * jnp.where(severe, 0.5, 1.0), lifetime, severe * 1.0)


def _trend(u: Array, v: Array, _: Array) -> Subjects:
    return Subjects(_entry(u), _time_at(-jnp.log(v) * jnp.exp(u - 0.5)))


def _frailty(u: Array, v: Array, trait: Array) -> Subjects:
    frailty = jnp.exp(0.7 * ndtri(jnp.clip(trait, 1e-16, 1 - 1e-16)))
    return Subjects(_entry(u ** (1 / frailty)), _time_at(-jnp.log(v) / frailty))


def _linked(u: Array, v: Array, _: Array) -> Subjects:
    lifetime = _time_at(-jnp.log(v))
    return Subjects(_entry(u) + 0.1 * lifetime, lifetime)


def _progression(u: Array, v: Array, trait: Array) -> Subjects:
    lifetime = _time_at(-jnp.log(v))
    return Subjects(jnp.where(trait < 0.3, u * lifetime, _entry(u)), lifetime)


def _crossing(u: Array, v: Array, trait: Array) -> Subjects:
    is_early = trait < 0.5
    lifetime = jnp.where(is_early, 3.7, 5.0) * (-jnp.log(v)) ** jnp.where(
        is_early, 1 / 0.55, 1 / 2.2
    )
    return Subjects(-jnp.log1p(-u) * jnp.where(is_early, 3.0, 1.0), lifetime, is_early * 1.0)


def _incident(u: Array, v: Array, trait: Array) -> Subjects:
    entry, lifetime = jnp.where(trait < 0.5, 0.0, -7 * jnp.log1p(-u)), -jnp.log(v) / 0.15
    is_faster = (entry > 0) & (lifetime > entry)
    return Subjects(entry, jnp.where(is_faster, (entry + lifetime) / 2, lifetime))


DESIGNS = {
    "prevalent": Design(_prevalent, (1, 2), True),
    "age": _ages(50, 90, 0.05, (8, 14)),
    "biobank": _ages(40, 70, 0.04, (8, 12)),
    "registry": Design(_registry, has_free_margins=True),
    "volunteers": _spell(0.4, 1.5),
    "sick": _spell(2.5, 1.5),
    "jump": _spell(2.0, math.inf),
    "covariate": Design(_covariate),
    "trend": Design(_trend),
    "frailty": Design(_frailty),
    "linked": Design(_linked),
    "progression": Design(_progression),
    "crossing": Design(_crossing, (3, 8)),
    "incident": Design(_incident, (3, 8)),
}


class CohortSample(NamedTuple):
    """A cohort with one covariate."""

    entry: Array
    time: Array
    event: Array
    covariate: Array


class CohortTruth(NamedTuple):
    """The copula's alpha and tau; c; and the median lifetime before truncation."""

    alpha: float
    tau: float
    c: float
    median: float


def cohort(
    key: Array,
    n: int,
    design: CohortDesign = "prevalent",
    *,
    copula: CopulaName | Literal["gaussian"] | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    resolution: ArrayLike | None = None,
) -> TruncatedSample | CohortSample:
    """Exactly n rows of a cohort whose censoring time is entry plus a follow-up.

    ```
    design       entry           lifetime                                  follow-up  censored
    "prevalent"  exponential, 1  exponential, mean 2                       1 to 2     48%
    "age"        50 to 90        hazard 0.05 exp(0.1 (t - 80)) from 50 on  8 to 14    69%
    "biobank"    40 to 70        hazard 0.04 exp(0.1 (t - 80)) from 40 on  8 to 12    93%
    "registry"   14 U^1.3        Weibull, shape 1.6, median 10             4 to 7     62%
    ```

    Ranges are uniform, and so is U. The other designs change the registry in ways that no copula
    family describes:

    ```
    "volunteers"  the hazard is 0.4 times as high for 1.5 after entry
    "sick"        it is 2.5 times as high for 1.5 after entry
    "jump"        it doubles at entry, for good
    "covariate"   half enter twice as early and have 2.5 times the hazard; a fourth column says who
    "trend"       the hazard is exp(0.5 - U) times as high, all through life
    "frailty"     an unrecorded Z, lognormal with sigma 0.7, multiplies the hazard, and entry is at
                  14 U^(1.3 / Z), so that the frail enter later
    "linked"      entry is later by a tenth of the lifetime
    "progression" three in ten enter at U times their lifetime
    ```

    Two more have a follow-up of 3 to 8:

    ```
    "crossing"    half have a falling hazard and enter late, and half a rising one and enter early;
                  a fourth column says who
    "incident"    half enter at 0, and have a hazard of 0.15; in the others it doubles at entry
    ```

    Parameters
    ----------
    design
        One of the names above.
    copula
        Also "gaussian", which no fit offers. Its ``alpha`` is the correlation.
    resolution
        Both times are rounded down to its multiples: 1 gives completed years.
    """
    require_x64()
    check_option("design", design, CohortDesign)
    n, plan, dependence = check_count("n", n, 1), DESIGNS[design], _dependence(copula, tau, alpha)
    step = known(1.0 if resolution is None else resolution)
    valid = require((step > 0) & (step < jnp.inf), "resolution must be positive, or None.")
    shortest, longest = plan.follow_up

    def draw(uniform: Array) -> tuple[Array, list[Array]]:
        u, v = dependence.uniforms(uniform[:2])
        entry, lifetime, covariate = plan.subjects(u, v, uniform[2] * _PARTS % 1)
        limit = entry + shortest + (longest - shortest) * uniform[2]
        time, recorded = jnp.minimum(lifetime, limit), [] if covariate is None else [covariate]
        return entry <= time, [entry, time, lifetime <= limit, *recorded]

    entry, time, event, *recorded = first_rows(key, n, draw, valid & dependence.valid)
    if resolution is not None:
        entry, time = (jnp.floor(x / step) * step for x in (entry, time))
    if recorded:
        return CohortSample(entry, time, event == 1, recorded[0])
    return TruncatedSample(entry, time, event == 1)


class _Dependence(NamedTuple):
    uniforms: Callable[[Any], Array]  # from independent ones
    valid: Array
    alpha_and_tau: Callable[[], tuple[Any, Any]]


def _dependence(copula: str | Copula, tau: Any, alpha: Any) -> _Dependence:
    """The design's copula. It joins entry's distribution to survival, so its sign flips."""
    if isinstance(copula, str) and copula == "gaussian":
        correlation, valid = correlation_of(tau, alpha)
        return _Dependence(
            partial(gaussian_uniforms, -correlation),
            valid,
            lambda: (correlation, 2 / np.pi * np.arcsin(correlation)),
        )
    family = family_from(copula)
    params, valid = parameters(family, tau, alpha, sign=-1)
    return _Dependence(
        partial(dependent_uniforms, family, params),
        valid,
        lambda: (family.alpha(params), 0.0 - family.tau(params)),
    )


@everyday
def cohort_truth(
    design: CohortDesign = "prevalent",
    *,
    copula: CopulaName | Literal["gaussian"] | Copula = "clayton",
    tau: float | None = None,
    alpha: float | None = None,
) -> CohortTruth:
    """The true values behind ``cohort``. Those found by quadrature are good to about three digits.

    Examples
    --------
    >>> [round(x, 3) for x in cohort_truth("prevalent")]
    [1.0, 0.0, 0.667, 1.386]
    """
    check_option("design", design, CohortDesign)
    plan, dependence, points = DESIGNS[design], _dependence(copula, tau, alpha), lattice()
    u, v = dependence.uniforms(points[:2])
    entry, lifetime, _ = plan.subjects(u, v, jnp.asarray(points[2]))
    half, (own_alpha, own_tau) = jnp.asarray(0.5), dependence.alpha_and_tau()
    median = plan.subjects(half, half, half)[1] if plan.has_free_margins else np.median(lifetime)
    return CohortTruth(
        alpha=np.asarray(own_alpha).tolist(),
        tau=float(own_tau),
        c=float((entry <= lifetime).mean(dtype=float)),
        median=float(median),
    )
