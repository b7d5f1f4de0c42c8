"""The rank engine: a table sum and all its delete-one changes in O(n log n).

Without tied entries, the tables in the row of an event have risk sets of every size from the
event's own table up to everyone at risk, once each. So the row is a run of b over consecutive
sizes, and deleting a subject only moves the ends of runs. ``column_sweep`` adds what tied
entries change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.dominance import Quadrants, quadrants
from jaxsurv._arrays.pytrees import pytree, static
from jaxsurv._arrays.range_sums import range_sum
from jaxsurv._arrays.sums import cumsum, run_starts, sums_before, sums_by, take
from jaxsurv._truncation.ranks import Rows
from jaxsurv._truncation.tables.terms import Terms

# The sum of b over low < R <= high, given (low, high, size).
RunSum = Callable[[Array, Array, Array], Array]

_CHUNK = 2048


class Ties(NamedTuple):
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
    """The same sums when every entry and exit is distinct."""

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


def _extent(group: Array, size: int) -> tuple[Array, Array]:
    edges = sums_before(sums_by(group, jnp.ones_like(group), size))
    return take(edges, group), take(edges, group + 1)


def ties(rows: Rows, untied: bool = False) -> Ties | NoTies:
    """Find the runs of tied rows, unless the caller knows that there are none."""
    if untied:
        return NoTies()
    n, slots = rows.entry.shape[0], rows.first_exit.shape[0]
    cell = _extent(cumsum(run_starts(rows.entry, rows.exit).astype(jnp.int32)) - 1, n)
    offset = rows.exit_position - jnp.arange(n, dtype=jnp.int32)
    return Ties(
        column=_extent(rows.entry, slots),
        cell=cell,
        exit_group=_extent(rows.exit, slots),
        cell_by_exit=(cell[0] + offset, cell[1] + offset),
        exit_position=rows.exit_position,
    )


def run_sums(terms: Terms, largest: int) -> RunSum:
    """How to sum runs of these terms, for risk sets of up to ``largest``."""
    if terms.telescopes:
        return lambda low, high, size: (high - low) * terms.row_factor(size)
    if terms.runs == "table":
        table = cumsum(terms.at(jnp.arange(largest + 1.0), jnp.ones(()))[1])

        def look_up(low: Array, high: Array, size: Array) -> Array:
            difference = take(table, high.astype(jnp.int32)) - take(table, low.astype(jnp.int32))
            return difference * terms.row_factor(size)

        return look_up

    def integrate(low: Array, high: Array, size: Array) -> Array:
        kink, pole = (lax.stop_gradient(x) for x in terms.kink_and_pole(size))
        return range_sum(lambda risk: terms.at(risk, size)[1], low, high, kink, pole)

    return integrate


@pytree
class EventRows:
    """Each event's own table and its run. With no ``largest``, the sweep replaces runs."""

    plan: Quadrants
    ties: Ties | NoTies
    earlier: Array  # at risk at the row's exit, having entered strictly before it
    own_risk: Array  # R at the row's own table
    risk: Array  # everyone at risk at the row's exit
    # Rows in order of the length of their runs, so that a chunk needs equally many pieces.
    by_length: Array | None
    largest: int | None = static()

    def _runs(self, rows: Rows, terms: Terms, size: Array) -> Array:
        if self.largest is None:
            return jnp.zeros_like(size)
        run = run_sums(terms, self.largest)
        ends = (jnp.where(rows.event, self.earlier, self.risk), self.risk, size)
        order = self.by_length
        if order is None:
            return run(*ends)
        chunks = tuple(take(x, order).reshape(-1, _CHUNK) for x in ends)
        sums = lax.map(lambda chunk: run(*chunk), chunks).ravel()
        return jnp.zeros_like(size).at[order].set(sums, unique_indices=True)

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        """The sum over each exit slot's events."""
        own_size = take(size, rows.exit)
        own = terms.at(self.own_risk, own_size)[0] - self._runs(rows, terms, own_size)
        return sums_by(rows.exit, jnp.where(rows.event, rows.count * own, 0.0), size.shape[0])

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        """``by_exit``, and what deleting each row changes in the tables that hold it."""
        slots, own_size = size.shape[0], take(size, rows.exit)
        events = rows.count * rows.event
        a, a_less = terms.at(self.own_risk, own_size)[0], terms.at(self.own_risk - 1, own_size)[0]
        run = self._runs(rows, terms, own_size)
        top, bottom = (
            terms.at(end, own_size)[1] * (self.largest is not None)
            for end in (self.risk, self.earlier)
        )
        # Every run in the deleted subject's time at risk loses its top.
        tops = sums_before(sums_by(rows.exit, events * top, slots))
        change = take(tops, rows.exit + 1) - take(tops, take(rows.first_exit, rows.entry))
        # Events that entered later gain a bottom, and their own table shrinks.
        later = events * (a_less - a - bottom)
        change += self.plan.later_smaller(later) + self.ties.same_exit(later)[2]
        # For events that entered with it, only the own table shrinks.
        before, together, _ = self.ties.same_entry(events * (a_less - a))
        change += before + together - rows.event * (a_less - run + top)
        return sums_by(rows.exit, events * (a - run), slots), change


class SizeCounts(NamedTuple):
    """The rank engine's tables counted by the size of their risk set, for terms free of v."""

    both: Array
    pairs: Array

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        """Terms with the same total as ``EventRows.by_exit``, in order of size."""
        a, b = terms.at(jnp.arange(len(self.both), dtype=float), jnp.ones(()))
        return self.both * a - self.pairs * b


@kernel(2)
def size_counts(rows: Rows, events: EventRows, largest: int) -> SizeCounts:
    """Count the tables, as though tied entries came one by one."""

    def tally(sizes: Array) -> Array:
        return sums_by(sizes.astype(jnp.int32), rows.count * rows.event, largest)

    pairs = cumsum(tally(events.earlier + 1) - tally(events.risk + 1))
    return SizeCounts(tally(events.own_risk), pairs)


def _risk_at_exit(rows: Rows, count: Array) -> Array:
    slots = rows.first_exit.shape[0]
    arriving = sums_by(take(rows.first_exit, rows.entry), count, slots)
    return take(cumsum(arriving - sums_by(rows.exit + 1, count, slots)), rows.exit)


@kernel(1, 2)
def event_rows(rows: Rows, largest: int | None, untied: bool) -> EventRows:
    """Locate each row's own table."""
    plan, tied = quadrants(rows.exit_position), ties(rows, untied)
    # Counts are whole here, and 32-bit sums run twice as fast.
    count = rows.count.astype(jnp.int32)
    earlier = plan.earlier_larger(count) + tied.same_exit(count)[0]
    _, together, after = tied.same_entry(count)
    own_risk = earlier + together + after
    return EventRows(
        plan=plan,
        ties=tied,
        earlier=earlier.astype(float),
        own_risk=own_risk.astype(float),
        risk=_risk_at_exit(rows, count).astype(float),
        by_length=None,
        largest=largest,
    )
