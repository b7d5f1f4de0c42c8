"""The family of a user's generator, as its functions compute right now."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.backend import own_settings
from jaxsurv._core.compiled import admit
from jaxsurv._core.snapshots import NUMBER, snapshot_of
from jaxsurv._errors import InputError
from jaxsurv.copulas._calculus import bridged, slope, solve_monotone
from jaxsurv.copulas._family import Family


class Definition(NamedTuple):
    """The arguments of ``Copula``."""

    null: np.ndarray
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    generator: Callable[..., Array]
    inverse: Callable[..., Array] | None
    tau: Callable[..., Array] | None


class Generated(Family):
    """Whatever the user gave no closed form for is derived numerically."""

    closed_forms = False

    def __init__(self, name: str, definition: Definition) -> None:
        super().__init__(name, *definition[:3])
        self._definition, alpha = definition, jax.ShapeDtypeStruct(definition.null.shape, float)
        examples = {"generator": (NUMBER, alpha), "inverse": (NUMBER, alpha), "tau": (alpha,)}
        with own_settings():
            self._given = {
                part: snapshot_of(part, getattr(definition, part), examples[part])
                for part in examples
                if getattr(definition, part) is not None
            }
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(self._given)):
            raise InputError(
                f"A function of {self!r} reads a value under jit, vmap or grad. Make that value a "
                "parameter of the family."
            )
        numbers = np.concatenate([self.null, self.start, *self.range]).tobytes()
        self._key = (name, numbers, *((part, x.fingerprint()) for part, x in self._given.items()))
        admit(self._key)
        self._has_hole, self.ends_at_one = _inspected(self)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Generated) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Generated, (self.name, self._definition)

    def _each(self, part: str, x: Array, alpha: Array) -> Array:
        x = jnp.asarray(x, float)
        return jax.vmap(self._given[part], (0, None))(x.ravel(), alpha).reshape(x.shape)

    def _scaled(self, t: Array, params: Array) -> Array:
        alpha = self.alpha(params)
        return self._each("generator", t, alpha) * self._scale(alpha)

    def _scale(self, alpha: Array) -> Array:
        return np.log(2.0) / self._each("generator", jnp.asarray(0.5), alpha)

    def _regular(self, formula: Callable[[Array], Array], params: Array) -> Array:
        if not self._has_hole:
            return formula(params)
        return bridged(lambda value: formula(value[None]), params[0], float(self.null[0]))

    def generator(self, t: Array, params: Array) -> Array:
        return self._regular(lambda params: self._scaled(t, params), params)

    def phi_inverse(self, s: Array, params: Array) -> Array:
        def given(params: Array) -> Array:
            alpha = self.alpha(params)
            return self._each("inverse", s / self._scale(alpha), alpha)

        if "inverse" in self._given:
            return self._regular(given, params)
        log_t = solve_monotone(lambda x: self.phi(jnp.exp(x), params), s, -40.0, 0.0)
        return jnp.where(s <= 0, 1.0, jnp.where(log_t < -39.9, 0.0, jnp.exp(log_t)))

    def theta(self, v: Array, params: Array) -> Array:
        def odds_ratio(params: Array) -> Array:
            def first(v: Array) -> Array:
                return slope(lambda t: self._each("generator", t, self.alpha(params)), v)

            value, second = jax.jvp(first, (v,), (jnp.ones_like(v),))
            return -v * second / value

        return self._regular(odds_ratio, params)

    def tau(self, params: Array) -> Array:
        if "tau" not in self._given:
            return super().tau(params)
        return self._regular(
            lambda x: jnp.asarray(self._given["tau"](self.alpha(x)), float), params
        )


@lru_cache(maxsize=16)
def _inspected(family: Generated) -> tuple[bool, bool]:
    """Check a generator. Whether it is 0/0 at independence, and whether it ends at t = 1."""
    with jax.ensure_compile_time_eval(), own_settings():
        inside, beyond = jnp.array([0.1, 0.5, 0.9]), jnp.array([1.001, 1.5, 4.0])
        start, null = jnp.asarray(family.start), jnp.asarray(family.null)
        single = family.n_parameters == 1
        family._has_hole = single and not np.isfinite(family._scaled(inside, null)).all()
        theta = jax.jit(family.theta)
        ends = jax.jit(family.generator)(jnp.array([0.1, 0.5, 0.9, 1 - 1e-12]), start)
        falls_to_zero = (np.diff(ends) < 0).all() and abs(ends[-1]) < 1e-3
        if not (falls_to_zero and (np.asarray(theta(inside, start)) > 0).all()):
            raise InputError(
                f"The generator of {family!r} is not finite, convex and monotone with "
                f"phi(1) = 0 at alpha = {np.asarray(family.alpha(start))}. Check the formula, "
                "or pass a start= where it is."
            )
        if single and not np.allclose(theta(inside, null), 1, atol=1e-4):
            raise InputError(
                f"The generator of {family!r} does not give independence at the value passed "
                "as independence=. Pass the alpha at which it is proportional to -log(t)."
            )
        away = [np.clip(family.start + step, family.lower, family.upper) for step in (-0.9, 0.9)]
        goes_on = all((np.asarray(theta(beyond, jnp.asarray(x))) > 0).all() for x in away)
        return family._has_hole, not goes_on
