"""Risk sets along the time axis, and the product-limit estimates built on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import NOBODY, apart, cumsum, ratio, sums_before, sums_by, sums_from, take
from jaxsurv._truncation.ranks import Rows


class Timeline(NamedTuple):
    """Counts per entry slot and per exit slot."""

    n: Array
    entering: Array
    entry_risk: Array
    # Entries before anybody has left. Their product-limit steps telescope, so they are pooled.
    opening: Array
    exiting: Array
    events: Array
    risk: Array
    entered: Array  # per exit slot: how many entry slots are at risk by then


@kernel()
def timeline(rows: Rows) -> Timeline:
    """Count who enters, leaves and is at risk."""
    slots = rows.first_exit.shape[0]
    entering = sums_by(rows.entry, rows.count, slots)
    exiting = sums_by(rows.exit, rows.count, slots)
    events = sums_by(rows.exit, rows.count * rows.event, slots)
    entered = cumsum(sums_by(rows.first_exit, jnp.ones(slots, jnp.int32), slots))
    arrived, gone = sums_before(entering), sums_before(exiting)
    gone_at_entry = take(gone, rows.first_exit)
    return Timeline(
        n=arrived[-1],
        entering=entering,
        entry_risk=arrived[1:] - gone_at_entry,
        opening=gone_at_entry < NOBODY,
        exiting=exiting,
        events=events,
        risk=take(arrived, entered) - gone[:-1],
        entered=entered,
    )


@kernel()
def log_factor(risk: Array, leaving: Array, floor: Array | float = 0.0) -> Array:
    """log(1 - leaving/risk), skipping a factor that is zero or has its risk set below the floor."""
    counts = (risk - leaving > NOBODY) & (risk >= floor)
    return jnp.log1p(-jnp.where(counts, ratio(leaving, risk), 0.0))


def log_censoring_survival(line: Timeline, floor: Array | float) -> Array:
    """log S_C just before each exit slot, and at the end."""
    return sums_before(log_factor(line.risk, line.exiting - line.events, floor))


def sizes(line: Timeline, floor: Array | float = 0.0) -> Array:
    """n S_C(y-) at each exit slot: the divisor that turns a risk set into v."""
    return jnp.maximum(line.n, NOBODY) * jnp.exp(log_censoring_survival(line, floor)[:-1])


class Deletions(NamedTuple):
    """How n S_C(y-) changes when one subject is deleted.

    It is ``outside[y]`` before the subject enters, ``during[y] * exp(-shifts[1])`` while it is
    at risk, and ``outside[y] * exp(-shifts[2])`` afterwards. So v moves by ``exp(shifts)``.
    """

    outside: Array
    during: Array
    shifts: Array  # (3, rows); the first is zero


def _stacked(parts: list[Array]) -> Array:
    return jnp.stack([apart(part) for part in parts])


def deletions(rows: Rows, line: Timeline, floor: Array | float = 0.0) -> Deletions:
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


# A term at each slot, from its risk set and the number who enter or fail there.
Step = Callable[[Array, Array], Array]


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


def opening_size(line: Timeline) -> Array:
    """The risk set just before the first exit."""
    return jnp.where(line.opening, line.entering, 0.0).sum()


def opening_sizes_deleted(rows: Rows, line: Timeline) -> Array:
    """The size that opens the entry products, with each row deleted in turn."""
    remaining = opening_size(line) - take(line.opening, rows.entry)
    following = line.entering[jnp.argmax(~line.opening & (line.entering > NOBODY))]
    return jnp.maximum(jnp.where(remaining > NOBODY, remaining, following), NOBODY)


def _inclusion_step(line: Timeline) -> Step:
    return lambda risk, entering: jnp.where(line.opening, 0.0, log_factor(risk, entering))


def log_inclusion(line: Timeline) -> Array:
    """log c0, the probability of inclusion under quasi-independence (He and Yang, 1998)."""
    product = _inclusion_step(line)(line.entry_risk, line.entering).sum()
    return jnp.log(jnp.maximum(ratio(line.n, opening_size(line)), 1.0)) + product


def log_inclusion_deleted(rows: Rows, line: Timeline) -> Array:
    """log c0 with each row deleted in turn."""
    step = _inclusion_step(line)
    product = entry_steps_by_region(rows, line, step, step).sum(axis=0)
    return jnp.log(jnp.maximum(line.n - 1, 1) / opening_sizes_deleted(rows, line)) + product
