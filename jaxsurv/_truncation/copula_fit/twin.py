"""Traceable copula fits for truncated data. ``case_weights`` are frequencies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._arrays import newton
from jaxsurv._arrays.drivers import Driver
from jaxsurv._arrays.minimise import Minimum
from jaxsurv._arrays.sums import take
from jaxsurv._inputs.traced import compiled_with
from jaxsurv._options import (
    Boundary,
    Censoring,
    CopulaName,
    FitMethod,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._samples.ranks import Order, Rows, over_orders
from jaxsurv._samples.traced import Data, truncated_data
from jaxsurv._truncation.copula_fit.equations.curves import curve_values
from jaxsurv._truncation.copula_fit.equations.fit import Plans, fit, moves_and_covariance
from jaxsurv._truncation.copula_fit.equations.model import (
    Model,
    check_ties,
    is_identified,
    model_from,
    read_method,
)
from jaxsurv._truncation.copula_fit.equations.solve import maximum_log_likelihood
from jaxsurv._truncation.copula_fit.inference import estimates_and_errors
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.copula_fit.likelihood.sieve import WITHIN_STEP, ranked_as, sieved
from jaxsurv._truncation.tables.plans import traced_plan
from jaxsurv._truncation.tables.sums import Plan, TableSums
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from, family_from
from jaxsurv.copulas._family import Family


class CopulaEstimate(NamedTuple):
    """A copula fit, with curves as in ``ProductLimit``.

    The estimates are NaN unless ``converged`` or ``at_edge``; neither holds if the jackknife missed
    its tolerance. The errors are None without a ``variance``.

    ``log_alpha`` is None for a family whose alpha may be negative, and
    ``censoring_survival`` with ``censoring="residual"``, which has no such curve on this clock.
    """

    log_alpha: Array | None
    c: Array
    converged: Array
    at_edge: Array
    alpha: Array
    tau: Array
    log_alpha_stderr: Array | None
    alpha_stderr: Array | None
    c_stderr: Array | None
    pvalue: Array | None
    exit_times: Array
    survival: Array
    censoring_survival: Array | None
    entry_times: Array
    entry_cdf: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here it is ``converged``."""
        return self.converged


