"""Ranks and orders, for kernels and stages."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend, host
from jaxsurv._core.sorting import search, sort_with_order
from jaxsurv._core.stages import with_numpy_form, xp
from jaxsurv._core.sums import cumsum, placed, run_starts, sums_before, sums_by, take

# Up to this length, comparing all pairs is several times faster than XLA's sort on a CPU.
_ALL_PAIRS = 512


def _inverse_in_numpy(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation), dtype=np.int32)
    return inverse


@with_numpy_form(_inverse_in_numpy)
def inverse_of(permutation: Array) -> Array:
    """The permutation that undoes one."""
    positions = lax.iota(permutation.dtype, len(permutation))
    return jnp.zeros_like(permutation).at[permutation].set(positions, unique_indices=True)


def _count_smaller(values: Array) -> Array:
    # XLA fuses a sum of up to 32 comparisons, but writes a longer one out to memory first.
    chunks = jnp.pad(values, (0, -len(values) % 32), constant_values=values.max()).reshape(-1, 32)

    def add(count: Array, chunk: Array) -> tuple[Array, None]:
        return count + (chunk[None] < values[:, None]).sum(axis=1, dtype=jnp.int32), None

    return lax.scan(add, jnp.zeros(len(values), jnp.int32), chunks)[0]


def _order_in_numpy(keys: np.ndarray) -> np.ndarray:
    return host.stable_order(keys, int(keys.max()) + 1).astype(np.int32, copy=False)


@with_numpy_form(_order_in_numpy)
def stable_order(keys: Array) -> Array:
    """Stable argsort of keys from 0 to 2 ** 31; to 2 ** 21 if there are at most 512."""
    if len(keys) <= _ALL_PAIRS:
        return inverse_of(stable_rank(keys))

    def packed(keys: Array) -> Array:
        """On a CPU, XLA sorts one array faster than two."""
        both = (keys.astype(jnp.int64) << 32) | lax.iota(jnp.int64, len(keys))
        return lax.sort(both, is_stable=False).astype(jnp.int32)

    return backend.by_platform(packed, lambda x: sort_with_order(x)[1], keys.astype(jnp.int32))


@with_numpy_form(lambda keys: _inverse_in_numpy(_order_in_numpy(keys)))
def stable_rank(keys: Array) -> Array:
    """Each key's position after ``stable_order``."""
    if len(keys) > _ALL_PAIRS:
        return inverse_of(stable_order(keys))
    return _count_smaller(keys.astype(jnp.int32) * _ALL_PAIRS + lax.iota(jnp.int32, len(keys)))


def order_of_classes(classes: Array, count: int) -> Array:
    """Stable argsort of a few classes, by counting."""
    ahead = cumsum((classes[:, None] == jnp.arange(count)[None]).astype(jnp.int32))
    own = take(ahead.ravel(), lax.iota(jnp.int32, len(classes)) * count + classes)
    return inverse_of(take(sums_before(ahead[-1]), classes) + own - 1)


@with_numpy_form(
    lambda marks, size: host.pad(np.flatnonzero(marks).astype(np.int32)[:size], size, len(marks))
)
def positions_of(marks: Array, size: int) -> Array:
    """The first ``size`` positions that are marked, filled up with the one past the end."""
    place = jnp.where(marks, cumsum(marks.astype(jnp.int32)) - 1, size)
    return placed(place, lax.iota(jnp.int32, len(marks)), size, len(marks))


def sort_pairs_of_ranks(keys: Array) -> tuple[Array, Array]:
    """``sort_with_order`` of keys that each pack two ranks among these rows, and a flag."""
    if len(keys) > _ALL_PAIRS:
        return sort_with_order(keys)
    order = stable_order(keys)
    return take(keys, order), order


def _tally_in_numpy(
    keys: np.ndarray, count: np.ndarray | None, fill: int
) -> tuple[np.ndarray, ...]:
    if keys.max() <= 2 * len(keys):
        totals = np.bincount(keys, count)
        return (distinct := np.flatnonzero(totals)), totals[distinct].astype(float)
    if count is not None:
        distinct, row = np.unique(keys, return_inverse=True)
        return distinct, np.bincount(row, count)
    keys = np.sort(keys)
    if (starts := np.append(True, keys[1:] != keys[:-1])).all():
        return keys, np.ones(len(keys))
    first = np.flatnonzero(starts)
    return keys[first], np.diff(first, append=len(keys)).astype(float)


