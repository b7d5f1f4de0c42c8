"""Sums over the quadrants of a permutation, in O(n log n) and fixed shapes.

The points (i, rank[i]) are stably partitioned by one base-16 digit of the rank at a time, from
the top. Two points meet at exactly one level, the first where their digits differ. There they
are compared directly if they share a chunk of 16 positions, and through per-chunk totals if not.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend, host
from jaxsurv._core.sums import apart, sums_before, take

_BITS = 4
_BASE = 1 << _BITS


class Quadrants(NamedTuple):
    """The partition levels of one permutation, reusable for any weights."""

    digits: Array  # (levels, n): each point's digit, in that level's order
    moves: Array  # (levels, n): its position in the next level's order
    rank: Array

    def later_smaller(self, weights: Array) -> Array:
        """For each i, the sum of ``weights[j]`` over j > i with ``rank[j] < rank[i]``."""
        return self._sum(weights, later=True)

    def earlier_larger(self, weights: Array) -> Array:
        """For each i, the sum of ``weights[j]`` over j < i with ``rank[j] > rank[i]``."""
        return self._sum(weights, later=False)

    def _sum(self, weights: Array, later: bool) -> Array:
        n = weights.shape[0]
        levels, size = self.digits.shape
        # Walk the levels upwards from rank order, so that every move is a gather.
        by_rank = jnp.zeros(size, weights.dtype).at[self.rank].set(weights, unique_indices=True)

        def level(
            carried: tuple[Array, Array], plan: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            digits, moves, shift = plan
            moved, found = (take(values, moves) for values in carried)
            compare = lax.lt if later else lax.gt
            found += _within_groups(digits, moved, shift, compare, later)
            return (moved, found), None

        start = (by_rank, jnp.zeros_like(by_rank))
        plan = (self.digits, self.moves, _shifts(levels))
        (_, found), _ = lax.scan(level, start, plan, reverse=True)
        return found[:n]


def quadrants(rank: Array) -> Quadrants:
    """Plan the quadrant sums of ``rank``, a permutation of 0 to n - 1."""
    n = rank.shape[0]
    size = n + -n % _BASE
    levels = max(1, -(-(size - 1).bit_length() // _BITS))

    def level(values: Array, shift: Array) -> tuple[Array, tuple[Array, Array]]:
        digits = ((values >> shift) & (_BASE - 1)).astype(jnp.int8)
        ahead = _within_groups(digits, jnp.ones_like(values), shift, lax.eq, later=False)
        moves = ((values >> shift) << shift) + ahead
        return jnp.zeros_like(values).at[moves].set(values, unique_indices=True), (digits, moves)

    padded = jnp.concatenate([rank, jnp.arange(n, size, dtype=rank.dtype)])
    plan: tuple[Array, Array] = lax.scan(level, padded, _shifts(levels))[1]
    return Quadrants(*plan, rank)


def _shifts(levels: int) -> Array:
    return jnp.arange(levels - 1, -1, -1, dtype=jnp.int32) * _BITS


def _within_groups(
    digits: Array, weights: Array, shift: Array, compare: Callable[..., Array], later: bool
) -> Array:
    """Sum the weights of the earlier or later points of each group whose digit compares true."""
    digits, weights = digits.astype(jnp.int32).reshape(-1, _BASE), weights.reshape(-1, _BASE)
    chunk, lane = (lax.broadcasted_iota(jnp.int32, digits.shape, axis) for axis in (0, 1))
    nothing = jnp.zeros_like(weights)

    def add(other: Any, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        digit, weight = (
            lax.broadcast_in_dim(index(values, other, 1, False), digits.shape, (0,))
            for values in (digits, weights)
        )
        counts = lax.bitwise_and((lax.lt if later else lax.gt)(lane, other), compare(digit, digits))
        return (
            lax.add(sums[0], lax.select(counts, weight, nothing)),
            lax.add(sums[1], lax.select(compare(digit, lane), weight, nothing)),
        )

    # Unrolled, in lax: XLA's CPU backend runs the same float reduction 30 times slower. At the size
    # of small everyday samples, a loop saves more in compiling than it costs.
    is_short = weights.size == host.ONE_SIZE and backend.on_cpu()
    others = np.arange(_BASE, dtype=np.int32)
    index: Any = lax.dynamic_index_in_dim if is_short else lax.index_in_dim
    if is_short:
        near, by_digit = lax.scan(lambda x, k: (add(k, x), None), (nothing, nothing), others)[0]
    else:
        near, by_digit = reduce(lambda x, k: add(k, x), others, (nothing, nothing))
    running = sums_before(by_digit).ravel()
    group_start = (chunk >> shift) << shift
    group_end = jnp.minimum(group_start + (1 << shift), digits.shape[0])
    start, end = (chunk + 1, group_end) if later else (group_start, chunk)
    far = take(running, end * _BASE + digits) - take(running, start * _BASE + digits)
    return (apart(near) + far).ravel()
