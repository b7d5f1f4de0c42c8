"""Truncated data as integer ranks, for the everyday calls and the twins alike.

The closed rule counts a subject as at risk at its entry time, and the open rule does not. Both
rank a censoring after the events tied with it. The rounded rule is the mean of two *orders* of the
same rows: the open rule's, and that with such censorings ranked first. Those at the very last
time stay after its events, since that is where a study ends.

The times are sorted once, by ``rank``. Every rule follows from those ranks without another sort of
the times. A row that is only padding has an infinite entry and exit, and a count of 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.ranking import (
    inverse_of,
    on_one_axis,
    rank_columns,
    sort_pairs_of_ranks,
    stable_rank,
    tally,
)
from jaxsurv._core.sorting import search, search_in_order
from jaxsurv._core.stages import EitherArray, resized, stage, surely, xp
from jaxsurv._core.sums import (
    Segments,
    cumsum,
    edges_of,
    marked,
    placed,
    ratio,
    run_starts,
    sums_before,
    sums_by,
    take,
)
from jaxsurv._options import Boundary

Result = TypeVar("Result")


class Ranks(NamedTuple):
    """Each row's slots, and each slot's time. At least the last slot is unused, and infinite."""

    entry: Array
    exit: Array
    entry_times: Array
    exit_times: Array
    first_exit: Array  # per entry slot: the first exit slot that is not earlier
    meets: Array  # per entry slot: whether that exit slot has the same time
    by_exit: Array | None  # the rows in order of exit, if ranking them took a sort


@stage()
def rank(entry: Array, time: Array) -> Ranks:
    """Rank the entries and the exits."""
    entries, exits = rank_columns(entry, time)
    first_exit = search_in_order(exits.distinct, entries.distinct)
    meets = (take(exits.distinct, first_exit) == entries.distinct) & (entries.distinct < np.inf)
    times = entries.distinct, exits.distinct
    return Ranks(entries.rank, exits.rank, *times, first_exit, meets, exits.order)


@stage()
def end_to_end(entry: Array, time: Array, strata: Array) -> tuple[Array, Array, Array]:
    """New times on which the strata follow one another, and the width that each stratum gets.

    Nobody is then at risk with a subject of another stratum, so one pass serves them all.
    """
    slots, values, _ = on_one_axis([entry, time], None)
    width = xp.asarray(len(values), float)
    entry, time = (xp.where(time < np.inf, strata * width + x, np.inf) for x in slots)
    return entry, time, width


class Keys(NamedTuple):
    """Integers in the order of (stratum, time): equal for equal times, entry or exit."""

    entry: Array
    exit: Array

    @classmethod
    def of(cls, ranks: Ranks, strata: Array | None) -> "Keys":
        """An exit's key is odd, and an entry between two exits has the even key between theirs."""
        keys = take(2 * ranks.first_exit + ranks.meets, ranks.entry), 2 * ranks.exit + 1
        if strata is None:
            return cls(*keys)
        return cls(*(strata.astype(np.int64) * (2 * len(ranks.exit_times)) + x for x in keys))

    def first_at_risk(self, boundary: Boundary) -> Array:
        """The smallest key of an exit at which each entry is at risk."""
        return self.entry + (boundary != "closed")


class Rows(NamedTuple):
    """Subjects in order of (entry, exit, status). Identical ones may share a row."""

    entry: Array  # slot of the entry time
    exit: Array  # slot of the exit time
    event: Array
    count: Array  # type: ignore[assignment]  # subjects in the row; 0 for padding
    exit_position: Array  # position after a stable sort by exit
    first_exit: Array  # per entry slot: the first exit slot at which its subjects are at risk


class Order(NamedTuple):
    """Rows under one rule, and the time of each slot."""

    rows: Rows
    entry_times: Array
    exit_times: Array
    meets: Array  # per entry slot: whether it is at risk at exits of its own time
    places: Array | None  # of the rows as they were given, unless identical ones were merged
    stratum_width: Array | None = None  # if the times are those of `end_to_end`

    def as_given(self, values: Array) -> Array:
        """Put values whose last axis is the rows back in the order that the rows came in."""
        assert self.places is not None
        return jnp.take(values, self.places, axis=-1, mode="clip", unique_indices=True)


