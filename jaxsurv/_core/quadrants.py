"""Sums and counts over the quadrants of a permutation, in O(n log n) and fixed shapes.

``quadrants`` sums weights. The points (i, rank[i]) are stably partitioned by one base-16 digit of
the rank at a time, from the top. Two points meet at exactly one level, the first where their digits
differ. There they are compared directly if they share a chunk of 16 positions, and through the
chunks' totals if not.

``count_below`` counts points at any corners, with a wavelet tree. It partitions by one bit at a
time, and each level keeps only that bit. As 32 bits share a word with their running count, a level
of a million points fits in the processor's cache.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend, host
from jaxsurv._core.sums import apart, stored, sums_before, take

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
            if not backend.on_cpu():  # XLA would otherwise start every level before it ends one
                moved, found = stored(jnp.stack([moved, found], axis=1)).T
            return (moved, found), None

        start = (by_rank, jnp.zeros_like(by_rank))
        plan = (self.digits, self.moves, _shifts(levels))
        (_, found), _ = _over_levels(level, start, plan, reverse=True)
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
    plan: tuple[Array, Array] = _over_levels(level, padded, _shifts(levels))[1]
    return Quadrants(*plan, rank)


def _over_levels(level: Callable[..., Any], start: Any, plan: Any, reverse: bool = False) -> Any:
    """A scan. An accelerator gets it written out, which spares it copies of each level's plan."""
    return lax.scan(level, start, plan, reverse=reverse, unroll=not backend.on_cpu())


def _shifts(levels: int) -> Array:
    return jnp.arange(levels - 1, -1, -1, dtype=jnp.int32) * _BITS


def _all_lanes(
    digits: Array, weights: Array, compare: Callable[..., Array], later: bool
) -> tuple[Array, Array]:
    """Within each chunk: the sum for each of its points, and the sum for each digit."""
    lanes = np.arange(_BASE, dtype=digits.dtype)
    is_beyond = (np.less if later else np.greater)(lanes[:, None], lanes[None])
    others, own = (
        jnp.broadcast_to(x, (*digits.shape, _BASE)) for x in (digits[:, None], digits[..., None])
    )

    def total(counts: Array) -> Array:
        return jnp.where(counts, weights[:, None], 0).sum(axis=2, dtype=weights.dtype)

    every_digit = jnp.broadcast_to(lanes[None, :, None], others.shape)
    return total(is_beyond[None] & compare(others, own)), total(compare(others, every_digit))


def _lane_by_lane(
    digits: Array, weights: Array, compare: Callable[..., Array], later: bool
) -> tuple[Array, Array]:
    """``_all_lanes`` for a CPU, where XLA runs a reduction of floats 30 times slower."""
    digits, nothing = digits.astype(jnp.int32), jnp.zeros_like(weights)
    lane = lax.broadcasted_iota(jnp.int32, digits.shape, 1)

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

    # At the size of small everyday samples, a loop saves more in compiling than it costs.
    is_short, others = weights.size == host.ONE_SIZE, np.arange(_BASE, dtype=np.int32)
    index: Any = lax.dynamic_index_in_dim if is_short else lax.index_in_dim
    if is_short:
        return lax.scan(lambda x, k: (add(k, x), None), (nothing, nothing), others)[0]
    return reduce(lambda x, k: add(k, x), others, (nothing, nothing))


def _within_groups(
    digits: Array, weights: Array, shift: Array, compare: Callable[..., Array], later: bool
) -> Array:
    """Sum the weights of the earlier or later points of each group whose digit compares true."""
    digits, weights = digits.reshape(-1, _BASE), weights.reshape(-1, _BASE)
    cpu, other = (partial(x, compare=compare, later=later) for x in (_lane_by_lane, _all_lanes))
    near, by_digit = backend.by_platform(cpu, other, digits, weights)
    digits, chunk = digits.astype(jnp.int32), lax.broadcasted_iota(jnp.int32, digits.shape, 0)
    running = sums_before(by_digit).ravel()
    group_start = (chunk >> shift) << shift
    group_end = jnp.minimum(group_start + (1 << shift), digits.shape[0])
    start, end = (chunk + 1, group_end) if later else (group_start, chunk)
    far = take(running, end * _BASE + digits) - take(running, start * _BASE + digits)
    return (apart(near) + far).ravel()


def _packed(bits: Array) -> Array:
    """Pack flags into words: 32 in the low half, and the count of earlier ones in the high."""
    lanes = jnp.pad(bits, (0, 32 - len(bits) % 32)).astype(jnp.int64).reshape(-1, 32)
    words = (lanes << jnp.arange(32)[None]).sum(axis=1)
    return (sums_before(lax.population_count(words))[:-1] << 32) | words


def _ones_before(words: Array, position: Array) -> Array:
    word = take(words, position >> 5)
    below = word.astype(jnp.uint32) & ((jnp.uint32(1) << (position & 31).astype(jnp.uint32)) - 1)
    return (word >> 32).astype(jnp.int32) + lax.population_count(below).astype(jnp.int32)


def count_below(rank: Array, positions: Array, ranks: Array) -> Array:
    """For each (position, rank), count the earlier points whose rank is smaller."""
    n = len(rank)
    index = lax.iota(jnp.int32, n)

    def descend(words: Array, bit: Array, value: Array, offset: Array) -> tuple[Array, Array]:
        """Go down one level. A node holds the values that share their higher bits."""
        node = value >> (bit + 1) << (bit + 1)
        ones = _ones_before(words, node + offset) - (node >> 1)
        is_one = (value >> bit) & 1 == 1
        return jnp.where(is_one, ones, offset - ones), jnp.where(is_one, offset - ones, 0)

    def level(state: tuple[Array, Array, Array], bit: Array) -> tuple[tuple[Array, ...], None]:
        points, offsets, counts = state
        words = _packed((points >> bit) & 1)
        offsets, passed = descend(words, bit, ranks, offsets)
        moved = (points >> bit << bit) + descend(words, bit, points, index & ((2 << bit) - 1))[0]
        points = jnp.zeros_like(points).at[moved].set(points, unique_indices=True)
        return (points, offsets, counts + passed), None

    ranks, positions = ranks.astype(jnp.int32), positions.astype(jnp.int32)
    bits = jnp.arange(n.bit_length() - 1, -1, -1, dtype=jnp.int32)
    return lax.scan(level, (rank.astype(jnp.int32), positions, jnp.zeros_like(ranks)), bits)[0][2]  # type: ignore[arg-type]
