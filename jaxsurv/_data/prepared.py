"""The ranked rows of an everyday call: merged, summarised, and cut to size on their device.

The rows are prepared at the padded length of the sample. The host then reads their summary, once,
and cuts them to a length that fits the distinct rows, which for coarse times are far fewer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._core import backend, host
from jaxsurv._core.stages import HoldsDeviceArrays, padded, resized, sent, stage, surely, xp
from jaxsurv._core.sums import take
from jaxsurv._data import ranks
from jaxsurv._data.ranks import Order, Ranks, Rows, StratumLayout
from jaxsurv._data.sample import Remembering
from jaxsurv._data.summary import Overview, RowSummary, Sizes, overview
from jaxsurv._data.timeline import Timeline, timeline
from jaxsurv._inputs.columns import MIN_ROWS
from jaxsurv._options import Boundary
from jaxsurv._runtime import everyday, require_room


class GivenRows(NamedTuple):
    """The slots and the status of each row as it came. Padding may follow the first ``n``."""

    entry: Array
    exit: Array
    event: Array
    n: int


@dataclass(frozen=True, eq=False)
class Ranked(HoldsDeviceArrays):
    """One order of a sample, with its summary."""

    order: Order
    summary: RowSummary
    given: GivenRows
    _of_open_rule: dict[str, Any] = field(default_factory=dict)  # what is known of its summary

    @property
    def rows(self) -> Rows:
        return self.order.rows

    @property
    def n(self) -> int:
        """How many subjects count."""
        return round(self.summary.counts.subjects)

    @property
    def n_events(self) -> int:
        """How many of them have an event."""
        return round(self.summary.counts.events)

    @cached_property
    def line(self) -> Timeline:
        """Who enters, leaves and is at risk."""
        return timeline(self.rows)

    def times(self) -> tuple[np.ndarray, np.ndarray]:
        """Fetch the distinct entry times and exit times."""
        entries, exits = jax.device_get((self.order.entry_times, self.order.exit_times))
        return entries[: self.summary.sizes.entries], exits[: self.summary.sizes.exits]

    def as_given(self, values: Array) -> np.ndarray:
        """Fetch values with the rows last, for each row as it came. Only for the first order."""
        found = ranks.looked_up(values, self.rows, *self.given[:3])
        return jax.device_get(found)[..., : self.given.n]

    def opened(self) -> "Ranked":
        """The same rows under the open rule."""
        if not self.summary.counts.has_entry_ties:
            return self
        order = ranks.with_open_boundary(self.order)
        return Ranked(order, RowSummary(order, self.summary.sizes, self._of_open_rule), self.given)

    @cached_property
    def fewest(self) -> int:
        """How many subjects count in the smallest stratum."""
        return self.n if self.order.stratum_width is None else int(_stratum_sizes(self.order)[1])

    def without_small_strata(self) -> "Ranked":
        """The same rows, of which only those count whose stratum has enough subjects."""
        if self.fewest >= MIN_ROWS:
            return self
        order = self.order._replace(rows=_stratum_sizes(self.order)[0])
        return Ranked(order, RowSummary(order, self.summary.sizes), self.given)

    def alive_at(self, start: float) -> "Ranked":
        """The same rows, of which only those count that exit at ``start`` or later."""
        order = ranks.alive_at(self.order, start)
        return Ranked(order, RowSummary(order, self.summary.sizes), self.given)

    def with_censorings_first(self) -> "Ranked":
        """The rounded rule's second order. It has the same subjects, and so the same summary."""
        sizes = self.summary.sizes
        exits = sizes.exits + sizes.mixed_exits
        slots = max(len(self.order.exit_times), host.snug_size(exits + 1))
        summary = replace(self.summary, sizes=sizes._replace(exits=exits))
        return Ranked(ranks.with_censorings_first(self.order, slots), summary, self.given)

    def orders(self, boundary: Boundary) -> list["Ranked"]:
        """The orders whose results are averaged: two under the rounded rule, if they differ."""
        differ = boundary == "rounded" and self.summary.counts.has_censoring_ties
        return [self, self.with_censorings_first()] if differ else [self]


@stage()
def _stratum_sizes(order: Order) -> tuple[Rows, Array]:
    """The rows with a count of 0 in the strata that are too small, and the least size of any."""
    rows = order.rows
    sizes = xp.broadcast_to(StratumLayout.of(order).totals(rows.count), rows.count.shape)
    fewest = sizes.min(where=take(order.exit_times, rows.exit) < np.inf, initial=np.inf)
    return rows._replace(count=rows.count * (sizes >= MIN_ROWS)), fewest


class Sent(NamedTuple):
    """A sample's columns on the device. An accelerator has them padded, and never lacks counts."""

    entry: Array
    time: Array
    event: Array
    count: Array | None  # type: ignore[assignment]

    @classmethod
    def of(cls, entry: Any, time: Any, event: Any, count: Any = None) -> "Sent":
        """Send columns of any library. Those that are on the device already stay there."""
        if count is None and not backend.on_cpu():
            count = np.broadcast_to(1.0, len(time))
        counts = None if count is None else sent(count)
        return cls(sent(entry, np.inf), sent(time, np.inf), sent(event), counts)

    def at(self, positions: np.ndarray) -> "Sent":
        """Some of the rows."""
        if not backend.on_cpu():
            positions = padded(positions.astype(np.int32), host.padded_size(len(positions)), -1)
        return _some_rows(self, positions)


