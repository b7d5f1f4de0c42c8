"""The traceable test of quasi-independence."""

from jax import Array
from jax.typing import ArrayLike

from jaxsurv._inputs.traced import compiled, over_strata
from jaxsurv._options import (
    ASSOCIATIONS,
    CENSORING_ASSUMPTIONS,
    TRUNCATION_VARIANCES,
    check_option,
)
from jaxsurv._results.traced import Test, z_test
from jaxsurv._truncation.data.traced import truncated_data
from jaxsurv._truncation.ranks import Order, over_orders
from jaxsurv._truncation.score_test.score_statistic import (
    Effects,
    Score,
    WeightOption,
    general_score,
    is_informative,
    mean_score,
    traced_power_score,
    weight_from,
)
from jaxsurv._truncation.tables.terms import Power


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
