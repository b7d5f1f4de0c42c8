"""Run a function over many indices in memory-bounded batches, spread over the devices."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv._arrays import backend

# How many array elements one batch should touch: bounds memory and stays near the cache.
BATCH_ELEMENTS = 1 << 20


def batch_size_for(elements_each: int, total: int) -> int:
    """How many items of this size go in one batch."""
    return max(1, min(total, BATCH_ELEMENTS // max(elements_each, 1)))


def over_batches(batched: Callable[[jax.Array], Any], total: int, elements_each: int) -> Any:
    """``batched`` on the indices 0 to total - 1, under tracing and in bounded memory."""
    batches = -(-total // batch_size_for(elements_each, total))
    # Equal batches, so that the function is compiled once rather than again for a remainder.
    indices = jnp.minimum(jnp.arange(total + -total % batches), total - 1).reshape(batches, -1)
    results = lax.map(jax.checkpoint(batched), indices)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], results)


def over_devices(
    batched: Callable[..., Any],
    total: int,
    batch_size: int,
    *shared: Any,
    devices: Sequence[Any] | None = None,
) -> Iterator[Any]:
    """Yield ``batched(indices, *shared)`` as NumPy pytrees, for the indices 0 to total - 1.

    ``batched`` is a jitted function that maps over its first argument. The indices are sharded
    over ``devices`` (by default this process's), and JAX partitions the work to follow them.
    """
    devices = devices or backend.devices()
    batch_size += -batch_size % len(devices)
    mesh = Mesh(np.array(devices), ("batch",))
    spread = NamedSharding(mesh, PartitionSpec("batch"))
    if len(devices) > 1:
        shared = jax.tree.map(partial(_replicated, NamedSharding(mesh, PartitionSpec())), shared)
    for start in range(0, total, batch_size):
        # The last batch repeats its last index, so that every batch has one shape.
        indices = np.minimum(np.arange(start, start + batch_size), total - 1).astype(np.int32)
        sharded = jax.make_array_from_callback(indices.shape, spread, indices.__getitem__)
        results = jax.tree.map(_to_host, batched(sharded, *shared))
        yield jax.tree.map(itemgetter(slice(total - start)), results)


def _replicated(everywhere: NamedSharding, value: Any) -> jax.Array:
    if everywhere.is_fully_addressable or not isinstance(value, np.ndarray):
        return jax.device_put(value, everywhere)
    # Across hosts `device_put` compares their copies, and takes a NaN for a difference.
    return jax.make_array_from_callback(value.shape, everywhere, lambda _: value)


def _to_host(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def joined(batches: Sequence[Any]) -> Any:
    """Concatenate the pytrees that ``over_devices`` yielded."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
