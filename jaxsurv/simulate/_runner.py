"""Map a function over replicates, in batches, on every device of every host."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from jaxsurv._arrays.batches import batch_size_for, joined, over_devices
from jaxsurv._errors import DegenerateWarning
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._runtime import everyday, warn
from jaxsurv.simulate._study import Study


@everyday
def run(
    function: Callable[..., Any],
    n_replicates: int,
    *,
    args: tuple[Any, ...] = (),
    seed: int | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Study:
    """Evaluate ``function(key, *args)`` for independent keys, and collect what it returns.

    The function must be traceable, and return a pytree of arrays, such as a result of
    ``jaxsurv.functional`` or a dict of them. ``args`` are traced, so one compilation serves all
    their values. Replicate i always gets the same key, whatever the batch size and the devices.
    After ``jax.distributed.initialize``, every process makes the same call and gets every result.

    Examples
    --------
    >>> from jaxsurv import functional, simulate
    >>> def replicate(key):
    ...     return functional.conditional_kendall(*simulate.truncated(key, 50, tau=0.5))
    >>> run(replicate, 100, seed=1, progress=False).rejection_rate().value > 0.9
    True
    """
    n_replicates, seed = check_count("n_replicates", n_replicates, 1), check_seed(seed)
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        seed = int(multihost_utils.broadcast_one_to_all(np.int64(seed)))
    devices = jax.devices()
    if batch_size is None:
        traced = jax.jit(function).trace(jax.random.key(0), *args).jaxpr
        batch_size = len(devices) * min(
            512, batch_size_for(4 * _largest_array(traced), n_replicates)
        )
    batch_size = min(check_count("batch_size", batch_size, 1), n_replicates)
    batched, batches = partial(_batch, function, Mesh(np.array(devices), ("batch",))), []
    quiet = not progress or jax.process_index() > 0
    with tqdm(total=n_replicates, unit=" replicates", disable=quiet, leave=False) as bar:
        shared = jax.tree.map(np.asarray, (seed, args))
        for part in over_devices(batched, n_replicates, batch_size, *shared, devices=devices):
            batches.append(part)
            bar.update(len(jax.tree.leaves(part)[0]))
    study = Study(results=joined(batches), n_replicates=n_replicates, seed=seed)
    if study.n_failed:
        warn(
            f"{study.n_failed:,} of {n_replicates:,} replicates failed (NaN, or a False ok or "
            "converged). Summaries leave them out and count them; see Study.failed.",
            DegenerateWarning,
        )
    return study


@partial(jax.jit, static_argnums=(0, 1))
def _batch(function: Callable[..., Any], mesh: Mesh, indices: Array, seed: Array, args: Any) -> Any:
    def on_one_device(indices: Array, seed: Array, args: Any) -> Any:
        key = jax.random.key(seed)
        return jax.vmap(lambda index: function(jax.random.fold_in(key, index), *args))(indices)

    # Each device runs its own loops to the end, so that nothing waits on a collective.
    spread, everywhere = PartitionSpec("batch"), PartitionSpec()
    return jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(spread, everywhere, everywhere),
        out_specs=spread,
        check_vma=False,
    )(indices, seed, args)


def _largest_array(program: Any) -> int:
    """The most elements in any array of a traced program, by which its memory scales."""
    sizes = [1]
    for equation in program.eqns:
        sizes += [math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars]
        nested = jax.tree.leaves(list(equation.params.values()))
        sizes += [_largest_array(inner) for inner in nested if hasattr(inner, "eqns")]
    return max(sizes)
