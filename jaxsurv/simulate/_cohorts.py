"""Cohorts as studies collect them: everyone is followed for about equally long after entry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._inputs.arguments import check_count
from jaxsurv._inputs.traced import require_x64
from jaxsurv._options import CohortDesign, CopulaName, check_option
from jaxsurv._runtime import everyday
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.simulate._dependence import dependent_uniforms, even_points, known, parameters, require
from jaxsurv.simulate._samples import TruncatedSample, first_seen


class _Design(NamedTuple):
    entry: Callable[[ArrayLike], Array]  # from F_X
    lifetime: Callable[[ArrayLike], Array]  # from S_Y
    follow_up: tuple[float, float]


def _ages(first: float, last: float, hazard_at_80: float, *follow_up: float) -> _Design:
    """Uniform entry, and Gompertz's hazard, which grows by a tenth a year."""
    hazard_at_first = hazard_at_80 * math.exp(0.1 * (first - 80))
    return _Design(
        lambda u: first + (last - first) * jnp.asarray(u),
        lambda v: first + 10 * jnp.log1p(-0.1 * jnp.log(v) / hazard_at_first),
        (follow_up[0], follow_up[1]),
    )


_DESIGNS = {
    "prevalent": _Design(lambda u: -jnp.log1p(jnp.negative(u)), lambda v: -2 * jnp.log(v), (1, 2)),
    "age": _ages(50, 90, 0.05, 8, 14),
    "biobank": _ages(40, 70, 0.04, 8, 12),
}


class CohortTruth(NamedTuple):
    """What the estimators should find: alpha, tau, c and the median lifetime before truncation."""

    alpha: float
    tau: float
    c: float
    median: float


def cohort(
    key: Array,
    n: int,
    design: CohortDesign = "prevalent",
    *,
    copula: CopulaName | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    resolution: ArrayLike | None = None,
) -> TruncatedSample:
    """Exactly n rows of a cohort whose censoring time is entry plus a follow-up.

    ```
    design       entry           lifetime                                  follow-up  censored
    "prevalent"  exponential, 1  exponential, mean 2                       1 to 2     48%
    "age"        50 to 90        hazard 0.05 exp(0.1 (t - 80)) from 50 on  8 to 14    69%
    "biobank"    40 to 70        hazard 0.04 exp(0.1 (t - 80)) from 40 on  8 to 12    93%
    ```

    Ranges are uniform.

    Parameters
    ----------
    design
        "prevalent", "age" or "biobank".
    resolution
        Both times are rounded down to its multiples: 1 gives completed years.
    """
    require_x64()
    check_option("design", design, CohortDesign)
    n, family, plan = check_count("n", n, 1), family_from(copula), _DESIGNS[design]
    params, valid = parameters(family, tau, alpha, sign=-1)
    step = known(1.0 if resolution is None else resolution)
    valid &= require((step > 0) & (step < jnp.inf), "resolution must be positive, or None.")
    shortest, longest = plan.follow_up

    def subjects(uniform: Array) -> tuple[Array, Array, Array]:
        u, v = dependent_uniforms(family, params, uniform[:2])
        entry = plan.entry(u)
        return entry, plan.lifetime(v), entry + shortest + (longest - shortest) * uniform[2]

    drawn = first_seen(key, n, subjects, valid)
    if resolution is None:
        return drawn
    return TruncatedSample(*(jnp.floor(x / step) * step for x in drawn[:2]), drawn.event)  # type: ignore[call-arg]


@everyday
def cohort_truth(
    design: CohortDesign = "prevalent",
    *,
    copula: CopulaName | Copula = "clayton",
    tau: float | None = None,
    alpha: float | None = None,
) -> CohortTruth:
    """The true values behind ``cohort``; c is by quadrature, good to about 1e-4.

    Examples
    --------
    >>> [round(x, 3) for x in cohort_truth("prevalent")]
    [1.0, 0.0, 0.667, 1.386]
    """
    check_option("design", design, CohortDesign)
    family, plan = family_from(copula), _DESIGNS[design]
    params = parameters(family, tau, alpha, sign=-1)[0]
    u, v = even_points(family, params)
    return CohortTruth(
        alpha=np.asarray(family.alpha(params)).tolist(),
        tau=0.0 - float(family.tau(params)),
        c=float((plan.entry(u) <= plan.lifetime(v)).mean(dtype=float)),
        median=float(plan.lifetime(0.5)),
    )
