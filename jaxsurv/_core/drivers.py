"""The outer loops of every method. A method is written once, and its layer hands it a driver.

``Driver`` traces the loops, for the twins. ``HostDriver`` runs the same loops in Python around the
same kernels, so the everyday layer can use threads, show progress and be interrupted. Between its
kernels a method uses only operators that NumPy and JAX arrays share.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import backend, host
from jaxsurv._core.batches import batch_size_for, joined, over_batches, over_devices
from jaxsurv._core.compiled import repeated
from jaxsurv._core.loops import bounded_loop, most_in_batch, summed_over
from jaxsurv._core.memory import release_freed
from jaxsurv._core.ranking import positions_of
from jaxsurv._core.stages import Stage, stage, xp
from jaxsurv._core.sums import placed

State = TypeVar("State")

# Rows that a kernel takes at once on a CPU: a dozen arrays of them fit in the cache.
_CHUNK = 1 << 15
# A pass of so much work takes a tenth of a second in quick code, and a method makes dozens.
_WORTH_OPTIMISING = 4e6


class Meter:
    """A meter that ignores all work. The everyday layer passes one with a limit and a bar."""

    def check(self, work: float) -> None:
        """Refuse now if this much more work would be too much."""

    def expect(self, work: float) -> None:
        """Announce work that is about to start."""

    def advance(self, work: float) -> None:
        """Report work that is done."""


class Marks(NamedTuple):
    """Some of the rows, and their number, which the host can read without them."""

    mask: Array
    total: Array


def _added(parts: Iterable[Any]) -> Any:
    return reduce(partial(jax.tree.map, operator.add), parts)


_positions_of = Stage(positions_of, static=[1])


@stage()
def _replaced(values: Array, rows: Array, new: Array) -> Array:
    """The values, whose last axis is the rows, with ``new[k]`` in the row ``rows[k]``."""
    # This gathers, since some releases of XLA scatter floats wrongly along a last axis on a GPU.
    which = placed(rows, xp.arange(len(rows), dtype=np.int32), values.shape[-1], -1)
    return xp.where(which[None] < 0, values, new.T[:, which])


class Driver:
    """Runs a method's loops under tracing; in reverse-mode forms, if ``differentiable``."""

    meter = Meter()
    traces = True
    xp: ModuleType = jnp  # the array library for the steps between kernels
    # Whether a step may be handed to NumPy or SciPy at no cost in transfers.
    on_host_cpu = False

    def __init__(self, differentiable: bool = False) -> None:
        self.differentiable = differentiable

    def fetch(self, values: State) -> State:
        """Make a kernel's results ready for indexing and arithmetic."""
        return values

    def hand_on(self, values: State) -> State:
        """Like ``fetch``, but on an accelerator the results stay there, and nothing waits."""
        return values

    def surely(self, condition: Array) -> bool:
        """Whether a condition is known to hold, to skip some work. A trace never knows."""
        return False

    def metered(self, work: float, function: Callable[..., State], *arguments: Any) -> State:
        """Call a function, count its ``work`` on the meter, and fetch its results."""
        with self.working(work):
            return self.fetch(function(*arguments))

    @contextmanager
    def working(self, work: float) -> Iterator[None]:
        """Count the ``work`` of a block on the meter. A long block gets optimised code."""
        self.meter.expect(work)
        with repeated(work > _WORTH_OPTIMISING):
            yield
        self.meter.advance(work)

    def loop(
        self, going: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        """Apply ``step`` while ``going`` holds. The result has no derivative."""
        return lax.while_loop(going, step, state)

    def refine(
        self, going: Callable[[State], Any], step: Callable[[State], State], state: State, most: int
    ) -> State:
        """Like ``loop``, but with derivatives. A trace stops after ``most`` steps."""
        if self.differentiable:
            return bounded_loop(going, step, state, most)
        return self.loop(
            lambda x: going(x[1]) & (x[0] < most), lambda x: (x[0] + 1, step(x[1])), (0, state)
        )[1]

    def add(
        self, function: Callable[[Any], Any], parts: Sequence[Any], work: Sequence[float]
    ) -> Any:
        """Sum a function over a few parts, given the ``work`` of each."""
        return _added(map(function, parts))

    def hold(self, blocks: Any) -> Any:
        """Prepare blocks, stacked along the first axis, for ``total`` and ``each``."""
        return blocks

    def total(self, function: Callable[[Any], Any], blocks: Any, threads: bool = True) -> Any:
        """The sum of a function over the blocks."""
        return summed_over(function, blocks)

    def each(self, function: Callable[[Any], Array], blocks: Any, threads: bool = True) -> Any:
        """Apply a function to each block, and stack the results for ``by_rows`` or ``[..., :]``."""
        return lax.map(jax.checkpoint(function), blocks)

    def by_rows(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Apply a function that treats each row alone, to arrays whose last axis is the rows."""
        return function(*arrays)

    def redo(
        self, function: Callable[[Any], Array], rows: Marks, values: Array, most: int, work: float
    ) -> tuple[Any, Any]:
        """Set the columns of ``values`` that are marked, and say whether all were set.

        A trace sets at most ``most``, and may ask for a row past the last, whose value it drops.
        """
        chosen = positions_of(rows.mask, most)
        count, blank = jnp.minimum(rows.total, most), jnp.zeros(len(values))
        if self.differentiable:
            steps = most_in_batch(count)

            def attempt(index: Array) -> Array:
                return lax.cond(index < steps, function, lambda _: blank, chosen[index])

            found = lax.map(jax.checkpoint(attempt), jnp.arange(most))
        else:
            start = jnp.zeros((most, len(values)))
            found = lax.fori_loop(0, count, lambda i, x: x.at[i].set(function(chosen[i])), start)
        return _replaced(values, chosen, found), rows.total <= most

    def batches(
        self,
        batched: Callable[..., Any],
        total: int,
        shared: Sequence[Any],
        elements: int,
        work: float,
        finish: Callable[[Any], Any] = lambda batch: batch,
    ) -> Any:
        """``batched(indices, *shared)`` for the indices up to ``total``, in bounded memory.

        Each index touches so many array elements, and costs so much work. ``finish`` is applied to
        each batch's results; the host does that while the device computes the next batch.
        """
        return over_batches(lambda indices: finish(batched(indices, *shared)), total, elements)


class _Layers:
    """Arrays that behave as if stacked, but stack only the entries that are indexed."""

    def __init__(self, layers: Iterable[Any]) -> None:
        self._layers = list(map(np.asarray, layers))

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.stack([layer[index] for layer in self._layers])


class HostDriver(Driver):
    """Calls the kernels one by one, and reports their work to a meter."""

    traces, xp = False, np

    def __init__(self, meter: Meter | None = None, batch_size: int | None = None) -> None:
        super().__init__()
        self.meter, self._batch_size = meter or Meter(), batch_size
        self.on_host_cpu = backend.on_cpu()

    def fetch(self, values: State) -> State:
        return jax.device_get(values)

    def hand_on(self, values: State) -> State:
        return jax.device_get(values) if self.on_host_cpu else values

    def _map(
        self, function: Callable[[Any], Any], items: Iterable[Any], threads: bool = True
    ) -> Iterator[Any]:
        return host.in_threads(function, items, threads and self.on_host_cpu)

    def surely(self, condition: ArrayLike) -> bool:
        return bool(condition)

    def loop(
        self, going: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        while going(state):
            state = step(state)
        return state

    def refine(
        self, going: Callable[[State], Any], step: Callable[[State], State], state: State, most: int
    ) -> State:
        return self.loop(going, step, state)

    def add(
        self, function: Callable[[Any], Any], parts: Sequence[Any], work: Sequence[float]
    ) -> Any:
        def counted(result: Any, done: float) -> Any:
            result = self.hand_on(result)
            self.meter.advance(done)
            return result

        self.meter.expect(sum(work))
        with repeated(sum(work) > _WORTH_OPTIMISING):
            return _added(map(counted, self._map(function, parts), work))

    def hold(self, blocks: Any) -> Any:
        leaves, structure = jax.tree.flatten(self.hand_on(blocks))
        return [
            jax.tree.unflatten(structure, jax.device_put(each))
            for each in zip(*leaves, strict=True)
        ]

    def total(self, function: Callable[[Any], Any], blocks: Any, threads: bool = True) -> Any:
        return _added(map(self.hand_on, self._map(function, blocks, threads)))

    def each(self, function: Callable[[Any], Array], blocks: Any, threads: bool = True) -> Any:
        results = self._map(function, blocks, threads)
        return _Layers(results) if self.on_host_cpu else jnp.stack(list(results))

    def by_rows(self, function: Callable[..., Any], *arrays: Any) -> Any:
        if not self.on_host_cpu:
            return function(*arrays)
        arrays = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Array) else x, arrays)
        n = jax.tree.leaves(arrays)[0].shape[-1]
        size = min(n, _CHUNK)

        def one(start: int) -> Any:
            first = min(start, n - size)  # the last chunk overlaps, so that all have one shape
            found = function(*jax.tree.map(lambda x: x[..., first : first + size], arrays))
            return jax.tree.map(lambda x: np.asarray(x)[..., start - first :], found)

        chunks = host.in_threads(one, range(0, n, size))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *chunks)

    def redo(
        self, function: Callable[[Any], Array], rows: Marks, values: Array, most: int, work: float
    ) -> tuple[Any, Any]:
        if not (count := int(self.fetch(rows.total))):
            return self.hand_on(values), True
        self.meter.check(count * work)
        release_freed(len(rows.mask))
        chosen = self.fetch(_positions_of(rows.mask, host.snug_size(count)))
        found = self.fetch(list(self._map(function, chosen[:count], len(rows.mask) > host.SMALL)))
        return _replaced(values, chosen, host.pad(np.array(found), len(chosen))), True

    def batches(
        self,
        batched: Callable[..., Any],
        total: int,
        shared: Sequence[Any],
        elements: int,
        work: float,
        finish: Callable[[Any], Any] = lambda batch: batch,
    ) -> Any:
        self.meter.expect(total * work)
        size, parts = self._batch_size or batch_size_for(elements, total), []
        for part in over_devices(batched, total, size, *shared):
            parts.append(finish(part))
            self.meter.advance(work * len(jax.tree.leaves(part)[0]))
        return joined(parts)
