"""A copula family, defined by its generator."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._errors import InputError
from jaxsurv.copulas._calculus import bridged, slope, solve_monotone, unit_integral

Formula = Callable[[Array, Array], Array]

# How far from independence a fit searches when a side of the range is open.
_SEARCH_LOG, _SEARCH_LINEAR = 20.0, 100.0


class Copula:
    """An Archimedean family, ``C(u, v) = phi^-1(phi(u) + phi(v))``.

    Parameters
    ----------
    generator
        ``phi(t, alpha)`` in ``jax.numpy``, elementwise and smooth in t on (0, 1). Its scale does
        not matter. With one parameter, a 0/0 at independence is bridged for you.
    independence
        The alpha that gives independence: a number, or a sequence for several parameters, in
        which case the generator receives a vector.
    bounds
        ``(lower, upper)`` of alpha; each a number, or a sequence for several parameters.
    start
        Where a fit starts; by default at independence.
    inverse, tau
        Optional closed forms of ``phi^-1(s, alpha)``, and of the copula's own Kendall's tau as a
        function of alpha. Both are otherwise derived numerically.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> joe = Copula(lambda t, alpha: -jnp.log1p(-((1 - t) ** alpha)),
    ...              independence=1.0, bounds=(1.0, 30.0), name="joe")
    >>> round(float(joe.tau(2.0)), 4)
    0.3551
    """

    # Whether theta is free of v, so that only the size of a risk set matters.
    _scale_free = False
    # Whether `_fold` is available.
    _folds = False

    def __init__(
        self,
        generator: Formula,
        *,
        independence: float | Sequence[float],
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        start: float | Sequence[float] | None = None,
        inverse: Formula | None = None,
        tau: Callable[[Array], Array] | None = None,
        name: str = "custom",
    ) -> None:
        self.name = name
        self._given_generator, self._given_inverse, self._given_tau = generator, inverse, tau
        self._is_vector = np.ndim(independence) > 0
        null = np.atleast_1d(np.asarray(independence, float))
        try:
            lower, upper = (np.broadcast_to(np.asarray(x, float), null.shape) for x in bounds)
            first = null if start is None else np.broadcast_to(np.asarray(start, float), null.shape)
        except ValueError as error:
            raise InputError(
                f"bounds and start must give {null.size} value(s) each, as independence does."
            ) from error
        if not ((lower <= np.minimum(null, first)) & (np.maximum(null, first) <= upper)).all():
            raise InputError(f"independence and start must lie within bounds={bounds!r}.")
        # Fits work on log alpha where alpha is positive; "params" below means that working scale.
        self._logged = (lower >= 0) & (null > 0)
        reach = np.where(self._logged, _SEARCH_LOG, _SEARCH_LINEAR)
        self._null, self._start = self._to_params(null), self._to_params(first)
        self._range = (self._to_params(lower), self._to_params(upper))
        self._lower = np.where(np.isfinite(self._range[0]), self._range[0], self._null - reach)
        self._upper = np.where(np.isfinite(self._range[1]), self._range[1], self._null + reach)
        self._has_hole, self._ends_at_one = False, True
        try:
            self._inspect()
        except TypeError as error:
            raise InputError(
                "The generator must take (t, alpha) and use jax.numpy only. It raised "
                f"{type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error

    def __repr__(self) -> str:
        return f"Copula({self.name!r})"

    @property
    def n_parameters(self) -> int:
        """The length of alpha."""
        return len(self._null)

    def generator(self, t: ArrayLike, alpha: ArrayLike) -> Array:
        """phi(t), scaled to be positive and finite at independence."""
        return self._evaluate(self._phi, t, alpha)

    def inverse(self, s: ArrayLike, alpha: ArrayLike) -> Array:
        """The inverse of ``generator``; 0 beyond phi(0)."""
        return self._evaluate(self._phi_inverse, s, alpha)

    def theta(self, v: ArrayLike, alpha: ArrayLike) -> Array:
        """The local odds ratio, ``-v phi''(v) / phi'(v)``."""
        return self._evaluate(self._theta, v, alpha)

    def tau(self, alpha: ArrayLike) -> Array:
        """The copula's own Kendall's tau. Under truncation, that of (entry, time) is minus this."""
        return self._evaluate(lambda _, params: self._tau(params), 0.0, alpha)

    def _evaluate(self, formula: Formula, x: ArrayLike, alpha: ArrayLike) -> Array:
        """Apply a formula in float64, and give the result the caller's precision."""
        precision = jnp.result_type(float)
        with jax.enable_x64(True):
            alpha = jnp.asarray(alpha, float).reshape(self.n_parameters)
            return formula(jnp.asarray(x, float), self._params(alpha)).astype(precision)

    def _params(self, alpha: Array) -> Array:
        return jnp.where(self._logged, jnp.log(jnp.where(self._logged, alpha, 1.0)), alpha)

    def _to_params(self, alpha: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self._logged, np.log(np.where(self._logged, alpha, 1.0)), alpha)

    def _alpha(self, params: Array) -> Array:
        alpha = jnp.where(self._logged, jnp.exp(jnp.where(self._logged, params, 0.0)), params)
        return alpha if self._is_vector else alpha[0]

    def _clipped(self, params: np.ndarray) -> np.ndarray:
        return np.clip(params, *self._range)

    def _is_at_edge(self, params: Any) -> Any:
        """Whether a fit stopped at a true bound, rather than at the end of its search."""
        return ((params <= self._range[0] + 1e-9) | (params >= self._range[1] - 1e-9)).any()

    def _inspect(self) -> None:
        """Check the generator, and find where its formula stops working."""
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            inside, beyond = jnp.array([0.1, 0.5, 0.9]), jnp.array([1.001, 1.5, 4.0])
            start = jnp.asarray(self._start)
            if self.n_parameters == 1:
                at_null = self._scaled(inside, jnp.asarray(self._null))
                self._has_hole = not np.isfinite(at_null).all()
            theta = jax.jit(self._theta)
            ends = jax.jit(self._unreflected)(jnp.array([0.1, 0.5, 0.9, 1 - 1e-12]), start)
            falls_to_zero = (np.diff(ends) < 0).all() and abs(ends[-1]) < 1e-3
            if not (falls_to_zero and (np.asarray(theta(inside, start)) > 0).all()):
                raise InputError(
                    f"The generator of {self!r} is not finite, convex and monotone with "
                    f"phi(1) = 0 at alpha = {np.asarray(self._alpha(start))}. Check the formula, "
                    "or pass a start= where it is."
                )
            if self.n_parameters == 1 and not np.allclose(
                theta(inside, jnp.asarray(self._null)), 1, atol=1e-4
            ):
                raise InputError(
                    f"The generator of {self!r} does not give independence at the value passed "
                    "as independence=. Pass the alpha at which it is proportional to -log(t)."
                )
            away = [np.clip(self._start + step, self._lower, self._upper) for step in (-0.9, 0.9)]
            self._ends_at_one = not all(
                (np.asarray(theta(beyond, jnp.asarray(params))) > 0).all() for params in away
            )

    def _scaled(self, t: Array, params: Array) -> Array:
        alpha = self._alpha(params)
        return self._given_generator(t, alpha) * self._scale(alpha)

    def _scale(self, alpha: Array) -> Array:
        return np.log(2.0) / self._given_generator(jnp.asarray(0.5), alpha)

    def _regular(self, formula: Callable[[Array], Array], params: Array) -> Array:
        if not self._has_hole:
            return formula(params)
        return bridged(lambda value: formula(value[None]), params[0], float(self._null[0]))

    def _unreflected(self, t: Array, params: Array) -> Array:
        return self._regular(lambda params: self._scaled(t, params), params)

    def _phi(self, t: Array, params: Array) -> Array:
        if not self._ends_at_one:
            return self._unreflected(t, params)
        # An estimated probability can pass 1. Continue by -phi(1/t), as -log(t) itself does.
        beyond = t > 1
        inside = jnp.minimum(jnp.where(beyond, 1 / t, t), 1 - 1e-15)
        return jnp.where(beyond, -1.0, 1.0) * self._unreflected(inside, params)

    def _phi_step(self, larger: Array, smaller: Array, params: Array) -> Array:
        return self._phi(larger, params) - self._phi(smaller, params)

    def _phi_inverse(self, s: Array, params: Array) -> Array:
        given = self._given_inverse
        if given is not None:
            return self._regular(
                lambda params: given(s / self._scale(self._alpha(params)), self._alpha(params)),
                params,
            )
        log_t = solve_monotone(lambda x: self._phi(jnp.exp(x), params), s, -40.0, 0.0)
        return jnp.where(s <= 0, 1.0, jnp.where(log_t < -39.9, 0.0, jnp.exp(log_t)))

    def _theta(self, v: Array, params: Array) -> Array:
        def odds_ratio(params: Array) -> Array:
            def first(v: Array) -> Array:
                return slope(lambda t: self._given_generator(t, self._alpha(params)), v)

            value, second = jax.jvp(first, (v,), (jnp.ones_like(v),))
            return -v * second / value

        return self._regular(odds_ratio, params)

    def _log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        """log of C(u, v) at v = exp(-depth), after d/du where ``in_u`` and v d/dv where ``in_v``.

        It is minus infinity where the copula puts no mass. At the edge of such a corner the
        density can be infinite, so a family may round the edge off, over a width of about ``blur``.
        """

        def steepness(t: Array) -> Array:
            return -slope(lambda t: self._phi(t, params), t)

        v = jnp.exp(-depth)
        joint = self._phi_inverse(self._phi(u, params) + self._phi(v, params), params)
        has_mass = joint > 0
        joint = jnp.where(has_mass, joint, 0.5)
        at_u, at_v, at_joint = steepness(jnp.stack([u, v, joint]))
        # dC/du is phi'(u) / phi'(C), and the density is theta(C) / C times dC/du times dC/dv.
        lead = jnp.where(
            in_u == in_v, jnp.where(in_u, self._theta(joint, params) / joint, joint), 1
        )
        value = lead * jnp.where(in_u, at_u / at_joint, 1) * jnp.where(in_v, v * at_v / at_joint, 1)
        return jnp.where(has_mass, jnp.log(value), -jnp.inf)

    def _theta_and_slope(self, v: Array, params: Array, which: int = 0) -> tuple[Array, Array]:
        direction = jnp.eye(self.n_parameters)[which]
        return jax.jvp(lambda params: self._theta(v, params), (params,), (direction,))

    def _phi_over_slope(self, t: Array, params: Array) -> Array:
        phi, first = jax.jvp(lambda t: self._phi(t, params), (t,), (jnp.ones_like(t),))
        flat = first == 0
        return jnp.where(flat, 0.0, phi / jnp.where(flat, 1.0, first))

    def _tau(self, params: Array) -> Array:
        given = self._given_tau
        if given is not None:
            return self._regular(lambda params: given(self._alpha(params)), params)
        return 1 + 4 * unit_integral(lambda t: self._phi_over_slope(t, params))

    def _draw(self, first: Array, second: Array, params: Array) -> tuple[Array, Array]:
        """Turn independent uniforms into a pair from the copula (Genest and Rivest, 1993)."""
        level = solve_monotone(lambda t: t - self._phi_over_slope(t, params), second, 0.0, 1.0)
        total = self._phi(level, params)
        return (
            self._phi_inverse(first * total, params),
            self._phi_inverse((1 - first) * total, params),
        )

    def _fold(self, params: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Absorb a factor ``exp(shift)`` on v into the parameters.

        Returns the equivalent parameters, and the factors then needed on the likelihood score
        and on differences of phi.
        """
        raise NotImplementedError
