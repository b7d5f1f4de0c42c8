"""A table sum and all its delete-one changes in O(n log n), event by event.

At an event's exit, let e of those at risk have entered before it, g with it (its tie), and l later.
If nobody shares an entry, the event's tables have risk sets of every size from e + 1 to e + 1 + l,
once each, and only the first holds it in N11. So its *score* is a(e + 1) less one run of b.

With tied entries there are two scores. That of the tables is a(e + g) less the run from e on, which
``columns`` then corrects. The average breaks the tie at random, so the event's own table has any
size from e + 1 to e + g:

    sum over the tie of [a(R) - (R - e) b(R)] / g  -  sum over the later entrants of b(R)

Deleting a subject who is at risk lowers e, g or l by one, so each event has three other scores.
Which applies depends only on the order of the two entries. So the changes to all the replicates
are one quadrant sum, one sum over ties, and one running sum over the exits.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel, pytree, static
from jaxsurv._core.loops import in_chunks
from jaxsurv._core.quadrants import Quadrants, quadrants
from jaxsurv._core.ranking import order_of_classes
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.ranks import NoTies, Rows, TiedRows, ties
from jaxsurv._truncation.tables.runs import Runs, Summing
from jaxsurv._truncation.tables.terms import Terms

# Rows whose runs are summed together: they take the pieces of the longest, and stay in the cache.
_CHUNK = 2048
# Rows are grouped by the number of pieces in their runs, up to this many.
_LENGTHS = 8
# Deleting a subject from a lighter row leaves it negative. Counts stop just below zero, so that
# weights of one are not at a kink.
_LEAST_COUNT = -1e-3


class _Scores(NamedTuple):
    """An event's score, and what the loss of a later, an earlier or a tied entrant adds to it."""

    plain: Array
    later: Array
    earlier: Array
    tied: Array


def _of_tables(
    runs: Runs | None, used: Any, terms: Terms, e: Array, g: Array, m: Array, size: Array
) -> _Scores:
    a, a_less = terms.at(e + g, size)[0], terms.at(e + g - 1, size)[0]
    if runs is None:
        return _Scores(a, jnp.zeros_like(a), a_less - a, a_less - a)
    top, bottom = used * terms.at(m, size)[1], used * terms.at(e, size)[1]
    return _Scores(
        a - runs.of_b(e, used * (m - e), size), top, a_less - a - bottom + top, a_less - a + top
    )


def _averaged(runs: Runs, terms: Terms, e: Array, g: Array, m: Array, size: Array) -> _Scores:
    """The scores averaged over ties, for whole counts: a deletion only moves the runs' ends."""
    (of_b, tie), rest = runs.of_tie(e, g, size), runs.of_b(e + g, m - e - g, size)
    (a_low, b_low), (a, b), top = terms.at(e, size), terms.at(e + g, size), terms.at(m, size)[1]
    mean = ratio(tie, g)
    earlier = ratio(a_low - a - b_low + b - of_b, g)
    return _Scores(mean - rest, top, earlier + top, ratio(mean - a + g * b, g - 1) - b + top)


def _averaged_real(
    runs: Runs, deletions: bool, e: Array, g: Array, m: Array, size: Array
) -> tuple[Array, ...]:
    # The mean over a tie of no weight is 0/0. It is taken over a tie of this weight instead, which
    # is right to 7 digits.
    short = 1e-7 * jnp.where(m > 0, jnp.minimum(m, 1), 1) + 1e-12 * jnp.abs(m)

    def score(*counts: Array) -> Array:
        e, g, later = (jnp.maximum(x, _LEAST_COUNT) for x in counts)
        length = jnp.where(jnp.abs(g) < short, short, g)
        return runs.of_tie(e, length, size)[1] / length - runs.of_b(e + g, later, size)

    later = m - e - g
    plain = score(e, g, later)
    if not deletions:
        return (plain,)
    deleted = ((e, e - 1, e), (g, g, g - 1), (later - 1, later, later))
    others = lax.map(lambda x: score(*x), tuple(map(jnp.stack, deleted)))
    return plain, *(other - plain for other in others)


