"""The traceable tests by Kendall's tau."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.sums import ratio
from jaxsurv._data.permutation.twin import permutes, traced_pvalue
from jaxsurv._data.traced import Data, truncated_data
from jaxsurv._inputs.traced import compiled, over_strata, stratum_codes
from jaxsurv._options import Association, Boundary, KendallVariance, TiedCensoring, check_option
from jaxsurv._results.traced import Test, z_test
from jaxsurv._truncation.kendall.permuted import concordance
from jaxsurv._truncation.kendall.sums import kendall_sums, tied_rule


@compiled
def conditional_kendall(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    variance: KendallVariance = "martin-betensky",
    boundary: Boundary = "closed",
    tied_censoring: TiedCensoring = "omit",
    alternative: Association = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
    key: Array | None = None,
    n_resamples: int | None = None,
) -> Test:
    """The twin of ``jaxsurv.conditional_kendall_test``; n log n with or without weights.

    With a ``key`` and ``n_resamples`` the p-value is from permutations, and needs no variance: z
    can then be NaN though ``ok`` is True.
    """
    data = truncated_data(entry, time, event, mask, case_weights, boundary)
    test = _kendall(data, variance, boundary, tied_censoring, alternative, strata, n_strata)
    if not permutes(key, n_resamples, case_weights):
        return test
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    data, rule = data._replace(valid=data.valid & in_range), tied_rule(boundary, tied_censoring)
    pvalue = traced_pvalue(
        data,
        codes,
        boundary,
        lambda x: concordance(x, boundary, rule),
        alternative,
        n_resamples,
        key,
    )
    return test._replace(pvalue=pvalue, ok=data.valid)


@compiled
def censoring(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    variance: KendallVariance = "martin-betensky",
    boundary: Boundary = "closed",
    alternative: Association = "two-sided",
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
    boundary: Boundary,
    tied_censoring: TiedCensoring,
    alternative: str,
    strata: Any,
    n_strata: int | None,
) -> Test:
    check_option("variance", variance, KendallVariance)
    check_option("alternative", alternative, Association)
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
