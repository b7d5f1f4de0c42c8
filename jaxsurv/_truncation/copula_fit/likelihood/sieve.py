"""The cells of entries and pieces of time on which the margins are estimated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sorting import search
from jaxsurv._core.sums import cumsum, ratio, running_maximum, sums_before, sums_by, take
from jaxsurv._data.ranks import Rows, last_exit
from jaxsurv._options import Boundary
from jaxsurv._truncation.copula_fit.edges import WIDE, blur_for

# The most cells and pieces. The arrays of every sample have these shapes, and the unused ones are
# empty.
CELLS, PIECES = 64, 32
# These three were chosen by simulation on the designs of `simulate.cohort`, at n = 1,000. A sample
# has _DETAIL n^(1/3) cells and _DETAIL events^(1/4) pieces, the outermost of about _SMALLEST rows.
_DETAIL, _SMALLEST = 2.5, 4
# The time before the first few events is cut into this many pieces. The earliest entrants say
# most about Clayton's alpha, and one straight hazard there biased it by over half its error.
_EARLY = 4
# In half steps of the clock: where an entry, and a censoring, lie within a recorded time.
WITHIN_STEP = {"closed": (-1.0, 1.0), "open": (1.0, 1.0), "rounded": (0.0, 0.0)}


class Entries(NamedTuple):
    """Places in F: a cell, and the shares of its mass before an entry and up to it."""

    cell: Array
    low: Array
    high: Array


class Times(NamedTuple):
    """Places in time: a piece, and the share of it that has passed."""

    piece: Array
    share: Array


class Sieve(NamedTuple):
    """A sample's cells and pieces."""

    knots: Array  # the unused ones repeat the last
    half_step: Array  # half the smallest gap between recorded times
    blur: Array
    cell_sizes: Array


class Placed(NamedTuple):
    """Rows in order of entry, placed in the sieve."""

    entries: Entries
    wide: Array
    times: Times  # (rows, 2): the entry, then the exit
    event: Array
    count: Array  # type: ignore[assignment]


class Sieved(NamedTuple):
    """A sieve, and the places in it of the rows and of the slots."""

    sieve: Sieve
    rows: Placed
    entry_slots: Entries
    exit_slots: Times


def _crowded(rank: Array, total: Array, parts: Array) -> Array:
    """Which of so many parts a rank falls in.

    Parts shrink towards both ends, where a few rows stand for much of a margin.
    """

    def stretched(rank: Array) -> Array:
        return jnp.log((rank + _SMALLEST) / (total - rank + _SMALLEST)) + 10 * ratio(rank, total)

    low, high = stretched(jnp.zeros(())), stretched(total)
    part = jnp.floor(parts * ratio(stretched(rank) - low, high - low))
    return jnp.clip(part, 0, parts - 1).astype(jnp.int32)


def _smallest_gap(times: Array, used: Array) -> Array:
    in_use = jnp.full_like(times, jnp.inf).at[
        jnp.where(used, cumsum(used.astype(jnp.int32)) - 1, len(times))
    ]
    gaps = jnp.diff(in_use.set(times, mode="drop"))
    round_off = 1e-12 * jnp.where(used, jnp.abs(times), 0).max()  # as in 0.1 + 0.2 against 0.3
    return jnp.where(gaps > round_off, gaps, jnp.inf).min()


def _knots(at_events: Array, first: Array, last: Array, half: Array) -> Array:
    """The ends of the axis, the ascending event times given, and the early knots before those.

    Rounded times say nothing of the hazard within a step. So the inner knots lie on the recorded
    grid, and over a step from either end.
    """
    back = (at_events[0] - first) * jnp.arange(_EARLY - 1, 0, -1) / _EARLY
    step = jnp.where(half > 0, 2 * half, 1.0)
    inner = jnp.concatenate([at_events[0] - jnp.round(back / step) * step, at_events])
    kept = (inner > first + 2.5 * half) & (inner < last - 2.5 * half)
    kept &= jnp.diff(inner, prepend=-jnp.inf) > half
    return jnp.concatenate([first[None], jnp.sort(jnp.where(kept, inner, last)), last[None]])


