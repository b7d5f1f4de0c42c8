"""Who is at risk at which event times."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays import host
from jaxsurv._arrays.sums import sums_by
from jaxsurv._options import Boundary
from jaxsurv._samples.keys import Keys


class Stays(NamedTuple):
    """A row is at risk from slot ``start`` up to, but not at, its stop."""

    start: Array
    stops: tuple[Array, ...]  # one for each order of tied times
    event: Array
    count: Array  # type: ignore[assignment]
    failures: Array  # per slot


def _runs(
    before: Callable[[Any], Any], keys: Keys, event: Any, boundary: Boundary
) -> tuple[Any, ...]:
    """The start and the stops, given how many slots lie before a key."""
    start, stop = before(keys.first_at_risk(boundary)), before(keys.exit + 1)
    if boundary != "rounded":
        return start, stop
    return start, stop, before(keys.exit + event)  # the censored leave before tied events


def traced_stays(keys: Keys, event: Array, count: Array, boundary: Boundary) -> Stays:
    """With a slot for each row. Rows that are never at risk must have a count of 0."""
    event &= count > 0
    ascending = jnp.sort(jnp.where(event, keys.exit, jnp.iinfo(jnp.int64).max))
    start, *stops = _runs(partial(jnp.searchsorted, ascending), keys, event, boundary)
    failures = sums_by(jnp.where(event, stops[0] - 1, len(count)), count, len(count))
    return Stays(start, tuple(stops), event, count, failures)


class HostRanks:
    """A sample ranked with NumPy, its rows in order of exit, which keeps the sums in the cache."""

    def __init__(self, entry: Any, time: Any, event: Any, count: Any, strata: Any) -> None:
        self.entries, exits = host.sort_columns(entry, time)
        self.order: np.ndarray = (
            host.stable_order(exits.rank, len(exits.distinct))
            if exits.order is None
            else exits.order
        )
        self.entry_rank, self.event = self.entries.rank[self.order], event[self.order]
        self.count = np.ones(len(time)) if count is None else count[self.order]
        self.size = host.padded_size(len(time))
        below = host.sorted_search(exits.distinct, self.entries.distinct)
        meets = exits.distinct.take(below, mode="clip") == self.entries.distinct
        self.entries_tie = bool(meets.any())
        self._keys = Keys((2 * below + meets)[self.entry_rank], 2 * exits.rank[self.order] + 1)
        self._span = 2 * len(exits.distinct) + 2
        self._before: Callable[[Any], Any]
        if strata is None:
            fails = np.zeros(self._span, bool)
            fails[self._keys.exit[self.event] + 1] = True
            self._before = np.cumsum(fails, dtype=np.int32).take
        else:
            base = strata[self.order].astype(np.int64) * self._span
            self._keys = Keys(*(base + x for x in self._keys))
            ascending = np.unique(self._keys.exit[self.event])
            self._before = lambda keys: np.searchsorted(ascending, keys).astype(np.int32)
        self.exits_tie = len(exits.distinct) < len(time)

    def stays(self, boundary: Boundary) -> Stays:
        """Padded. Under the open rules, whoever leaves on entry has a count of 0."""
        count, event = self.count, self.event
        if boundary != "closed" and self.entries_tie:
            count = count * (self._keys.entry < self._keys.exit)
            event = event & (count > 0)
        start, *stops = _runs(self._before, self._keys, event, boundary)
        stops = stops[:1] if np.array_equal(stops[0], stops[-1]) else stops
        slots = self.size if self.size <= host.SMALL else host.padded_size(int(stops[0].max()) + 1)
        failures = np.bincount(stops[0], count * event, slots + 1)[1:]
        padded: list[Any] = [host.pad(x, self.size) for x in (start, event, count, *stops)]
        return Stays(padded[0], tuple(padded[3:]), padded[1], padded[2], failures)  # type: ignore[arg-type]
