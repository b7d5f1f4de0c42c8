"""Ranks and orders under ``jit`` and ``vmap``."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.sums import cumsum, run_starts, sums_before, sums_by, take

# Up to this length, comparing all pairs is several times faster than XLA's sort on a CPU.
_ALL_PAIRS = 512


def inverse_of(permutation: Array) -> Array:
    """The permutation that undoes one."""
    positions = lax.iota(permutation.dtype, len(permutation))
    return jnp.zeros_like(permutation).at[permutation].set(positions, unique_indices=True)


def _count_smaller(values: Array) -> Array:
    # XLA fuses a sum of up to 32 comparisons, but writes a longer one out to memory first.
    chunks = jnp.pad(values, (0, -len(values) % 32), constant_values=values.max()).reshape(-1, 32)

    def add(count: Array, chunk: Array) -> tuple[Array, None]:
        return count + (chunk[None] < values[:, None]).sum(axis=1, dtype=jnp.int32), None

    return lax.scan(add, jnp.zeros(len(values), jnp.int32), chunks)[0]


def stable_order(keys: Array) -> Array:
    """Stable argsort of keys from 0 to 2 ** 31; to 2 ** 21 if there are at most 512."""
    if len(keys) <= _ALL_PAIRS:
        return inverse_of(stable_rank(keys))
    # XLA sorts one packed array faster than two.
    packed = (keys.astype(jnp.int64) << 32) | lax.iota(jnp.int64, len(keys))
    return lax.sort(packed, is_stable=False).astype(jnp.int32)


def stable_rank(keys: Array) -> Array:
    """Each key's position after ``stable_order``."""
    if len(keys) > _ALL_PAIRS:
        return inverse_of(stable_order(keys))
    return _count_smaller(keys.astype(jnp.int32) * _ALL_PAIRS + lax.iota(jnp.int32, len(keys)))


def order_of_classes(classes: Array, count: int) -> Array:
    """Stable argsort of a few classes, by counting."""
    ahead = cumsum((classes[:, None] == jnp.arange(count)[None]).astype(jnp.int32))
    own = take(ahead.ravel(), lax.iota(jnp.int32, len(classes)) * count + classes)
    return inverse_of(take(sums_before(ahead[-1]), classes) + own - 1)


def order_by_both(major: Array, minor: Array) -> Array:
    """Stable argsort by two dense ranks."""
    if len(major) <= _ALL_PAIRS:
        return stable_order(major * _ALL_PAIRS + minor)
    return jnp.argsort((major.astype(jnp.int64) << 32) | minor).astype(jnp.int32)


def dense_ranks(values: Array, slots: int | None = None) -> tuple[Array, Array]:
    """Each value's index among the distinct values, and those values padded with infinity."""
    n = len(values)
    if n <= _ALL_PAIRS:
        smaller = _count_smaller(values)
        begins = sums_by(smaller, jnp.ones_like(smaller), n) > 0
        rank = take(cumsum(begins.astype(jnp.int32)), smaller) - 1
    else:
        order = jnp.argsort(values)
        rank = take(
            cumsum(run_starts(take(values, order)).astype(jnp.int32)) - 1, inverse_of(order)
        )
    return rank, jnp.full(slots or n + 1, jnp.inf).at[rank].set(values)
