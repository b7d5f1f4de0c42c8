"""Evaluate a user's function for a range of replicates: compiled and in batches, or in Python."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxsurv._core import backend
from jaxsurv._core.batches import batch_size_for, over_devices
from jaxsurv._core.compiled import Kernel, is_repeated, repeated
from jaxsurv._core.host import threads_for
from jaxsurv._core.snapshots import Snapshot, described, digest_of, snapshot
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import seeded_key

# Results by name, with the replicates along the first axis.
Fields = dict[str, np.ndarray]

# The most replicates at a time on one device, however small they are.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = 512, 1 << 16
# On a CPU, draft code compiles in under half the time, and takes about four times as long to run.
# For each of its arrays, a program takes so long to optimise.
_SECONDS_TO_OPTIMISE, _SHARE_SAVED = 8e-4, 0.75
# A study with more rows than this, in all its replicates, is surely worth optimising.
_MOST_ROWS_IN_DRAFT = 1e6


def names_of(results: Any) -> list[str]:
    """A name for each array of a pytree. Paths that would share one are spelled out in full."""
    paths = [path for path, _ in jax.tree.leaves_with_path(results)]
    names = [jax.tree_util.keystr(x, simple=True, separator=".") or "value" for x in paths]
    uses = Counter(names)
    each = zip(paths, names, strict=True)
    return [name if uses[name] == 1 else jax.tree_util.keystr(path) for path, name in each]


def fields_of(results: Any) -> Fields:
    """The arrays of a pytree, by name."""
    return dict(zip(names_of(results), jax.tree.leaves(results), strict=True))


def key_of_replicate(seed: Any, index: Any) -> Array:
    """The key that a replicate gets, whatever the batches and the devices."""
    return jax.random.fold_in(seeded_key(seed), index)


def on_host(array: Any) -> Any:
    """Move a value to the host, from where any device of any process can take it."""
    is_key = isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key else np.asarray(array)


def _require_results(results: Any) -> None:
    if not jax.tree.leaves(results):
        raise InputError("function returns nothing. Return numbers or arrays, or a dict of them.")


class CompiledFunction:
    """A function as it is now, traced for some ``args``. ``total`` replicates will be asked for."""

    def __init__(
        self, function: Callable[..., Any], args: Any, each: int, total: int, batch_size: int | None
    ) -> None:
        try:
            with backend.tracing_for_this_device():
                traced = snapshot(function, seeded_key(0), *args, differentiated=False)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "function needs the value of a traced number, as if, int() and NumPy do: "
                f"{str(error).splitlines()[0]} Use jax.numpy and the twins; in a grid, name the "
                "number in static=; or pass traced=False to run it in plain Python."
            ) from error
        program = replace(traced.program, digest=digest_of(traced.program.key))
        self.structure, self._devices = program.outputs, backend.devices(every_host=True)
        example = self.structure.unflatten(range(self.structure.num_leaves))
        _require_results(example)
        self.names = names_of(example)
        # The code is for the bare arrays, so that no class of the user's is stored with it.
        program = replace(program, outputs=jax.tree.structure(self.names))
        self._snapshot = jax.tree.map(on_host, replace(traced, program=program))
        # Equal only for functions that compute the same; None if that cannot be told.
        self.fingerprint = program.digest and digest_of(
            (program.digest, described([traced.numbers, *traced.arrays]))
        )
        sizes = np.array(backend.array_sizes(program.jaxpr, self._devices[0].platform))
        is_long = total * np.quantile(sizes, 0.75) > _MOST_ROWS_IN_DRAFT or is_repeated()
        may_draft = backend.on_cpu() and jax.process_count() == 1 and not is_long
        self._kernel = _in_draft if may_draft else _optimised
        self._total, self._is_settled = total, not may_draft
        self._seconds_to_optimise = _SECONDS_TO_OPTIMISE * len(sizes)
        most = _MOST_ON_CPU if backend.on_cpu() else _MOST_ON_ACCELERATOR
        usual = len(self._devices) * min(most, batch_size_for(4 * int(sizes.max()), each))
        self.batch_size = min(batch_size or usual, each)

    def __call__(self, args: Any, seed: int, start: int, end: int) -> Fields:
        """At most one batch of replicates. The first also settles which code computes them all."""
        found = self._computed(args, seed, start, end)
        if not self._is_settled and self._total > self.batch_size:
            self._is_settled, began = True, time.perf_counter()
            self._computed(args, seed, start, end)
            batches = self._total / self.batch_size / threads_for(self._total // self.batch_size)
            if _SHARE_SAVED * batches * (time.perf_counter() - began) > self._seconds_to_optimise:
                self._kernel = _optimised
                return self._computed(args, seed, start, end)
        return found

    def _computed(self, args: Any, seed: int, start: int, end: int) -> Fields:
        devices, shared = self._devices, (np.asarray(seed), self._snapshot, args)
        mesh = Mesh(np.array(devices), ("batch",)) if len(devices) > 1 else None
        batched = partial(self._kernel, mesh)
        (found,) = over_devices(
            batched, end, self.batch_size, *shared, devices=devices, first=start
        )
        return dict(zip(self.names, found, strict=True))


def _batch(mesh: Mesh | None, indices: Array, seed: Array, replicate: Snapshot, args: Any) -> Any:
    def on_one_device(indices: Array, seed: Array, replicate: Snapshot, args: Any) -> Any:
        def one(index: Array) -> Any:
            return replicate(key_of_replicate(seed, index), *args)

        # A CPU is as fast one replicate at a time, and that compiles sooner.
        return backend.by_platform(partial(lax.map, one), jax.vmap(one), indices)

    if mesh is None:
        return on_one_device(indices, seed, replicate, args)
    # Each device runs its own loops to the end, so that nothing waits on a collective.
    spread, everywhere = PartitionSpec("batch"), PartitionSpec()
    return jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(spread, everywhere, everywhere, everywhere),
        out_specs=spread,
        check_vma=False,
    )(indices, seed, replicate, args)


_optimised, _in_draft = Kernel(_batch, [0], True), Kernel(_batch, [0], True, "draft")


class PythonFunction:
    """A function that is called as it is, once for each replicate."""

    fingerprint, names, batch_size = None, None, 1

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.structure: Any = None  # known from the first replicate on
        self._shapes: list[tuple[int, ...]] = []

    def __call__(self, args: Any, seed: int, start: int, end: int) -> Fields:
        """The replicate ``start``."""
        with repeated():
            found = self._function(key_of_replicate(seed, start), *args)
        _require_results(found)
        fields = {name: np.asarray(x) for name, x in fields_of(found).items()}
        if bad := [name for name, x in fields.items() if x.dtype.kind not in "biuf"]:
            raise InputError(
                f"function returns {fields[bad[0]]!s:.40} as {bad[0]!r}. Return numbers, such as a "
                "result's pvalue, with NaN for a failure."
            )
        form = jax.tree.structure(found), [x.shape for x in fields.values()]
        if self.structure is None:
            self.structure, self._shapes = form
        elif form != (self.structure, self._shapes):
            raise InputError(
                "function returns other fields or shapes than it did before. Return the same ones "
                "every time, with NaN for a failure."
            )
        return {name: x[None] for name, x in fields.items()}


def concatenated(batches: Sequence[Fields]) -> Fields:
    """The replicates of several batches, in order."""
    return {name: np.concatenate([x[name] for x in batches]) for name in batches[0]}


def count_of(fields: Fields) -> int:
    """How many replicates there are."""
    return len(next(iter(fields.values()), ()))
