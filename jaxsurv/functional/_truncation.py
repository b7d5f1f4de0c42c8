"""Traceable methods for truncated data.

``case_weights`` are frequencies: a weight of 2 is a duplicated row. They select the general
engine, which is differentiable in them and costs n ** 2 (n ** 3 with the jackknife).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxsurv._arrays import newton
from jaxsurv._arrays.sums import NOBODY, ratio
from jaxsurv._errors import InputError
from jaxsurv._options import (
    ASSOCIATIONS,
    BOUNDARIES,
    CENSORING_ASSUMPTIONS,
    KENDALL_VARIANCES,
    TRUNCATION_VARIANCES,
    check_option,
)
from jaxsurv._truncation import fit_equations as equations
from jaxsurv._truncation.engine import prepare
from jaxsurv._truncation.fit_curves import curve_values
from jaxsurv._truncation.kendall import kendall_sums
from jaxsurv._truncation.product_limit import product_limit
from jaxsurv._truncation.ranks import Rows, rank_traced
from jaxsurv._truncation.score_statistic import (
    Score,
    WeightOption,
    general_score,
    is_informative,
    traced_power_score,
    weight_from,
)
from jaxsurv._truncation.terms import FitWeight, Power
from jaxsurv.copulas import Copula
from jaxsurv.copulas._builtin import families_from, family_from
from jaxsurv.functional._shared import Test, compiled, over_strata, traced_columns, z_test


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


class CopulaEstimate(NamedTuple):
    """A copula fit, with curves as in ``ProductLimit``.

    The estimates are NaN unless ``converged`` or ``at_edge``; the errors are None without a
    ``variance``. ``log_alpha`` is None for a family whose alpha may be negative.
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
    censoring_survival: Array
    entry_times: Array
    entry_cdf: Array


class CopulaChoice(NamedTuple):
    """The best candidate's index, and each one's log-likelihood (NaN for no solution)."""

    best: Array
    loglik: Array
    ok: Array


class _Data(NamedTuple):
    entry: Array
    time: Array
    event: Array
    weights: Array
    mask: Array
    valid: Array

    def ranked(self, boundary: str, mask: Array | None = None) -> tuple[Rows, Array, Array]:
        mask = self.mask if mask is None else mask
        entry, time = (jnp.where(mask, x, jnp.inf) for x in (self.entry, self.time))
        return rank_traced(entry, time, self.event, jnp.where(mask, self.weights, 0.0), boundary)


