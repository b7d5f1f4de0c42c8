"""The seam to the host: padding, NumPy's sort, SciPy's isotonic regression, and threads.

Only the everyday layer comes through here. On a CPU both run several times faster than in XLA.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxsurv._core import backend
from jaxsurv._core.compiled import is_repeated, repeated

Item = TypeVar("Item")
Output = TypeVar("Output")

# Below this many rows a kernel takes about a millisecond: compiling is what the user waits for, so
# padding is generous, and threads are not worth starting.
SMALL = 8192
# Every sample up to this length is padded to it, so that they all share one compilation.
ONE_SIZE = 4096
_FEW_STRATA = 16
# Each thread holds arrays of the whole sample, and XLA has threads of its own.
_MAX_THREADS = 4
# A search for more points than this is shared among threads.
_SEARCHED_AT_ONCE = 1 << 19


def padded_size(n: int) -> int:
    """The length to pad n rows to. There are few lengths, so a new n rarely compiles."""
    return ONE_SIZE if n <= ONE_SIZE and not is_repeated() else snug_size(n)


def snug_size(n: int) -> int:
    """A tighter padded length, for work that is repeated many times, such as resampling."""
    for size in (256, 512, 2048, SMALL):
        if n <= size:
            return size
    grain = 1 << max((n - 1).bit_length() - 3, 11)
    return n + -n % grain


def for_strata(count: int) -> AbstractContextManager[None]:
    """Pad less when there are many strata, since each would pay for its own padding."""
    return repeated(count > _FEW_STRATA)


def pad(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """``values`` lengthened to ``size`` along the first axis."""
    out = np.empty((size, *values.shape[1:]), values.dtype)
    out[: len(values)] = values
    out[len(values) :] = fill
    return out


class SortedColumn(NamedTuple):
    """One column, ranked."""

    distinct: np.ndarray  # its values, ascending
    rank: np.ndarray  # each row's index into `distinct`
    order: np.ndarray | None  # a sorting permutation, unless the column was hashed


def sort_column(values: np.ndarray) -> SortedColumn:
    """Dense ranks of a column without NaN."""
    if len(values) > SMALL:
        probe = values[:: len(values) // 2048]
        if (np.unique(probe, return_counts=True)[1] > 1).sum() > 16 or len(np.unique(probe)) < 64:
            return _count_whole(values) or _sort_repeated(values)
    order = np.argsort(values)
    ascending = values[order]
    starts = np.append(True, ascending[1:] != ascending[:-1])[: len(values)]
    rank = np.empty(len(values), np.int32)
    if starts.all():
        rank[order] = np.arange(len(values), dtype=np.int32)
        return SortedColumn(ascending, rank, order)
    rank[order] = np.cumsum(starts, dtype=np.int32) - 1
    return SortedColumn(ascending[starts], rank, order)


def sorted_search(ascending: np.ndarray, points: np.ndarray) -> np.ndarray:
    """``searchsorted`` of ascending points in linear time. The values may end in infinities."""
    finite = ascending[: np.searchsorted(ascending, np.inf)]
    positions = np.arange(len(finite), dtype=float)

    def of_some(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            # Unlike searchsorted, interp starts each search from the last.
            near = np.interp(points, finite, positions)
        if not np.isfinite(near).all():
            return np.searchsorted(ascending, points).astype(np.int32)
        near = near.astype(np.int32)
        # Rounding may have carried a point up to the next value.
        return near + (ascending[near] < points)

    parts = np.array_split(points, 1 + len(points) // _SEARCHED_AT_ONCE)
    return np.concatenate(list(in_threads(of_some, parts)))


def _count_whole(values: np.ndarray) -> SortedColumn | None:
    """Whole numbers in a short range, such as days, are ranked by counting."""
    low, high = values.min(), values.max()
    if not -(2**31) < low <= high < 2**31 or float(high) - float(low) > len(values):
        return None
    whole = values.astype(np.intp)
    if not np.array_equal(whole, values):
        return None
    whole -= int(low)
    seen = np.bincount(whole) > 0
    rank = (np.cumsum(seen, dtype=np.int32) - 1).take(whole)
    return SortedColumn((np.flatnonzero(seen) + int(low)).astype(values.dtype), rank, None)


def _sort_repeated(values: np.ndarray) -> SortedColumn:
    """Hash first when values repeat a lot, and sort only the distinct ones."""
    import pandas as pd

    codes, distinct = pd.factorize(values)
    order = np.argsort(distinct)
    rank = np.empty(len(distinct), np.int32)
    rank[order] = np.arange(len(distinct), dtype=np.int32)
    return SortedColumn(distinct[order], rank[codes], None)


def sort_columns(*columns: np.ndarray) -> list[SortedColumn]:
    """Rank several columns side by side."""
    return list(in_threads(sort_column, columns, enabled=len(columns[0]) > SMALL))


def stable_order(keys: np.ndarray, bound: int = 1 << 32) -> np.ndarray:
    """Stable argsort of integers below ``bound``."""
    if bound <= 1 << 16:  # NumPy sorts such keys in linear time
        return np.argsort(keys.astype(np.uint16), kind="stable")
    # Its vectorised sort of values is several times faster than any stable one.
    packed = keys.astype(np.uint64) << 32
    packed |= np.arange(len(keys), dtype=np.uint32)
    packed.sort()
    return packed.astype(np.int32)


def isotonic_fit(share: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Isotonic regression; the groups of ``total`` 0 come last."""
    from scipy.optimize import isotonic_regression

    used = np.count_nonzero(total)
    fit = isotonic_regression(share[:used], weights=total[:used]).x
    return pad(fit, len(share), fit[-1] if used else 0)


def threads_for(count: int) -> int:
    """How many threads ``in_threads`` takes for so many items."""
    return min(count, os.cpu_count() or 1, _MAX_THREADS)


def in_threads(
    function: Callable[[Item], Output], items: Iterable[Item], enabled: bool = True
) -> Iterator[Output]:
    """``map`` over a few threads, in order, with the caller's precision, device and context."""
    items = list(items)
    workers = threads_for(len(items)) if enabled else 1
    if workers <= 1:
        yield from map(function, items)
        return
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    context = copy_context()

    def run(item: Item) -> Output:
        with jax.enable_x64(x64), jax.default_device(device), jax.numpy_dtype_promotion("standard"):
            result = context.copy().run(function, item)
            # A thread that waits keeps one core busy. An accelerator has a queue of its own.
            return jax.block_until_ready(result) if backend.on_cpu() else result

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that an interrupt takes effect


def without_round_off(values: np.ndarray, *operands: np.ndarray) -> np.ndarray:
    """Drop the last digits of a sum or difference, so that equal results tie."""
    largest = max(np.abs(x[np.isfinite(x)]).max(initial=0.0) for x in (values, *operands))
    return np.round(values, 13 - int(np.floor(np.log10(largest)))) if largest else values
