"""A test's power at any sample size: simulated where the large-sample formula is not yet accurate.

The power is found at sizes that are powers of two, and kept as the mean of a normal z that would
have it. That mean is nearly a line in the root of n, so it is interpolated between those sizes.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from scipy.special import ndtr

from jaxsurv._errors import JaxsurvWarning
from jaxsurv._runtime import warn
from jaxsurv._truncation.calls.efficiency import power_at
from jaxsurv.simulate._runner import run

# With so many events the formula is within about 2 points; with fewer if z is sure to be large.
_ENOUGH_EVENTS = 3000
_SURE_MEAN, _ENOUGH_IF_SURE = 8.0, 300
# The replicates of a small sample and of a large one. The power's error is then a point at most.
_REPLICATES, _REPLICATES_IF_LARGE, _LARGE = 6000, 2500, 512
_SMALLEST = 4


def mean_for(power: float, level: float) -> float:
    """The mean of z at which a two-sided test has some power."""
    from scipy.optimize import brentq

    if power <= power_at(0.0, level, ndtr):
        return 0.0
    return float(brentq(lambda x: power_at(x, level, ndtr) - power, 0, 50))


@dataclass(frozen=True)
class PowerCurve:
    """``pvalue(key, n)`` draws a sample and tests it. Sizes above ``largest`` take too long."""

    pvalue: Callable[..., jax.Array]
    noncentrality: float
    event_share: float
    largest: float
    _pvalues: dict[int, np.ndarray] = field(default_factory=dict)

    def _needs_simulation(self, size: int) -> bool:
        is_sure = size * self.noncentrality > _SURE_MEAN**2
        return size * self.event_share < (_ENOUGH_IF_SURE if is_sure else _ENOUGH_EVENTS)

    def _mean_at(self, size: int, level: float) -> float:
        if not self._needs_simulation(size) or size > self.largest:
            return math.sqrt(size * self.noncentrality)
        if size not in self._pvalues:
            count = _REPLICATES if size <= _LARGE else _REPLICATES_IF_LARGE
            self._pvalues[size] = run(partial(self.pvalue, n=size), count, seed=0).results
        pvalues = self._pvalues[size]
        return mean_for(min((pvalues <= level).mean(), 1 - 0.5 / len(pvalues)), level)

    def _mean(self, n: int, level: float) -> float:
        below = max(1 << n.bit_length() - 1, _SMALLEST)
        if n <= below:
            return self._mean_at(below, level) * (n == below)
        means = [self._mean_at(size, level) for size in (below, 2 * below)]
        return float(np.interp(math.sqrt(n / below), [1, math.sqrt(2)], means))

    def _warn_if_rough(self, n: int) -> None:
        if n > self.largest and self._needs_simulation(n):
            warn(
                f"Simulating {n:,} subjects would take too long in this design, so this is the "
                f"large-sample figure. With only {n * self.event_share:,.0f} events it can "
                "overstate the power. Check it with simulate.run.",
                JaxsurvWarning,
            )

    def power(self, n: int, level: float) -> float:
        """The chance that the two-sided test rejects."""
        self._warn_if_rough(n)
        return float(power_at(self._mean(n, level), level, ndtr))

    def sample_size(self, mean: float, level: float) -> int:
        """The fewest subjects with which z has some mean."""
        high = max(1 << math.ceil(mean**2 / self.noncentrality).bit_length(), _SMALLEST)
        while self._mean(high, level) < mean:
            high *= 2
        while self._mean(high // 2, level) >= mean:
            high //= 2
        sizes = range(high // 2, high + 1)
        n = sizes[bisect_left(sizes, mean, key=lambda n: self._mean(n, level))]
        self._warn_if_rough(n)
        return n
