"""Risk sets along the time axis, and the product-limit estimates built on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.ranks import Rows

# A term at each slot, from its risk set and the number who enter or fail there.
Step = Callable[[Array, Array], Array]

# A difference of two running sums of real weights is known to this share of their total: the root
# of a hundred million rows times the machine's precision. Less than that is nobody.
_ROUNDING = 1e-12
# What a deletion leaves of a risk set is nobody below this share of it, which is less than one of
# the most subjects that a sample may have.
_SLIVER = 1e-10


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


@stage()
def timeline(rows: Rows) -> Timeline:
    """Count who enters, leaves and is at risk."""
    slots = rows.first_exit.shape[0]
    entering = sums_by(rows.entry, rows.count, slots, ascends=True)
    events = sums_by(rows.exit, rows.count * rows.event, slots)
    exiting = events + sums_by(rows.exit, rows.count * ~rows.event, slots)
    entered = cumsum(sums_by(rows.first_exit, xp.ones(slots, np.int32), slots, ascends=True))
    arrived, gone = sums_before(entering), sums_before(exiting)
    gone_at_entry = take(gone, rows.first_exit)

    def somebody(count: Array) -> Array:
        return xp.where(count > _ROUNDING * arrived[-1], count, 0.0)

    # Built up from those who stay, so that a risk set that empties does so exactly.
    return Timeline(
        n=arrived[-1],
        entering=entering,
        entry_risk=somebody(arrived[:-1] - gone_at_entry) + entering,
        opening=gone_at_entry <= 0,
        exiting=exiting,
        events=events,
        risk=somebody(take(arrived, entered) - gone[1:]) + exiting,
        entered=entered,
    )


def remains(risk: Array, leaving: Array) -> Array:
    """Whether a risk set still has somebody in it after those ``leaving`` have gone."""
    return risk - leaving > _SLIVER * jnp.abs(risk)


@kernel()
def log_factor(risk: Array, leaving: Array, floor: Array | float = 0.0) -> Array:
    """log(1 - leaving/risk), skipping a factor that is zero or has its risk set below the floor."""
    counts = remains(risk, leaving) & (risk >= floor)
    return jnp.log1p(-jnp.where(counts, ratio(leaving, risk), 0.0))


def log_censoring_survival(line: Timeline, floor: Array | float) -> Array:
    """log S_C just before each exit slot, and at the end."""
    return sums_before(log_factor(line.risk, line.exiting - line.events, floor))


def sizes(line: Timeline, floor: Array | float = 0.0) -> Array:
    """n S_C(y-) at each exit slot: the divisor that turns a risk set into v."""
    return jnp.where(line.n > 0, line.n, 1.0) * jnp.exp(log_censoring_survival(line, floor)[:-1])


def opening_size(line: Timeline) -> Array:
    """The risk set just before the first exit."""
    return jnp.where(line.opening, line.entering, 0.0).sum()


def inclusion_step(line: Timeline) -> Step:
    """The terms of log c0."""
    return lambda risk, entering: jnp.where(line.opening, 0.0, log_factor(risk, entering))


def log_inclusion(line: Timeline) -> Array:
    """log c0, the probability of inclusion under quasi-independence (He and Yang, 1998)."""
    product = inclusion_step(line)(line.entry_risk, line.entering).sum()
    return jnp.log(jnp.maximum(ratio(line.n, opening_size(line)), 1.0)) + product
