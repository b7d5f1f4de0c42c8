"""The population's curve at every slot, to within 1e-10, in time n times a few dozen.

Each row's share is an exponential in its relative hazard r, and so is smooth in log r. We
interpolate it there between Chebyshev's nodes. For one node all rows decay alike, so their sum is
a running sum.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core import backend, blocks
from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import apart, sums_before, sums_from
from jaxsurv._regression.population.alive import Fitted, Population

_TOLERANCE = 1e-10
_NODES_AT_ONCE = 8
# Keeps the interval open when all rows have the same relative hazard.
_LEAST_REACH = 1e-3


def _nodes_needed(reach: Array) -> Array:
    """How many nodes Bernstein's bound asks, for a function bounded within pi / 2."""
    growth = jnp.arcsinh(math.pi / 2 / reach)
    return jnp.log(4 / (_TOLERANCE * jnp.expm1(growth))) / growth + 1


def _decayed_sums(arriving: Array, kept: Array) -> Array:
    """``out[j] = (out[j - 1] + arriving[j]) * kept[j]``, which never overflows."""

    def loop(arriving: Array, kept: Array) -> Array:
        def step(total: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
            return ((total + slot[0]) * slot[1],) * 2

        return lax.scan(step, jnp.zeros_like(kept[0]), (arriving, kept))[1]

    def tree(arriving: Array, kept: Array) -> Array:
        def join(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
            return first[0] * then[1] + then[0], first[1] * then[1]

        return lax.associative_scan(join, (arriving * kept, kept))[0]

    return backend.by_platform(loop, tree, arriving, kept)


@kernel()
def half_curve(fitted: Fitted, population: Population, half: Array) -> Array:
    """The part of the curve from one half of the nodes, 0 or 1, so that two cores can share."""
    rows, hazard, before_entry = fitted.rows, fitted.steps.hazard, population.before_entry
    logs, running = jnp.log(jnp.maximum(rows.risk, 1e-300)), sums_before(hazard)[1:]
    low = logs.min(where=rows.opens, initial=jnp.inf)
    high = logs.max(where=rows.opens, initial=-jnp.inf)
    middle, reach = (low + high) / 2, jnp.maximum((high - low) / 2, _LEAST_REACH)
    position = apart(jnp.where(rows.opens, (logs - middle) / reach, 0.0))
    batches = jnp.ceil(_nodes_needed(reach) / _NODES_AT_ONCE).astype(int)

    def nodes_of(batch: Array) -> tuple[Array, Array]:
        """The Chebyshev nodes, with their barycentric weights."""
        index = batch * _NODES_AT_ONCE + jnp.arange(_NODES_AT_ONCE)
        angle = math.pi * (index + 0.5) / (batches * _NODES_AT_ONCE)
        return jnp.cos(angle), (1 - 2 * (index % 2)) * jnp.sin(angle)

    def pull(position: Array, node: Array, weight: Array) -> Array:
        return weight / jnp.where(position == node, 1e-100, position - node)

    def add_pulls(batch: Array, total: Array) -> Array:
        return sum((pull(position, *x) for x in zip(*nodes_of(batch), strict=True)), total)

    mass = rows.mass / lax.fori_loop(0, batches, add_pulls, jnp.zeros(len(position)))
    exponent = jnp.where(rows.opens, before_entry * rows.risk * rows.at_entry, 0.0)
    once_entered, from_birth = (mass * jnp.exp(x - population.log_size) for x in (0.0, exponent))

    def add_nodes(batch: Array, total: Array) -> Array:
        nodes, weights = nodes_of(batch)
        risk = jnp.exp(middle + reach * nodes)[None]

        def add(sums: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[Array, Array]:
            start, pulls = block[0], pull(block[1][:, None], nodes[None], weights[None])
            return tuple(  # type: ignore[return-value]
                x.at[start].add(y[:, None] * pulls) for x, y in zip(sums, block[2:], strict=True)
            )

        zeros = jnp.zeros((len(hazard) + 1, _NODES_AT_ONCE))
        each = (rows.start, position, once_entered, from_birth)
        entering, waiting = blocks.fold(add, (zeros, zeros), each)
        entered = _decayed_sums(entering[:-1], jnp.exp(-risk * hazard[:, None]))
        to_come = sums_from(waiting)[1:-1] * jnp.exp(-before_entry * risk * running[:, None])
        return total + (entered + to_come).sum(axis=1)

    first, last = half * batches // 2, (half + 1) * batches // 2
    return lax.fori_loop(first, last, add_nodes, jnp.zeros(len(hazard)))
