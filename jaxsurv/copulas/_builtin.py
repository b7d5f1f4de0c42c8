"""The built-in families, in forms that stay accurate at independence."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.special import exprel, fast_log, log1prel, over_expm1
from jaxsurv.copulas._family import Family


class _Builtin(Family):
    is_built_in = True

    def __init__(self, name: str, bounds: tuple[float, float]) -> None:
        super().__init__(name, 1.0, 1.0, bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


class _Clayton(_Builtin):
    scale_free = folds = True

    def generator(self, t: Array, params: Array) -> Array:
        depth = -jnp.log(t)
        return depth * exprel(jnp.expm1(params[0]) * depth)

    def phi_inverse(self, s: Array, params: Array) -> Array:
        x = jnp.expm1(params[0]) * s
        reached = x > -1
        return jnp.where(reached, jnp.exp(-s * log1prel(jnp.where(reached, x, 0.0))), 0.0)

    def theta(self, v: Array, params: Array) -> Array:
        return jnp.broadcast_to(jnp.exp(params[0]), v.shape)

    def steepness(self, t: Array, params: Array) -> Array:
        return jnp.exp(-jnp.exp(params[0]) * fast_log(t))

    def log_derivative(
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

    def tau(self, params: Array) -> Array:
        return jnp.tanh(params[0] / 2)

    def draw(self, first: Array, second: Array, params: Array) -> tuple[Array, Array]:
        joint = first * second ** jnp.exp(-params[0])
        return first, self.phi_inverse(self.phi_step(joint, first, params), params)

    def fold(self, params: Array, shift: Array) -> tuple[Array, Array, Array]:
        return params, jnp.ones_like(shift), jnp.exp(-jnp.expm1(params[0]) * shift)


class _Frank(_Builtin):
    folds = True

    def __init__(self) -> None:
        super().__init__("frank", (0, np.inf))
        # Below -25, 1 - alpha has lost the digits that identify alpha.
        self.lower, self.upper = np.array([-25.0]), np.array([100.0])

    def generator(self, t: Array, params: Array) -> Array:
        plain = self.phi_step(t, jnp.ones_like(t), params)
        # For a small alpha phi is tiny, and the log of a ratio so near 1 would lose its digits.
        tiny = jnp.abs(plain) < 0.01
        t = jnp.where(tiny, t, 1.0)
        excess = (1 - t) * exprel(params[0] * (1 - t)) / (t * exprel(-params[0] * t))
        return jnp.where(tiny, jnp.log1p(excess), plain)

    def phi_step(self, larger: Array, smaller: Array, params: Array) -> Array:
        factors = [over_expm1(params[0] * t) for t in (larger, smaller)]
        return fast_log(smaller * factors[0] / (larger * factors[1]))

    def phi_inverse(self, s: Array, params: Array) -> Array:
        scaled = exprel(params[0]) * jnp.exp(-s)
        # Where 1 + params * scaled would cancel, it is written as a sum of positive terms.
        cancels = params[0] * scaled < -0.5
        positive = jnp.where(cancels, jnp.exp(params[0] - s) - jnp.expm1(-s), 1.0)
        plain = scaled * log1prel(jnp.where(cancels, 0.0, params[0] * scaled))
        return jnp.where(cancels, jnp.log(positive) / jnp.where(cancels, params[0], 1.0), plain)

    def theta(self, v: Array, params: Array) -> Array:
        return over_expm1(jnp.minimum(params[0] * v, 300.0))

    def steepness(self, t: Array, params: Array) -> Array:
        return over_expm1(-params[0] * t) / t

    def log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        strength, v = params[0], jnp.exp(-depth)
        a, b, whole = u * exprel(strength * u), v * exprel(strength * v), exprel(strength)
        scaled = a * b / whole
        slope = 1 / (whole + strength * a * b)
        in_one = jnp.where(in_u, jnp.where(in_v, v * whole * slope, b), v * a) * slope
        value = jnp.where(in_u | in_v, in_one, scaled * log1prel(strength * scaled))
        return jnp.log(value) + strength * (jnp.where(in_u, u, 0.0) + jnp.where(in_v, v, 0.0))

    def tau(self, params: Array) -> Array:
        # Tau is odd in log alpha, and the integral is well conditioned on the positive side.
        side = jnp.where(params[0] < 0, -1.0, 1.0)
        return side * super().tau(side * params)

    def draw(self, first: Array, second: Array, params: Array) -> tuple[Array, Array]:
        side = jnp.where(params[0] < 0, -1.0, 1.0)
        strength = side * params[0]
        scaled = second * exprel(strength) / (second + (1 - second) * jnp.exp(strength * first))
        other = scaled * log1prel(strength * scaled)
        return first, jnp.where(side < 0, 1 - other, other)

    def fold(self, params: Array, shift: Array) -> tuple[Array, Array, Array]:
        return params * jnp.exp(shift)[None], jnp.exp(shift), jnp.ones_like(shift)


class _Gumbel(_Builtin):
    ends_at_one = True

    def __init__(self) -> None:
        super().__init__("gumbel", (1, np.inf))
        self.upper = np.log([50.0])  # tau = 0.98; beyond it phi overflows

    def generator(self, t: Array, params: Array) -> Array:
        return jnp.exp(jnp.exp(params[0]) * jnp.log(-jnp.log(t)))

    def phi_inverse(self, s: Array, params: Array) -> Array:
        positive = s > 0
        return jnp.where(positive, jnp.exp(-(jnp.where(positive, s, 1) ** jnp.exp(-params[0]))), 1)

    def theta(self, v: Array, params: Array) -> Array:
        return 1 - jnp.expm1(params[0]) / fast_log(v)

    def log_derivative(
        self, u: Array, depth: Array, in_u: Array, in_v: Array, params: Array, blur: Array
    ) -> Array:
        alpha, own = jnp.exp(params[0]), -jnp.log(u)
        log_own, log_depth = jnp.log(own), jnp.log(depth)
        log_joint = jnp.logaddexp(alpha * log_own, alpha * log_depth) / alpha
        joint = jnp.exp(log_joint)  # minus log C
        value = -joint + jnp.where(in_u, (alpha - 1) * (log_own - log_joint) + own, 0.0)
        value += jnp.where(in_v, (alpha - 1) * (log_depth - log_joint), 0.0)
        return value + jnp.where(in_u & in_v, jnp.log1p((alpha - 1) / joint), 0.0)

    def tau(self, params: Array) -> Array:
        return -jnp.expm1(-params[0])


CLAYTON, FRANK, GUMBEL = _Clayton("clayton", (0, np.inf)), _Frank(), _Gumbel()
INDEPENDENCE = _Clayton("independence", (1, 1))
BUILTIN: dict[str, Family] = {x.name: x for x in (CLAYTON, FRANK, GUMBEL, INDEPENDENCE)}


def _named(name: str) -> Family:
    return BUILTIN[name]
