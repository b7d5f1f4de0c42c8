"""How many points of a permutation lie below and left of any corner, in log n steps each.

It is a wavelet tree. The points are stably partitioned by one bit of their rank at a time, from the
top, and each level keeps only that bit. As 32 bits share a word with their running count, a level
of a million points fits in the processor's cache. ``dominance`` serves weights instead of corners.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.sums import sums_before, take


def _packed(bits: Array) -> Array:
    """Each word has 32 bits in its low half, and the ones before them in its high half."""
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
