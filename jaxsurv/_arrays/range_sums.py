"""Sums of a smooth function over long ranges of integers, at a cost logarithmic in the range.

A range is cut into pieces no longer than their distance to the function's singularities. Each
piece is summed by the 8-point Gauss rule for equally spaced points, which is exact for
polynomials of degree 15, and is the plain sum when the piece has at most 8 points. With the
singularity one piece away its relative error is about 5.8 ** -16, or 1e-12.
"""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._arrays.sums import take

_POINTS = 8
# Rules are tabulated up to this length; beyond it they are linear in 1 / length ** 2.
_TABULATED = 2048


@cache
def _rules() -> np.ndarray:
    """Nodes and weights per unit length, shaped (2, points, length), by Golub and Welsch."""
    inverse_length = np.append(1.0 / np.maximum(np.arange(_TABULATED + 1), 1), 0.0)[:, None]
    k = np.arange(1, _POINTS)
    coupling = np.sqrt(k**2 * np.maximum(1 - (k * inverse_length) ** 2, 0) / (16 * k**2 - 4))
    jacobi = np.zeros((len(inverse_length), _POINTS, _POINTS))
    jacobi[:, k, k - 1] = coupling
    nodes, vectors = np.linalg.eigh(jacobi)
    weights = vectors[:, 0, :] ** 2
    for length in range(_POINTS + 1):
        used = np.arange(_POINTS) < length
        nodes[length] = np.where(used, np.arange(_POINTS) - (length - 1) / 2, 0) / max(length, 1)
        weights[length] = used / max(length, 1)
    return np.stack([nodes.T, weights.T])


def range_sum(
    function: Callable[[Array], Array],
    low: Array,
    high: Array,
    kink: Array,
    pole: Array,
) -> Array:
    """Elementwise sum of ``function(q)`` over the integers low < q <= high.

    The function is analytic for q > 1, except that it may change formula at ``kink``, and the
    formula below the kink may be singular at ``pole``, beyond it.
    """
    rules = jnp.asarray(_rules())
    kink = jnp.floor(kink)

    def add_top_piece(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, top = state
        above = top > kink
        room = jnp.floor(jnp.minimum((top - 1) / 2, jnp.where(above, top, pole - top)))
        bottom = jnp.maximum(top - jnp.maximum(room, _POINTS), low)
        bottom = jnp.where(above, jnp.maximum(bottom, kink), bottom)
        length = jnp.maximum(top - bottom, 0)
        column = jnp.minimum(length, _TABULATED).astype(jnp.int32)
        to_limit = jnp.maximum(1 - (_TABULATED / jnp.maximum(length, 1)) ** 2, 0)
        centre = jnp.maximum((top + bottom + 1) / 2, 1)

        def add_point(point: Array, total: Array) -> Array:
            rule = rules[:, point]
            node, weight = (take(x, column) + to_limit * (x[-1] - x[-2]) for x in rule)
            at = centre + length * node
            at = jnp.where(length <= _POINTS, jnp.round(at), at)
            return total + length * weight * function(at)

        return lax.fori_loop(0, jnp.minimum(column.max(), _POINTS), add_point, total), top - length

    start = (jnp.zeros_like(high), high)
    return lax.while_loop(lambda state: (state[1] > low).any(), add_top_piece, start)[0]