@stage()
def _some_rows(sent: Sent, positions: Array) -> Sent:
    def some(values: Array | None, fill: Any) -> Any:
        return None if values is None else xp.where(positions < 0, fill, values[positions])

    return Sent(*map(some, sent, (np.inf, np.inf, False, 0.0)))


class Preparing(NamedTuple):
    """Merged rows at the sample's own length, and their summary, which the host has yet to read."""

    order: Order
    overview: Overview
    given: GivenRows


def prepare(
    sent: Sent, n: int, known: Ranks | None = None, stratum_width: Array | None = None
) -> Preparing:
    """Start to rank and merge a sample of n rows. Its ranks may be ``known`` already."""
    found = known or ranks.rank(sent.entry, sent.time)
    order = ranks.in_order(found, sent.event, sent.count, True)._replace(
        stratum_width=stratum_width
    )
    # The caller may change its own array of statuses after the call.
    given = GivenRows(found.entry, found.exit, sent.event.copy(), n)
    return Preparing(order, overview(order), given)


@stage(1, 2)
def _cut(order: Order, size: int, slots: int) -> Order:
    rows, last = order.rows, slots - 1

    def of_slots(values: Array, length: int) -> Array:
        return xp.minimum(resized(values, length, last), last)

    further = xp.arange(min(len(rows.count), size), size, dtype=np.int32)
    rows = Rows(
        entry=of_slots(rows.entry, size),
        exit=of_slots(rows.exit, size),
        event=resized(rows.event, size),
        count=resized(rows.count, size),
        exit_position=xp.concatenate([rows.exit_position[:size], further]),
        first_exit=of_slots(rows.first_exit, slots),
    )
    times = (resized(x, slots, np.inf) for x in (order.entry_times, order.exit_times))
    return Order(rows, *times, resized(order.meets, slots), None, order.stratum_width)  # type: ignore[call-arg]


def finish(samples: Sequence[Preparing]) -> list[Ranked]:
    """Wait once for the summaries of some samples, and cut each to size. The rule is closed."""

    def one(sample: Preparing, read: Overview) -> Ranked:
        sizes, n = Sizes(*map(int, read.sizes)), sample.given.n
        if n < host.SMALL:  # which keeps one shape whatever its ties, to share one compilation
            size = slots = host.padded_size(n + 1)
        else:
            size = host.padded_size(sizes.rows + 1)
            slots = host.snug_size(max(sizes.entries, sizes.exits) + 1)
        order = _cut(sample.order, size, slots)
        return Ranked(order, RowSummary(order, sizes, read.closed), sample.given, read.open)

    return list(map(one, samples, jax.device_get([x.overview for x in samples])))


@stage()
def _as_sent(entry: Array, time: Array, event: Array, count: Array) -> Sent:
    is_used = count > 0
    if surely(True):  # NumPy's rows are never padded, so those that do not count are left out
        return Sent(entry[is_used], time[is_used], event[is_used], count[is_used])
    entry, time = (xp.where(is_used, x, np.inf) for x in (entry, time))
    return Sent(entry, time, event & is_used, count)


def ranked(entry: Array, time: Array, event: Array, count: Array | None = None) -> Ranked:
    """Rank sound columns under the closed rule. Rows of count 0 are left out."""
    rows = Sent.of(entry, time, event, count)
    rows = rows if count is None else _as_sent(*rows)
    return finish([prepare(rows, min(len(time), len(rows.time)))])[0]


@dataclass(frozen=True, eq=False)
class RankedCohort(Remembering):
    """Ranked strata, and the account of the rows that are not in them."""

    strata: list[Ranked]
    boundary: Boundary
    start: float | None
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    # Map each stratum's rows back to their places in the input, before any row was dropped.
    groups: Sequence[np.ndarray | slice]
    kept: np.ndarray | None
    n_given: int

    def require_room(self, bytes_each: float) -> None:
        """Refuse a method unless the device has so many bytes for each distinct row."""
        require_room(max(x.summary.sizes.rows for x in self.strata), bytes_each, "distinct rows")

    def counts(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {x: getattr(self, x) for x in ("n", "n_events", "n_dropped", "n_excluded")}


@dataclass(frozen=True, eq=False)
class ByRow(HoldsDeviceArrays):
    """Each stratum's values, with its merged rows last. They stay on the device until asked for."""

    sample: RankedCohort
    values: Sequence[Array]

    @everyday
    def __call__(self) -> np.ndarray:
        """The values for each row as it was given; zero for a row that was not used."""
        sample = self.sample
        found = np.zeros((*self.values[0].shape[:-1], sample.n_given))
        for ranked, rows, own in zip(sample.strata, sample.groups, self.values, strict=True):
            found[..., rows if sample.kept is None else sample.kept[rows]] = ranked.as_given(own)
        return found
