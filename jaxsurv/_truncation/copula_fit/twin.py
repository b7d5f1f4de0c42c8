"""Traceable copula fits for truncated data. ``case_weights`` are frequencies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxsurv._arrays import newton
from jaxsurv._arrays.drivers import Driver
from jaxsurv._arrays.minimise import Minimum
from jaxsurv._arrays.sums import take
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import CENSORING_ASSUMPTIONS, TRUNCATION_VARIANCES, check_option
from jaxsurv._truncation.copula_fit.equations import fit_equations as equations
from jaxsurv._truncation.copula_fit.equations.fit_curves import curve_values
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.copula_fit.likelihood.sieve import WITHIN_STEP, ranked_as, sieved
from jaxsurv._truncation.data.traced import Data, truncated_data
from jaxsurv._truncation.ranks import Order, over_orders
from jaxsurv._truncation.tables.engine import prepare
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv.copulas import Copula
from jaxsurv.copulas._builtin import families_from, family_from


class CopulaEstimate(NamedTuple):
    """A copula fit, with curves as in ``ProductLimit``.

    The estimates are NaN unless ``converged`` or ``at_edge``; the errors are None without a
    ``variance``. ``log_alpha`` is None for a family whose alpha may be negative, and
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
    covariance: Array | None  # of the parameters and c
    curves: dict[str, Array]


def _by_equations(
    data: Data, model: equations.Model, variance: str | None, boundary: str, weighted: bool
) -> _Fit:
    orders = data.orders(boundary)
    first = orders[0]

    def solve(order: Order) -> tuple[Any, ...]:
        rows = order.rows
        sums = equations.table_sums(rows, not weighted and isinstance(model.method, str))
        point, status = equations.traced_solution(model, rows, sums)
        floor = model.floor(lax.stop_gradient(rows.count.sum()))
        curves: dict[str, Array] = curve_values(prepare(rows, (floor, floor)), model, point)  # type: ignore[assignment]
        if len(orders) > 1:
            slots = jnp.searchsorted(order.exit_times, first.exit_times, side="right") - 1
            curves |= {name: take(x, slots) for name, x in curves.items() if name != "entry_cdf"}
        effects = variance and equations.traced_effects(model, rows, point, variance)
        return (point, effects, curves), status == newton.SOLVED, model.is_estimate(point, status)

    each, solved, is_estimate = over_orders(solve, orders)
    point, effects, curves = jax.tree.map(lambda x: x.mean(axis=0), each)
    covariance = None
    if variance is not None:
        covariance = equations.traced_covariance(point, effects, first.rows.count, variance)
    return _Fit(first, point, solved.all(), is_estimate.all() & ~solved.all(), covariance, curves)


class _Likelihood:
    """The full likelihood, whose maxima have derivatives if the rows are ``weighted``."""

    def __init__(self, data: Data, start: Any, boundary: str, weighted: bool) -> None:
        self.order = data.one_order(ranked_as(boundary))
        sample = sieved(*self.order, -np.inf if start is None else start, WITHIN_STEP[boundary])
        self.live = self._still = likelihood.Likelihood(sample, Driver())
        if weighted:
            self._still = likelihood.Likelihood(lax.stop_gradient(sample), Driver())

    def maximum(self, family: Copula) -> Minimum:
        found = self._still.maximum(family)
        if self.live is self._still:
            return found
        return likelihood.differentiable(self.live.objective(family), found)


def _by_likelihood(
    data: Data, family: Copula, variance: str | None, start: Any, boundary: str, weighted: bool
) -> _Fit:
    sample = _Likelihood(data, start, boundary, weighted)
    found = sample.maximum(family)
    fit = sample.live.estimate(family, found, variance)
    curves = {"survival": fit.survival, "entry_cdf": fit.entry_cdf}
    covariance = None if variance is None else fit.covariance
    return _Fit(sample.order, fit.point, *likelihood.outcome(family, found), covariance, curves)


