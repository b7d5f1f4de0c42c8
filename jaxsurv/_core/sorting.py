"""Sort and search, in the forms that a GPU runs fastest.

XLA gives a sort to the GPU's radix sort only if it has one key, of 32 bits or of 64 without a sign,
and carries at most one other array. Any other sort compares, and is many times slower.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend, host
from jaxsurv._core.stages import with_numpy_form

_SIGN = np.uint64(1 << 63)


def _as_keys(values: Array) -> Array:
    """Unsigned integers in the order of some 64-bit numbers."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values if values.dtype == np.uint64 else values.astype(np.uint64) ^ _SIGN
    # Zero and NaN must lose their signs. The bits of a negative float fall as it rises.
    bits = lax.bitcast_convert_type(values, np.uint64)
    bits = jnp.where(values < 0, bits, bits & ~_SIGN)
    return jnp.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _from_keys(keys: Array, dtype: Any) -> Array:
    if not jnp.issubdtype(dtype, jnp.floating):
        return keys if dtype == np.uint64 else (keys ^ _SIGN).astype(dtype)
    return lax.bitcast_convert_type(jnp.where(keys >= _SIGN, keys ^ _SIGN, ~keys), dtype)


def _sort_in_numpy(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(values)
    return values[order], order


@with_numpy_form(_sort_in_numpy)
def sort_with_order(values: Array) -> tuple[Array, Array]:
    """The values in ascending order, without their derivative, and where each of them was.

    NaN comes last. Equal values keep their order, except in NumPy.
    """
    values, positions = lax.stop_gradient(values), lax.iota(jnp.int32, len(values))
    if values.dtype.itemsize < 8:
        ascending, order = lax.sort((values, positions), num_keys=1, is_stable=True)
        return ascending, order
    keys, order = lax.sort((_as_keys(values), positions), num_keys=1, is_stable=True)
    return _from_keys(keys, values.dtype), order


def _bisected(ascending: Array, points: Array, side: str) -> Array:
    """Find each position a bit at a time, with no loop for the host to drive."""
    n, passed = len(ascending), jnp.zeros(points.shape, jnp.int32)
    for bit in reversed(range(n.bit_length())):
        further = passed + (1 << bit)
        met = jnp.take(ascending, further - 1, mode="clip")
        is_past = met < points if side == "left" else met <= points
        passed = jnp.where(is_past & (further <= n), further, passed)
    return passed


@with_numpy_form(np.searchsorted)
def search(ascending: Array, points: Array, side: str = "left") -> Array:
    """``searchsorted``, for points that are not NaN."""
    looped, unrolled = partial(jnp.searchsorted, side=side), partial(_bisected, side=side)
    return backend.by_platform(looped, unrolled, ascending, points)


@with_numpy_form(host.sorted_search)
def search_in_order(ascending: Array, points: Array) -> Array:
    """``search`` for ascending points among distinct values, which NumPy does in linear time."""
    return search(ascending, points)
