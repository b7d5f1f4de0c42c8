"""A family's ``_log_derivative`` and its own derivatives, by forward-mode autodiff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.compiled import kernel
from jaxsurv.copulas import Copula

# Evaluated at once, so that intermediate values take little memory.
_CHUNK = 1 << 16


class Places(NamedTuple):
    """The arguments of ``Copula._log_derivative``."""

    u: Array
    depth: Array
    in_u: Array
    in_v: Array


class Derivatives(NamedTuple):
    """In the parameters, u and the depth, in that order. ``second`` is a lower triangle."""

    value: Array
    first: list[Array]
    second: list[list[Array]] | None


def _partial(function: Callable[..., Array], which: int) -> Callable[..., Array]:
    """The derivative of an elementwise function in one argument."""

    def derivative(*x: Array) -> Array:
        def varied(y: Array) -> Array:
            return function(*x[:which], y, *x[which + 1 :])

        return jax.jvp(varied, (x[which],), (jnp.ones_like(x[which]),))[1]

    return derivative


@kernel(0, 4)
def copula_term(
    family: Copula, params: Array, blur: Array, places: Places, second: bool
) -> Derivatives:
    """The term at each place, with its second derivatives if asked.

    Each derivative is an array of its own: XLA's CPU backend does not vectorise arithmetic that
    it fuses with a stack, which costs twenty times as much.
    """

    def on_chunk(chunk: Places) -> Derivatives:
        def term(*x: Array) -> Array:
            *params, u, depth = x
            return family._log_derivative(u, depth, chunk.in_u, chunk.in_v, jnp.stack(params), blur)

        at = (*params, chunk.u, chunk.depth)
        slopes = [_partial(term, i) for i in range(len(at))]
        bends = ([_partial(f, j)(*at) for j in range(i + 1)] for i, f in enumerate(slopes))
        return Derivatives(term(*at), [f(*at) for f in slopes], list(bends) if second else None)

    size = len(places.u)
    if size <= _CHUNK:
        return on_chunk(places)
    chunks: Any = (jnp.pad(x, (0, -size % _CHUNK), "edge").reshape(-1, _CHUNK) for x in places)
    return jax.tree.map(lambda x: x.ravel()[:size], lax.map(on_chunk, Places(*chunks)))
