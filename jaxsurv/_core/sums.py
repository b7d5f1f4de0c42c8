"""Running sums, grouped sums and guarded division."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import backend

# From this size a plain loop beats XLA's tree-shaped cumsum on CPU, and compiles faster.
_LOOP_FROM = 1 << 14


def apart(values: Array) -> Array:
    """The same values, computed in full before their next use.

    XLA on CPU fuses arithmetic into a following gather or concatenation, where it runs
    unvectorised, and it drops optimisation barriers first. Nothing is fused across a scatter.
    """
    if values.size < _LOOP_FROM or values.dtype == bool:
        return values
    return values.at[jnp.array([0, 1])].multiply(1, unique_indices=True)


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


@jax.jit
def sums_before(values: Array) -> Array:
    """``out[i] = sum(values[:i])`` for i from 0 to n."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), cumsum(values)])


@jax.jit
def sums_from(values: Array) -> Array:
    """``out[i] = sum(values[i:])`` for i from 0 to n."""
    return jnp.concatenate([cumsum(values, reverse=True), jnp.zeros_like(values[:1])])


@partial(jax.jit, static_argnames="size")
def sums_by(group: Array, values: Array, size: int) -> Array:
    """Sum of ``values`` in each group; groups from ``size`` on are left out."""
    return jnp.zeros((size, *values.shape[1:]), values.dtype).at[group].add(values, mode="drop")


@jax.jit
def take(values: Array, index: Array) -> Array:
    """``values[index]`` for non-negative indices; cheaper to trace and run than indexing."""
    return jnp.take(values, index, axis=0, mode="clip")


@jax.jit
def ratio(numerator: ArrayLike, count: ArrayLike) -> Array:
    """``numerator / count``, and 0 where the count is not positive. The gradient stays finite."""
    present = jnp.greater(count, 0)
    return jnp.where(present, numerator / jnp.where(present, count, 1.0), 0.0)


@jax.jit
def run_starts(*keys: Array) -> Array:
    """Whether each position of sorted keys begins a new run of equal keys."""
    changed = jnp.stack([key[1:] != key[:-1] for key in keys]).any(axis=0)
    return jnp.concatenate([jnp.ones(1, bool), changed])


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
        return cumsum(sums_by(start, part, size).at[stop].add(-part, mode="drop"))

    return reduce(jnp.add, map(running, exact_parts(values, parts)))


def run_sums(start: Array, stop: Array, values: Array, parts: int = 1) -> Array:
    """For each run, the sum of ``values[start:stop]``."""
    return sums_over_runs(values, parts)(start, stop)


def sums_over_runs(values: Array, parts: int) -> Callable[[Array, Array], Array]:
    """``run_sums`` as a function of the starts and stops, to be called on many."""
    running = [sums_before(part) for part in exact_parts(values, parts)]
    return lambda start, stop: reduce(jnp.add, (take(x, stop) - take(x, start) for x in running))


def jackknife_variance(replicates: Array, count: Array) -> Array:
    """(n - 1)/n times the sum of squared deviations, each replicate taken ``count`` times."""
    n = count.sum()
    return ratio(n - 1, n) * centred_squares(replicates, count)


def centred_squares(values: Array, count: Array) -> Array:
    """Sum of squared deviations from the mean, each value taken ``count`` times."""
    values = jnp.where(count > 0, values, 0.0)
    mean = ratio((count * values).sum(), count.sum())
    return (count * (values - mean) ** 2).sum()
