"""The traceable test of quasi-independence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.loops import most_in_batch
from jaxsurv._data.ranks import Order, Rows, over_orders
from jaxsurv._data.traced import Data, truncated_data
from jaxsurv._inputs.traced import compiled_with, over_strata
from jaxsurv._options import (
    Association,
    Boundary,
    Censoring,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.traced import Test, z_test
from jaxsurv._truncation.score_test.one_by_one import Grid, effects_one_by_one
from jaxsurv._truncation.score_test.residual_frank import Layout, frank_effects
from jaxsurv._truncation.score_test.statistic import Effects, Score, effects, mean_score
from jaxsurv._truncation.score_test.weights import Weight, WeightOption, check_ties, weight_from
from jaxsurv._truncation.tables.plans import all_bands, traced_plan
from jaxsurv._truncation.tables.terms import Function, Power


class Replicates(NamedTuple):
    """A statistic, and its value with one subject of each row deleted, in the rows' own order.

    ``ok`` is False for invalid data, and ``accurate`` if the jackknife missed its tolerance. The
    values are then NaN.
    """

    statistic: Array
    values: Array
    ok: Array
    accurate: Array


_compiled = compiled_with(weight=lambda given: weight_from(given["weight"]))


@_compiled
def quasi_independence(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    weight: WeightOption = "clayton",
    censoring: Censoring = "independent",
    variance: TruncationVariance = "jackknife",
    ties: Ties = "table",
    boundary: Boundary = "closed",
    alternative: Association = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.quasi_independence_test``.

    Differentiable in ``case_weights``, in a number ``weight``, and in whatever a weight function
    closes over. Under assumption A every weight but a function costs n log n with its jackknife:
    with ``ties="average"`` always, and otherwise without ``case_weights`` and many tied entries.
    ``ok`` is also False if the jackknife missed its tolerance.
    """
    check_option("alternative", alternative, Association)
    test = _Test(weight_from(weight), censoring, variance, ties, case_weights is not None)
    needs_entries = censoring == "residual" and test.weight.uses_censoring
    data = truncated_data(entry, time, event, mask, case_weights, boundary, needs_entries)
    score, _, ok, accurate = test.on(data, boundary, strata, n_strata)
    ok &= accurate & score.is_informative()
    return z_test(score.statistic, score.variance, ok, alternative, "negative")


@_compiled
def quasi_independence_replicates(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    weight: WeightOption = "clayton",
    censoring: Censoring = "independent",
    variance: TruncationVariance = "jackknife",
    ties: Ties = "table",
    boundary: Boundary = "closed",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Replicates:
    """The replicates behind ``quasi_independence``; to first order, if "analytic"."""
    test = _Test(weight_from(weight), censoring, variance, ties, case_weights is not None)
    needs_entries = censoring == "residual" and test.weight.uses_censoring
    data = truncated_data(entry, time, event, mask, case_weights, boundary, needs_entries)
    score, by_row, ok, accurate = test.on(data, boundary, strata, n_strata)
    values = jnp.where(ok & accurate, score.statistic + by_row, jnp.nan)
    return Replicates(score.statistic, values, ok, accurate)


class _Test(NamedTuple):
    weight: Weight
    censoring: Censoring
    variance: str
    ties: str
    weighted: bool

    def on(
        self, data: Data, boundary: Boundary, strata: Any, n_strata: int | None
    ) -> tuple[Score, Array, Array, Array]:
        """The score, each row's effect, whether the data are valid and the jackknife accurate."""
        check_option("censoring", self.censoring, Censoring)
        check_option("variance", self.variance, TruncationVariance)
        check_ties(self.ties, self.weight, self.censoring == "residual")

        def sums(mask: Array, _: Array) -> tuple[Any, ...]:
            orders = data.orders(boundary, mask)
            each = over_orders(self._effects, orders)
            score, by_row = mean_score(each, orders[0].rows.count, self.variance)
            return score, orders[0].as_given(by_row), (~each.accurate).sum()

        (score, by_row, missed), valid = over_strata(sums, data.mask, strata, n_strata)
        return score, by_row, data.valid & valid, missed == 0

    def _effects(self, order: Order) -> Effects:
        rows, weight, variance = order.rows, self.weight, self.variance
        driver = Driver(differentiable=self.weighted or isinstance(weight.terms, Function))

        def one_by_one(times: Any = None) -> Effects:
            grid = Grid(all_bands(rows), 0.0, len(rows.count))
            return effects_one_by_one(rows, weight, variance, times, grid, driver)

        def at_once(weight: Weight = weight, rows: Rows = rows) -> Effects:
            smooth = variance == "analytic"
            plan = traced_plan(rows, weight.terms, self.ties, self.weighted, smooth)
            return effects(rows, weight, variance, plan, driver)

        if self.censoring == "residual" and weight.uses_censoring:
            times, slots = (order.entry_times, order.exit_times), len(rows.first_exit)
            if weight.terms.telescopes and variance == "jackknife" and not self.weighted:
                layout = Layout.of(np.arange(slots), slots, len(rows.count))
                return frank_effects(rows, times, layout, driver)
            return one_by_one(times)
        if self.ties == "average" or variance == "analytic":
            return at_once()
        if self.weighted:
            has_light_rows = most_in_batch(((rows.count > 0) & (rows.count < 1)).any())
            return lax.cond(has_light_rows, one_by_one, at_once)
        if isinstance(weight.terms, Power) and weight.terms.exactly is None:
            return _forward_in_rho(at_once, weight, rows)
        return at_once()


def _forward_in_rho(
    effects_of: Callable[[Weight, Rows], Effects], weight: Weight, rows: Rows
) -> Effects:
    """Differentiate in rho by a forward pass, as tied columns have no reverse mode."""

    def numbers(rho: Array, rows: Rows) -> tuple[Any, ...]:
        return effects_of(Weight(Power(rho)), rows)[:3]

    differentiable = jax.custom_jvp(numbers)

    @differentiable.defjvp
    def _(primals: tuple[Array, Rows], tangents: tuple[Array, Any]) -> tuple[Any, Any]:
        rho, rows = primals
        value, slope = jax.jvp(lambda rho: numbers(rho, rows), (rho,), (jnp.ones_like(rho),))
        return value, jax.tree.map(lambda x: x * tangents[0], slope)

    assert isinstance(weight.terms, Power)
    statistic, by_row, unit = differentiable(jnp.asarray(weight.terms.rho, float), rows)
    return Effects(statistic, by_row, unit, jnp.asarray(True))