def _locate(knots: Array, times: Array) -> Times:
    """The places of times, which are held within the knots."""
    times = jnp.clip(times, knots[0], knots[-1])
    piece = jnp.searchsorted(knots[1:-1], times, method="scan_unrolled").astype(jnp.int32)
    width = take(jnp.diff(knots), piece)
    return Times(piece, (times - take(knots, piece)) / jnp.where(width > 0, width, 1.0))


def ranked_as(boundary: Boundary) -> Boundary:
    """The rule to rank by. Taken at the middle of their steps, rounded times lose no row."""
    return "closed" if boundary == "rounded" else boundary


@kernel()
def sieved(
    rows: Rows, entry_times: Array, exit_times: Array, start: Array, within: tuple[Array, Array]
) -> Sieved:
    """Choose the cells and knots from the ranks.

    Nobody is at risk before ``start``. ``within`` is the boundary rule's ``WITHIN_STEP``.
    """
    slots, count = len(rows.first_exit), lax.stop_gradient(rows.count)
    present = count > 0
    entering = sums_by(rows.entry, rows.count, slots, ascends=True)
    before = sums_before(entering)
    middle, n = lax.stop_gradient((before[:-1] + entering / 2, before[-1]))
    cell = _crowded(middle, n, jnp.clip(jnp.round(_DETAIL * n ** (1 / 3)), 1, CELLS))
    sizes = sums_by(cell, entering, CELLS, ascends=True)
    edges = sums_before(sizes)
    shares = (ratio(x - take(edges, cell), take(sizes, cell)) for x in (before[:-1], before[1:]))
    by_slot = Entries(cell, *(jnp.clip(x, 0, 1) for x in shares))

    exiting = sums_by(rows.exit, count, slots) > 0
    gap = jax.vmap(_smallest_gap)(
        jnp.stack([entry_times, exit_times]), jnp.stack([entering > 0, exiting])
    ).min()
    half = jnp.where(jnp.isfinite(gap), gap / 2, 0.0)
    entry, time = take(entry_times, rows.entry), take(exit_times, rows.exit)
    first = jnp.where(present, entry, jnp.inf).min() + jnp.where(within[0] > 0, half, -half)
    first, last = jnp.maximum(first, start - half), jnp.where(present, time, -jnp.inf).max() + half

    events = sums_by(rows.exit, count * rows.event, slots)
    pieces = jnp.clip(jnp.round(_DETAIL * events.sum() ** 0.25), 1, PIECES - _EARLY + 1)
    part = _crowded(cumsum(events) - events / 2, events.sum(), pieces)
    # The parts ascend with the slots, so each opens at the first event time that reaches it.
    reached = running_maximum(jnp.where(events > 0, part, -1))
    opens = search(reached, jnp.arange(PIECES, dtype=jnp.int32))
    is_used = take(reached, opens) == jnp.arange(PIECES)
    opening = jnp.where(is_used, jnp.minimum(take(exit_times, opens), last), last)
    knots = _knots(jnp.sort(opening)[1 : PIECES - _EARLY + 1], first, last, half)
    censored_at = jnp.where(rows.exit == last_exit(rows), 1.0, within[1]) * ~rows.event
    placed = jnp.stack([entry + within[0] * half, time + censored_at * half], axis=1)
    return Sieved(
        sieve=Sieve(knots, half, blur_for(n), sizes),
        rows=Placed(
            entries=Entries(*(take(x, rows.entry) for x in by_slot)),
            wide=take(entering > WIDE * before[1:], rows.entry),
            times=_locate(knots, jnp.where(present[:, None], placed, first)),
            event=rows.event & present,
            count=rows.count,
        ),
        entry_slots=by_slot,
        # As for a product-limit curve, a recorded time stands for the end of its step.
        exit_slots=_locate(knots, exit_times + half),
    )
