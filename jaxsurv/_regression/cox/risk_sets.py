"""The sums over each slot's risk set in Cox's model, and the baseline hazard that they give.

The k-th of a slot's tied events sees the weight ``total / rho_k``, and the mean of the terms
``mean + gap (rho_k - 1)``. Except under Efron's rule, rho_k is 1.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.loops import fold_blocks, sum_blocks
from jaxsurv._core.range_sums import power_sum
from jaxsurv._core.stages import EitherArray
from jaxsurv._core.sums import add_by, apart, cumsum, exact_parts, ratio, sums_by
from jaxsurv._data.stays import Stays

# Stirling's series is used from this many steps on; its error is then under 4e-8.
_SHIFT = 3


class TiedSums(NamedTuple):
    """Three sums over the tied events: of log rho, of rho - 1, and of the square of that."""

    logs: Array
    excess: Array
    squares: Array


def tied_sums(a: Array, failures: Array) -> TiedSums:
    """Efron's (1977) sums for any real number D of tied events, without a loop over them.

    The k-th of them, from 0, sees the risk set's weight less k / D of the failures' weight. That is
    smaller than the whole by the factor rho = a / (a - k), where a is the risk set's weight in
    units of the mean failure's. The sum of the logarithms is the least exact.
    """
    last = a - failures + 1
    once, twice = (a**-power * power_sum(power, last, failures) for power in (-1, -2))
    low, high = last + _SHIFT, a + 1 + _SHIFT

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    logs = (low - 0.5) * jnp.log1p(failures / low) + failures * (jnp.log(high / a) - 1)
    logs += remainder(high) - remainder(low)
    logs += jnp.log(math.prod((last + step) / (a + 1 + step) for step in range(_SHIFT)))
    return TiedSums(-logs, once - failures, twice - 2 * once + failures)


class Method(NamedTuple):
    """The static options of a pass."""

    ties: str  # "efron", "breslow", or "exact", which holds only at coefficients of 0
    parts: int = 1  # of `exact_parts`
    width: int | None = None  # how many of the leading terms it is for; by default all


def linear_predictor(stays: Stays, terms: Array, beta: EitherArray) -> tuple[Array, Array]:
    """The linear predictor less its maximum, and that maximum. ``beta`` may be short."""
    start = jnp.zeros(len(terms)) if stays.offset is None else stays.offset
    linear = reduce(jnp.add, (terms[:, k] * b for k, b in enumerate(beta)), start)
    present = stays.count > 0
    largest = lax.stop_gradient(linear).max(where=present, initial=-jnp.inf)
    return jnp.where(present, linear - largest, 0.0), largest


class EfronSums(NamedTuple):
    """What Efron's rule needs at each slot."""

    failing: Array  # the weight of those who fail, and then their weighted terms
    logs: Array  # the sum over k of log rho
    excess: Array  # of rho - 1
    squares: Array  # of its square


class RiskSums(NamedTuple):
    """The sums over the risk set at each slot."""

    failures: Array
    event_weight: Array  # each of the events counts with their mean sampling weight
    total: Array  # the weight at risk; 1 where nobody fails
    at_risk: Array  # that weight, and then the weighted terms
    ties: EfronSums | None

    @property
    def mean(self) -> Array:
        """The mean of the terms in each risk set."""
        return self.at_risk[:, 1:] * ((self.failures > 0) / self.total)[:, None]

    @property
    def failing(self) -> Array:
        """The weight of those who fail, under Efron's rule; 1 where nobody does."""
        assert self.ties is not None
        return jnp.where(self.ties.failing[:, 0] > 0, self.ties.failing[:, 0], 1.0)

    @property
    def gap(self) -> Array:
        """The risk set's mean less the mean of those who fail, under Efron's rule."""
        assert self.ties is not None
        return self.mean - self.ties.failing[:, 1:] / self.failing[:, None]

    @property
    def means(self) -> Array:
        """The sum over k of the mean that the k-th event sees."""
        plain = self.failures[:, None] * self.mean
        return plain if self.ties is None else plain + self.ties.excess[:, None] * self.gap

    @property
    def beyond(self) -> Array:
        """``means`` with each mean multiplied by rho_k - 1, under Efron's rule."""
        assert self.ties is not None
        return self.ties.excess[:, None] * self.mean + self.ties.squares[:, None] * self.gap

    @property
    def hazard(self) -> Array:
        """The step of the baseline hazard."""
        events = self.failures if self.ties is None else self.failures + self.ties.excess
        return self.event_weight * events / self.total

    @property
    def drift(self) -> Array:
        """The hazard's step times the mean of the terms, which is minus its slope in beta."""
        means = self.means if self.ties is None else self.means + self.beyond
        return (self.event_weight / self.total)[:, None] * means


def risk_sums(stays: Stays, terms: Array, risk: Array, method: Method) -> RiskSums:
    """Sum over each risk set, given each row's relative hazard."""
    failures, own, rows = stays.failures, stays.own_slot(), (stays.mass() * risk, terms)

    def weighted(weight: Array, terms: Array) -> Array:
        return weight[:, None] * jnp.pad(
            terms[:, : method.width], ((0, 0), (1, 0)), constant_values=1
        )

    bound = sum_blocks(lambda block: jnp.abs(weighted(*block)).sum(axis=0), rows)
    zeros = jnp.zeros((len(failures), len(bound)))

    def enter_and_leave(part: int, changes: Array, block: tuple[Any, ...]) -> Array:
        values = exact_parts(weighted(*block[2:]), method.parts, (bound, len(terms)))[part]
        changes = add_by(changes, block[0], values)
        for stop in block[1]:
            changes = add_by(changes, stop, -values / len(block[1]))
        return changes

    def fail(sums: Array, block: tuple[Array, ...]) -> Array:
        return add_by(sums, block[0], weighted(*block[1:]))

    changes = (
        fold_blocks(partial(enter_and_leave, part), zeros, (stays.start, stays.stops, *rows))
        for part in range(method.parts)
    )
    at_risk, fails = reduce(jnp.add, map(cumsum, changes)), failures > 0
    total, weight = jnp.where(fails & (at_risk[:, 0] > 0), at_risk[:, 0], 1.0), jnp.ones(len(fails))
    if stays.sampling_weight is not None:
        weight = ratio(sums_by(own, stays.mass(), len(fails)), failures)
    if method.ties != "efron":
        return RiskSums(failures, weight, total, at_risk, None)
    ties = efron_sums(failures, total, fold_blocks(fail, zeros, (own, *rows)))
    return RiskSums(failures, weight, total, at_risk, ties)


def efron_sums(failures: Array, total: Array, failing: Array) -> EfronSums:
    """Efron's sums, given the weight at risk and the field ``failing``."""
    fails = failures > 0
    size = jnp.where(fails, failures, 1.0)
    # Beyond the upper limit the sums are below rounding, and their powers could overflow.
    tied = tied_sums(size * jnp.clip(ratio(total, failing[:, 0]), 1, 1e20), size)
    return EfronSums(failing, *(apart(jnp.where(fails, x, 0.0)) for x in tied))


def partial_loglik(
    stays: Stays, linear: Array, total: Array, logs: ArrayLike = 0.0, weight: ArrayLike = 1.0
) -> Array:
    """The log partial likelihood, from each slot's total, Efron's logs and event weight."""
    of_events = (stays.mass() * stays.event * linear).sum()
    return of_events + (weight * (logs - stays.failures * jnp.log(total))).sum()
