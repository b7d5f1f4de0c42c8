"""The twin of the test's large-sample power, and the checks that it shares with ``simulate``."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxsurv._core.snapshots import ELEMENT, Snapshot, snapshot_of
from jaxsurv._errors import InputError
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.twins import compiled_with
from jaxsurv._options import Censoring, CopulaName, check_option
from jaxsurv._results.inference import critical_value
from jaxsurv._truncation.efficiency import CELLS, grid_at, noncentralities, uneven_shares
from jaxsurv._truncation.score_test.weights import WeightOption, weight_from
from jaxsurv.copulas._calculus import solve_monotone
from jaxsurv.copulas._copula import Copula, family_from
from jaxsurv.copulas._family import Family
from jaxsurv.copulas._parameters import parameters

Quantile = Callable[[Array], Array]
# A quantile function is inverted between the shares with these log odds, 1e-13 from 0 and from 1.
_LOG_ODDS = (-30.0, 30.0)
_MARGINS = ("entry", "time", "censoring_time")


def check_design(censoring: Censoring, censoring_time: object) -> None:
    """Refuse a kind of censoring without its distribution."""
    check_option("censoring", censoring, Censoring)
    if censoring_time is None and censoring != "independent":
        raise InputError("censoring describes censoring_time. Pass that too, or leave it out.")


def require_dependence(family: Family, is_dependent: bool) -> None:
    """Refuse a family that, at independence, has no one direction in which to leave it."""
    if (family.lower == family.upper).all() or (family.n_parameters > 1 and not is_dependent):
        raise InputError(
            f"{family!r} names no dependence to detect. Use a family of one parameter, or pass "
            "an alpha."
        )


def power_at(mean: ArrayLike, level: float, normal_cdf: Callable[..., Any] = ndtr) -> Any:
    """The chance that a two-sided test rejects, given the mean of its z."""
    if not 0 < level < 1:
        raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.05.")
    critical = critical_value(1 - level)
    return normal_cdf(mean - critical) + normal_cdf(-mean - critical)  # type: ignore[operator]


@twin_result(Failure.OUT_OF_RANGE)
class EfficiencyEstimate(NamedTuple):
    """As ``simulate.Efficiency``.

    ``ok`` is False, and the rest NaN, if the family cannot reach tau or alpha, a quantile function
    does not rise, or entry and time do not overlap.
    """

    noncentrality: Array
    local: Array
    ok: Array

    def power(self, n: ArrayLike, level: float = 0.05) -> Array:
        """The large-sample chance that the two-sided test rejects; too high with few events."""
        return power_at(jnp.sqrt(n * self.noncentrality), level)


def _read_quantile(name: str, given: Mapping[str, Any]) -> Snapshot | None:
    if (function := given[name]) is None:
        return None
    if hasattr(function, "cdf") or not callable(function):
        raise InputError(
            f"{name} must be a quantile function in jax.numpy, such as lambda p: -2 * "
            "jnp.log1p(-p). For SciPy's distributions, use simulate.efficiency."
        )
    return snapshot_of(name, function, [ELEMENT])


def _quantile(function: Quantile | None, share: Array) -> Array:
    if isinstance(function, Snapshot):
        return function.elementwise(share)[0]
    return -jnp.log1p(-share)


def _cdf(quantile: Quantile, x: Array) -> Array:
    def at(log_odds: Array) -> Array:
        return quantile(jax.nn.sigmoid(log_odds))

    low, middle, high = lax.stop_gradient(at(jnp.array([_LOG_ODDS[0], 0.0, _LOG_ODDS[1]])))
    is_inside = (x > low) & (x < high)
    root = solve_monotone(at, jnp.where(is_inside, x, middle), *_LOG_ODDS)
    return jnp.where(is_inside, jax.nn.sigmoid(root), x >= high)


def _mixed_quantiles(entry: Quantile, time: Quantile) -> Array:
    """The grid's times: quantiles of the even mixture of the two distributions."""
    shares = jnp.asarray(uneven_shares(2 * CELLS))
    low = lax.stop_gradient(jnp.minimum(entry(shares / 2), time(shares / 2)))
    high = lax.stop_gradient(jnp.maximum(entry((1 + shares) / 2), time((1 + shares) / 2)))

    def mixed(way: Array) -> Array:
        x = low + way * (high - low)
        # The last term keeps the function rising between two distributions that do not overlap.
        return (_cdf(entry, x) + _cdf(time, x)) / 2 + 1e-13 * way

    return low + solve_monotone(mixed, shares, 0.0, 1.0) * (high - low)


@compiled_with(
    weight=lambda given: weight_from(given["weight"]),
    copula=lambda given: family_from(given["copula"]),
    **{name: partial(_read_quantile, name) for name in _MARGINS},
)
def efficiency(
    weight: WeightOption = "clayton",
    *,
    copula: CopulaName | Copula = "clayton",
    tau: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    entry: Quantile | None = None,
    time: Quantile | None = None,
    censoring_time: Quantile | None = None,
    censoring: Censoring = "independent",
) -> EfficiencyEstimate:
    """The twin of ``simulate.efficiency``, differentiable in the weight, copula and margins.

    Parameters
    ----------
    weight
        That of ``jaxsurv.quasi_independence_test``.
    copula
        A name, or a ``Copula``.
    tau, alpha
        Kendall's tau before any truncation, or the family's own parameter.
    entry, time
        The quantile functions, in ``jax.numpy``, of entry and of the event time before truncation.
        They must rise strictly. By default both are exponential with mean 1.
    censoring_time
        That of the censoring time; by default there is no censoring.
    censoring
        Whether that time is "independent" of entry, or is a "residual" time after entry.
    """
    check_design(censoring, censoring_time)
    family = family_from(copula)
    require_dependence(family, alpha is not None)
    params, ok = parameters(family, tau, alpha, sign=-1)
    given = (entry, time) if censoring_time is None else (entry, time, censoring_time)
    quantiles = [partial(_quantile, x) for x in given]
    for quantile in quantiles:
        ok &= (jnp.diff(quantile(jnp.asarray(uneven_shares(CELLS)))) > 0).all()
    cdfs = [*(partial(_cdf, x) for x in quantiles), None][:3]
    grid = grid_at(_mixed_quantiles(*quantiles[:2]), cdfs, censoring == "residual")
    direction = params - family.null if family.n_parameters > 1 else jnp.ones(1)
    found = noncentralities(family, weight_from(weight), grid, params, direction)
    ok &= jnp.isfinite(found).all()
    noncentrality, local = jnp.where(ok, found, jnp.nan)
    return EfficiencyEstimate(noncentrality, local, ok)
