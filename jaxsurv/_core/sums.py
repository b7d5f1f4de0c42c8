"""Running sums, grouped sums and guarded division."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import backend
from jaxsurv._core.loops import summed_over
from jaxsurv._core.sorting import sort_with_order
from jaxsurv._core.stages import with_numpy_form, xp

# From this size a plain loop beats XLA's tree-shaped cumsum on CPU, and compiles faster.
_LOOP_FROM = 1 << 14
# From this many values, an accelerator sorts them before it adds them up by group.
_SORT_FROM = 1 << 15
_CHUNK = 16


def stored(values: Array) -> Array:
    """The same values, computed in full before their next use.

    XLA drops its optimisation barriers before it fuses, but it fuses nothing across a scatter.
    """
    return values.at[jnp.array([0, 1])].multiply(1, unique_indices=True)


def apart(values: Array) -> Array:
    """Keep XLA from fusing the values into a later gather, which runs slowly on a CPU."""
    if values.size < _LOOP_FROM or values.dtype == bool:
        return values
    return backend.by_platform(stored, lambda values: values, values)


def _cumsum_in_numpy(values: np.ndarray, reverse: bool = False) -> np.ndarray:
    step = -1 if reverse else 1
    return values[::step].cumsum(dtype=values.dtype)[::step]


@with_numpy_form(_cumsum_in_numpy)
@partial(jax.jit, static_argnames="reverse")
def cumsum(values: Array, reverse: bool = False) -> Array:
    """Inclusive running sum along the first axis."""

    def tree(values: Array) -> Array:
        return lax.cumsum(values, reverse=reverse)

    def loop(values: Array) -> Array:
        start = jnp.zeros(values.shape[1:], values.dtype)
        return lax.scan(lambda total, x: (total + x, total + x), start, values, reverse=reverse)[1]

    if values.size < _LOOP_FROM:
        return tree(values)
    return backend.by_platform(loop, tree, values)


def _sums_before_in_numpy(values: np.ndarray) -> np.ndarray:
    running = np.zeros(len(values) + 1, values.dtype)
    values.cumsum(out=running[1:])
    return running


@with_numpy_form(_sums_before_in_numpy)
@jax.jit
def sums_before(values: Array) -> Array:
    """``out[i] = sum(values[:i])`` for i from 0 to n."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), cumsum(values)])


@jax.jit
def sums_from(values: Array) -> Array:
    """``out[i] = sum(values[i:])`` for i from 0 to n."""
    return jnp.concatenate([cumsum(values, reverse=True), jnp.zeros_like(values[:1])])


def _running_by_group(group: Array, values: Array) -> Array:
    """Running sums that start anew with each of the ascending groups."""
    n, each = len(group), (..., *(None,) * (values.ndim - 1))
    extra = [(0, -n % _CHUNK)] + [(0, 0)] * (values.ndim - 1)
    group = jnp.pad(group, extra[0], constant_values=-1).reshape(-1, _CHUNK)
    values = jnp.pad(values, extra).reshape(-1, _CHUNK, *values.shape[1:])
    counts = (group[:, :, None] == group[:, None]) & np.tri(_CHUNK, dtype=bool)[None]
    running = jnp.where(counts[each], values[:, None], 0).sum(axis=2, dtype=values.dtype)
    if len(group) > 1:  # a group may go on from the chunks before
        carried = jnp.roll(_running_by_group(group[:, -1], running[:, -1]), 1, axis=0)
        goes_on = group == jnp.append(-2, group[:-1, -1])[:, None]
        running += jnp.where(goes_on[each], carried[:, None], 0)
    return running.reshape(-1, *values.shape[2:])[:n]


def add_by(totals: Array, group: Array, values: Array, ascends: bool = False) -> Array:
    """Add each value to the total of its group; groups past the last total are left out.

    On a GPU, additions to one total wait for each other, and come in any order. So there many
    values are sorted and summed first, which heavy ties do not slow, and which repeats exactly.
    If the caller says that the group ``ascends``, it needs no sort.
    """
    size = len(totals)

    def scattered(totals: Array, group: Array, values: Array) -> Array:
        return totals.at[group].add(values, mode="drop")

    def sorted_first(totals: Array, group: Array, values: Array) -> Array:
        if not ascends:
            group, order = sort_with_order(
                jnp.where(group < 0, group + size, group).astype(jnp.int32)
            )
            values = take(values, order)
        running = _running_by_group(group, values.astype(totals.dtype))
        is_last = jnp.append(group[1:] != group[:-1], True) & (group < size)
        target = jnp.where(is_last, group, size + lax.iota(jnp.int32, len(group)))
        # Starting from a zero that depends on the groups stops XLA from allocating every such total
        # at the start of the program.
        totals += jnp.minimum(group[0] & 1, 0).astype(totals.dtype)
        return totals.at[target].add(running, mode="drop", unique_indices=True)

    if group.ndim != 1 or len(group) < _SORT_FROM:
        return scattered(totals, group, values)
    return backend.by_platform(scattered, sorted_first, totals, group, values)


