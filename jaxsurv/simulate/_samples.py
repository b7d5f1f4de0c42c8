"""Samplers. Arguments that are traced cannot be checked, so bad ones give NaN times."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import require_x64
from jaxsurv._core.sums import cumsum
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._options import Censoring, CopulaName, check_option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._calculus import solve_monotone
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._parameters import known, numbers, parameters, require
from jaxsurv.simulate._dependence import dependent_uniforms
from jaxsurv.simulate._margins import Margin, for_each_member, in_place_of

# A round draws about n subjects, so this allows an inclusion probability down to about 1e-4.
_MAX_ROUNDS = 10_000

_Margins = Literal["exponential", "logistic"]
_Monitoring = Literal["common", "independent"]


class TruncatedSample(NamedTuple):
    """Unpacks into the arguments of the truncation methods."""

    entry: Array
    time: Array
    event: Array


class PairedSample(NamedTuple):
    """Unpacks into the arguments of the paired methods."""

    time1: Array
    event1: Array
    time2: Array
    event2: Array


class CurrentStatusSample(NamedTuple):
    """Unpacks into the arguments of the current-status test."""

    time: Array
    status: Array


def truncated(
    key: Array,
    n: int,
    *,
    copula: CopulaName | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    entry_rate: ArrayLike = 1.0,
    event_rate: ArrayLike = 1.0,
    censoring_rate: ArrayLike = 0.0,
    censoring: Censoring = "independent",
    entry: Margin = None,
    time: Margin = None,
    censoring_time: Margin = None,
) -> TruncatedSample:
    """Exactly n truncated rows from a semi-survival copula, by default with exponential margins.

    ``truncation_rates`` finds rates for a target inclusion probability. If that is below about 1 in
    10,000, the rows left unfilled are NaN.

    Parameters
    ----------
    entry_rate, event_rate, censoring_rate
        Of the exponential margins. A censoring rate of 0 means none.
    censoring
        "independent" of entry and event (assumption A), or a "residual" time after entry (B).
    entry, time, censoring_time
        The *margin* of each before truncation, in place of its rate.
    """
    require_x64()
    check_option("censoring", censoring, Censoring)
    n, family = check_count("n", n, 1), family_from(copula)
    params, valid = parameters(family, tau, alpha, sign=-1)
    given = dict(entry_rate=entry_rate, event_rate=event_rate, censoring_rate=censoring_rate)
    rates = [numbers(name, x)[0] for name, x in given.items()]
    valid &= require(
        (rates[0] > 0) & (rates[1] > 0) & (rates[2] >= 0),
        "entry_rate and event_rate must be positive, and censoring_rate 0 or more.",
    )

    def subjects(uniform: Array) -> tuple[Array, Array, Array]:
        u, v = dependent_uniforms(family, params, uniform[:2])
        start = entering(u) if entering else -jnp.log1p(-u) / rates[0]
        failure = failing(1 - v) if failing else -jnp.log(v) / rates[1]
        limit = jnp.where(rates[2] > 0, -jnp.log1p(-uniform[2]) / rates[2], jnp.inf)
        limit = leaving(uniform[2]) if leaving else limit
        return start, failure, limit + (start if censoring == "residual" else 0)

    entering = in_place_of("entry", entry, entry_rate=(entry_rate, 1))
    failing = in_place_of("time", time, event_rate=(event_rate, 1))
    leaving = in_place_of("censoring_time", censoring_time, censoring_rate=(censoring_rate, 0))
    return first_seen(key, n, subjects, valid)


def first_seen(
    key: Array, n: int, subjects: Callable[[Array], tuple[Array, Array, Array]], valid: Array
) -> TruncatedSample:
    """The first n who escape truncation; ``subjects`` maps uniforms to entry, event, censoring."""

    def draw(uniform: Array) -> tuple[Array, list[Array]]:
        entry, failure, limit = subjects(uniform)
        time = jnp.minimum(failure, limit)
        return entry <= time, [entry, time, failure <= limit]

    entry, time, event = first_rows(key, n, draw, valid)
    return TruncatedSample(entry, time, event == 1)


def first_rows(
    key: Array, n: int, draw: Callable[[Array], tuple[Array, list[Array]]], valid: Array
) -> Array:
    """The first n rows that are seen. ``draw`` maps uniforms to a mask and the columns."""

    def fill(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, filled, round_ = state
        seen, columns = draw(jax.random.uniform(jax.random.fold_in(key, round_), (3, n), float))
        place = jnp.where(seen, filled + cumsum(seen.astype(int)) - 1, n)
        return (
            rows.at[place].set(jnp.stack([x.astype(float) for x in columns], axis=1), mode="drop"),
            filled + seen.sum(),
            round_ + 1,
        )

    width = len(jax.eval_shape(draw, jnp.zeros((3, n)))[1])
    start = (jnp.full((n, width), jnp.nan), jnp.asarray(0), jnp.asarray(0))
    return lax.while_loop(lambda x: valid & (x[1] < n) & (x[2] < _MAX_ROUNDS), fill, start)[0].T


def _survival_levels(
    key: Array, n: int, copula: str | Copula, tau: Any, alpha: Any, correlation: Any = None
) -> Array:
    """(2, n) values of each member's survival function at its event time."""
    require_x64()
    check_count("n", n, 1)
    moran = isinstance(copula, str) and copula == "moran"
    if (tau is not None or alpha is not None) if moran else correlation is not None:
        raise InputError("copula='moran' takes correlation; the other families take tau or alpha.")
    if not moran:
        family = family_from(copula)
        params, valid = parameters(family, tau, alpha, sign=1)
        levels = dependent_uniforms(family, params, jax.random.uniform(key, (2, n), float))
        return jnp.where(valid, levels, jnp.nan)
    rho = numbers("correlation", 0.0 if correlation is None else correlation)[0]
    require((rho >= 0) & (rho <= 1), "correlation must lie between 0 and 1.")
    first, other = jax.random.normal(key, (2, 2, n), float)
    second = jnp.sqrt(rho) * first + jnp.sqrt(1 - rho) * other
    return jnp.exp(-jnp.stack([(x**2).sum(axis=0) / 2 for x in (first, second)]))


