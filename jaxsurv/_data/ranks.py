"""Truncated data as integer ranks. The boundary rule is decided here and nowhere else.

The closed rule counts a subject as at risk at its entry time, and the open rule does not. Both
rank a censoring after the events tied with it. The rounded rule is the mean of two *orders* of the
same rows: the open rule's, and that with such censorings ranked first.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import host
from jaxsurv._core.ranking import dense_ranks, order_by_both, stable_rank
from jaxsurv._core.sums import take
from jaxsurv._options import Boundary

Result = TypeVar("Result")


class Rows(NamedTuple):
    """Subjects in order of (entry, exit). Identical ones may share a row.

    Distinct entries and exits are numbered in slots, of which at least the last is unused.
    """

    entry: Array  # slot of the entry time
    exit: Array  # slot of the exit time
    event: Array
    count: Array  # type: ignore[assignment]  # subjects in the row; 0 for padding
    exit_position: Array  # position after a stable sort by exit
    first_exit: Array  # per entry slot: the first exit slot at which its subjects are at risk


@dataclass(frozen=True)
class Ranked:
    """Rows on the host, and the times that their slots stand for."""

    rows: Rows
    entry_times: np.ndarray
    exit_times: np.ndarray
    n: int
    n_rows: int
    given: tuple[np.ndarray, ...]  # the entry slot, exit slot and status of each row as it came

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Values with the rows last, for each row as it came. Only for the first order."""

        def keys(entry: Any, exit_: Any, event: Any) -> np.ndarray:
            return (entry.astype(np.int64) << 32) | (exit_.astype(np.int64) << 1) | event

        return values[..., np.searchsorted(keys(*self.rows[:3])[: self.n_rows], keys(*self.given))]

    @property
    def n_events(self) -> int:
        """How many subjects have an event."""
        return round(host.dot(self.rows.count, self.rows.event))

    @property
    def is_untied(self) -> bool:
        """Whether a large sample has no ties; small ones say no, to share one compilation."""
        return len(self.entry_times) == len(self.exit_times) == self.n_rows > host.SMALL

    def boundary_ties(self) -> np.ndarray:
        """Per entry slot, whether its time is an exit time at which it counts as at risk."""
        first = np.asarray(self.rows.first_exit)
        exits = self.exit_times.take(first[: len(self.entry_times)], mode="clip")
        at_risk = first[: len(exits)] < len(self.exit_times)
        return host.pad(at_risk & (exits == self.entry_times), len(first))

    @cached_property
    def counts(self) -> tuple[np.ndarray, ...]:
        """Per entry slot those entering; per exit slot those exiting, failing and at risk."""
        rows, slots = self.rows, len(self.rows.first_exit)
        entering = np.bincount(rows.entry, rows.count, slots)
        # One scatter serves both statuses.
        by_status = np.bincount(2 * rows.exit + rows.event, rows.count, 2 * slots)
        exiting = by_status[::2] + by_status[1::2]
        risk = np.cumsum(np.bincount(rows.first_exit, entering, slots) - exiting) + exiting
        return entering, exiting, by_status[1::2], risk

    def censoring_ties(self) -> np.ndarray:
        """Per exit time, whether there are both events and censorings at it."""
        times = len(self.exit_times)
        if times == self.n_rows:
            return np.zeros(times, bool)
        exiting, events = self.counts[1:3]
        return ((events > 0) & (exiting > events))[:times]

    def slot_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The entry and exit times, with the last of each repeated in the unused slots."""
        slots = len(self.rows.first_exit)
        entries, exits = (host.pad(x, slots, x[-1]) for x in (self.entry_times, self.exit_times))
        return entries, exits


def rank_on_host(
    entry: np.ndarray, time: np.ndarray, event: np.ndarray, weights: np.ndarray | None = None
) -> Ranked:
    """Rank checked columns under the closed boundary, merging identical subjects."""
    n = len(entry)
    entries, exits = host.sort_columns(entry, time)
    steps: Any = (
        partial(_in_order, entries, exits, event, weights),
        partial(host.sorted_search, exits.distinct, entries.distinct),
    )
    (x, z, d, count), first_exit = host.in_threads(operator.call, steps, n > host.SMALL)
    position = z if len(exits.distinct) == len(z) else _positions(z, len(exits.distinct))

    # Small samples keep one shape whatever their ties, so that they share one compilation.
    small = n < host.SMALL
    size = host.padded_size((n if small else len(x)) + 1)
    slots = max(len(entries.distinct), len(exits.distinct)) + 1
    slots = size if small else host.snug_size(slots)
    columns: tuple[Any, ...] = (
        host.pad(x, size, slots - 1),
        host.pad(z, size, slots - 1),
        host.pad(d, size),
        host.pad(count, size),
        np.append(position, np.arange(len(x), size, dtype=np.int32)),
        host.pad(first_exit, slots, slots - 1),
    )
    subjects = n if weights is None else round(weights.sum())
    given = (entries.rank, exits.rank, event.copy())
    return Ranked(Rows(*columns), entries.distinct, exits.distinct, subjects, len(x), given)


def _positions(exit_: np.ndarray, slots: int) -> np.ndarray:
    """Each row's position after a stable sort by exit slot."""
    position = np.empty(len(exit_), np.int32)
    position[host.stable_order(exit_, slots)] = np.arange(len(exit_), dtype=np.int32)
    return position


