"""Who is at risk when, and Lynden-Bell's product-limit curves with Greenwood's variances."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, sums_from, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows, last_exit
from jaxsurv._options import Boundary

# A term at each slot, from its risk set and the number who enter or fail there.
Step = Callable[[Array, Array], Array]

# A difference of two running sums of real weights is known to this share of their total: the root
# of a hundred million rows times the machine's precision. Less than that is nobody.
_ROUNDING = 1e-12
# After a subject is deleted, a risk set counts as empty below this share of its size. The share is
# less than one subject in the largest sample allowed.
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


class LimitCurves(NamedTuple):
    """S_Y per exit slot, F_X per entry slot, their standard errors, and c."""

    survival: Array
    survival_stderr: Array
    entry_cdf: Array
    entry_cdf_stderr: Array
    c: Array
    line: tl.Timeline


def _greenwood(risk: Array, leaving: Array) -> Array:
    return ratio(ratio(leaving, risk), tl.remains(risk, leaving) * (risk - leaving))


def _root(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def _entry_products(line: tl.Timeline) -> tuple[Array, Array, Array]:
    """F_X, its variance and c, if censoring is independent of entry."""
    entry_cdf = jnp.exp(sums_from(tl.log_factor(line.entry_risk, line.entering))[1:])
    entry_cdf = jnp.where(cumsum(line.entering) > 0, entry_cdf, 0.0)
    relative = sums_from(_greenwood(line.entry_risk, line.entering))[1:]
    return entry_cdf, entry_cdf**2 * relative, jnp.exp(tl.log_inclusion(line))


def _inverse_weights(rows: Rows, line: tl.Timeline, risk: Array) -> tuple[Array, Array, Array]:
    """F_X, its variance and c, if censoring is entry plus a follow-up (Wang, 1991).

    The variance is the weighted sample's own, plus what Greenwood's terms add through the weights.
    """
    weight = jnp.exp(-take(sums_before(tl.log_factor(risk, line.events)), rows.first_exit))
    running = sums_before(line.entering * weight)
    total = jnp.where(running[-1] > 0, running[-1], 1.0)
    entry_cdf, squares = running[1:] / total, line.entering * (weight / total) ** 2
    # A step of S moves the weights of those who enter after it.
    by_then, steps = take(running, line.entered) / total, _greenwood(risk, line.events)
    below = cumsum(squares) + take(sums_before(steps * by_then**2), rows.first_exit)
    above = sums_from(squares)[1:] + take(sums_from(steps * (1 - by_then) ** 2), rows.first_exit)
    return entry_cdf, (1 - entry_cdf) ** 2 * below + entry_cdf**2 * above, line.n / total


def censored_share(boundary: Boundary) -> float:
    """How much those censored at an event's time count in its risk set, but at the last time."""
    return 0.5 if boundary == "rounded" else 1.0


@kernel(2)
def product_limit(rows: Rows, share: Array | float, residual: bool) -> LimitCurves:
    """Both curves. S_Y falls to 0 if all at risk fail; F_X and c skip such a factor.

    ``share`` is the boundary rule's ``censored_share``, and ``residual`` is assumption B.
    """
    line = tl.timeline(rows)
    is_spread = jnp.arange(len(line.risk)) < last_exit(rows)
    risk = line.risk - (1 - share) * is_spread * (line.exiting - line.events)
    emptied = (line.events > 0) & ~tl.remains(risk, line.events)
    survival = jnp.exp(cumsum(tl.log_factor(risk, line.events)))
    survival = jnp.where(cumsum(emptied.astype(jnp.int32)) > 0, 0.0, survival)
    entry_cdf, variance, c = (
        _inverse_weights(rows, line, risk) if residual else _entry_products(line)
    )
    survival_stderr = survival * _root(cumsum(_greenwood(risk, line.events)))
    return LimitCurves(survival, survival_stderr, entry_cdf, _root(variance), c, line)
