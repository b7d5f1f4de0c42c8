"""Who is at risk at which event times."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.sums import covering_sums, running_maximum, sums_before, sums_by, take
from jaxsurv._data.keys import Keys
from jaxsurv._data.ranks import Ranked
from jaxsurv._options import Boundary


def mean_of(each: list[Array]) -> Array:
    """The mean of some values, one for each order of tied times."""
    return sum(each[1:], each[0]) / len(each)


class Stays(NamedTuple):
    """A row is at risk from slot ``start`` up to, but not at, its stop."""

    start: Array
    stops: tuple[Array, ...]  # one for each order of tied times
    event: Array
    count: Array  # type: ignore[assignment]
    failures: Array  # per slot
    sampling_weight: Array | None = None
    offset: Array | None = None

    def own_slot(self) -> Array:
        """The slot of each row's event; for a censored row, one past the last."""
        return jnp.where(self.event, self.stops[0] - 1, len(self.failures))

    def mass(self) -> Array:
        """What each row weighs in a risk set, apart from its relative hazard."""
        return self.count if self.sampling_weight is None else self.count * self.sampling_weight

    def at_risk(self) -> Array:
        """The number at risk at each slot, averaged over the orders of tied times."""
        each = [covering_sums(self.start, x, self.count, len(self.failures)) for x in self.stops]
        return mean_of(each)

    def over_stay(self, steps: Array) -> tuple[Array, Array]:
        """The sums of some steps before each row's stay, and up to its end."""
        running = sums_before(steps)
        return take(running, self.start), mean_of([take(running, stop) for stop in self.stops])

    def slot_times(self, time: Array, among: Array | bool = True) -> Array:
        """The times of the slots at which some of the rows fail, ascending and then infinite."""
        own = jnp.where(among, self.own_slot(), len(self.failures))
        times = jnp.full(len(self.failures), jnp.inf).at[own].set(time, mode="drop")
        return -running_maximum(-times[::-1])[::-1]


def _runs(
    before: Callable[[Any], Any], keys: Keys, event: Any, boundary: Boundary
) -> tuple[Any, ...]:
    """The start and the stops, given how many slots lie before a key."""
    start, stop = before(keys.first_at_risk(boundary)), before(keys.exit + 1)
    if boundary != "rounded":
        return start, stop
    return start, stop, before(keys.exit + event)  # the censored leave before tied events


def traced_stays(
    keys: Keys, event: Array, count: Array, boundary: Boundary, is_pooled: bool = False
) -> Stays:
    """A twin's stays, with a slot for each row. A row never at risk must have count 0.

    ``is_pooled`` says that the keys have no strata, so that counting can replace a sort.
    """
    event &= count > 0
    before: Callable[[Array], Array]
    if is_pooled:
        before = partial(
            take, sums_before(sums_by(keys.exit, event.astype(jnp.int32), 2 * len(count) + 2))
        )
    else:
        before = partial(
            jnp.searchsorted, jnp.sort(jnp.where(event, keys.exit, jnp.iinfo(jnp.int64).max))
        )
    start, *stops = _runs(before, keys, event, boundary)
    failures = sums_by(jnp.where(event, stops[0] - 1, len(count)), count, len(count))
    return Stays(start, tuple(stops), event, count, failures)


class HostRanks:
    """A sample ranked with NumPy, its rows in an order that keeps the sums in the cache."""

    def __init__(
        self,
        entry: np.ndarray,
        time: np.ndarray,
        event: np.ndarray,
        count: np.ndarray | None,
        strata: np.ndarray | None,
    ) -> None:
        self.entries, exits = host.sort_columns(entry, time)
        # The sort gives no order when the times are few, and then their sums fit in the cache.
        self.order: np.ndarray = np.arange(len(time)) if exits.order is None else exits.order
        self.entry_rank, self.event = self.entries.rank[self.order], event[self.order]
        self.count = np.ones(len(time)) if count is None else count[self.order]
        self.size = host.padded_size(len(time))
        below = host.sorted_search(exits.distinct, self.entries.distinct)
        meets = exits.distinct.take(below, mode="clip") == self.entries.distinct
        self.entries_tie, self.exits_tie = bool(meets.any()), len(exits.distinct) < len(time)
        self._keys = Keys((2 * below + meets)[self.entry_rank], 2 * exits.rank[self.order] + 1)
        self._span = 2 * len(exits.distinct) + 2
        self._strata = None if strata is None else strata[self.order].astype(np.int64)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """A column in the order of the stays, padded as they are."""
        return host.pad(values[self.order], self.size)

    def _slots_before(self, pooled: bool) -> tuple[Keys, Callable[[np.ndarray], np.ndarray]]:
        keys = self._keys
        if pooled or self._strata is None:
            fails = np.zeros(self._span, bool)
            fails[keys.exit[self.event] + 1] = True
            return keys, np.cumsum(fails, dtype=np.int32).take
        keys = Keys(*(self._strata * self._span + x for x in keys))
        ascending = np.unique(keys.exit[self.event])
        return keys, lambda x: np.searchsorted(ascending, x).astype(np.int32)

    def stops_before_ties(self) -> np.ndarray:
        """The stays' stops if the censored leave before the events that they tie with."""
        keys, before = self._slots_before(pooled=False)
        return host.pad(before(keys.exit + self.event), self.size)

    def stays(self, boundary: Boundary, pooled: bool = False) -> Stays:
        """The padded stays, without the strata if ``pooled``. A row never at risk counts as 0."""
        (keys, before), count, event = self._slots_before(pooled), self.count, self.event
        if boundary != "closed" and self.entries_tie:
            count = count * (keys.entry < keys.exit)
            event = event & (count > 0)
        return padded_stays(*_runs(before, keys, event, boundary), event=event, count=count)


def stays_as_given(
    ranked: Ranked, weights: np.ndarray | None, boundary: Boundary
) -> tuple[Stays, np.ndarray]:
    """The stays of a ranked sample, in its own order of rows, and the slots' times."""
    (entry, exit_, event), fails = ranked.given, np.zeros(len(ranked.rows.first_exit), bool)
    fails[exit_[event]] = True
    before, first = (
        np.append(np.int32(0), np.cumsum(fails, dtype=np.int32)),
        ranked.rows.first_exit[entry],
    )
    count = (exit_ >= first) * (1.0 if weights is None else weights)
    event = event & (count > 0)
    stops = [exit_ + 1, exit_ + event] if boundary == "rounded" else [exit_ + 1]
    stays = padded_stays(before[first], *(before[x] for x in stops), event=event, count=count)
    return stays, ranked.exit_times[np.flatnonzero(fails)]


def padded_stays(
    start: np.ndarray, *stops: np.ndarray, event: np.ndarray, count: np.ndarray
) -> Stays:
    """Pad stays on the host, to one of the few sizes that kernels are compiled for."""
    stops, size = (
        stops[:1] if np.array_equal(stops[0], stops[-1]) else stops,
        host.padded_size(len(start)),
    )
    slots = size if size <= host.SMALL else host.snug_size(int(stops[0].max()) + 1)
    failures: Any = np.bincount(stops[0], count * event, slots + 1)[1:]
    padded: list[Any] = [host.pad(x, size) for x in (start, event, count, *stops)]
    return Stays(padded[0], tuple(padded[3:]), padded[1], padded[2], failures)