def _packed(entry: EitherArray, exit_: EitherArray, event: EitherArray, bits: int) -> Any:
    return (entry.astype(np.int64) << bits) | (exit_ << 1) | event


@stage(3)
def in_order(ranks: Ranks, event: Array, count: Array | None, merges: bool) -> Order:
    """The rows under the closed rule. If it ``merges`` identical rows, None counts each once."""
    last = len(ranks.exit_times) - 1
    bits, places = last.bit_length() + 1, None
    keys = _packed(ranks.entry, ranks.exit, event, bits)
    if merges:
        keys, count = tally(keys, count, last << bits | last << 1)
    else:
        keys, order = sort_pairs_of_ranks(keys)
        count, places = take(count, order), inverse_of(order)
    entry, exit_ = (x.astype(np.int32) for x in (keys >> bits, (keys & ((1 << bits) - 1)) >> 1))
    position = exit_ if surely(exit_.max() == len(exit_) - 1) else stable_rank(exit_)
    rows = Rows(entry, exit_, (keys & 1).astype(bool), count, position, ranks.first_exit)
    return Order(rows, ranks.entry_times, ranks.exit_times, ranks.meets, places)


@stage()
def looked_up(values: Array, rows: Rows, entry: Array, exit_: Array, event: Array) -> Array:
    """Look up rows by their slots and status, in values whose last axis is the merged rows."""
    row = search(_packed(*rows[:3], 32), _packed(entry, exit_, event, 32))
    return xp.take(values, row, axis=-1, mode="clip")


@stage()
def _opened(rows: Rows, meets: Array) -> tuple[Array, Array, Array]:
    first_exit = rows.first_exit + meets
    count = xp.where(rows.exit >= take(first_exit, rows.entry), rows.count, 0.0)
    return count, first_exit, xp.zeros_like(meets)


def with_open_boundary(order: Order) -> Order:
    """Rank each entry just after the exits tied with it; whoever leaves on entry drops out."""
    count, first_exit, meets = _opened(order.rows, order.meets)
    return order._replace(rows=order.rows._replace(count=count, first_exit=first_exit), meets=meets)


@stage()
def _counts_from(rows: Rows, exit_times: Array, start: float) -> Array:
    return xp.where(take(exit_times >= start, rows.exit), rows.count, 0.0)


def alive_at(order: Order, start: float) -> Order:
    """The same rows, with a count of 0 for those who exit before ``start``."""
    count = _counts_from(order.rows, order.exit_times, start)
    return order._replace(rows=order.rows._replace(count=count))


def has_both_statuses(rows: Rows, among: Array | bool = True) -> Array:
    """Per exit slot, whether some of the rows fail in it and others are censored in it."""
    slots = len(rows.first_exit)
    return marked(rows.exit, rows.event & among, slots) & marked(
        rows.exit, ~rows.event & among, slots
    )


def last_exit(rows: Rows) -> Array:
    """The slot at which follow-up ends."""
    return rows.exit.max(where=rows.count > 0, initial=0)


class StratumLayout(NamedTuple):
    """Where the strata lie among ranked rows."""

    first_row: Array | None  # for each row, of its stratum; None if there is only one stratum
    is_followed: Array  # per exit slot: whether somebody of its stratum exits later

    @classmethod
    def of(cls, order: Order) -> "StratumLayout":
        rows = order.rows
        if order.stratum_width is None:
            return cls.single(rows)
        stratum = xp.floor(order.exit_times / order.stratum_width)
        before = sums_before(marked(rows.exit, rows.count > 0, len(stratum)).astype(np.int32))
        is_followed = take(before, Segments.of(stratum).end) > before[1:]
        return cls(Segments.of(take(stratum, rows.exit)).first, is_followed)

    @classmethod
    def single(cls, rows: Rows) -> "StratumLayout":
        return cls(None, xp.arange(len(rows.first_exit), dtype=np.int32) < last_exit(rows))

    def totals(self, values: Array) -> Array:
        """For each row, the sum over its stratum; one number if there is only one."""
        if self.first_row is None:
            return values.sum()
        return take(sums_by(self.first_row, values, len(values), ascends=True), self.first_row)

    def centred_squares(self, values: Array, count: Array) -> Array:
        """Each row's count times its squared distance from its stratum's mean."""
        values = xp.where(count > 0, values, 0.0)
        return count * (values - ratio(self.totals(count * values), self.totals(count))) ** 2