@with_numpy_form(_tally_in_numpy)
def tally(keys: Array, count: Array | None, fill: int) -> tuple[Array, Array]:
    """The distinct keys in order, with the sum of the counts of each.

    Compiled code keeps their length, so they end in ``fill``. None counts each key once.
    """
    (keys, order), n = sort_with_order(keys), len(keys)
    starts, count = run_starts(keys), jnp.ones(n) if count is None else take(count, order)
    row = cumsum(starts.astype(jnp.int32)) - 1
    return placed(jnp.where(starts, row, n), keys, n, fill), sums_by(row, count, n, ascends=True)


class Sorted(NamedTuple):
    """A ranked column."""

    rank: Array  # each value's index among the distinct values
    distinct: Array  # ascending, and then infinity at least once
    order: Array | None  # a permutation that sorts the column, if ranking it took a sort


def dense_ranks(values: Array, slots: int | None = None) -> Sorted:
    """Rank a column. By default there is one slot more for distinct values than there are rows."""
    n, slots = len(values), slots or len(values) + 1
    if n <= _ALL_PAIRS:
        smaller = _count_smaller(values)
        begins = sums_by(smaller, jnp.ones_like(smaller), n) > 0
        rank = take(cumsum(begins.astype(jnp.int32)), smaller) - 1
        return Sorted(rank, placed(rank, values.astype(float), slots, jnp.inf), None)
    ascending, order = sort_with_order(values)
    starts = run_starts(ascending)
    rank = cumsum(starts.astype(jnp.int32)) - 1
    distinct = placed(jnp.where(starts, rank, slots), ascending.astype(float), slots, jnp.inf)
    return Sorted(jnp.zeros_like(rank).at[order].set(rank, unique_indices=True), distinct, order)


def _rank_columns_in_numpy(*columns: np.ndarray) -> list[Sorted]:
    each = host.sort_columns(*columns)
    slots = host.snug_size(max(len(x.distinct) for x in each) + 1)
    return [Sorted(x.rank, host.pad(x.distinct, slots, np.inf), x.order) for x in each]  # type: ignore[arg-type]


@with_numpy_form(_rank_columns_in_numpy)
def rank_columns(*columns: Array) -> list[Sorted]:
    """``dense_ranks`` of several columns, with the same number of slots for all."""
    least = len(columns[0]) + 1
    return [dense_ranks(column, least + -least % 32) for column in columns]


def _pooled_in_numpy(*columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    each = host.sort_columns(*columns)
    if len(each) == 1:
        return [each[0].rank], np.append(each[0].distinct, np.inf)
    values = np.concatenate([x.distinct for x in each])
    order = np.argsort(values, kind="stable")  # which merges the sorted runs in linear time
    ascending, pooled = values[order], np.empty(len(values), np.int32)
    starts = np.append(True, ascending[1:] != ascending[:-1])
    pooled[order] = np.cumsum(starts, dtype=np.int32) - 1
    parts = np.split(pooled, np.cumsum([len(x.distinct) for x in each[:-1]], dtype=int))
    ranks = [part[x.rank] for part, x in zip(parts, each, strict=True)]
    return ranks, np.append(ascending[starts], np.inf)


@with_numpy_form(_pooled_in_numpy)
def _pooled(*columns: Array) -> tuple[list[Array], Array]:
    rank, distinct, _ = dense_ranks(jnp.concatenate(columns))
    return jnp.split(rank, len(columns)), distinct


class Axis(NamedTuple):
    """Columns ranked together. A *slot* is a distinct value of one stratum, and these ascend."""

    slots: list[Array]  # of each column's rows
    values: Array  # of each slot; at least the last is unused, and infinite
    strata: Array | None  # of each slot; the unused ones have a stratum of their own


def on_one_axis(columns: Sequence[Array], strata: Array | None) -> Axis:
    """Rank columns of equal length together, with the strata one after another."""
    slots, values = _pooled(*columns)
    if strata is None:
        return Axis(slots, values, None)
    width = len(values)
    slots, keys = _pooled(*(strata.astype(float) * width + x for x in slots))
    is_used = keys < np.inf
    stratum, slot = xp.divmod(xp.where(is_used, keys, 0).astype(np.int64), width)
    stratum = xp.where(is_used, stratum, stratum.max() + 1).astype(np.int32)
    return Axis(slots, xp.where(is_used, take(values, slot), np.inf), stratum)


def lexical_order(*keys: Array) -> Array:
    """The stable order by the first of some ranks, then by the second, and so on."""
    order = stable_order(keys[-1])
    for key in keys[-2::-1]:
        order = take(order, stable_order(take(key, order)))
    return order


def subjects_rows(count: Array, size: int) -> tuple[Array, Array]:
    """For each of ``size`` places, the row of its subject, and whether a subject is left for it."""
    before, places = sums_before(count), xp.arange(size)
    return search(before, places, "right") - 1, places < before[-1]
