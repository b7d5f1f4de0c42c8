"""A family's ``log_derivative`` and its own derivatives, by forward-mode autodiff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv.copulas._family import Family


class Places(NamedTuple):
    """The arguments of ``Family.log_derivative``, and whether each is needed."""

    u: Array
    depth: Array
    in_u: Array
    in_v: Array
    used: Array


class Derivatives(NamedTuple):
    """Derivatives in the parameters, u and the depth. ``second`` is a lower triangle."""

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


def _one_by_one(term: Callable[..., Array], at: tuple[Array, ...], second: bool) -> Derivatives:
    """The same derivatives from a loop. A bare generator's code is long, and compiles only once."""
    count = len(at)

    def along(function: Callable[..., Any], which: Array) -> Callable[..., Any]:
        def with_slope(*x: Array) -> Any:
            return jax.jvp(
                function, x, tuple(jnp.full_like(y, which == i) for i, y in enumerate(x))
            )

        return with_slope

    if not second:
        values, slopes = lax.map(lambda i: along(term, i)(*at), jnp.arange(count))
        return Derivatives(values[0], list(slopes), None)
    pairs = np.transpose(np.tril_indices(count))
    (values, slopes), (_, bends) = lax.map(lambda ij: along(along(term, ij[0]), ij[1])(*at), pairs)
    starts = [i * (i + 1) // 2 for i in range(count)]
    rows = [list(bends[start : start + i + 1]) for i, start in enumerate(starts)]
    return Derivatives(values[0], [slopes[start] for start in starts], rows)


@kernel(0, 4)
def copula_term(
    family: Family, params: Array, blur: Array, places: Places, second: bool
) -> Derivatives:
    """The term at each place, with its second derivatives if asked.

    Each derivative is an array of its own: XLA's CPU backend does not vectorise arithmetic that
    it fuses with a stack, which costs twenty times as much.
    """

    def evaluate(half: Places) -> Derivatives:
        def term(*x: Array) -> Array:
            *params, u, depth = x
            return family.log_derivative(u, depth, half.in_u, half.in_v, jnp.stack(params), blur)

        at = (*params, half.u, half.depth)
        if not family.closed_forms:
            return _one_by_one(term, at, second)
        slopes = [_partial(term, i) for i in range(len(at))]
        bends = ([_partial(f, j)(*at) for j in range(i + 1)] for i, f in enumerate(slopes))
        return Derivatives(term(*at), [f(*at) for f in slopes], list(bends) if second else None)

    def nothing(half: Places) -> Derivatives:
        zeros, count = jnp.zeros_like(half.u), len(params) + 2
        bends = [[zeros] * (i + 1) for i in range(count)]
        return Derivatives(zeros, [zeros] * count, bends if second else None)

    # Without tied entries, only a sample's first block has any lower places.
    halves = Places(*(x.reshape(2, -1) for x in places))
    found = lax.map(lambda half: lax.cond(half.used.any(), evaluate, nothing, half), halves)
    return jax.tree.map(jnp.ravel, found)
