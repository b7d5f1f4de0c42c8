"""The numerical steps by which a family's properties are derived from its generator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.derivatives import implicit

# Near a point where a formula is 0/0 it is interpolated. At 0.02 from the point it has lost 2
# digits, and a quintic through six such points is good to 9.
_BRIDGE_NODES = 0.02 * np.array([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])


def slope(function: Callable[[Array], Array], at: Array) -> Array:
    """Derivative of an elementwise function."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def unit_integral(function: Callable[[Array], Array]) -> Array:
    """Integral over (0, 1) by the tanh-sinh rule, which tolerates singular end points."""
    steps = np.linspace(-2.5, 2.5, 161)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = (steps[1] - steps[0]) * np.pi * np.cosh(steps) * nodes * (1 - nodes)
    return (weights * function(jnp.asarray(nodes))).sum()


def solve_monotone(
    function: Callable[[Array], Array], target: Array, low: float, high: float
) -> Array:
    """Elementwise x in [low, high] with ``function(x) = target``, differentiable in both."""

    def gap(x: Array) -> Array:
        return function(x) - target

    def at(share: float) -> Array:
        return jnp.full_like(target, low + share * (high - low))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = (gap(middle) < 0) == rising
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    rising = gap(at(0.75)) > gap(at(0.25))
    ends = lax.fori_loop(0, 60, halve, (at(0.0), at(1.0)))
    root = (ends[0] + ends[1]) / 2
    return implicit(gap, root, solve=lambda linear, y, _: y / linear(jnp.ones_like(y)))


def bridged(function: Callable[[Array], Array], at: Array, hole: float) -> Array:
    """``function(at)``, interpolated from both sides when ``at`` is near a 0/0 at ``hole``."""
    offset = at - hole
    near = jnp.abs(offset) < _BRIDGE_NODES[3] / 4

    def across() -> Array:
        others = ~np.eye(len(_BRIDGE_NODES), dtype=bool)
        gaps = np.where(others, _BRIDGE_NODES[:, None] - _BRIDGE_NODES[None, :], 1.0)
        basis = jnp.where(others, (offset - _BRIDGE_NODES)[None, :] / gaps, 1.0).prod(axis=1)
        return jnp.tensordot(basis, jax.vmap(function)(jnp.asarray(hole + _BRIDGE_NODES)), 1)

    # Under vmap both branches run, so the direct formula must be kept away from the 0/0 too.
    return lax.cond(near, across, lambda: function(jnp.where(near, hole + _BRIDGE_NODES[3], at)))
