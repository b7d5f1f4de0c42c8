"""Sums of a smooth function over long ranges of integers, at a cost logarithmic in the range.

A range is cut into pieces no longer than their distance to the function's singularities. Each
piece is summed by the 8-point Gauss rule for equally spaced points, which is exact for
polynomials of degree 15, and is the plain sum when the piece has at most 8 points. With the
singularity one piece away its relative error is about 5.8 ** -16, or 1e-12.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.loops import bounded_loop, most_in_batch
from jaxsurv._core.special import exprel, series

_POINTS = 8
# From this length on, a rule is a polynomial of this degree in 1 / length ** 2, to rounding. That
# vectorises, and a table's look-ups do not. A shorter piece is summed point by point.
_SHORTEST, _DEGREE = 16, 11
# Pieces double in length away from both singularities, so these cover any range of whole floats.
_MAX_PIECES = 2 * 53
# Euler and Maclaurin's series for the midpoint rule, in the odd derivatives. This many steps from
# the pole of 1 / q, its next term is 2e-14.
_SHIFT = 10
_MIDPOINT_SERIES = (-1 / 24, 7 / 5760, -31 / 967680, 127 / 154828800, -73 / 3503554560)


@cache
def _rules() -> np.ndarray:
    """Nodes and weights per unit length, by Golub and Welsch, as polynomials in (16 / length) ** 2.

    They are shaped (points, 2, coefficients), with the highest power first.
    """
    at, k = (1 + np.cos(np.linspace(0, np.pi, 64))) / 2, np.arange(1, _POINTS)
    jacobi = np.zeros((len(at), _POINTS, _POINTS))
    jacobi[:, k, k - 1] = np.sqrt(k**2 * (1 - k**2 * at[:, None] / _SHORTEST**2) / (16 * k**2 - 4))
    nodes, vectors = np.linalg.eigh(jacobi)
    fits = [np.polyfit(at, values, _DEGREE) for values in (nodes, vectors[:, 0] ** 2)]
    return np.transpose(fits, (2, 0, 1))


@jax.jit
def _polynomial(coefficients: Array, x: Array) -> Array:
    return series(x, jnp.unstack(coefficients)[::-1])


class Stepping(NamedTuple):
    """Settings for how the loops of a range sum are run."""

    reversible: bool = False  # in a form that reverse mode can go through
    unrolled: bool = False  # with the points of a piece in one step, as suits an accelerator


def range_sum(
    function: Callable[[Array], Any],
    low: Array,
    high: Array,
    kink: Array,
    pole: Array,
    how: Stepping,
) -> Any:
    """Elementwise sum of ``function(q)``, a pytree, over the integers low < q <= high.

    The function is analytic for q > 1, except that it may change formula at ``kink``, and the
    formula below the kink may be singular at ``pole``, beyond it.
    """
    rules = jnp.asarray(_rules())
    low, high, kink, pole = lax.stop_gradient((low, high, jnp.floor(kink), pole))

    def add_top_piece(state: tuple[Any, Array]) -> tuple[Any, Array]:
        total, top = state
        above = top > kink
        room = jnp.floor(jnp.minimum((top - 1) / 2, jnp.where(above, top, pole - top)))
        bottom = jnp.maximum(top - jnp.maximum(room, _POINTS), low)
        bottom = jnp.where(above, jnp.maximum(bottom, kink), bottom)
        length = jnp.maximum(top - bottom, 0)
        is_long = length >= _SHORTEST
        length = jnp.where(is_long, length, jnp.minimum(length, _POINTS))
        centre, shortness = (
            top - (length - 1) / 2,
            (_SHORTEST / jnp.maximum(length, _SHORTEST)) ** 2,
        )

        def add_point(point: Array, total: Any) -> Any:
            node, weight = (_polynomial(rule, shortness) for rule in rules[point])
            whole = jnp.maximum(top - jnp.clip(length - 1, 0, point), 1)
            at = jnp.where(is_long, centre + length * node, whole)
            weight = jnp.where(is_long, length * weight, point < length)
            return jax.tree.map(lambda so_far, x: so_far + weight * x, total, function(at))

        needed = jnp.minimum(length.max(), _POINTS).astype(jnp.int32)
        points = _POINTS if any(how) else most_in_batch(needed)
        return lax.fori_loop(0, points, add_point, total, unroll=how.unrolled or None), top - length

    def unfinished(state: tuple[Any, Array]) -> Array:
        return (state[1] > low).any()

    start = (jax.tree.map(jnp.zeros_like, jax.eval_shape(function, high)), high)
    if how.reversible:
        return bounded_loop(unfinished, add_top_piece, start, _MAX_PIECES)[0]
    return lax.while_loop(unfinished, add_top_piece, start)[0]


def real_range_sum(
    function: Callable[[Array], Any],
    low: Array,
    high: Array,
    kink: Array,
    pole: Array,
    how: Stepping,
) -> Any:
    """``range_sum`` between real ends, in either order, and differentiable in them.

    The running sum is continued between the integers by Catmull and Rom's cubics. That is exact
    for a linear function, and asks for values at positive integers only.
    """
    ends = jnp.stack([low, high])
    below = jnp.maximum(jnp.floor(ends), 0)
    part, first = ends - below, below == 0
    whole = range_sum(function, below.min(axis=0), below.max(axis=0), kink, pole, how)
    near = jax.vmap(jax.vmap(function))(jnp.stack([below + first, below + 1, below + 2]))

    def continued(whole: Array, near: Array) -> Array:
        last, following, after = jnp.where(first, 2 * near[1] - near[2], near[0]), *near[1:]
        slopes = (1 - part) * (last + following) - part * (following + after)
        beyond = part * (part * (3 - 2 * part) * following + (1 - part) * slopes / 2)
        return jnp.sign(below[1] - below[0]) * whole + beyond[1] - beyond[0]

    return jax.tree.map(continued, whole, near)


def power_sum(power: ArrayLike, first: Array, length: Array) -> Array:
    """The sum of ``q ** power`` over ``length`` steps of 1 from ``first`` on, for a real length.

    It is a difference of Hurwitz's zeta function, or for the power -1 of the digamma function. It
    keeps its relative accuracy when the length is small beside ``first``.
    """
    start = first + _SHIFT - 0.5
    stretch = jnp.log1p(length / start)
    total = start**power * start * stretch * exprel((power + 1) * stretch)
    for step in range(_SHIFT):
        total += (first + step) ** power - (first + length + step) ** power

    def correction(x: Array) -> Array:
        terms, derivative = jnp.zeros_like(x), power * x**power / x
        for order, coefficient in enumerate(_MIDPOINT_SERIES):
            terms += coefficient * derivative
            derivative *= (power - 2 * order - 1) * (power - 2 * order - 2) / x**2
        return terms

    return total + (correction(start + length) - correction(start))
