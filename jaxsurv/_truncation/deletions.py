"""What deleting a subject does to the risk sets and the censoring curve, for all of them at once.

Counts change only during the subject's stay. Beyond that, n and the censoring curve change, which
rescales v by one factor in each region.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import apart, sums_before, sums_from, take
from jaxsurv._data.ranks import Rows
from jaxsurv._data.timeline import (
    Step,
    Timeline,
    inclusion_step,
    log_factor,
    opening_size,
    remains,
    sizes,
    timeline,
)


class Deletions(NamedTuple):
    """How n S_C(y-) changes when one subject is deleted.

    It is ``outside[y]`` before the subject enters, ``during[y] * exp(-shifts[1])`` while it is
    at risk, and ``outside[y] * exp(-shifts[2])`` afterwards. So v moves by ``exp(shifts)``.
    """

    outside: Array
    during: Array
    shifts: Array  # (3, rows); the first is zero


# How the censoring curve is estimated. None: not at all. An empty tuple: from every risk set. A
# pair (b, a): from the risk sets of at least b * n ** a subjects, which is Lai and Ying's floor.
Floor = tuple[Any, ...] | None


def floor_at(floor: tuple[Any, ...], n: Array) -> Any:
    """The smallest risk set that counts."""
    return floor[0] * jnp.maximum(lax.stop_gradient(n), 0) ** floor[1] if floor else 0.0


def one_subject(count: Array) -> Array:
    """The weight that a deletion takes from a row: 1, or all of a lighter row.

    At a weight of exactly 1 the slope is that towards heavier rows. ``minimum`` would give the mean
    of both sides.
    """
    return jnp.where(count < 1, count, 1.0)


class Sample(NamedTuple):
    """Rows, with what every sum over them needs."""

    rows: Rows
    floor: Floor
    line: Timeline
    size: Array
    deleted: Deletions

    def with_counts(self, count: Array) -> "Sample":
        """The same rows, weighted anew."""
        return prepare(self.rows._replace(count=count), self.floor)

    def without(self, row: Array, whole_row: Array | bool = False) -> "Sample":
        """The sample less one subject of a row; with ``whole_row``, at most all its weight."""
        count = self.rows.count
        amount = jnp.where(whole_row, one_subject(take(count, row)), 1.0)
        return self.with_counts(count.at[row].add(-amount, mode="drop"))


@kernel()
def prepare(rows: Rows, floor: Floor) -> Sample:
    """Count a sample, and the delete-one samples."""
    line = timeline(rows)
    if floor is None:
        n, less = jnp.where(line.n > 0, line.n, 1.0), jnp.maximum(line.n - 1, 1)
        size, smaller = jnp.full_like(line.risk, n), jnp.full_like(line.risk, less)
        return Sample(rows, floor, line, size, Deletions(smaller, smaller, jnp.zeros((3, 1))))
    deleted = _deletions(rows, line, floor_at(floor, line.n - 1))
    return Sample(rows, floor, line, sizes(line, floor_at(floor, line.n)), deleted)


def _stacked(parts: list[Array]) -> Array:
    return jnp.stack([apart(part) for part in parts])


def _deletions(rows: Rows, line: Timeline, floor: Array | float) -> Deletions:
    """The censoring curves of all the delete-one samples."""
    censored = line.exiting - line.events
    plain = log_factor(line.risk, censored, floor)
    thinned = log_factor(line.risk - 1, censored, floor)
    own = jnp.where(
        rows.event,
        take(apart(thinned - plain), rows.exit),
        take(apart(log_factor(line.risk - 1, censored - 1, floor) - plain), rows.exit),
    )
    log_outside, drift = sums_before(plain)[:-1], sums_before(thinned - plain)[:-1]
    at_entry = take(drift, take(rows.first_exit, rows.entry))
    shifts = _stacked([jnp.zeros_like(own), at_entry, at_entry - take(drift, rows.exit) - own])
    remaining = jnp.maximum(line.n - 1, 1)
    return Deletions(
        remaining * jnp.exp(log_outside), remaining * jnp.exp(log_outside + drift), shifts
    )


@kernel()
def by_region(rows: Rows, outside: Array, during: Array, change: Array) -> Array:
    """Sum per-exit terms before, during and after each row's time at risk; (3, rows)."""
    first, inside = take(rows.first_exit, rows.entry), sums_before(during)
    return _stacked(
        [
            take(sums_before(outside), first),
            take(inside, rows.exit + 1) - take(inside, first) + change,
            take(sums_from(outside), rows.exit + 1),
        ]
    )


def entry_steps_by_region(rows: Rows, line: Timeline, outside: Step, during: Step) -> Array:
    """As ``by_region``, for a sum over entry slots with each row deleted in turn."""
    plain = outside(line.entry_risk, line.entering)
    inside = sums_before(during(line.entry_risk - 1, line.entering))
    own = during(line.entry_risk - 1, line.entering - 1)
    end = take(line.entered, rows.exit)
    return _stacked(
        [
            take(sums_before(plain), rows.entry),
            take(apart(own - inside[1:]), rows.entry) + take(inside, end),
            take(sums_from(plain), end),
        ]
    )


def event_steps_by_region(rows: Rows, line: Timeline, outside: Step, during: Step) -> Array:
    """As ``by_region``, for a sum over exit slots with each row deleted in turn."""
    thinned = during(line.risk - 1, line.events)
    own = take(apart(during(line.risk - 1, line.events - 1) - thinned), rows.exit)
    return by_region(rows, outside(line.risk, line.events), thinned, rows.event * own)


def of_opening_size(rows: Rows, line: Timeline, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the risk set just before the first exit, without each row in turn."""
    size = opening_size(line)
    following = line.entering[jnp.argmax(~line.opening & (line.entering > 0))]
    smaller = jnp.where(remains(size, jnp.ones(())), size - 1, following)
    both = jnp.stack([size, smaller])
    values = function(jnp.where(both > 0, both, 1.0))
    return jnp.where(take(line.opening, rows.entry), values[1], values[0])


def log_inclusion_deleted(rows: Rows, line: Timeline) -> Array:
    """log c0 with each row deleted in turn."""
    step = inclusion_step(line)
    product = entry_steps_by_region(rows, line, step, step).sum(axis=0)
    return jnp.log(jnp.maximum(line.n - 1, 1)) - of_opening_size(rows, line, jnp.log) + product
