"""The built-in families, in forms that stay accurate at independence."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays.special import exprel, log1prel
from jaxsurv._errors import InputError
from jaxsurv._options import COPULAS, check_option
from jaxsurv.copulas._family import Copula


class _Builtin(Copula):
    def __reduce__(self) -> str:
        return self.name

    def _inspect(self) -> None:
        """Nothing to probe, and importing the package must not start a JAX backend."""
        self._ends_at_one = False


class _Clayton(_Builtin):
    _scale_free = _folds = True

    def _phi(self, t: Array, params: Array) -> Array:
        depth = -jnp.log(t)
        return depth * exprel(jnp.expm1(params[0]) * depth)

    def _phi_inverse(self, s: Array, params: Array) -> Array:
        x = jnp.expm1(params[0]) * s
        reached = x > -1
        return jnp.where(reached, jnp.exp(-s * log1prel(jnp.where(reached, x, 0.0))), 0.0)

    def _theta(self, v: Array, params: Array) -> Array:
        return jnp.broadcast_to(jnp.exp(params[0]), v.shape)

    def _log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        excess, own = jnp.expm1(params[0]), -jnp.log(u)
        total = own * exprel(excess * own) + depth * exprel(excess * depth)
        # C is max(w, 0) ** (-1 / excess). The hyperbola (w + root) / 2 stands in for that maximum.
        w = 1 + excess * total
        root = jnp.sqrt(w**2 + (2 * excess * blur) ** 2)
        inside, away = w > 0, root + jnp.abs(w)
        lift = jnp.where(
            inside, 2 * excess * blur**2 / away, away / 2 / jnp.where(inside, 1, excess)
        )
        joint = -(total + lift) * log1prel(excess * (total + lift))
        slope = jnp.where(inside, away / 2, 2 * (excess * blur) ** 2 / away) / root
        in_both = slope**2 * (1 + excess * w / root)
        value = joint + jnp.log(jnp.where(in_u == in_v, jnp.where(in_u, in_both, 1.0), slope))
        value += jnp.where(in_u, excess * (joint + own) + own, 0.0)
        return value + jnp.where(in_v, excess * (joint + depth), 0.0)

    def _tau(self, params: Array) -> Array:
        return jnp.tanh(params[0] / 2)

    def _draw(self, first: Array, second: Array, params: Array) -> tuple[Array, Array]:
        joint = first * second ** jnp.exp(-params[0])
        return first, self._phi_inverse(self._phi_step(joint, first, params), params)

    def _fold(self, params: Array, shift: Array) -> tuple[Array, Array, Array]:
        return params, jnp.ones_like(shift), jnp.exp(-jnp.expm1(params[0]) * shift)


class _Frank(_Builtin):
    _folds = True

    def _inspect(self) -> None:
        super()._inspect()
        # Below -25, 1 - alpha has lost the digits that identify alpha.
        self._lower, self._upper = np.array([-25.0]), np.array([100.0])

    def _phi(self, t: Array, params: Array) -> Array:
        return self._phi_step(t, jnp.ones_like(t), params)

    def _phi_step(self, larger: Array, smaller: Array, params: Array) -> Array:
        top, bottom = (t * exprel(params[0] * t) for t in (smaller, larger))
        return jnp.log(top / bottom)

    def _phi_inverse(self, s: Array, params: Array) -> Array:
        scaled = exprel(params[0]) * jnp.exp(-s)
        return scaled * log1prel(params[0] * scaled)

    def _theta(self, v: Array, params: Array) -> Array:
        return 1 / exprel(jnp.minimum(params[0] * v, 300.0))

    def _log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        strength, v = params[0], jnp.exp(-depth)
        a, b, whole = u * exprel(strength * u), v * exprel(strength * v), exprel(strength)
        scaled = a * b / whole
        slope = 1 / (whole + strength * a * b)
        in_one = jnp.where(in_u, jnp.where(in_v, v * whole * slope, b), v * a) * slope
        value = jnp.where(in_u | in_v, in_one, scaled * log1prel(strength * scaled))
        return jnp.log(value) + strength * (jnp.where(in_u, u, 0.0) + jnp.where(in_v, v, 0.0))

    def _tau(self, params: Array) -> Array:
        # Tau is odd in log alpha, and the integral is well conditioned on the positive side.
        side = jnp.where(params[0] < 0, -1.0, 1.0)
        return side * super()._tau(side * params)

    def _draw(self, first: Array, second: Array, params: Array) -> tuple[Array, Array]:
        side = jnp.where(params[0] < 0, -1.0, 1.0)
        strength = side * params[0]
        scaled = second * exprel(strength) / (second + (1 - second) * jnp.exp(strength * first))
        other = scaled * log1prel(strength * scaled)
        return first, jnp.where(side < 0, 1 - other, other)

    def _fold(self, params: Array, shift: Array) -> tuple[Array, Array, Array]:
        return params * jnp.exp(shift)[None], jnp.exp(shift), jnp.ones_like(shift)


class _Gumbel(_Builtin):
    def _inspect(self) -> None:
        self._upper = np.log([50.0])

    def _unreflected(self, t: Array, params: Array) -> Array:
        return jnp.exp(jnp.exp(params[0]) * jnp.log(-jnp.log(t)))

    def _phi_inverse(self, s: Array, params: Array) -> Array:
        positive = s > 0
        return jnp.where(positive, jnp.exp(-(jnp.where(positive, s, 1) ** jnp.exp(-params[0]))), 1)

    def _theta(self, v: Array, params: Array) -> Array:
        return 1 - jnp.expm1(params[0]) / jnp.log(v)

    def _log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        alpha, own = jnp.exp(params[0]), -jnp.log(u)
        log_own, log_depth = jnp.log(own), jnp.log(depth)
        log_joint = jnp.logaddexp(alpha * log_own, alpha * log_depth) / alpha
        joint = jnp.exp(log_joint)  # minus log C
        value = -joint + jnp.where(in_u, (alpha - 1) * (log_own - log_joint) + own, 0.0)
        value += jnp.where(in_v, (alpha - 1) * (log_depth - log_joint), 0.0)
        return value + jnp.where(in_u & in_v, jnp.log1p((alpha - 1) / joint), 0.0)

    def _tau(self, params: Array) -> Array:
        return -jnp.expm1(-params[0])


class _Independence(_Clayton):
    """Clayton's family with alpha held at 1."""