def _in_order(
    entries: host.Sorted, exits: host.Sorted, event: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """The distinct (entry, exit, event) in order, with their counts."""
    if len(entries.distinct) == len(event) and entries.order is not None:
        count = np.ones(len(event)) if weights is None else weights[entries.order]
        slots = np.arange(len(event), dtype=np.int32)
        return slots, exits.rank[entries.order], event[entries.order], count
    bits = len(exits.distinct).bit_length() + 1
    keys = (entries.rank.astype(np.int64) << bits) | (exits.rank << 1) | event
    if len(entries.distinct) << bits <= 2 * len(keys):
        count = np.bincount(keys, weights)
        keys = np.flatnonzero(count)
        count = count[keys]
    elif weights is not None:
        keys, row = np.unique(keys, return_inverse=True)
        count = np.bincount(row, weights)
    else:
        # Already in entry order, the keys are nearly sorted if ties are few; timsort then flies.
        few_ties = entries.order is not None and len(entries.distinct) > len(keys) / 2
        keys = np.sort(keys[entries.order], kind="stable") if few_ties else np.sort(keys)
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        keys, count = keys[starts], np.diff(starts, append=len(keys))
    entry, exit_ = keys >> bits, (keys & ((1 << bits) - 1)) >> 1
    return entry.astype(np.int32), exit_.astype(np.int32), (keys & 1) == 1, count.astype(float)


def with_open_boundary(ranked: Ranked) -> Ranked:
    """Rank each entry just after the exits tied with it; whoever leaves on entry drops out."""
    rows = ranked.rows
    first_exit = np.array(rows.first_exit)
    first_exit[: len(ranked.entry_times)] = host.sorted_search(
        ranked.exit_times, ranked.entry_times, or_equal=True
    )
    count = np.where(rows.exit >= first_exit[rows.entry], rows.count, 0.0)
    rows = rows._replace(count=count, first_exit=first_exit)  # type: ignore[arg-type]
    return replace(ranked, rows=rows, n=round(count.sum()))


def with_censorings_first(ranked: Ranked) -> Ranked:
    """Give the censorings that tie with events a slot of their own, just before. No row moves."""
    rows, split = ranked.rows, ranked.censoring_ties()
    times = np.repeat(ranked.exit_times, 1 + split)
    slots = max(len(rows.first_exit), host.snug_size(len(times) + 1))
    moved = np.append(0, np.cumsum(1 + split)[:-1])
    moved = host.pad(moved.astype(np.int32), len(rows.first_exit), slots - 1)
    exit_ = moved[rows.exit] + (host.pad(split, len(moved))[rows.exit] & rows.event)
    position = _positions(exit_, slots)
    first_exit = host.pad(moved[rows.first_exit], slots, slots - 1)
    rows = rows._replace(exit=exit_, exit_position=position, first_exit=first_exit)  # type: ignore[arg-type]
    return replace(ranked, rows=rows, exit_times=times)


def orders_of(ranked: Ranked, boundary: Boundary) -> list[Ranked]:
    """The orders whose results are averaged: two under the rounded rule, if they differ."""
    differ = boundary == "rounded" and ranked.censoring_ties().any()
    return [ranked, with_censorings_first(ranked)] if differ else [ranked]


class Order(NamedTuple):
    """Rows under ``jit`` and ``vmap``, and the time of each slot, padded with infinity."""

    rows: Rows
    entry_times: Array
    exit_times: Array
    given: Array  # each row's position as it was given

    def as_given(self, values: Array) -> Array:
        """Put values whose last axis is the rows back in the order that the rows came in."""
        return jnp.zeros_like(values).at[..., self.given].set(values, unique_indices=True)


def rank_traced(
    entry: Array, time: Array, event: Array, count: Array, boundary: Boundary
) -> list[Order]:
    """The rule's orders: one, or for the rounded rule two."""
    n = entry.shape[0]
    slots = n + 1 + -(n + 1) % 32
    entry, time = lax.stop_gradient(entry), lax.stop_gradient(time)
    if boundary != "closed":
        count = jnp.where(entry < time, count, 0.0)
    (entry, entry_times), exits = dense_ranks(entry, slots), [dense_ranks(time, slots)]
    if boundary == "rounded":
        finer = dense_ranks(2.0 * exits[0][0] + event, slots)[0]
        exits.append((finer, jnp.full(slots, jnp.inf).at[finer].set(time)))
    order = order_by_both(entry, exits[-1][0])
    entry, event, count = (take(x, order) for x in (entry, event, count))

    def ordered(exit_: Array, exit_times: Array) -> Order:
        exit_, side = take(exit_, order), "left" if boundary == "closed" else "right"
        first_exit = jnp.minimum(jnp.searchsorted(exit_times, entry_times, side=side), slots - 1)
        rows = Rows(entry, exit_, event, count, stable_rank(exit_), first_exit)
        return Order(rows, entry_times, exit_times, order)

    return [ordered(*one) for one in exits]


def over_orders(function: Callable[[Order], Result], orders: list[Order]) -> Result:
    """The results for each order, stacked. The function is traced once."""
    if len(orders) == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(orders[0]))
    return lax.map(function, jax.tree.map(lambda *x: jnp.stack(x), *orders))
