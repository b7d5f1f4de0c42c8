"""What one 2x2 table adds to a sum: ``N11 a(R) - N1. N.1 b(R)``.

The test statistics, the estimating equations and the likelihood all have this form, so the
parts of a plan take any of them as a pair (a, b). ``size`` is n S_C(y-), which makes v = R / size.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.range_sums import power_sum
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.special import fast_log, fast_log1p
from jaxsurv._data.timeline import remains
from jaxsurv.copulas._family import Family

# A user's weight for the estimating equation, as a function of (v, R, theta).
FitWeight = Callable[[Array, Array, Array], Array]


class Terms:
    """The pair (a, b)."""

    @property
    def has_runs(self) -> bool:
        """Whether they are known to be smooth in R, so that runs need not go term by term."""
        return True

    @property
    def separates(self) -> bool:
        """Whether they are a function of R times ``size_factor``."""
        return False

    @property
    def telescopes(self) -> bool:
        """Whether b is free of R, so that tied entries need no correction."""
        return False

    @property
    def has_constant_a(self) -> bool:
        """Whether a is the same in every table."""
        return False

    def at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        """(a, b), and zeros for an empty table."""
        present = risk > 0
        a, b = self._at(jnp.where(present, risk, 1.0), size)
        return jnp.where(present, a, 0.0), jnp.where(present, b, 0.0)

    def size_factor(self, size: Array) -> Array:
        """``b(R, size) / b(R, 1)``, if the terms separate."""
        return jnp.ones_like(size)

    @property
    def has_closed_runs(self) -> bool:
        """Whether ``closed_run`` is available."""
        return False

    def closed_run(self, low: Array, length: Array) -> tuple[Array, Array]:
        """At size 1, the sums of b and of a - R b over low < R <= low + length, for real ends."""
        raise NotImplementedError

    def kink_and_pole(self, size: Array) -> tuple[Array, Array]:
        """The R at which c v is capped, and at which it would reach 1."""
        return (jnp.full_like(size, jnp.inf),) * 2

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        raise NotImplementedError


@pytree
class Power(Terms):
    """The weight v ** rho."""

    rho: Array | float
    exactly: int | None = static(default=None)  # 0 or 1, which need no pow

    @property
    def separates(self) -> bool:
        return True

    @property
    def has_closed_runs(self) -> bool:
        return True

    def closed_run(self, low: Array, length: Array) -> tuple[Array, Array]:
        power = self.rho - 1 if self.exactly is None else self.exactly - 1
        total = length if self.telescopes else power_sum(power, low + 1, length)
        return total, jnp.zeros_like(total)

    @property
    def telescopes(self) -> bool:
        return self.exactly == 1

    @property
    def has_constant_a(self) -> bool:
        return self.exactly == 0

    def power(self, x: Array) -> Array:
        """x ** rho."""
        return x ** (self.rho if self.exactly is None else self.exactly)

    def size_factor(self, size: Array) -> Array:
        return self.power(1 / size)

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        weight = self.power(risk / size)
        return weight, weight / risk


@pytree
class Function(Terms):
    """Any function of v as the weight. ``log_c`` rescales v for the jackknife."""

    function: Snapshot
    log_c: Any = 0.0

    @property
    def has_runs(self) -> bool:
        return False

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        weight = self.function.elementwise(jnp.exp(self.log_c) * risk / size)[0]
        return weight, weight / risk


@pytree
class _OfFamily(Terms):
    family: Family = static()
    params: Any
    log_c: Any
    n: Any

    @property
    def separates(self) -> bool:
        return self.family.scale_free

    @property
    def _capped(self) -> bool:
        return self.family.ends_at_one

    def _level(self, risk: Array, size: Array) -> Array:
        level = jnp.exp(self.log_c) * risk / size
        return jnp.minimum(level, self.n / (self.n + 1)) if self._capped else level

    def kink_and_pole(self, size: Array) -> tuple[Array, Array]:
        if not self._capped:
            return super().kink_and_pole(size)
        return size / jnp.exp(self.log_c) * self.n / (self.n + 1), size / jnp.exp(self.log_c)


@pytree
class ScoreTest(_OfFamily):
    """The weight of the score test against a family: theta's slope at independence."""

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        slope = self.family.theta_and_slope(self._level(risk, size), self.params)[1]
        weight = slope * _direction(self.family, self.params)
        return weight, weight / risk


@pytree
class Estimating(_OfFamily):
    """Equation (8a) of Emura, Wang and Hung, signed to fall as its parameter grows."""

    own_weight: Snapshot | None
    method: str = static()  # or "own"
    which: int = static(default=0)

    @property
    def has_runs(self) -> bool:
        return self.own_weight is None

    @property
    def separates(self) -> bool:
        return self.family.scale_free and self.has_runs

    @property
    def has_closed_runs(self) -> bool:
        return self.separates

    def closed_run(self, low: Array, length: Array) -> tuple[Array, Array]:
        a, b = self.at(jnp.ones(()), jnp.ones(()))
        theta = self.family.theta(jnp.ones(()), self.params)
        # In general a - R b = (1 - theta) (a - b).
        if self.method == "likelihood":
            of_a, of_b = a * length, b * theta * power_sum(-1, low + theta, length)
        else:
            of_a, of_b = b / theta * length * (low + theta + (length - 1) / 2), b * length
        return of_b, (1 - theta) * (of_a - of_b)

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        level = self._level(risk, size)
        theta, slope = self.family.theta_and_slope(level, self.params, self.which)
        others = _others(risk)
        if self.method == "likelihood":
            weight = slope / theta
        else:
            # Sample the weight's sign at a typical table, for the orientation.
            typical = (jnp.asarray(0.3), jnp.asarray(0.3 * self.n + 1), jnp.asarray(1.0))
            weight = self._weight(level, risk, theta) * jnp.sign(self._weight(*typical))
            weight *= _direction(self.family, jnp.asarray(self.family.start), self.which)
        return weight, weight * theta / (others + theta)

    def _weight(self, level: Array, risk: Array, theta: Array) -> Array:
        if self.own_weight is None:
            return (_others(risk) + theta) / (1 + theta)
        outputs = self.family.n_parameters
        return self.own_weight.elementwise(level, risk, theta, outputs=outputs)[self.which]


@pytree
class LogLikelihood(_OfFamily):
    """The conditional log-likelihood (8) of Emura and Wang."""

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        theta = self.family.theta(self._level(risk, size), self.params)
        informative = remains(risk, jnp.ones(()))
        odds = theta / jnp.where(informative, risk - 1, 1.0)
        return informative * fast_log(odds), informative * fast_log1p(odds)


def _others(risk: Array) -> Array:
    """R - 1. Fractional case weights can take it below zero, where R - 1 + theta has a pole."""
    return jnp.where(risk > 0.999, risk - 1, 0.0)


def _direction(family: Family, params: Array, which: int = 0) -> Array:
    """+1 if theta grows with the parameter, else -1."""
    return jnp.sign(family.theta_and_slope(jnp.asarray(0.3), params, which)[1])