class CopulaReplicates(NamedTuple):
    """The fit with one subject of each row deleted, in the rows' own order.

    ``converged`` is False if the whole sample has no solution inside the family's range, and
    ``accurate`` if the jackknife missed its tolerance. The values are then NaN, as is a refit that
    has no solution.
    """

    log_alpha: Array | None
    alpha: Array
    c: Array
    converged: Array
    accurate: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here both ``converged`` and ``accurate``."""
        return self.converged & self.accurate


class CopulaChoice(NamedTuple):
    """The best candidate's index, and each one's log-likelihood (NaN for no solution)."""

    best: Array
    loglik: Array
    ok: Array


class _Fit(NamedTuple):
    order: Order
    point: Array  # the parameters, then log c
    converged: Array
    at_edge: Array
    curves: dict[str, Array]
    # Of the parameters and c: the change without a subject of each row, and the covariance.
    moves: Array | None = None
    covariance: Array | None = None
    accurate: Any = True


def _planner(
    rows: Rows, model: Model, ties: str, weighted: bool
) -> tuple[Callable[..., Plan], Driver]:
    plan_for = partial(traced_plan, rows, ties=ties, weighted=weighted)
    return plan_for, Driver(differentiable=weighted or model.method == "own")


def _by_equations(
    data: Data, model: Model, variance: str | None, ties: str, boundary: Boundary, weighted: bool
) -> _Fit:
    orders = data.orders(boundary)
    first = orders[0]

    def of_order(order: Order) -> tuple[Any, ...]:
        plan_for, driver = _planner(order.rows, model, ties, weighted)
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
    return _Fit(first, point, solved, is_estimate & ~solved, curves, *errors)._replace(
        accurate=accurate
    )


class _Likelihood:
    """The full likelihood, whose maxima have derivatives if the rows are ``weighted``."""

    def __init__(self, data: Data, start: Any, boundary: Boundary, weighted: bool) -> None:
        self.order = data.one_order(ranked_as(boundary))
        sample = sieved(*self.order[:3], -np.inf if start is None else start, WITHIN_STEP[boundary])
        self.live = self._still = likelihood.Likelihood(sample, Driver())
        if weighted:
            self._still = likelihood.Likelihood(lax.stop_gradient(sample), Driver())

    def maximum(self, family: Family) -> Minimum:
        found = self._still.maximum(family)
        if self.live is self._still:
            return found
        return likelihood.differentiable(self.live.objective(family), found)


def _by_likelihood(
    data: Data, family: Family, variance: str | None, start: Any, boundary: Boundary, weighted: bool
) -> _Fit:
    sample = _Likelihood(data, start, boundary, weighted)
    found = sample.maximum(family)
    estimate = sample.live.estimate(family, found, variance)
    curves = {"survival": estimate.survival, "entry_cdf": estimate.entry_cdf}
    errors = () if variance is None else (sample.live.moves(family, found), estimate.covariance)
    return _Fit(sample.order, estimate.point, *likelihood.outcome(family, found), curves, *errors)


def _fit(
    data: Data,
    model: Model,
    censoring: Censoring,
    variance: str | None,
    start: Any,
    ties: str,
    boundary: Boundary,
    weighted: bool,
) -> _Fit:
    data = data.from_start(start)
    if censoring == "residual":
        found = _by_likelihood(data, model.family, variance, start, boundary, weighted)
    else:
        found = _by_equations(data, model, variance, ties, boundary, weighted)
    valid = data.valid & is_identified(model.family, found.order.rows)
    return found._replace(converged=valid & found.converged, at_edge=valid & found.at_edge)


_compiled = compiled_with(
    copula=lambda given: family_from(given["copula"]),
    method=lambda given: read_method(given["method"]),
    candidates=lambda given: tuple(families_from(given["candidates"]).values()),
)


@_compiled
def truncation_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = "clayton",
    censoring: Censoring = "independent",
    method: FitMethod | FitWeight = "likelihood",
    variance: TruncationVariance | None = None,
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaEstimate:
    """The twin of ``jaxsurv.fit_truncation_copula``, differentiable through the solve.

    Errors are left out by default. The fit and its jackknife cost n log n: with ``ties="average"``
    or ``censoring="residual"`` always, and otherwise without ``case_weights`` or many ties.
    """
    check_option("variance", variance, TruncationVariance | None)
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, censoring == "residual")
    found = _fit(data, model, censoring, variance, start, ties, boundary, case_weights is not None)
    family, n = model.family, len(data.time)
    converged, at_edge = found.converged & found.accurate, found.at_edge
    fields = estimates_and_errors(family, found.point, found.covariance, jnp)
    fields |= {"tau": 0.0 - family.tau(found.point[:-1]), "censoring_survival": None}
    fields |= {name: values[:n] for name, values in found.curves.items()}
    del fields["wald"]

    def where_defined(name: str, value: Array | None) -> Array | None:
        is_inference = name.endswith("_stderr") or name == "pvalue"
        defined = converged if is_inference else converged | at_edge
        return None if value is None else jnp.where(defined, value, jnp.nan)

    fields = {name: where_defined(name, value) for name, value in fields.items()}
    return CopulaEstimate(
        converged=converged,
        at_edge=at_edge,
        exit_times=found.order.exit_times[:n],
        entry_times=found.order.entry_times[:n],
        **fields,
    )


@_compiled
def truncation_copula_replicates(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = "clayton",
    censoring: Censoring = "independent",
    method: FitMethod | FitWeight = "likelihood",
    variance: TruncationVariance = "jackknife",
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaReplicates:
    """The refits behind the errors of ``truncation_copula``, as in ``CopulaFit.replicates``."""
    check_option("variance", variance, TruncationVariance)
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, censoring == "residual")
    found = _fit(data, model, censoring, variance, start, ties, boundary, case_weights is not None)
    assert found.moves is not None
    reported = found.point.at[-1].set(jnp.exp(found.point[-1]))
    values = reported[None] + found.order.as_given(found.moves).T
    values = jnp.where(found.converged & found.accurate, values, jnp.nan)
    family, params = model.family, values[:, :-1]
    return CopulaReplicates(
        log_alpha=(params if family.is_vector else params[:, 0]) if family.logged.all() else None,
        alpha=jax.vmap(family.alpha)(params),
        c=values[:, -1],
        converged=found.converged,
        accurate=jnp.asarray(found.accurate),
    )


@_compiled
def select_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    candidates: Sequence[CopulaName | Copula] = ("clayton", "frank", "gumbel"),
    censoring: Censoring = "independent",
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaChoice:
    """The twin of ``jaxsurv.select_copula``.

    With ``censoring="residual"``, independence follows the candidates, unless it is among them.
    """
    check_option("censoring", censoring, Censoring)
    check_ties(ties, censoring)
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, censoring == "residual"
    ).from_start(start)
    families, weighted = families_from(candidates), case_weights is not None

    def maximum(rows: Rows, model: Model) -> Array:
        plan_for, driver = _planner(rows, model, ties, weighted)
        sums = TableSums.of(rows, model.floor, Plans.of(model, None, plan_for).plain, driver)
        value, exists = maximum_log_likelihood(sums, model)
        return jnp.where(exists, value, jnp.nan)

    def conditional(order: Order) -> Array:
        return jnp.stack([maximum(order.rows, Model(family)) for family in families.values()])

    def full(family: Family) -> Array:
        found = sample.maximum(family)
        return jnp.where(jnp.logical_or(*likelihood.outcome(family, found)), -found.value, jnp.nan)

    if censoring == "residual":
        families = likelihood.with_independence(families)
        sample = _Likelihood(data, start, boundary, weighted)
        order = sample.order
        loglik = jnp.stack([full(family) for family in families.values()])
        handicaps = np.array([likelihood.handicap(family) for family in families.values()])
    else:
        order, *_ = orders = data.orders(boundary)
        loglik, handicaps = over_orders(conditional, orders).mean(axis=0), np.zeros(len(families))
    identified = jnp.stack([is_identified(x, order.rows) for x in families.values()])
    loglik = jnp.where(data.valid & identified, loglik, jnp.nan)
    return CopulaChoice(jnp.nanargmax(loglik - handicaps), loglik, jnp.isfinite(loglik).any())
