"""Who is at risk at which event times.

Here a *slot* is a distinct event time of one stratum, and a row's *stay* is the run of slots at
which it is at risk. So every sum over risk sets is a running sum of what enters less what leaves.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._core import backend, host
from jaxsurv._core.ranking import tally
from jaxsurv._core.sorting import search, sort_with_order
from jaxsurv._core.stages import (
    EitherArray,
    HoldsDeviceArrays,
    Scalar,
    Stage,
    padded,
    resized,
    stage,
    xp,
)
from jaxsurv._core.sums import (
    covering_sums,
    cumsum,
    marked,
    placed,
    ratio,
    running_maximum,
    sums_before,
    sums_by,
    take,
)
from jaxsurv._data.ranks import Keys, Ranks
from jaxsurv._options import Boundary

_NO_KEY = np.iinfo(np.int64).max
# The shares of the events by the end of each stretch but the last. The first stretches are the
# shortest, since that is where selection at entry shows.
STRETCHES = (0.15, 0.35, 0.6)
THIRDS = (1 / 3, 2 / 3)


def mean_of(each: list[Array]) -> Array:
    """The mean of some values, one for each stop."""
    return sum(each[1:], each[0]) / len(each)


class Stays(NamedTuple):
    """A row is at risk from slot ``start`` up to, but not at, its stop."""

    start: Array
    stops: tuple[Array, ...]  # if there are two, half of the row leaves at each
    event: Array
    count: Array  # type: ignore[assignment]
    failures: Array  # per slot
    sampling_weight: Array | None = None
    offset: Array | None = None

    def own_slot(self) -> Array:
        """The slot of each row's event; for a censored row, one past the last."""
        return xp.where(self.event, self.stops[0] - 1, len(self.failures))

    def mass(self) -> Array:
        """What each row weighs in a risk set, apart from its relative hazard."""
        return self.count if self.sampling_weight is None else self.count * self.sampling_weight

    def at_risk(self) -> Array:
        """The number at risk at each slot."""
        each = [covering_sums(self.start, x, self.count, len(self.failures)) for x in self.stops]
        return mean_of(each)

    def over_stay(self, steps: Array) -> tuple[Array, Array]:
        """The sums of some steps before each row's stay, and up to its end."""
        running = sums_before(steps)
        return take(running, self.start), mean_of([take(running, stop) for stop in self.stops])

    def event_times(self, time: Array, among: Array | bool = True) -> Array:
        """The time of each slot at which some of the rows fail; infinity for the other slots."""
        own = xp.where(among, self.own_slot(), len(self.failures))
        return placed(own, time, len(self.failures), np.inf)

    def slot_times(self, time: Array, among: Array | bool = True) -> Array:
        """The same times made to ascend: each of the other slots takes the next one's."""
        return -running_maximum(-self.event_times(time, among)[::-1])[::-1]


@stage()
def relative_weights(weights: Array, count: Array) -> Array:
    """Sampling weights, scaled so that the subjects' mean is 1."""
    return ratio(weights * count.sum(), (weights * count).sum())


class Spans(NamedTuple):
    """The stays under the closed rule, with what the other rules change in them."""

    start: Array
    stop: Array
    enters_at_event: Array  # whether the row's entry is the time of a slot
    is_spread: Array  # whether its exit is, unless that is the last time of its stratum
    leaves_on_entry: Array
    event: Array
    count: Array  # type: ignore[assignment]


def _are_outlasted(strata: Array, before: Array, follows: Array) -> Array:
    """For each slot, whether a row of its stratum exits later.

    A row that ``follows`` some slot of its stratum has so many slots ``before`` its exit.
    """
    is_followed = marked(before, follows, len(strata) + 1)[1:]
    place = sums_before(is_followed.astype(np.int32))[:-1]
    followed = placed(xp.where(is_followed, place, len(strata)), strata, len(strata), -1)
    return take(followed, place) == strata