@stage(1)
def with_censorings_first(order: Order, slots: int) -> Order:
    """Give the censorings that tie with events a slot of their own, just before. No row moves.

    At the end of follow-up that slot stays empty. There must be ``slots`` for all that results.
    """
    rows, is_split, last = order.rows, has_both_statuses(order.rows), slots - 1
    moved = xp.minimum(sums_before(1 + is_split.astype(np.int32))[:-1], last)
    is_second = rows.event | ~take(StratumLayout.of(order).is_followed, rows.exit)
    exit_ = take(moved, rows.exit) + (take(is_split, rows.exit) & is_second)
    first_exit = resized(take(moved, rows.first_exit), slots, last)
    times = (placed(x, order.exit_times, slots, np.inf) for x in (moved, moved + is_split))
    return order._replace(
        rows=rows._replace(exit=exit_, exit_position=stable_rank(exit_), first_exit=first_exit),
        entry_times=resized(order.entry_times, slots, np.inf),
        exit_times=xp.minimum(*times),
        meets=resized(order.meets, slots),
    )


def over_orders(function: Callable[[Order], Result], orders: list[Order]) -> Result:
    """The results for each order, stacked. The function is traced once."""
    if len(orders) == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(orders[0]))
    return lax.map(function, jax.tree.map(lambda *x: jnp.stack(x), *orders))


class TiedRows(NamedTuple):
    """Where each row's ties begin and end. A cell is the rows that share entry and exit."""

    column: tuple[Array, Array]
    cell: tuple[Array, Array]
    exit_group: tuple[Array, Array]  # these two as positions in exit order
    cell_by_exit: tuple[Array, Array]
    exit_position: Array

    def same_entry(self, values: Array) -> tuple[Array, Array, Array]:
        """Sums over the rows with the same entry and an earlier, equal and later exit."""
        return _three_parts(values, self.column, self.cell)

    def same_exit(self, values: Array) -> tuple[Array, Array, Array]:
        """Sums over the rows with the same exit and an earlier, equal and later entry."""
        by_exit = jnp.zeros_like(values).at[self.exit_position].set(values, unique_indices=True)
        return _three_parts(by_exit, self.exit_group, self.cell_by_exit)


class NoTies(NamedTuple):
    """The sums of ``TiedRows`` for a sample in which every entry and exit is distinct."""

    def same_entry(self, values: Array) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(values), values, jnp.zeros_like(values)

    def same_exit(self, values: Array) -> tuple[Array, Array, Array]:
        return self.same_entry(values)


def _three_parts(
    values: Array, outer: tuple[Array, Array], inner: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    running = sums_before(values)
    a, b, c, d = (take(running, at) for at in (outer[0], *inner, outer[1]))
    return b - a, c - b, d - c


def _extent(group: Array, size: int, ascends: bool) -> tuple[Array, Array]:
    edges = edges_of(group, size, ascends=ascends)
    return take(edges, group), take(edges, group + 1)


def ties(rows: Rows, untied: bool = False) -> TiedRows | NoTies:
    """Find the groups of tied rows, unless the caller knows that there are none."""
    if untied:
        return NoTies()
    n, slots = rows.entry.shape[0], rows.first_exit.shape[0]
    cell = _extent(cumsum(run_starts(rows.entry, rows.exit).astype(jnp.int32)) - 1, n, ascends=True)
    offset = rows.exit_position - jnp.arange(n, dtype=jnp.int32)
    return TiedRows(
        column=_extent(rows.entry, slots, ascends=True),
        cell=cell,
        exit_group=_extent(rows.exit, slots, ascends=False),
        cell_by_exit=(cell[0] + offset, cell[1] + offset),
        exit_position=rows.exit_position,
    )