def _sums_by_in_numpy(group: np.ndarray, values: np.ndarray, size: int, **_: bool) -> np.ndarray:
    return np.bincount(group, values, size)[:size].astype(values.dtype, copy=False)


@with_numpy_form(_sums_by_in_numpy)
@partial(jax.jit, static_argnames=("size", "ascends"))
def sums_by(group: Array, values: Array, size: int, *, ascends: bool = False) -> Array:
    """Sum of ``values`` in each group; groups from ``size`` on are left out."""
    return add_by(jnp.zeros((size, *values.shape[1:]), values.dtype), group, values, ascends)


@with_numpy_form(lambda group, size, **_: _sums_before_in_numpy(np.bincount(group, minlength=size)))
def edges_of(group: Array, size: int, *, ascends: bool = False) -> Array:
    """Where each group would begin if the rows were sorted by group, and where the last ends."""
    return sums_before(sums_by(group, jnp.ones_like(group), size, ascends=ascends))


def _marked_in_numpy(group: np.ndarray, marks: np.ndarray, size: int) -> np.ndarray:
    found = np.zeros(size + 1, bool)
    found[(group + np.intp(1)) * marks] = True  # several times faster than selecting the rows
    return found[1:]


@with_numpy_form(_marked_in_numpy)
def marked(group: Array, marks: Array, size: int) -> Array:
    """Whether each group has a row that is marked."""
    return sums_by(group, marks.astype(jnp.int32), size) > 0


@with_numpy_form(lambda values, index: values.take(index, axis=0, mode="clip"))
@jax.jit
def take(values: Array, index: Array) -> Array:
    """``values[index]`` for non-negative indices; cheaper to trace and run than indexing."""
    return jnp.take(values, index, axis=0, mode="clip")


def _placed_in_numpy(index: np.ndarray, values: np.ndarray, size: int, fill: float) -> np.ndarray:
    found = np.full(size + 1, fill, values.dtype)
    found.put(index, values, mode="clip")
    return found[:size]


@with_numpy_form(_placed_in_numpy)
def placed(index: Array, values: Array, size: int, fill: float) -> Array:
    """A column with each value at its index, unless that is past the end, and else the fill."""
    return jnp.full(size, fill, values.dtype).at[index].set(values, mode="drop")


