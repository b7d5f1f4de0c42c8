"""The traceable tests by Kendall's tau."""

from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsurv._arrays.sums import ratio
from jaxsurv._inputs.traced import compiled, over_strata
from jaxsurv._options import ASSOCIATIONS, KENDALL_VARIANCES, check_option
from jaxsurv._results.traced import Test, z_test
from jaxsurv._truncation.data.traced import Data, truncated_data
from jaxsurv._truncation.kendall.sums import kendall_sums, tied_rule


@compiled
def conditional_kendall(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    variance: str = "martin-betensky",
    boundary: str = "closed",
    tied_censoring: str = "omit",
    alternative: str = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.conditional_kendall_test``; n log n with or without weights."""
    data = truncated_data(entry, time, event, mask, case_weights, boundary)
    return _kendall(data, variance, boundary, tied_censoring, alternative, strata, n_strata)


@compiled
def censoring(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    variance: str = "martin-betensky",
    boundary: str = "closed",
    alternative: str = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.censoring_test``."""
    data = truncated_data(entry, time, event, mask, case_weights, boundary)
    reversed_ = data._replace(event=~data.event)
    return _kendall(reversed_, variance, boundary, "omit", alternative, strata, n_strata)


def _kendall(
    data: Data,
    variance: str,
    boundary: str,
    tied_censoring: str,
    alternative: str,
    strata: Any,
    n_strata: int | None,
) -> Test:
    check_option("variance", variance, KENDALL_VARIANCES)
    check_option("alternative", alternative, ASSOCIATIONS)
    rule = tied_rule(boundary, tied_censoring)
    sums, valid = over_strata(
        lambda mask, _: kendall_sums(data.one_order(boundary, mask).rows, False)[rule],
        data.mask,
        strata,
        n_strata,
    )
    comparable = sums.pairs > sums.rounding
    tau = jnp.where(comparable, ratio(sums.score, sums.pairs), jnp.nan)
    ok = data.valid & valid & comparable & sums.varies(variance)
    return z_test(tau, ratio(sums.variance(variance), sums.pairs**2), ok, alternative, "positive")