def censored_pairs(
    key: Array,
    n: int,
    *,
    copula: CopulaName | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    margins: _Margins | Margin = "exponential",
    rate: Any = 1.0,
    location: float = 0.0,
    censoring_rate: float | None = None,
    censoring_range: tuple[Any, Any] | None = None,
    censoring_time: Margin = None,
    shared_censoring: bool = False,
) -> PairedSample:
    """n pairs whose survival functions are joined by a copula.

    Parameters
    ----------
    correlation
        For ``copula="moran"``, which is Moran's (1967) bivariate exponential.
    margins, rate, location
        Each time is ``location + T / rate``, where T is standard "exponential" or "logistic", or
        has any *margin*. Each number or margin, here and below, may be a pair, one for each member.
    censoring_rate, censoring_range, censoring_time
        Censoring is exponential with that rate, uniform on (low, high), of that margin, or absent.
    shared_censoring
        Whether both members get one censoring time, as ``joint_survival_test`` needs.
    """
    if censoring_rate is not None and censoring_range is not None:
        raise InputError("Pass censoring_rate or censoring_range, not both.")
    event_key, censoring_key = jax.random.split(key)
    levels = _survival_levels(event_key, n, copula, tau, alpha, correlation)
    if isinstance(margins, str):
        check_option("margins", margins, _Margins, also="a distribution")
        standard = -jnp.log(levels) + (jnp.log1p(-levels) if margins == "logistic" else 0)
    else:
        standard = for_each_member("margins", margins, 1 - levels)

    def per_member(value: Any, censors: bool = True) -> Any:
        if known(value).shape not in ((), (2,)) or (
            censors and shared_censoring and known(value).ndim
        ):
            raise InputError(
                f"{value!r} must be one number, or one for each member unless censoring is shared."
            )
        return known(value).reshape(-1, 1)

    valid = require(per_member(rate, False) > 0, "rate must be positive.")
    uniform = jax.random.uniform(censoring_key, (1 if shared_censoring else 2, n), float)
    limit = jnp.full_like(uniform, jnp.inf)
    if censoring_rate is not None:
        valid &= require(per_member(censoring_rate) >= 0, "censoring_rate must be 0 or more.")
        limit = -jnp.log1p(-uniform) / per_member(censoring_rate)
    if censoring_range is not None:
        low, high = map(per_member, censoring_range)
        valid &= require(low <= high, "censoring_range must be (low, high).")
        limit = low + uniform * (high - low)
    if censoring_time is not None:
        unset = dict(censoring_rate=(censoring_rate, None), censoring_range=(censoring_range, None))
        limit = for_each_member("censoring_time", censoring_time, uniform, **unset)
    failure = per_member(location, False) + standard / per_member(rate, False)
    time, event = jnp.where(valid, jnp.minimum(failure, limit), jnp.nan), failure <= limit
    return PairedSample(time[0], event[0], time[1], event[1])


def current_status(
    key: Array,
    n: int,
    *,
    copula: CopulaName | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    prevalence: ArrayLike = 0.5,
    monitoring: _Monitoring = "common",
    margins: Margin = None,
    monitoring_time: Margin = None,
) -> CurrentStatusSample:
    """n subjects with two event times, which are seen only at a monitoring time.

    Parameters
    ----------
    prevalence
        Of each event. Monitoring is uniform from 0 to the bound that gives it.
    monitoring
        "common" to both outcomes, or "independent", which gives two columns of times.
    margins, monitoring_time
        The *margin* of the event times, or one for each; by default standard exponential. And that
        of monitoring, in place of ``prevalence``. Other margins need it.
    """
    check_option("monitoring", monitoring, _Monitoring)
    event_key, monitoring_key = jax.random.split(key)
    levels = _survival_levels(event_key, n, copula, tau, alpha)
    if margins is not None and monitoring_time is None:
        raise InputError("prevalence holds for the default margins only. Pass monitoring_time too.")
    failure = (
        -jnp.log(levels) if margins is None else for_each_member("margins", margins, 1 - levels)
    ).T
    share = numbers("prevalence", prevalence)[0]
    valid = require((share > 0) & (share < 1), "prevalence must lie strictly between 0 and 1.")
    log_bound = solve_monotone(
        lambda x: 1 + jnp.expm1(-jnp.exp(x)) / jnp.exp(x), jnp.asarray(share), -25.0, 25.0
    )
    shape = (n, 1 if monitoring == "common" else 2)
    uniform = jax.random.uniform(monitoring_key, shape, float)
    time, unset = jnp.exp(log_bound) * uniform, dict(prevalence=(prevalence, 0.5))
    if monitoring_time is not None:
        time = for_each_member("monitoring_time", monitoring_time, uniform.T, **unset).T
    time = jnp.where(valid & jnp.isfinite(failure).all(), time, jnp.nan)
    return CurrentStatusSample(time[:, 0] if monitoring == "common" else time, failure <= time)