@pytree
class Events:
    """The part that holds e, g and the whole risk set at each row's exit."""

    quadrants: Quadrants
    ties: TiedRows | NoTies
    counts: tuple[Array, Array, Array]
    by_length: Array | None  # the rows in order of the length of their runs
    summing: Summing | None = static()  # None leaves the runs to `columns`
    runs_used: Array | None  # and so does False, where only the data can tell

    def on(self, rows: Rows) -> "Events":
        whole = self.summing is None or self.summing.whole
        return replace(self, counts=_counts(rows, self.quadrants, self.ties, whole))

    def _scores(self, rows: Rows, terms: Terms, size: Array, kept: int) -> tuple[Array, ...]:
        """The first ``kept`` fields of ``_Scores``; zero for the censored."""
        summing, (e, g, m) = self.summing, self.counts

        def scorer(unrolled: bool) -> Callable[..., tuple[Array, ...]]:
            if summing is None:
                return lambda *x: _of_tables(None, False, terms, *x)[:kept]
            runs = Runs(terms, summing, unrolled)
            if not summing.whole:
                return lambda *x: _averaged_real(runs, kept > 1, *x)
            if summing.average:
                return lambda *x: _averaged(runs, terms, *x)[:kept]
            used = 1.0 if self.runs_used is None else self.runs_used
            return lambda *x: _of_tables(runs, used, terms, *x)[:kept]

        def chunked(*columns: Array) -> Any:
            order = self.by_length
            if order is None:
                return in_chunks(scorer(False), _CHUNK, *columns)
            found = in_chunks(scorer(False), _CHUNK, *(take(x, order) for x in columns))
            return tuple(jnp.zeros_like(x).at[order].set(x, unique_indices=True) for x in found)

        # The censored get runs of no length, which cost nothing.
        columns = jnp.where(rows.event, e, m), rows.event * g, m, take(size, rows.exit)
        looks_up = summing is None or (summing.whole and terms.separates)
        if looks_up or len(m) <= 2 * _CHUNK:
            found = scorer(False)(*columns)
        else:
            found = backend.by_platform(chunked, scorer(True), *columns)
        return tuple(jnp.where(rows.event, x, 0.0) for x in found)

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        return sums_by(rows.exit, rows.count * self._scores(rows, terms, size, 1)[0], len(size))

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        own, count = _Scores(*self._scores(rows, terms, size, 4)), rows.count
        # Every event during the deleted subject's stay, as though the subject had entered later.
        tops = sums_before(sums_by(rows.exit, count * own.later, len(size)))
        change = take(tops, rows.exit + 1) - take(tops, take(rows.first_exit, rows.entry))
        # Then the events that entered after it, those that entered with it, and its own.
        extra = count * (own.earlier - own.later)
        change += self.quadrants.later_smaller(extra) + self.ties.same_exit(extra)[2]
        before, together, _ = self.ties.same_entry(count * (own.tied - own.later))
        change += before + together - (own.plain + own.tied)
        return sums_by(rows.exit, count * own.plain, len(size)), change


def _counts(
    rows: Rows, plan: Quadrants, tied: TiedRows | NoTies, whole: bool
) -> tuple[Array, Array, Array]:
    # 32-bit sums run twice as fast.
    count, slots = rows.count.astype(jnp.int32 if whole else float), len(rows.first_exit)
    earlier = plan.earlier_larger(count) + tied.same_exit(count)[0]
    _, together, after = tied.same_entry(count)
    arriving = sums_by(take(rows.first_exit, rows.entry), count, slots, ascends=True)
    exiting = sums_by(rows.exit, count, slots)
    risk = take(cumsum(arriving - exiting) + exiting, rows.exit)
    return earlier.astype(float), (together + after).astype(float), risk.astype(float)


@pytree
class EventsRecipe:
    """Makes ``Events``. ``untied`` and ``vary`` say what is known of the ties and runs."""

    summing: Summing | None = static()
    untied: bool = static(default=False)
    vary: bool = static(default=False)
    runs_used: Array | None = None

    def on(self, rows: Rows) -> Events:
        plan, tied = quadrants(rows.exit_position), ties(rows, self.untied)
        counts = _counts(rows, plan, tied, self.summing is None or self.summing.whole)
        order = None
        if self.vary and len(rows.count) > 2 * _CHUNK:
            stretch = lax.stop_gradient(counts[2] / (jnp.abs(counts[0]) + 8))
            pieces = jnp.clip(jnp.frexp(stretch.astype(jnp.float32))[1], 1, _LENGTHS - 1)
            order = order_of_classes(pieces * rows.event, _LENGTHS)
        return Events(plan, tied, counts, order, self.summing, self.runs_used)


class EventTally(NamedTuple):
    """A cheaper ``Events``, for when whole columns hold all of b and a needs no risk sets."""

    def on(self, rows: Rows) -> "EventTally":
        return self

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        return self.with_deletions(rows, terms, size)[0]

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        own = rows.event * terms.at(jnp.ones(()), jnp.ones(()))[0]
        return sums_by(rows.exit, rows.count * own, len(size)), -own


class SizeCounts(NamedTuple):
    """The tables of ``Events`` counted by their risk set, for terms that are free of the size."""

    both: Array
    pairs: Array

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        """Terms with the same total as ``Events.by_exit``, but in order of R."""
        a, b = terms.at(jnp.arange(len(self.both), dtype=float), jnp.ones(()))
        return self.both * a - self.pairs * b


@kernel(2)
def size_counts(rows: Rows, events: Events, largest: int) -> SizeCounts:
    """Count risk sets of up to ``largest``, as though tied entries came one by one."""
    (e, g, m), failing = events.counts, rows.count * rows.event

    def tally(risk: Array, weights: Array = failing) -> Array:
        return sums_by(risk.astype(jnp.int32), weights, largest + 2)

    if events.summing is None or not events.summing.average:
        return SizeCounts(tally(e + g), cumsum(tally(e + 1) - tally(m + 1)))
    both = cumsum(tally(e + 1, ratio(failing, g)) - tally(e + g + 1, ratio(failing, g)))
    return SizeCounts(both, cumsum(both - tally(m + 1)))
