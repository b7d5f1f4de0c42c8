"""Sum a user's kernel over the comparable pairs, a tile of them at a time.

A pair is comparable if one of the two has an event while the other is at risk. With the rows in
order of exit, each pair is met once: as an event, and a later row whose stay covers that event.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.batches import batch_size_for
from jaxsurv._core.loops import most_in_batch
from jaxsurv._core.ranking import stable_order
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.sums import sums_by, take
from jaxsurv._data.stays import Stays, mean_of

# A tile holds about this many arrays with a value for each of its pairs.
_ARRAYS = 4
# The check of symmetry pairs up to this many events with rows at many distances from them.
_CHECKED = 4096
# Two orders of the same arithmetic differ by less than this share, even in float32.
_ROUNDING = 1e-5


class Subject(NamedTuple):
    """One row, as a kernel sees it. ``values`` is that row of the values, or None without any."""

    entry: Array
    time: Array
    event: Array
    values: Any


class _Rows(NamedTuple):
    """Some rows, in order of exit. Padding has a count of 0."""

    place: Array  # in that order, among all the rows
    start: Array
    stops: tuple[Array, ...]
    own: Array  # the slot of the row's event, or -1
    count: Array  # type: ignore[assignment]
    subject: Subject

    def at(self, places: Array) -> "_Rows":
        """The rows at some places. A place past the last is padding."""
        found: _Rows = jax.tree.map(lambda x: take(x, places), self)
        is_real = places < len(self.place)
        own, count = jnp.where(is_real, found.own, -1), jnp.where(is_real, found.count, 0.0)
        return found._replace(place=places, own=own, count=count)


def _share(first: _Rows, later: _Rows) -> Array:
    """How much a pair counts: 1 or 0, or a half where the rounded rule leaves its order open."""
    has_entered = (first.place < later.place) & (later.start <= first.own) & (later.count > 0)
    return mean_of([jnp.where(has_entered & (first.own < x), 1.0, 0.0) for x in later.stops])


def _value(function: Snapshot, first: Subject, later: Subject) -> Array:
    return jnp.asarray(function(first, later), float)


def _term(function: Snapshot, spare: tuple[Subject, Subject], first: _Rows, later: _Rows) -> Array:
    """One pair's term.

    A kernel may be undefined on a pair that is not comparable, such as a row with itself. It gets
    a ``spare`` pair that is comparable instead, since 0 times NaN would spoil the gradient.
    """
    share = _share(first, later)
    pair = jax.tree.map(partial(jnp.where, share > 0), (first.subject, later.subject), spare)
    return jnp.where(share > 0, share * _value(function, *pair), 0.0)


def _margins_by_products(terms: Array, first: Array, later: Array) -> tuple[Array, Array]:
    return terms @ later, first @ terms


def _margins_by_sums(terms: Array, first: Array, later: Array) -> tuple[Array, Array]:
    """A GPU fuses the kernel into these sums, where a CPU runs them many times slower."""
    return (terms * later[None]).sum(axis=1), (terms * first[:, None]).sum(axis=0)


def _tile(
    function: Snapshot, spare: tuple[Subject, Subject], first: _Rows, later: _Rows
) -> tuple[Array, Array]:
    """The sums of some events over some rows, and of those rows over those events."""

    def compute() -> tuple[Array, Array]:
        each = jax.vmap(jax.vmap(partial(_term, function, spare), (None, 0)), (0, None))
        arrays = each(first, later), first.count, later.count
        return backend.by_platform(_margins_by_products, _margins_by_sums, *arrays)

    is_event, none = first.own >= 0, np.iinfo(np.int32).max
    may_meet = later.start.min(where=later.count > 0, initial=none) <= first.own.max()
    may_meet &= first.place.min(where=is_event, initial=none) < later.place.max()
    zeros = jnp.zeros_like(first.count)
    return lax.cond(most_in_batch(may_meet), compute, lambda: (zeros, zeros))


class ComparablePairs:
    """The comparable pairs of a sample."""

    def __init__(self, subjects: Subject, stays: Stays) -> None:
        n, stop = len(stays.count), stays.stops[0]
        self._order = stable_order(jnp.where(stays.count > 0, 2 * stop + ~stays.event, 2 * n + 2))
        own = jnp.where(stays.event, stop - 1, -1)
        columns = (stays.start, stays.stops, own, stays.count, subjects)
        places = jnp.arange(n, dtype=jnp.int32)
        self._rows = _Rows(places, *jax.tree.map(lambda x: take(x, self._order), columns))
        self._events_first = stable_order((self._rows.own < 0).astype(jnp.int32))

    def _some_pair(self) -> tuple[Subject, Subject]:
        """A comparable pair, if there is any: the first event that some later row is at risk at."""
        rows = lax.stop_gradient(self._rows)
        n = len(rows.place)
        starts = jnp.where(rows.count > 0, rows.start, n + 1)
        earliest = jnp.append(lax.cummin(starts, reverse=True)[1:], n + 1)
        first = (earliest <= rows.own).argmax()
        later = ((rows.place > first) & (starts <= rows.own[first])).argmax()
        return rows.at(first).subject, rows.at(later).subject

    def row_sums(self, function: Snapshot, elements_each: int) -> Array:
        """For each row as it was given, the kernel's sum over the subjects of the other rows."""
        n, spare = len(self._order), self._some_pair()
        tiles = -(-n // math.isqrt(batch_size_for(_ARRAYS * elements_each, n * n)))
        side = -(-n // tiles)
        places = jnp.arange(tiles * side, dtype=jnp.int32).reshape(tiles, side)
        events = jnp.where(places < n, take(self._events_first, places), n)
        everybody = self._rows.at(places)

        @jax.checkpoint
        def against_everybody(first: _Rows) -> tuple[Array, Array]:
            own, others = lax.map(jax.checkpoint(partial(_tile, function, spare, first)), everybody)
            return own.sum(axis=0), others

        def add(totals: Array, first: _Rows) -> tuple[Array, Array]:
            own, others = against_everybody(first)
            return totals + others, own

        as_later, as_first = lax.scan(add, jnp.zeros(places.shape), self._rows.at(events))
        found = as_later.ravel()[:n] + sums_by(events.ravel(), as_first.ravel(), n)
        return sums_by(self._order, found, n)

    def is_symmetric(self, function: Snapshot) -> Array:
        """Whether a sample of the comparable pairs has the same values in either order."""
        rows, function = lax.stop_gradient((self._rows, function))
        n = len(rows.place)
        steps = jnp.arange(min(n, _CHECKED))
        spread = steps * jnp.maximum((rows.own >= 0).sum(), len(steps)) // len(steps)
        first = rows.at(take(self._events_first, spread))

        def at_distance(distance: Array) -> tuple[Array, Array]:
            later = rows.at(first.place + distance)
            pairs = _share(first, later) > 0, first.subject, later.subject
            return asymmetry(function, *pairs)

        distances = np.unique(np.geomspace(1, n, 32).astype(np.int32))
        return is_rounding(*(x.max() for x in lax.map(at_distance, distances)))


def asymmetry(
    function: Snapshot, among: Array, first: Subject, later: Subject
) -> tuple[Array, Array]:
    """The most by which a kernel changes when some pairs swap, and its largest size on them."""
    each = jax.vmap(partial(_value, function))
    one, other = each(first, later), each(later, first)
    gap = jnp.where(jnp.isnan(one) == jnp.isnan(other), jnp.abs(one - other), jnp.inf)
    counts = among & ~jnp.isnan(gap)
    size = jnp.abs(one).max(where=counts & jnp.isfinite(one), initial=0)
    return gap.max(where=counts, initial=0), size


def is_rounding(gap: Array, size: Array) -> Array:
    """Whether rounding explains such an ``asymmetry``."""
    return gap <= _ROUNDING * size


def with_own_copies(function: Snapshot, subjects: Subject, stays: Stays) -> Array:
    """What a subject adds to its sum by its own row's other subjects, whose events tie with it."""
    has_copies = stays.event & (stays.count != 1)
    own = jax.vmap(lambda x: _value(function, x, x))(subjects)
    return jnp.where(has_copies | jnp.isfinite(own), stays.event * own, 0.0) * (stays.count - 1)