def spans_between(
    keys: Keys, event: Array, count: Array, at_once: Array, width: int, is_one: bool
) -> Spans:
    """The spans from entries' keys to exits' keys. ``at_once`` marks those who leave on entry.

    Each stratum has a range of keys of this ``width``. If there ``is_one`` only, they need no sort.
    """
    locate: Callable[[Array], tuple[Array, Array]]
    if not is_one:
        slots = tally(xp.where(event, keys.exit, _NO_KEY), None, _NO_KEY)[0]

        def locate(key: Array) -> tuple[Array, Array]:
            before = search(slots, key).astype(np.int32)
            return before, take(slots, before) == key
    else:
        is_slot = marked(keys.exit, event, width).astype(np.int32)
        # One look-up gives both how many slots lie before a key, and whether it is a slot's.
        both = sums_before(2 * is_slot)[:-1] + is_slot

        def locate(key: Array) -> tuple[Array, Array]:
            found = take(both, key)
            return found >> 1, (found & 1).astype(bool)

    (start, enters), (before, exits) = locate(keys.entry), locate(keys.exit)
    stays = (count > 0) & ~at_once
    if is_one:
        goes_on = keys.exit < keys.exit.max(where=stays, initial=0)
    else:
        follows = stays & (before > 0) & (take(slots, before - 1) // width == keys.exit // width)
        goes_on = take(_are_outlasted(slots // width, before, follows), before)
    return Spans(start, before + exits, enters, exits & goes_on, at_once, event, count)


@stage()
def spans_of(ranks: Ranks, strata: Array | None, event: Array, count: Array) -> Spans:
    """The spans of ranked rows."""
    keys, width = Keys.of(ranks, strata), 2 * len(ranks.exit_times)
    return spans_between(keys, event, count, keys.entry >= keys.exit, width, strata is None)


@stage(1, 2, 3)
def stays_under(spans: Spans, boundary: Boundary, slots: int, has_two_stops: bool) -> Stays:
    """The stays under a rule. At their second stop, the censored leave before tied events."""
    start, count = spans.start, spans.count
    if boundary != "closed":
        start, count = start + spans.enters_at_event, xp.where(spans.leaves_on_entry, 0.0, count)
    event, stops = spans.event & (count > 0), [spans.stop]
    if has_two_stops:
        stops.append(spans.stop - (spans.is_spread & ~event))
    failures = sums_by(xp.where(event, spans.stop - 1, slots), count, slots)
    return Stays(start, tuple(stops), event, count, failures)


class StaysSummary(NamedTuple):
    """What the host reads of a sample's spans."""

    slots: Scalar
    subjects: Scalar
    events: Scalar
    leaving_on_entry: Scalar  # subjects, who count only under the closed rule
    failing_on_entry: Scalar
    has_tied_events: Scalar
    has_entry_ties: Scalar  # with an exit
    has_censoring_ties: Scalar  # with an event of the same stratum


def _summary(ranks: Ranks, spans: Spans) -> StaysSummary:
    count, failing, at_once = spans.count, spans.count * spans.event, spans.leaves_on_entry
    slots = spans.stop.max()
    return StaysSummary(
        slots=slots,
        subjects=count.sum(),
        events=(events := failing.sum()),
        leaving_on_entry=count.sum(where=at_once),
        failing_on_entry=failing.sum(where=at_once),
        has_tied_events=events > slots,
        has_entry_ties=ranks.meets.any(),
        has_censoring_ties=(spans.is_spread & ~spans.event & ~at_once).any(),
    )


@stage(4)
def _arrange(
    ranks: Ranks, strata: Array | None, event: Array, count: Array | None, size: int
) -> tuple[Array, Ranks, Spans, StaysSummary]:
    order = ranks.by_exit

    def arranged(values: EitherArray | None) -> Any:
        return values if order is None or values is None else take(values, order)

    ranks = ranks._replace(entry=arranged(ranks.entry), exit=arranged(ranks.exit), by_exit=None)
    count = xp.ones(len(event)) if count is None else arranged(count)
    spans = spans_of(ranks, arranged(strata), arranged(event), count)
    rows = xp.arange(len(event), dtype=np.int32) if order is None else order.astype(np.int32)
    return (
        resized(rows, size, len(event)),
        ranks._replace(entry=resized(ranks.entry, size), exit=resized(ranks.exit, size)),
        Spans(*(resized(x, size) for x in spans)),
        _summary(ranks, spans),
    )


_taken = Stage(take)
_event_times = Stage(Stays.event_times)


class Arrangement(HoldsDeviceArrays):
    """The rows of an everyday regression, padded, in an order that keeps their sums in the cache.

    That is the order of exit, unless the times are so few that their sums fit in the cache anyway.
    """

    def __init__(
        self, ranks: Ranks, strata: Array | None, event: Array, count: Array | None, n: int
    ) -> None:
        """Start to arrange n rows, without waiting for the device."""
        self.n, self.size = n, host.padded_size(n) if backend.on_cpu() else len(event)
        self.order, self.ranks, self._spans, self._unread = _arrange(
            ranks, strata, event, count, self.size
        )
        self._has_strata = strata is not None

    @cached_property
    def summary(self) -> StaysSummary:
        return StaysSummary(*map(int, jax.device_get(self._unread)))

    def stays(self, boundary: Boundary, pooled: bool = False) -> Stays:
        """The stays under a rule; without the strata if ``pooled``."""
        spans, summary = self._spans, self.summary
        orders_differ = bool(summary.has_censoring_ties)
        if pooled and self._has_strata:  # a censoring may then tie with another stratum's event
            spans, orders_differ = spans_of(self.ranks, None, spans.event, spans.count), True
        slots = self.size if self.size <= host.SMALL else host.snug_size(summary.slots + 1)
        return stays_under(spans, boundary, slots, boundary == "rounded" and orders_differ)

    def arranged(self, values: EitherArray) -> Array:
        """A column on the device, in the order of the stays and padded with zeros."""
        return _taken(padded(values, self.size), self.order)

    def as_given(self, values: Array) -> np.ndarray:
        """Fetch a column that is in the order of the stays, in the order that the rows came in."""
        order, values = jax.device_get((self.order, values))
        found = np.empty(self.n, values.dtype)
        found[order[: self.n]] = values[: self.n]
        return found

    def entry_times(self) -> Array:
        """Each row's entry."""
        return _taken(self.ranks.entry_times, self.ranks.entry)

    def exit_times(self) -> Array:
        """Each row's exit."""
        return _taken(self.ranks.exit_times, self.ranks.exit)

    def event_times(self, stays: Stays, among: Array | bool = True) -> np.ndarray:
        """Fetch ``Stays.event_times``."""
        return jax.device_get(_event_times(stays, self.exit_times(), among))


@stage(0)
def cuts_at(shares: tuple[float, ...], values: Array, events: Array) -> Array:
    """The upper ends of all the parts but the last, given the rows' values and numbers of events.

    Where ties would leave a part without events, it is made empty: its end is -inf, and comes
    first. A part includes its end, so every end is raised by the round-off of a difference.
    """
    ascending, order = sort_with_order(xp.where(events > 0, values, np.inf))
    running = cumsum(take(events, order))
    ends = take(ascending, search(running, xp.asarray(shares) * running[-1] * (1 - 1e-12)))
    known = xp.isfinite(ascending)
    slack = 1e-9 * xp.where(known, xp.abs(ascending), 0.0).max()
    later = xp.append(ends[1:], xp.where(known, ascending, -np.inf).max())
    return xp.sort(xp.where(ends + slack < later, ends + slack, -np.inf))


def part_names(cuts: np.ndarray) -> list[str]:
    """Names for the parts that are not empty, such as "up to 1.5" and "over 3"."""
    ends = cuts[np.isfinite(cuts)].round(8)
    if not len(ends):
        return ["all"]
    for digits in range(3, 12):
        texts = [f"{x:,.0f}" if abs(x) >= 10**digits else f"{x:.{digits}g}" for x in ends]
        if len(set(texts)) == len(texts):
            break
    between = [f"{low} to {high}" for low, high in itertools.pairwise(texts)]
    return [f"up to {texts[0]}", *between, f"over {texts[-1]}"]
