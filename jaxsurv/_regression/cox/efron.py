"""Efron's (1977) correction for D tied events, without a loop over them.

The k-th of them, from 0, sees the risk set's weight less k / D of the failures' weight. That is
smaller than the whole by the factor rho = a / (a - k), where a is the risk set's weight in units of
the mean failure's. All that Cox's model needs are three sums over k.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.range_sums import power_sum

# Stirling's series is used from this many steps on; its error is then under 4e-8.
_SHIFT = 3


class TiedSums(NamedTuple):
    """Three sums over the tied events: of log rho, of rho - 1, and of the square of that."""

    logs: Array
    excess: Array
    squares: Array


def tied_sums(a: Array, failures: Array) -> TiedSums:
    """Those sums, for any real D up to a. That of the logarithms is the least exact."""
    last = a - failures + 1
    once, twice = (a**-power * power_sum(power, last, failures) for power in (-1, -2))
    low, high = last + _SHIFT, a + 1 + _SHIFT

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    logs = (low - 0.5) * jnp.log1p(failures / low) + failures * (jnp.log(high / a) - 1)
    logs += remainder(high) - remainder(low)
    logs += jnp.log(math.prod((last + step) / (a + 1 + step) for step in range(_SHIFT)))
    return TiedSums(-logs, once - failures, twice - 2 * once + failures)
