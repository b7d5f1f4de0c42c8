"""Traceable tests and product-limit curves for truncated data.

``case_weights`` are frequencies: a weight of 2 is a duplicated row. They select the general
engine, which is differentiable in them and costs n ** 2 (n ** 3 with the jackknife).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._arrays.sums import NOBODY, ratio
from jaxsurv._options import (
    ASSOCIATIONS,
    CENSORING_ASSUMPTIONS,
    KENDALL_VARIANCES,
    TRUNCATION_VARIANCES,
    check_option,
)
from jaxsurv._truncation.kendall import kendall_sums, tied_rule
from jaxsurv._truncation.product_limit import censored_share, product_limit
from jaxsurv._truncation.ranks import Order, over_orders
from jaxsurv._truncation.score_statistic import (
    Effects,
    Score,
    WeightOption,
    general_score,
    is_informative,
    mean_score,
    traced_power_score,
    weight_from,
)
from jaxsurv._truncation.terms import Power
from jaxsurv.functional._shared import Test, compiled, over_strata, z_test
from jaxsurv.functional._truncated_data import Data, truncated_data


class ProductLimit(NamedTuple):
    """Lynden-Bell's curves at the ascending distinct times, which are padded with infinity."""

    exit_times: Array
    survival: Array
    survival_stderr: Array
    at_risk: Array
    entry_times: Array
    entry_cdf: Array
    entry_cdf_stderr: Array
    c: Array
    ok: Array


@compiled
def quasi_independence(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    weight: WeightOption = "clayton",
    censoring: str = "independent",
    variance: str = "jackknife",
    boundary: str = "closed",
    alternative: str = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.quasi_independence_test``.

    Differentiable in ``case_weights``, in a number ``weight``, and in whatever a weight function
    closes over. Clayton's, Frank's, Gehan's and any rho cost n log n with the jackknife under
    assumption A; everything else uses the general engine.
    """
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    check_option("variance", variance, TRUNCATION_VARIANCES)
    check_option("alternative", alternative, ASSOCIATIONS)
    data, chosen = (
        truncated_data(entry, time, event, mask, case_weights, boundary),
        weight_from(weight),
    )
    residual = censoring == "residual" and chosen.uses_censoring
    by_ranks = isinstance(chosen.terms, Power) and variance == "jackknife"

    def effects(order: Order) -> Effects:
        if by_ranks and not residual and case_weights is None:
            return traced_power_score(order.rows, chosen)
        return general_score(order.rows, chosen, order[1:] if residual else None, variance)

    def sums(mask: Array, _: Array) -> Score:
        orders = data.orders(boundary, mask)
        return mean_score(over_orders(effects, orders), orders[0].rows.count, variance)

    score, valid = over_strata(sums, data.mask, strata, n_strata)
    ok = data.valid & valid & is_informative(score)
    return z_test(score.statistic, score.variance, ok, alternative, "negative")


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
    comparable = sums.pairs > NOBODY
    tau = jnp.where(comparable, ratio(sums.score, sums.pairs), jnp.nan)
    ok = data.valid & valid & comparable & sums.varies(variance)
    return z_test(tau, ratio(sums.variance(variance), sums.pairs**2), ok, alternative, "positive")


@compiled
def lynden_bell(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    censoring: str = "independent",
    boundary: str = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> ProductLimit:
    """The twin of ``jaxsurv.lynden_bell``; n log n with or without weights."""
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    rows, entry_times, exit_times = data.one_order(boundary)
    found = product_limit(rows, censored_share(boundary), censoring == "residual")
    n = len(data.time)
    ok = data.valid & (found.line.n > NOBODY)
    by_exit = (found.survival, found.survival_stderr, found.line.risk)
    by_entry = (found.entry_cdf, found.entry_cdf_stderr)
    return ProductLimit(
        exit_times[:n],
        *(jnp.where(ok, x[:n], jnp.nan) for x in by_exit),
        entry_times[:n],
        *(jnp.where(ok, x[:n], jnp.nan) for x in by_entry),
        jnp.where(ok, found.c, jnp.nan),
        ok,
    )  # type: ignore[call-arg]
