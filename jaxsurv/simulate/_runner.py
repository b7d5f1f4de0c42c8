"""Map a function over replicates, in batches, on every device of every host."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from jaxsurv._core import backend
from jaxsurv._core.batches import batch_size_for, over_devices
from jaxsurv._core.compiled import kernel
from jaxsurv._core.snapshots import Snapshot, snapshot
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, seeded_key
from jaxsurv._runtime import everyday, shows_progress
from jaxsurv.simulate._checkpoint import Progress, checked_path, read
from jaxsurv.simulate._study import Study

# The most replicates at a time on one device, however small they are.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = 512, 1 << 16


@everyday
def run(
    function: Callable[..., Any],
    n_replicates: int,
    *,
    args: tuple[Any, ...] = (),
    seed: int | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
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
        What to evaluate, and its arguments after the key: arrays, numbers or further keys.
    n_replicates
        How many keys.
    seed
        By default one is drawn, and the study records it.
    batch_size
        Replicates at a time; by default as many as fit a CPU's cache, or an accelerator's memory.
    progress
        Whether to show a bar, if stderr is a terminal.
    checkpoint
        A file that keeps the seed and the finished replicates. It is written every few seconds and
        on an interrupt. The same call then resumes, with the same results, and a larger
        ``n_replicates`` extends the study. Another seed, function or ``args`` is refused.

    Examples
    --------
    >>> from jaxsurv import functional, simulate
    >>> def replicate(key):
    ...     return functional.conditional_kendall(*simulate.truncated(key, 50, tau=0.5))
    >>> run(replicate, 100, seed=1, progress=False).rejection_rate().value > 0.9
    True
    """
    n_replicates = check_count("n_replicates", n_replicates, 1)
    path = None if checkpoint is None else checked_path(checkpoint)
    devices, args = backend.devices(every_host=True), jax.tree.map(_uncommitted, args)
    replicate = snapshot(function, seeded_key(0), *args, differentiated=False)
    if batch_size is None:
        elements = 4 * backend.largest_array(replicate.program.jaxpr, devices[0].platform)
        most = _MOST_ON_CPU if backend.on_cpu() else _MOST_ON_ACCELERATOR
        batch_size = len(devices) * min(most, batch_size_for(elements, n_replicates))
    size = min(check_count("batch_size", batch_size, 1), n_replicates)
    batched, done = partial(_batch, Mesh(np.array(devices), ("batch",))), Progress(path, seed, args)
    shared = (np.asarray(done.seed), jax.tree.map(_uncommitted, replicate), args)

    def batches(first: int, end: int) -> Iterator[Any]:
        return over_devices(batched, end, size, *shared, devices=devices, first=first)

    done.resume(partial(batches, 0, size))
    quiet = not (progress and shows_progress()) or jax.process_index() > 0
    shown = dict(total=n_replicates, initial=done.n_done, unit=" replicates", leave=False)
    try:
        with tqdm(disable=quiet, **shown) as bar:
            for batch in batches(done.n_done, n_replicates):
                done.add(batch)
                bar.update(len(jax.tree.leaves(batch)[0]))
    except KeyboardInterrupt as error:
        kept = "The same call resumes it." if path else "Pass checkpoint= to keep such work."
        error.add_note(f"The study with seed={done.seed} had {done.n_done:,} replicates. {kept}")
        raise
    finally:
        done.save()
    return _study(jax.tree.map(lambda x: x[:n_replicates], done.results()), n_replicates, done.seed)


@everyday
def load(checkpoint: str | os.PathLike[str]) -> Study:
    """The replicates that a study has saved so far, without running it.

    Its ``results`` are a dict of the fields.

    Parameters
    ----------
    checkpoint
        The file that was given to ``run``.
    """
    saved = read(checked_path(checkpoint))
    if not saved.fields:
        raise InputError(
            f"checkpoint={str(checkpoint)!r} holds only its seed, {saved.seed}: no batch was "
            "finished. Run the study again."
        )
    return _study(saved.fields, saved.n_replicates, saved.seed)


def _study(results: Any, n_replicates: int, seed: int) -> Study:
    study = Study(results=results, n_replicates=n_replicates, seed=seed)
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
    """Move a value to the host, from where any device of any process can take it."""
    is_key = isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key else np.asarray(array)


@kernel(0, hot=True)
def _batch(mesh: Mesh, indices: Array, seed: Array, replicate: Snapshot, args: Any) -> Any:
    def on_one_device(indices: Array, seed: Array, replicate: Snapshot, args: Any) -> Any:
        key = seeded_key(seed)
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