def _ratio_in_numpy(numerator: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.where(np.greater(count, 0), np.divide(numerator, count), 0.0)


@with_numpy_form(_ratio_in_numpy)
@jax.jit
def ratio(numerator: ArrayLike, count: ArrayLike) -> Array:
    """``numerator / count``, and 0 where the count is not positive. The gradient stays finite."""
    present = jnp.greater(count, 0)
    return jnp.where(present, numerator / jnp.where(present, count, 1.0), 0.0)


def _inner_in_numpy(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    # `@` would wake OpenBLAS's threads, which then spin on the cores that the next kernel needs.
    return np.einsum(f"{'ai'[-first.ndim :]},{'bi'[-second.ndim :]}", first, second)


@with_numpy_form(_inner_in_numpy)
def inner(first: Array, second: Array) -> Array:
    """The sums of products over the last axis of both, which is the rows."""
    return jnp.inner(first, second)


def run_starts(*keys: Array) -> Array:
    """Whether each position of sorted keys begins a new run of equal keys."""
    changed = reduce(operator.or_, (key[1:] != key[:-1] for key in keys))
    return xp.concatenate([xp.ones(1, bool), changed])


def sums_within_runs(values: Array, starts: Array) -> Array:
    """For each value, the sum of the earlier ones in its run. None may be negative."""
    before = cumsum(values) - values
    return before - running_maximum(jnp.where(starts, before, 0))


def running_maximum(values: Array) -> Array:
    """The largest value so far, along the first axis."""

    def loop(values: Array) -> Array:
        return lax.scan(lambda most, x: (jnp.maximum(most, x),) * 2, values[0], values)[1]

    if values.size < _LOOP_FROM:
        return lax.cummax(values)
    return backend.by_platform(loop, lax.cummax, values)


def exact_parts(values: Array, parts: int, whole: tuple[Array, int] | None = None) -> list[Array]:
    """Arrays that add up to ``values``. All but the last have sums without any rounding.

    Each holds whole multiples of a power of two, about 2^-50 of its column's sum of magnitudes. So
    what enters a running sum and later leaves it cancels exactly, however small the other terms
    are. For a block of a longer array, ``whole`` gives that array's sums of magnitudes and its
    length.
    """
    bound, rows = whole or (jnp.abs(values).sum(axis=0), len(values))
    found, bound = [], lax.stop_gradient(bound)
    for _ in range(parts - 1):
        exponent = lax.bitcast_convert_type(jnp.maximum(bound, 1e-280), jnp.int64) & (0x7FF << 52)
        grain = lax.bitcast_convert_type(exponent, jnp.float64)[None] * 2.0**-50
        found.append(grain * jnp.round(lax.stop_gradient(values) / grain))
        values, bound = values - found[-1], grain[0] * rows / 2
    return [*found, values]


def covering_sums(start: Array, stop: Array, values: Array, size: int, parts: int = 1) -> Array:
    """At each position, the sum of the values whose run [start, stop) covers it."""

    def running(part: Array) -> Array:
        return cumsum(add_by(sums_by(start, part, size), stop, -part))

    return reduce(jnp.add, map(running, exact_parts(values, parts)))


def covering_sums_by_tree(start: Array, stop: Array, values: Array, size: int) -> Array:
    """``covering_sums`` without a subtraction, in n log n. Its derivatives have none either.

    A run is a union of aligned blocks, at most two of each length 2^k. Its value is added to those
    blocks, and each position adds up the blocks that hold it.
    """

    def of_length(k: Array) -> Array:
        first, end = (start + (1 << k) - 1) >> k, stop >> k
        blocks = sums_by(jnp.where((first < end) & (first & 1 == 1), first, size), values, size)
        blocks = add_by(blocks, jnp.where((first < end) & (end & 1 == 1), end - 1, size), values)
        return take(blocks, lax.iota(jnp.int32, size) >> k)

    return summed_over(of_length, lax.iota(jnp.int32, size.bit_length()))


def run_sums(start: Array, stop: Array, values: Array, parts: int = 1) -> Array:
    """For each run, the sum of ``values[start:stop]``."""
    return sums_over_runs(values, parts)(start, stop)


def sums_over_runs(values: Array, parts: int) -> Callable[[Array, Array], Array]:
    """``run_sums`` as a function of the starts and stops, to be called on many."""
    running = [sums_before(part) for part in exact_parts(values, parts)]
    return lambda start, stop: reduce(jnp.add, (take(x, stop) - take(x, start) for x in running))


def centred_squares(values: Array, count: Array) -> Array:
    """Sum of squared deviations from the mean, each value taken ``count`` times."""
    values = xp.where(count > 0, values, 0.0)
    mean = ratio((count * values).sum(), count.sum())
    return (count * (values - mean) ** 2).sum()


class Segments(NamedTuple):
    """Runs of neighbouring positions, such as the slots of each stratum on one axis."""

    first: Array  # for each position, the first of its run
    end: Array  # and the one after its last

    @classmethod
    def of(cls, group: Array) -> "Segments":
        """The runs of equal values."""
        number = cumsum(run_starts(group).astype(np.int32)) - 1
        edges = edges_of(number, len(group), ascends=True)
        return cls(take(edges, number), take(edges, number + 1))


def _sums_between_in_numpy(start: np.ndarray, stop: np.ndarray, values: np.ndarray) -> np.ndarray:
    running = _sums_before_in_numpy(values)
    return running[stop] - running[start]


@with_numpy_form(_sums_between_in_numpy)
def _sums_between(start: Array, stop: Array, values: Array) -> Array:
    # XLA adds in any order, so each float is split into parts that add exactly. A range that holds
    # only zeros then sums to exactly zero.
    return run_sums(start, stop, values, 2 if jnp.issubdtype(values.dtype, jnp.floating) else 1)


def cumsum_within(values: Array, segments: Segments | None, reverse: bool = False) -> Array:
    """A running sum that starts anew in each segment. None is one segment."""
    if segments is None:
        return cumsum(values, reverse=reverse)
    own = xp.arange(len(values), dtype=np.int32)
    start, stop = (own, segments.end) if reverse else (segments.first, own + 1)
    return _sums_between(start, stop, values)


def total_within(values: Array, segments: Segments | None) -> Array:
    """For each position, the sum over its segment. None is one segment, and gives one number."""
    return values.sum() if segments is None else _sums_between(*segments, values)


def previous_within(values: Array, segments: Segments | None, fill: float) -> Array:
    """The value before each position, or ``fill`` where a segment begins."""
    first = 0 if segments is None else segments.first
    return xp.where(xp.arange(len(values), dtype=np.int32) == first, fill, xp.roll(values, 1))