@compiled
def truncation_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: str | Copula = "clayton",
    censoring: str = "independent",
    method: str | FitWeight = "likelihood",
    variance: str | None = None,
    start: ArrayLike | None = None,
    boundary: str = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaEstimate:
    """The twin of ``jaxsurv.fit_truncation_copula``, differentiable through the solve.

    With ``censoring="residual"`` everything costs n log n. Otherwise the estimate does, without
    ``case_weights``; errors are left out by default, since ``variance="analytic"`` then costs
    n ** 2, and ``"jackknife"`` n ** 3.
    """
    check_option("variance", variance, (*TRUNCATION_VARIANCES, None))
    family, weighted = family_from(copula), case_weights is not None
    model = equations.model_from(family, method, floor_exponent, floor_scale, censoring)
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    if censoring == "residual":
        fit = _by_likelihood(data, family, variance, start, boundary, weighted)
    else:
        fit = _by_equations(data, model, variance, boundary, weighted)
    valid = data.valid & equations.is_identified(family, fit.order.rows)
    params, n = fit.point[:-1], len(data.time)
    converged, at_edge = valid & fit.converged, valid & fit.at_edge

    def estimate(value: Array) -> Array:
        return jnp.where(converged | at_edge, value, jnp.nan)

    def shaped(values: Array) -> Array:
        return values if family._is_vector else values[0]

    logged, alpha = bool(family._logged.all()), family._alpha(params)
    optional: dict[str, Any] = dict.fromkeys(
        ("log_alpha_stderr", "alpha_stderr", "c_stderr", "pvalue", "censoring_survival")
    )
    if fit.covariance is not None:
        spread = jnp.diag(fit.covariance)
        stderr = jnp.sqrt(jnp.where(spread == 0, 1.0, spread)) * (spread != 0)
        stderr = jnp.where(converged, stderr, jnp.nan)
        optional.update(
            log_alpha_stderr=shaped(stderr[:-1]) if logged else None,
            alpha_stderr=shaped(stderr[:-1] * jnp.where(family._logged, jnp.exp(params), 1.0)),
            c_stderr=stderr[-1],
        )
        if (family._lower < family._upper).any():
            distance = params - family._null
            wald = distance @ newton.invert(fit.covariance[:-1, :-1]) @ distance
            optional["pvalue"] = jnp.where(converged, gammaincc(len(params) / 2, wald / 2), jnp.nan)
    return CopulaEstimate(
        log_alpha=estimate(shaped(params)) if logged else None,
        c=estimate(jnp.exp(fit.point[-1])),
        converged=converged,
        at_edge=at_edge,
        alpha=estimate(alpha),
        tau=estimate(0.0 - family._tau(params)),
        exit_times=fit.order.exit_times[:n],
        entry_times=fit.order.entry_times[:n],
        **optional | {name: estimate(values[:n]) for name, values in fit.curves.items()},
    )


@compiled
def select_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    candidates: Sequence[str | Copula] = ("clayton", "frank", "gumbel"),
    censoring: str = "independent",
    start: ArrayLike | None = None,
    boundary: str = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaChoice:
    """The twin of ``jaxsurv.select_copula``.

    With ``censoring="residual"``, independence follows the candidates, unless it is among them.
    """
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    families, weighted = families_from(candidates), case_weights is not None

    def conditional(order: Order) -> Array:
        sums = equations.table_sums(order.rows, by_ranks=not weighted)
        return jnp.stack([equations.traced_maximum(x, order.rows, sums) for x in families.values()])

    def full(family: Copula) -> Array:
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
    identified = jnp.stack([equations.is_identified(x, order.rows) for x in families.values()])
    loglik = jnp.where(data.valid & identified, loglik, jnp.nan)
    return CopulaChoice(jnp.nanargmax(loglik - handicaps), loglik, jnp.isfinite(loglik).any())
