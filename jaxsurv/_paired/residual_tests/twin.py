"""The traceable log-rank and independence tests for censored pairs."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxsurv._inputs.traced import Traced, compiled, over_strata
from jaxsurv._options import (
    Association,
    HazardOrder,
    IndependenceMethod,
    IndependenceWeight,
    LogrankVariance,
    LogrankWeight,
    check_option,
)
from jaxsurv._paired.data import traced_pairs
from jaxsurv._paired.ranks import Pairs, rank_traced
from jaxsurv._paired.residual_tests.sums import Sums, independence_sums, logrank_sums
from jaxsurv._results.traced import Test, z_test


def _test(
    kernel: Callable[[Pairs], Sums], data: Traced, strata: Any, n_strata: int | None
) -> tuple[Array, Array, Array]:
    sums, valid = over_strata(
        lambda mask, _: kernel(rank_traced(data.times, data.flags, mask)),
        data.mask,
        strata,
        n_strata,
    )
    return sums.statistic, sums.variance, data.valid & valid & sums.varies()


@compiled
def paired_logrank(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    *,
    weight: LogrankWeight = "logrank",
    variance: LogrankVariance = "V10",
    alternative: HazardOrder = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.paired_logrank_test``."""
    check_option("weight", weight, LogrankWeight)
    check_option("variance", variance, LogrankVariance)
    check_option("alternative", alternative, HazardOrder)
    data = traced_pairs(time1, event1, time2, event2, mask)
    found = _test(lambda x: logrank_sums(x, weight, (variance,))[variance], data, strata, n_strata)
    return z_test(*found, alternative, "greater")


@compiled
def paired_independence(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    *,
    method: IndependenceMethod = "SL2",
    weight: IndependenceWeight = "W1",
    alternative: Association = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.paired_independence_test``."""
    check_option("method", method, IndependenceMethod)
    check_option("weight", weight, IndependenceWeight)
    check_option("alternative", alternative, Association)
    data = traced_pairs(time1, event1, time2, event2, mask)
    data = data._replace(valid=data.valid & data.flags[0].any() & data.flags[1].any())
    found = _test(lambda x: independence_sums(x, weight, (method,))[method], data, strata, n_strata)
    return z_test(*found, alternative, "positive")
