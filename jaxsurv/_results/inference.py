"""Normal and chi-square inference, written once for the everyday calls and their twins.

``xp`` is the array library: ``numpy`` on the host, and ``jax.numpy`` under tracing.
"""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.scipy.special
import numpy as np
import scipy.special

from jaxsurv._core import newton
from jaxsurv._inputs.arguments import check_level

Numbers: TypeAlias = np.ndarray | jax.Array | float


def _special(xp: ModuleType) -> ModuleType:
    return scipy.special if xp is np else jax.scipy.special


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    check_level(level)
    return float(scipy.special.ndtri((1 + level) / 2))


def normal_interval(estimate: Numbers, stderr: Numbers, level: float) -> np.ndarray:
    """The lower and the upper end, along a new first axis."""
    half = critical_value(level) * np.asarray(stderr)
    return np.array([np.asarray(estimate) - half, np.asarray(estimate) + half])


def tau_interval(tau: float, stderr: float, level: float) -> tuple[float, float]:
    """The normal interval for a Kendall's tau, cut at -1 and 1."""
    lower, upper = np.clip(normal_interval(tau, stderr, level), -1, 1)
    return float(lower), float(upper)


def log_interval(estimate: np.ndarray, stderr: np.ndarray, level: float) -> np.ndarray:
    """The ends for a positive estimate, normal on the logarithmic scale."""
    return estimate * np.exp(np.minimum(normal_interval(0, stderr / estimate, level), 700))


def probability_interval(chance: Numbers, stderr: Numbers, level: float) -> np.ndarray:
    """The ends for a probability: normal on the log(-log) scale, so that they stay in [0, 1]."""
    half, inside = critical_value(level) * np.asarray(stderr), (chance > 0) & (chance < 1)
    safe = np.where(inside, chance, 0.5)
    spread = np.exp(np.minimum(-half / (safe * np.log(safe)), 700))
    plain = np.clip(normal_interval(chance, stderr, level), 0, 1)
    return np.where(inside, [safe**spread, safe ** (1 / spread)], plain)


def root_of(variance: Numbers, xp: ModuleType = np) -> Numbers:
    """A standard error. Its gradient stays finite where rounding leaves no variance."""
    none = xp.less_equal(variance, 0)
    return xp.where(none, 0.0, xp.sqrt(xp.where(none, 1.0, variance)))


def normal_pvalue(z: Numbers, alternative: str, rising: str, xp: ModuleType = np) -> Numbers:
    """The p-value of z. ``rising`` is the one-sided alternative under which z is large."""
    if alternative == "two-sided":
        return 2 * _special(xp).ndtr(-xp.abs(z))
    return _special(xp).ndtr(-z if alternative == rising else z)


def chi_square_pvalue(statistic: Numbers, df: Numbers, xp: ModuleType = np) -> Numbers:
    """The chance of a larger chi-square."""
    return _special(xp).gammaincc(xp.maximum(df, 1) / 2, statistic / 2)


def wald_test(
    distance: np.ndarray | jax.Array, covariance: np.ndarray | jax.Array, xp: ModuleType = np
) -> tuple[Numbers, Numbers]:
    """The chi-square of estimates at a distance from the null, and its p-value.

    Both are NaN if an estimate has no variance.
    """
    varies = (xp.diag(covariance) > 1e-24).all()
    invert = np.linalg.inv if xp is np else newton.invert
    precision = invert(xp.where(varies, covariance, xp.eye(len(distance))))
    statistic = xp.where(varies, distance @ precision @ distance, xp.nan)
    return statistic, chi_square_pvalue(statistic, len(distance), xp)