def _clayton_generator(t: Array, alpha: Array) -> Array:
    return (t ** (1 - alpha) - 1) / (alpha - 1)


def _frank_generator(t: Array, alpha: Array) -> Array:
    return jnp.log((1 - alpha) / (1 - alpha**t))


def _gumbel_generator(t: Array, alpha: Array) -> Array:
    return (-jnp.log(t)) ** alpha


clayton: Copula = _Clayton(_clayton_generator, independence=1, bounds=(0, np.inf), name="clayton")
frank: Copula = _Frank(_frank_generator, independence=1, bounds=(0, np.inf), name="frank")
gumbel: Copula = _Gumbel(_gumbel_generator, independence=1, bounds=(1, np.inf), name="gumbel")
independence: Copula = _Independence(
    lambda t, _: -jnp.log(t), independence=1, bounds=(1, 1), name="independence"
)


def is_builtin(family: Copula) -> bool:
    """Whether a family has closed forms throughout."""
    return isinstance(family, _Builtin)


def family_from(copula: str | Copula, argument: str = "copula") -> Copula:
    """The family that a user's argument names."""
    if isinstance(copula, Copula):
        return copula
    check_option(argument, copula, COPULAS, also="a jaxsurv.Copula")
    return {family.name: family for family in (clayton, frank, gumbel, independence)}[copula]


def families_from(candidates: Sequence[str | Copula]) -> dict[str, Copula]:
    """The candidate families, by name."""
    given = [candidates] if isinstance(candidates, str | Copula) else list(candidates)
    families = {one.name: one for one in (family_from(x, "candidates") for x in given)}
    if not given or len(families) < len(given):
        raise InputError("candidates must list one or more families, each with a name of its own.")
    return families
