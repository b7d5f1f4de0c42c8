"""What a method may ask of a copula family.

``params`` is alpha on the working scale: its logarithm where alpha is positive, else alpha itself.
It is always a vector. Formulas are elementwise in their other arguments.
"""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.stages import EitherArray
from jaxsurv.copulas._calculus import slope, solve_monotone, unit_integral

# How far from independence a fit searches when a side of the range is open. At these, the usual
# families have a Kendall's tau beyond 0.95.
_SEARCH_LOG, _SEARCH_LINEAR = 20.0, 100.0


class Family(ABC):
    """Define ``generator``, ``phi_inverse`` and ``theta``; override the rest where it is known.

    A family is a static argument of kernels, so equal families must compute equal values.
    """

    # Whether theta is free of v, so that only the size of a risk set matters.
    scale_free = False
    # Whether `fold` is available.
    folds = False
    # Whether the formulas stop working at t = 1, which an estimated probability can pass.
    ends_at_one = False
    # Whether nothing is found by bisection, and the likelihood is finite everywhere.
    closed_forms = True
    # Whether its name alone says what it computes, so that its compiled code can be stored.
    is_built_in = False

    def __init__(
        self, name: str, null: ArrayLike, start: ArrayLike, bounds: tuple[Any, Any]
    ) -> None:
        """The arguments are values of alpha: at independence, where a fit starts, and its range."""
        self.name, self.is_vector = name, np.ndim(null) > 0
        null = np.atleast_1d(np.asarray(null, float))
        self.logged = (np.asarray(bounds[0]) >= 0) & (null > 0)
        with np.errstate(divide="ignore"):
            self.null, self.start, low, high = (
                np.where(self.logged, np.log(np.where(self.logged, alpha, 1.0)), alpha)
                for alpha in (null, start, *bounds)
            )
        self.range = (low, high)
        # The bounds within which a fit searches for the parameters.
        reach = np.where(self.logged, _SEARCH_LOG, _SEARCH_LINEAR)
        self.lower = np.where(np.isfinite(low), low, self.null - reach)
        self.upper = np.where(np.isfinite(high), high, self.null + reach)

    def __repr__(self) -> str:
        return f"Copula({self.name!r})"

    @property
    def n_parameters(self) -> int:
        """The length of ``params``."""
        return len(self.null)

    def params(self, alpha: Array) -> Array:
        """The working parameters for a vector of alpha."""
        return jnp.where(self.logged, jnp.log(jnp.where(self.logged, alpha, 1.0)), alpha)

    def alpha(self, params: Array) -> Array:
        """Alpha for some working parameters, in the shape that the user gave it."""
        alpha = jnp.where(self.logged, jnp.exp(jnp.where(self.logged, params, 0.0)), params)
        return alpha if self.is_vector else alpha[0]

    def admits(self, alpha: EitherArray) -> Any:
        """Whether each vector of alpha, along the last axis, is in the family's range."""
        ends = (np.where(self.logged, np.exp(end), end) for end in self.range)
        lower, upper, logged = (np.broadcast_to(x, alpha.shape) for x in (*ends, self.logged))
        return ((alpha >= lower) & (alpha <= upper) & ((alpha > 0) | ~logged)).all(axis=-1)

    def clipped(self, params: np.ndarray) -> np.ndarray:
        """The nearest point of the family's range."""
        return np.clip(params, *self.range)

    def is_at_edge(self, params: Any) -> Any:
        """Whether a fit stopped at a true bound, rather than at the end of its search."""
        return ((params <= self.range[0] + 1e-9) | (params >= self.range[1] - 1e-9)).any()

    @abstractmethod
    def generator(self, t: Array, params: Array) -> Array:
        """phi on (0, 1), scaled to be positive and finite at independence."""

    @abstractmethod
    def phi_inverse(self, s: Array, params: Array) -> Array:
        """The inverse of ``phi``; 0 beyond phi(0)."""

    @abstractmethod
    def theta(self, v: Array, params: Array) -> Array:
        """The local odds ratio, ``-v phi''(v) / phi'(v)``."""

    def phi(self, t: Array, params: Array) -> Array:
        """The generator; if it ends at 1, continued by -phi(1/t), as -log(t) itself is."""
        if not self.ends_at_one:
            return self.generator(t, params)
        beyond = t > 1
        inside = jnp.minimum(jnp.where(beyond, 1 / t, t), 1 - 1e-15)
        return jnp.where(beyond, -1.0, 1.0) * self.generator(inside, params)

    def phi_step(self, larger: Array, smaller: Array, params: Array) -> Array:
        """``phi(larger) - phi(smaller)``."""
        return self.phi(larger, params) - self.phi(smaller, params)

    def joint(self, u: Array, v: Array, params: Array) -> Array:
        """C(u, v), on the closed unit square."""
        inside = (u > 0) & (u < 1) & (v > 0) & (v < 1)
        first, second = (self.phi(jnp.where(inside, x, 0.5), params) for x in (u, v))
        return jnp.where(inside, self.phi_inverse(first + second, params), u * v)

    def steepness(self, t: Array, params: Array) -> Array:
        """Minus the slope of phi."""
        return -slope(lambda t: self.phi(t, params), t)

    def log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        """log of C(u, v) at v = exp(-depth), after d/du where ``in_u`` and v d/dv where ``in_v``.

        It is minus infinity where the copula puts no mass. At the edge of such a corner the
        density can be infinite, so a family may round the edge off, over a width of about ``blur``.
        """
        v = jnp.exp(-depth)
        joint = self.phi_inverse(self.phi(u, params) + self.phi(v, params), params)
        has_mass = joint > 0
        joint = jnp.where(has_mass, joint, 0.5)
        at_u, at_v, at_joint = self.steepness(jnp.stack([u, v, joint]), params)
        # dC/du is phi'(u) / phi'(C), and the density is theta(C) / C times dC/du times dC/dv.
        lead = jnp.where(in_u == in_v, jnp.where(in_u, self.theta(joint, params) / joint, joint), 1)
        value = lead * jnp.where(in_u, at_u / at_joint, 1) * jnp.where(in_v, v * at_v / at_joint, 1)
        return jnp.where(has_mass, jnp.log(value), -jnp.inf)

    def theta_and_slope(self, v: Array, params: Array, which: int = 0) -> tuple[Array, Array]:
        """theta, and its derivative in one parameter."""
        direction = jnp.eye(self.n_parameters)[which]
        return jax.jvp(lambda params: self.theta(v, params), (params,), (direction,))

    def _phi_over_slope(self, t: Array, params: Array) -> Array:
        phi, first = jax.jvp(lambda t: self.phi(t, params), (t,), (jnp.ones_like(t),))
        flat = first == 0
        return jnp.where(flat, 0.0, phi / jnp.where(flat, 1.0, first))

    def tau(self, params: Array) -> Array:
        """The copula's own Kendall's tau."""
        return 1 + 4 * unit_integral(lambda t: self._phi_over_slope(t, params))

    def draw(self, first: Array, second: Array, params: Array) -> tuple[Array, Array]:
        """Turn independent uniforms into a pair from the copula (Genest and Rivest, 1993)."""
        level = solve_monotone(lambda t: t - self._phi_over_slope(t, params), second, 0.0, 1.0)
        total = self.phi(level, params)
        return (
            self.phi_inverse(first * total, params),
            self.phi_inverse((1 - first) * total, params),
        )

    def fold(self, params: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Absorb a factor ``exp(shift)`` on v into the parameters.

        Returns the equivalent parameters, and the factors then needed on the likelihood score
        and on differences of phi.
        """
        raise NotImplementedError
