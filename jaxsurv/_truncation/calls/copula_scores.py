"""A part to build with: the estimating equations of the published copula fit, at any point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._data.ranks import Order, over_orders
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._options import Boundary, CopulaName, FitMethod, Ties
from jaxsurv._truncation.calls.copula_model import DEFAULT_COPULA, Options, compiled_twin
from jaxsurv._truncation.tables.sums import TableSums
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv.copulas._copula import Copula


@twin_result(Failure.OUT_OF_RANGE)
class CopulaScores(NamedTuple):
    """The value of the equation for ``alpha``, in alpha's shape, and of the equation for ``c``.

    Both are NaN for invalid data, for an alpha outside the family's range, or unless c is positive.
    """

    alpha: Array
    c: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here, whether the values are numbers."""
        return ~jnp.isnan(self.c)


@compiled_twin
def copula_scores(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = DEFAULT_COPULA,
    alpha: ArrayLike,
    c: ArrayLike,
    method: FitMethod | FitWeight = Options.method,
    start: ArrayLike | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    floor_exponent: float = Options.floor_exponent,
    floor_scale: float = Options.floor_scale,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaScores:
    """The two equations that ``truncation_copula`` solves with ``censoring="independent"``.

    They are those of Emura, Wang and Hung (2011), and assume that censoring is unrelated to entry.
    Both are 0 at the fit. Under the rounded rule they are only near 0 there, since the fit is then
    the mean of two orders' roots, and these are the means of those orders' equations.

    Parameters
    ----------
    alpha, c
        The family's parameter, and the chance of living to enter. With the default ``method``, the
        first equation is the conditional likelihood's slope in log alpha; or in alpha itself, if
        that may be negative.
    """
    options = Options(
        copula=copula,
        censoring="independent",
        method=method,
        variance=None,
        ties=ties,
        floor_exponent=floor_exponent,
        floor_scale=floor_scale,
    )
    model, family = options.model, options.model.family
    alpha, c = jnp.asarray(alpha, float), jnp.asarray(c, float)
    if alpha.size != family.n_parameters or c.ndim:
        raise InputError(
            f"alpha must have {family.n_parameters} value(s) and c one, but their shapes are "
            f"{alpha.shape} and {c.shape}. Use jax.vmap for several points."
        )
    data = truncated_data(entry, time, event, mask, case_weights, boundary, is_test=True)
    data = data.from_start(start)
    point = jnp.append(family.params(alpha.ravel()), jnp.log(c / data.seen_per_kept()))

    def of_order(order: Order) -> Array:
        plan = options.plans(order.rows, None, data.is_weighted).plain
        sums = TableSums.of(order.rows, model.floor, plan, Driver(differentiable=True))
        scores = [sums.total(x) for x in model.terms(point, sums.sample.line.n)]
        return jnp.stack([*scores, model.residual(sums.sample, point)])

    found = over_orders(of_order, data.orders()).mean(axis=0)
    ok = data.valid & data.mask.any() & family.admits(alpha.ravel()) & (c > 0)
    found = jnp.where(ok & ~jnp.isnan(found).any(), found, jnp.nan)
    return CopulaScores(found[:-1].reshape(alpha.shape), found[-1])