def _data(entry: Any, time: Any, event: Any, mask: Any, case_weights: Any, boundary: str) -> _Data:
    check_option("boundary", boundary, BOUNDARIES)
    flags = {"event": jnp.ones(jnp.shape(jnp.asarray(time)), bool) if event is None else event}
    (entry, time), (event,), mask, valid = traced_columns(
        {"entry": entry, "time": time}, flags, mask
    )
    weights = jnp.ones_like(time) if case_weights is None else jnp.asarray(case_weights, float)
    if weights.shape != time.shape:
        raise InputError(f"case_weights has shape {weights.shape}; give one for each subject.")
    usable = (entry <= time) & (weights >= 0) & jnp.isfinite(weights)
    return _Data(entry, time, event, weights, mask, valid & (usable | ~mask).all())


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
    data, chosen = _data(entry, time, event, mask, case_weights, boundary), weight_from(weight)
    residual = censoring == "residual" and chosen.uses_censoring
    by_ranks = isinstance(chosen.terms, Power) and variance == "jackknife"

    def sums(mask: Array, _: Array) -> Score:
        rows, *times = data.ranked(boundary, mask)
        if by_ranks and not residual and case_weights is None:
            return traced_power_score(rows, chosen)
        return general_score(rows, chosen, (times[0], times[1]) if residual else None, variance)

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
    alternative: str = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.conditional_kendall_test``; n log n with or without weights."""
    check_option("variance", variance, KENDALL_VARIANCES)
    check_option("alternative", alternative, ASSOCIATIONS)
    data = _data(entry, time, event, mask, case_weights, boundary)
    sums, valid = over_strata(
        lambda mask, _: kendall_sums(data.ranked(boundary, mask)[0], False),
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
    boundary: str = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> ProductLimit:
    """The twin of ``jaxsurv.lynden_bell``; n log n with or without weights."""
    data = _data(entry, time, event, mask, case_weights, boundary)
    mask = data.mask if start is None else data.mask & (data.time >= start)
    rows, entry_times, exit_times = data.ranked(boundary, mask)
    found, n = product_limit(rows), len(data.time)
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


@compiled
def truncation_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: str | Copula = "clayton",
    method: str | FitWeight = "likelihood",
    variance: str | None = None,
    boundary: str = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaEstimate:
    """The twin of ``jaxsurv.fit_truncation_copula``, differentiable through the solve.

    The estimate costs n log n without ``case_weights``. Errors are left out by default, since
    here ``variance="analytic"`` costs n ** 2, and ``"jackknife"`` n ** 3.
    """
    check_option("variance", variance, (*TRUNCATION_VARIANCES, None))
    family = family_from(copula)
    model = equations.model_from(family, method, floor_exponent, floor_scale)
    data, n = (
        _data(entry, time, event, mask, case_weights, boundary),
        jnp.shape(jnp.asarray(time))[0],
    )
    rows, entry_times, exit_times = data.ranked(boundary)
    sums = equations.table_sums(rows, by_ranks=case_weights is None and isinstance(method, str))
    point, status = equations.traced_solution(model, rows, sums)
    params, converged = point[:-1], data.valid & (status == newton.SOLVED)
    at_edge = data.valid & ~converged & model.is_estimate(point, status)

    def estimate(value: Array) -> Array:
        return jnp.where(converged | at_edge, value, jnp.nan)

    def shaped(values: Array) -> Array:
        return values if family._is_vector else values[0]

    logged, alpha = bool(family._logged.all()), family._alpha(params)
    errors: dict[str, Any] = dict.fromkeys(
        ("log_alpha_stderr", "alpha_stderr", "c_stderr", "pvalue")
    )
    if variance is not None:
        covariance = equations.traced_covariance(model, rows, point, variance)
        spread = jnp.diag(covariance)
        stderr = jnp.sqrt(jnp.where(spread == 0, 1.0, spread)) * (spread != 0)
        stderr = jnp.where(converged, stderr, jnp.nan)
        errors.update(
            log_alpha_stderr=shaped(stderr[:-1]) if logged else None,
            alpha_stderr=shaped(stderr[:-1] * jnp.where(family._logged, jnp.exp(params), 1.0)),
            c_stderr=stderr[-1],
        )
        if (family._lower < family._upper).any():
            distance = params - family._null
            wald = distance @ newton.invert(covariance[:-1, :-1]) @ distance
            errors["pvalue"] = jnp.where(converged, gammaincc(len(params) / 2, wald / 2), jnp.nan)
    floor = model.floor(lax.stop_gradient(rows.count.sum()))
    curves = curve_values(prepare(rows, (floor, floor)), model, point)
    return CopulaEstimate(
        log_alpha=estimate(shaped(params)) if logged else None,
        c=estimate(jnp.exp(point[-1])),
        converged=converged,
        at_edge=at_edge,
        alpha=estimate(alpha),
        tau=estimate(0.0 - family._tau(params)),
        exit_times=exit_times[:n],
        entry_times=entry_times[:n],
        **{name: estimate(values[:n]) for name, values in curves.items()},
        **errors,
    )


@compiled
def select_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    candidates: Sequence[str | Copula] = ("clayton", "frank", "gumbel"),
    boundary: str = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaChoice:
    """The twin of ``jaxsurv.select_copula``."""
    data = _data(entry, time, event, mask, case_weights, boundary)
    rows = data.ranked(boundary)[0]
    sums = equations.table_sums(rows, by_ranks=case_weights is None)
    families = families_from(candidates).values()
    loglik = jnp.stack([equations.traced_maximum(family, rows, sums) for family in families])
    loglik = jnp.where(data.valid, loglik, jnp.nan)
    return CopulaChoice(jnp.nanargmax(loglik), loglik, jnp.isfinite(loglik).any())
