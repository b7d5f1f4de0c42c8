"""Map a function over replicates, in batches, on every device of every host."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from jaxsurv._arrays import backend
from jaxsurv._arrays.batches import batch_size_for, joined, over_devices
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.snapshots import Snapshot, snapshot
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._runtime import everyday, shows_progress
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
    ``jaxsurv.functional`` or a dict of them. It is traced at every call, so it sees the variables
    that it reads as they are now. ``args`` are traced, so one compilation serves all their values.
    Replicate i always gets the same key, whatever the batch size and the devices, which are all of
    them unless ``jax.default_device`` chooses.
    After ``jax.distributed.initialize``, every process makes the same call and gets every result.

    Parameters
    ----------
    function, args
        What to evaluate, and its arguments after the key.
    n_replicates
        How many keys.
    seed
        By default one is drawn, and the study records it.
    batch_size
        Replicates at a time; by default as many as fit the cache.
    progress
        Whether to show a bar, if stderr is a terminal.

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
    devices, args = backend.devices(every_host=True), jax.tree.map(np.asarray, args)
    replicate = snapshot(function, jax.random.key(0), *args, differentiated=False)
    if batch_size is None:
        elements = 4 * _largest_array(replicate.program.jaxpr, devices[0].platform)
        batch_size = len(devices) * min(512, batch_size_for(elements, n_replicates))
    batch_size = min(check_count("batch_size", batch_size, 1), n_replicates)
    batched, batches = partial(_batch, Mesh(np.array(devices), ("batch",))), []
    quiet = not (progress and shows_progress()) or jax.process_index() > 0
    with tqdm(total=n_replicates, unit=" replicates", disable=quiet, leave=False) as bar:
        shared = (np.asarray(seed), jax.tree.map(_uncommitted, replicate), args)
        for part in over_devices(batched, n_replicates, batch_size, *shared, devices=devices):
            batches.append(part)
            bar.update(len(jax.tree.leaves(part)[0]))
    study = Study(results=joined(batches), n_replicates=n_replicates, seed=seed)
    findings = Findings("the study")
    if study.n_failed:
        findings.add(
            Code.FAILED_REPLICATES,
            f"{study.n_failed:,} of {n_replicates:,} replicates failed (NaN, or a False ok or "
            "converged). Summaries leave them out and count them; see Study.failed.",
            failed=study.n_failed,
        )
    return replace(study, **findings.fields())


def _uncommitted(array: Any) -> Any:
    """On the host, from where any device of any process can take it."""
    return array if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else np.asarray(array)


@kernel(0, hot=True)
def _batch(mesh: Mesh, indices: Array, seed: Array, replicate: Snapshot, args: Any) -> Any:
    def on_one_device(indices: Array, seed: Array, replicate: Snapshot, args: Any) -> Any:
        key = jax.random.key(seed)
        return jax.vmap(lambda index: replicate(jax.random.fold_in(key, index), *args))(indices)

    # Each device runs its own loops to the end, so that nothing waits on a collective.
    spread, everywhere = PartitionSpec("batch"), PartitionSpec()
    return jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(spread, everywhere, everywhere, everywhere),
        out_specs=spread,
        check_vma=False,
    )(indices, seed, replicate, args)


def _largest_array(program: Any, platform: str) -> int:
    """The most elements in any array of a traced program, by which its memory scales."""
    sizes = [1]
    for equation in program.eqns:
        sizes += [math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars]
        nested = backend.programs_on(platform, equation.params)
        sizes += [_largest_array(inner, platform) for inner in nested]
    return max(sizes)
