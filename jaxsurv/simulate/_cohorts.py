"""Cohorts as studies collect them: everyone is followed for about equally long after entry."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import require_x64
from jaxsurv._inputs.arguments import check_count
from jaxsurv._options import CohortDesign, CopulaName, check_option
from jaxsurv._runtime import everyday
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.simulate._dependence import (
    correlation_of,
    dependent_uniforms,
    gaussian_uniforms,
    known,
    lattice,
    parameters,
    require,
)
from jaxsurv.simulate._designs import DESIGNS
from jaxsurv.simulate._samples import TruncatedSample, first_rows

# The digits of one uniform past this many parts are another, independent of it for any purpose.
_PARTS = 2**20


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
