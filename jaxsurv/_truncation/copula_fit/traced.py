"""The copula fits of the twins, by the equations or by the full likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import newton
from jaxsurv._core.drivers import Driver
from jaxsurv._core.minimise import Minimum
from jaxsurv._core.sums import take
from jaxsurv._data.ranks import Order, Rows, over_orders
from jaxsurv._data.traced import Data
from jaxsurv._options import (
    Boundary,
    Censoring,
)
from jaxsurv._truncation.copula_fit.equations.curves import curve_values
from jaxsurv._truncation.copula_fit.equations.fit import Plans, fit, moves_and_covariance
from jaxsurv._truncation.copula_fit.equations.model import (
    Model,
    is_identified,
)
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.copula_fit.likelihood.sieve import WITHIN_STEP, ranked_as, sieved
from jaxsurv._truncation.tables.plans import traced_plan
from jaxsurv._truncation.tables.sums import Plan
from jaxsurv.copulas._family import Family


class TracedFit(NamedTuple):
    """A fit of either kind, with each curve at the slots of ``order``."""

    order: Order
    point: Array  # the parameters, then log c
    converged: Array
    at_edge: Array
    curves: dict[str, Array]
    # Of the parameters and c: the change without a subject of each row, and the covariance.
    moves: Array | None = None
    covariance: Array | None = None
    accurate: Any = True


def planner(
    rows: Rows, model: Model, ties: str, weighted: bool
) -> tuple[Callable[..., Plan], Driver]:
    """How the equations' sums are planned, and what drives their solver."""
    plan_for = partial(traced_plan, rows, ties=ties, weighted=weighted)
    return plan_for, Driver(differentiable=weighted or model.method == "own")


def _by_equations(
    data: Data, model: Model, variance: str | None, ties: str, boundary: Boundary, weighted: bool
) -> TracedFit:
    orders = data.orders(boundary)
    first = orders[0]

    def of_order(order: Order) -> tuple[Any, ...]:
        plan_for, driver = planner(order.rows, model, ties, weighted)
        found = fit(order.rows, model, variance, Plans.of(model, variance, plan_for), driver)
        curves: Any = curve_values(found.sample, model, found.point)
        if len(orders) > 1:
            slots = jnp.searchsorted(order.exit_times, first.exit_times, side="right") - 1
            curves |= {name: take(x, slots) for name, x in curves.items() if name != "entry_cdf"}
        flags = found.status == newton.SOLVED, model.is_estimate(found.point, found.status)
        return (found.point, found.effects, curves), (*flags, jnp.asarray(found.accurate))

    each, flags = over_orders(of_order, orders)
    point, effects, curves = jax.tree.map(lambda x: x.mean(axis=0), each)
    solved, is_estimate, accurate = (x.all() for x in flags)
    errors: Any = ()
    if variance is not None:
        light_rows = weighted and ties == "table"
        errors = moves_and_covariance(point, effects, first.rows.count, variance, light_rows)
    return TracedFit(first, point, solved, is_estimate & ~solved, curves, *errors)._replace(
        accurate=accurate
    )


class TracedLikelihood:
    """The full likelihood, whose maxima have derivatives if the rows are ``weighted``."""

    def __init__(self, data: Data, start: Any, boundary: Boundary, weighted: bool) -> None:
        self.order = data.one_order(ranked_as(boundary))
        sample = sieved(*self.order[:3], -np.inf if start is None else start, WITHIN_STEP[boundary])
        self.live = self._still = likelihood.Likelihood(sample, Driver())
        if weighted:
            self._still = likelihood.Likelihood(lax.stop_gradient(sample), Driver())

    def maximum(self, family: Family) -> Minimum:
        """The maximum of the likelihood for one family."""
        found = self._still.maximum(family)
        if self.live is self._still:
            return found
        return likelihood.differentiable(self.live.objective(family), found)


def _by_likelihood(
    data: Data, family: Family, variance: str | None, start: Any, boundary: Boundary, weighted: bool
) -> TracedFit:
    sample = TracedLikelihood(data, start, boundary, weighted)
    found = sample.maximum(family)
    estimate = sample.live.estimate(family, found, variance)
    curves = {"survival": estimate.survival, "entry_cdf": estimate.entry_cdf}
    errors = () if variance is None else (sample.live.moves(family, found), estimate.covariance)
    return TracedFit(
        sample.order, estimate.point, *likelihood.outcome(family, found), curves, *errors
    )


def traced_fit(
    data: Data,
    model: Model,
    censoring: Censoring,
    variance: str | None,
    start: Any,
    ties: str,
    boundary: Boundary,
    weighted: bool,
) -> TracedFit:
    """Fit by the equations or by the full likelihood, as ``censoring`` says."""
    data = data.from_start(start)
    if censoring == "residual":
        found = _by_likelihood(data, model.family, variance, start, boundary, weighted)
    else:
        found = _by_equations(data, model, variance, ties, boundary, weighted)
    valid = data.valid & is_identified(model.family, found.order.rows)
    return found._replace(converged=valid & found.converged, at_edge=valid & found.at_edge)
