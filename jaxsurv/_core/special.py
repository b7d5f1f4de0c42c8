"""Elementary functions for the innermost loops, in forms that are accurate and fast.

Those with a removable singularity at zero are accurate there to their third derivative.

On a CPU, XLA's float64 logarithm and exponential take two to four times as long as the polynomials
here, which are as accurate. An accelerator uses its own.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.own_slopes import with_slope

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
# log 2 in two parts. The first is short, so that its whole multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
# Beyond this, the exponential is near the end of float64.
_LARGEST_POWER = 700.0


def series(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """A polynomial, from its lowest coefficient up."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), jnp.full_like(x, coefficient))
    return total


Formula = Callable[[Array], Array]


def _with_own_slope(slope: Callable[[Array, Array], Array]) -> Callable[[Formula], Formula]:
    """Give an elementwise formula its derivative, as a function of its value and its argument."""

    def rule(arrays: list[Array], changes: list[Array]) -> Array:
        return changes[1] * slope(*arrays)

    def decorate(formula: Formula) -> Formula:
        return jax.jit(wraps(formula)(lambda x: with_slope(rule, formula(lax.stop_gradient(x)), x)))

    return decorate


class _Quotient(NamedTuple):
    """f(x) / x for a function with f(0) = 0, which is a series where x is ``near`` 0."""

    derivative: Callable[[Array, int], Array]  # of f, of some order
    coefficient: Callable[[int], float]  # of a power of x in the quotient's series
    near: float


@cache
def _derivative(quotient: _Quotient, order: int) -> Formula:
    """A quotient's derivative. Autodiff through the series would take twice as long to compile."""

    @_with_own_slope(lambda _, x: _derivative(quotient, order + 1)(x))
    def formula(x: Array) -> Array:
        found = quotient.derivative(x, 0) / x
        for k in range(1, order + 1):
            found = (quotient.derivative(x, k) - k * found) / x
        terms = [math.perm(j + order, order) * quotient.coefficient(j + order) for j in range(7)]
        return jnp.where(jnp.abs(x) < quotient.near, series(x, terms), found)

    return formula


_EXPREL = _Quotient(
    lambda x, k: jnp.exp(x) if k else jnp.expm1(x), lambda j: 1 / math.factorial(j + 1), 0.02
)
_LOG1PREL = _Quotient(
    lambda x, k: -math.factorial(k - 1) * (-1 / (1 + x)) ** k if k else jnp.log1p(x),
    lambda j: (-1) ** j / (j + 1),
    0.005,
)


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    return _derivative(_EXPREL, 0)(x)


def log1prel(x: Array) -> Array:
    """log(1 + x) / x."""
    return _derivative(_LOG1PREL, 0)(x)


@_with_own_slope(lambda _, x: 1 / x)
def fast_log(x: Array) -> Array:
    """As ``jnp.log``."""
    if x.dtype != np.float64:
        return jnp.log(x)
    return backend.by_platform(_log_by_series, jnp.log, x)


def _log_by_series(x: Array) -> Array:
    # x is 2 ** k times a number within a factor root 2 of 1, whose logarithm is 2 artanh(s).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS
    rest = lax.bitcast_convert_type(bits - (k << _FRACTION_BITS), jnp.float64)
    s = (rest - 1) / (rest + 1)
    found = s * series(s * s, [2 / (2 * j + 1) for j in range(10)])
    found += math.log(2) * k.astype(jnp.int32).astype(float)
    beyond = jnp.where(x == jnp.inf, x, jnp.where(x >= 0, -jnp.inf, jnp.nan))
    return jnp.where((x >= np.finfo(float).tiny) & (x < jnp.inf), found, beyond)


@_with_own_slope(lambda _, x: 1 / (1 + x))
def fast_log1p(x: Array) -> Array:
    """As ``jnp.log1p``, for a finite x above -1."""
    return backend.by_platform(_log1p_by_series, jnp.log1p, x)


def _log1p_by_series(x: Array) -> Array:
    # Without the barrier, XLA would cancel the two ones, and with them the rounding to be undone.
    rounded = lax.optimization_barrier(1 + x)
    return fast_log(rounded) + (x - (rounded - 1)) / rounded


@jax.jit
def _slope_of_over_expm1(value: Array, x: Array) -> Array:
    near = jnp.abs(x) < 0.05
    small, far = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    by_series = small * series(small * small, [1 / 6, -1 / 180, 1 / 5040, -1 / 151200]) - 0.5
    return jnp.where(near, by_series, value * ((1 - value) / far - 1))


@_with_own_slope(_slope_of_over_expm1)
def over_expm1(x: Array) -> Array:
    """x / (exp(x) - 1), accurate at zero to its third derivative."""
    if x.dtype != np.float64:
        return 1 / exprel(x)
    return backend.by_platform(_over_expm1_by_series, lambda x: 1 / exprel(x), x)


def _over_expm1_by_series(x: Array) -> Array:
    power = jnp.clip(x, -_LARGEST_POWER, _LARGEST_POWER)
    k = jnp.floor(power / math.log(2) + 0.5)
    rest = power - k * _LOG_2_HEAD - k * _LOG_2_TAIL
    relative = series(rest, [1 / math.factorial(j + 1) for j in range(13)])
    exponent = k.astype(jnp.int32).astype(jnp.int64) + _EXPONENT_BIAS
    scale = lax.bitcast_convert_type(exponent << _FRACTION_BITS, jnp.float64)
    expm1 = rest * relative * scale + (scale - 1)
    return jnp.where(k == 0, 1.0, x) / jnp.where(k == 0, relative, expm1)
