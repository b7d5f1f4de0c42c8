"""What one 2x2 table adds to a sum: ``N11 a(R) - N1. N.1 b(R)``.

The test statistics, the estimating equations and the likelihood all have this form, so the
engines take any of them as a pair (a, b). ``size`` is n S_C(y-), which makes v = R / size.
"""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.pytrees import pytree, static
from jaxsurv._arrays.sums import NOBODY
from jaxsurv.copulas import Copula

# How b may be summed over a run of consecutive risk sets: from one prefix table, because it is a
# function of R times one of size; by quadrature, because it is smooth; or only term by term.
Runs = Literal["table", "quadrature", "none"]

# A user's weight for the estimating equation, as a function of (v, R, theta).
FitWeight = Callable[[Array, Array, Array], Array]


class Terms:
    """The pair (a, b)."""

    @property
    def runs(self) -> Runs:
        """How runs of b can be summed."""
        return "none"

    @property
    def telescopes(self) -> bool:
        """Whether b is free of R, so that tied entries need no correction."""
        return False

    def at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        """(a, b), and zeros for an empty table."""
        present = risk > NOBODY
        a, b = self._at(jnp.where(present, risk, 1.0), size)
        return jnp.where(present, a, 0.0), jnp.where(present, b, 0.0)

    def row_factor(self, size: Array) -> Array:
        """``b(R, size) / b(R, 1)``, when runs come from a table."""
        return jnp.ones_like(size)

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
    def runs(self) -> Runs:
        return "table"

    @property
    def telescopes(self) -> bool:
        return self.exactly == 1

    def power(self, x: Array) -> Array:
        """x ** rho."""
        return x ** (self.rho if self.exactly is None else self.exactly)

    def row_factor(self, size: Array) -> Array:
        return self.power(1 / size)

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        weight = self.power(risk / size)
        return weight, weight / risk


@pytree
class Function(Terms):
    """Any function of v as the weight. ``c`` rescales v for the jackknife."""

    function: Callable[[Array], Array] = static()
    c: Array | float = 1.0

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        weight = jnp.broadcast_to(self.function(self.c * risk / size), risk.shape).astype(float)
        return weight, weight / risk


@pytree
class _OfFamily(Terms):
    family: Copula = static()
    params: Array
    c: Array | float
    n: Array | float

    @property
    def runs(self) -> Runs:
        return "table" if self.family._scale_free else "quadrature"

    @property
    def _capped(self) -> bool:
        return self.family._ends_at_one

    def _level(self, risk: Array, size: Array) -> Array:
        level = self.c * risk / size
        return jnp.minimum(level, self.n / (self.n + 1)) if self._capped else level

    def kink_and_pole(self, size: Array) -> tuple[Array, Array]:
        if not self._capped:
            return super().kink_and_pole(size)
        return size / self.c * self.n / (self.n + 1), size / self.c


@pytree
class ScoreTest(_OfFamily):
    """The weight of the score test against a family: theta's slope at independence."""

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        slope = self.family._theta_and_slope(self._level(risk, size), self.params)[1]
        weight = slope * _direction(self.family, self.params)
        return weight, weight / risk


@pytree
class Estimating(_OfFamily):
    """Equation (8a) of Emura, Wang and Hung, signed to fall as its parameter grows."""

    method: str | FitWeight = static()
    which: int = static(default=0)

    @property
    def runs(self) -> Runs:
        return super().runs if isinstance(self.method, str) else "none"

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        level = self._level(risk, size)
        theta, slope = self.family._theta_and_slope(level, self.params, self.which)
        others = _others(risk)
        if self.method == "likelihood":
            weight = slope / theta
        else:
            # Sample the weight's sign at a typical table, for the orientation.
            typical = (jnp.asarray(0.3), jnp.asarray(0.3 * self.n + 1), jnp.asarray(1.0))
            weight = self._weight(level, risk, theta) * jnp.sign(self._weight(*typical))
            weight *= _direction(self.family, jnp.asarray(self.family._start), self.which)
        return weight, weight * theta / (others + theta)

    def _weight(self, level: Array, risk: Array, theta: Array) -> Array:
        if isinstance(self.method, str):
            return (_others(risk) + theta) / (1 + theta)
        weight = jnp.asarray(self.method(level, risk, theta), float)
        weight = weight[self.which] if self.family.n_parameters > 1 else weight
        return jnp.broadcast_to(weight, risk.shape)


@pytree
class LogLikelihood(_OfFamily):
    """The conditional log-likelihood (8) of Emura and Wang."""

    def _at(self, risk: Array, size: Array) -> tuple[Array, Array]:
        theta = self.family._theta(self._level(risk, size), self.params)
        informative = risk > 1 + NOBODY
        odds = theta / jnp.where(informative, risk - 1, 1.0)
        return informative * jnp.log(odds), informative * jnp.log1p(odds)


def _others(risk: Array) -> Array:
    """R - 1. Fractional case weights can take it below zero, where R - 1 + theta has a pole."""
    return jnp.where(risk > 0.999, risk - 1, 0.0)


def _direction(family: Copula, params: Array, which: int = 0) -> Array:
    """+1 if theta grows with the parameter, else -1."""
    return jnp.sign(family._theta_and_slope(jnp.asarray(0.3), params, which)[1])
