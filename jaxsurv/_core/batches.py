"""Run a function over many indices in memory-bounded batches, spread over the devices."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv._core import backend

# How many array elements one batch touches on a CPU, which keeps it near the cache.
BATCH_ELEMENTS = 1 << 20
# On an accelerator, the bytes allowed for each element. Callers count only their largest arrays,
# and two batches can be under way.
_BYTES_EACH = 128
# A twin's batches leave room for the caller's own `vmap`.
_TRACED_SHARE = 8


def batch_size_for(elements_each: int, total: int, share: int = 1) -> int:
    """How many items of this size go in one batch, in one ``share``-th of a device's memory."""
    room = BATCH_ELEMENTS if backend.on_cpu() else backend.memory() // (_BYTES_EACH * share)
    return max(1, min(total, room // max(elements_each, 1)))


def over_batches(batched: Callable[[jax.Array], Any], total: int, elements_each: int) -> Any:
    """``batched`` on the indices 0 to total - 1, under tracing and in bounded memory."""
    batches = -(-total // batch_size_for(elements_each, total, _TRACED_SHARE))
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
    first: int = 0,
) -> Iterator[Any]:
    """Yield ``batched(indices, *shared)`` in NumPy, for the indices from ``first`` to ``total``.

    ``batched`` is a jitted function that maps over its first argument. The indices are sharded
    over ``devices`` (by default this process's), and JAX partitions the work to follow them.
    """
    devices = devices or backend.devices()
    batch_size += -batch_size % len(devices)
    mesh = Mesh(np.array(devices), ("batch",))
    spread = NamedSharding(mesh, PartitionSpec("batch"))
    if len(devices) > 1:
        shared = jax.tree.map(partial(_replicated, NamedSharding(mesh, PartitionSpec())), shared)
    else:
        shared = jax.device_put(shared)

    def launch(start: int) -> tuple[int, Any]:
        # The last batch repeats its last index, so that every batch has one shape.
        indices = np.minimum(np.arange(start, start + batch_size), total - 1).astype(np.int32)
        if len(devices) == 1:  # whose code compiles sooner without a mesh
            return start, batched(jax.device_put(indices, devices[0]), *shared)
        sharded = jax.make_array_from_callback(indices.shape, spread, indices.__getitem__)
        return start, batched(sharded, *shared)

    # Each batch is started before the last is waited for, so that the device is never idle.
    launched = chain(map(launch, range(first, total, batch_size)), [(total, None)])
    for (start, results), _ in pairwise(launched):
        yield jax.tree.map(itemgetter(slice(total - start)), jax.tree.map(_to_host, results))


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
