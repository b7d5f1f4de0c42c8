"""Frank's weight under assumption B, with its exact jackknife, in the time of one pass.

There v is a sum, over those at risk who entered by a table's entry, of their *inflation*: one over
the chance of staying uncensored for their time since entry. Frank's L is linear in v, and so in
every inflation. Deleting a subject changes those in two ways. Up to its own follow-up they become
*thinned*, alike for all subjects; beyond it they are the plain ones times one *factor* of its own.
And it changes the counts of its own stay's tables, which running sums along each risk set give for
all at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend, host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import positions_of
from jaxsurv._core.sorting import search, sort_with_order
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import add_by, cumsum, ratio, sums_before, sums_by, sums_from, take
from jaxsurv._data.ranks import Rows
from jaxsurv._data.summary import RowSummary
from jaxsurv._data.timeline import log_factor
from jaxsurv._truncation.score_test.residual_censoring import in_ticks
from jaxsurv._truncation.score_test.statistic import Effects
from jaxsurv._truncation.tables.plans import event_slots

# The cost of one subject at risk at one event time, in the units of the work limit.
_WORK_PER_CELL = 8
# Event times taken side by side, and in one call. The first sets the length of the vectors.
_LANES, _ACCELERATOR_LANES, _BAND = 16, 128, 256
_SHARED_WIDTH = 1024


def _lanes() -> int:
    return _LANES if backend.on_cpu() else _ACCELERATOR_LANES


@stage()
def _most_at_risk(rows: Rows, bands: Array) -> Array:
    """The most rows that are at risk at any of the event times which are taken side by side."""
    slots, present = len(rows.first_exit), (rows.count > 0).astype(np.int32)
    entered, left = (
        sums_before(sums_by(x, present, slots))
        for x in (take(rows.first_exit, rows.entry), rows.exit)
    )
    last = xp.where(bands < slots, bands, 0).max(axis=-1)
    return (take(entered, last + 1) - take(left, bands[..., 0])).max()


class FrankLayout(NamedTuple):
    """The event slots in bands, and a bound on the rows that are at risk within a few of them."""

    bands: Any  # (bands, steps, lanes)
    width: int

    @classmethod
    def of(cls, rows: Rows, summary: RowSummary | None) -> "FrankLayout":
        """With a summary, lay out only the event times, and the rows ever at risk together."""
        lanes, slots, size = _lanes(), len(rows.first_exit), len(rows.count)
        if summary is None:
            band = min(_BAND, slots + -slots % lanes)
            every = np.minimum(np.arange(slots + -slots % band, dtype=np.int32), slots)
            return cls(every.reshape(-1, band // lanes, lanes), size)
        bands = event_slots(rows, -(-summary.sizes.event_times // _BAND), _BAND)
        bands = bands.reshape(len(bands), -1, lanes)
        most = int(_most_at_risk(rows, bands))
        # Small samples share one compilation.
        return cls(
            bands, min(_SHARED_WIDTH if most <= _SHARED_WIDTH else host.snug_size(most), size)
        )

    @property
    def cost(self) -> float:
        """The work of ``frank_effects``."""
        return float(_WORK_PER_CELL * self.bands.size * self.width)


class _Inflation(NamedTuple):
    follow_ups: Array  # of the rows, ascending, in ticks
    rank: Array  # of each row's own among them
    plain: Array  # by rank, as is the next
    thinned: Array
    factor: Array  # for each row


@kernel()
def _inflation(rows: Rows, times: tuple[Array, Array]) -> _Inflation:
    own = in_ticks(take(times[1], rows.exit) - take(times[0], rows.entry), *times)
    ascending = sort_with_order(own)[0]
    rank, slots = search(ascending, own), len(own)
    risk = cumsum(sums_by(rank, rows.count, slots), reverse=True)
    censored = sums_by(rank, rows.count * ~rows.event, slots)
    plain, thinned = (-sums_before(log_factor(x, censored)) for x in (risk, risk - 1))
    at_own = log_factor(take(risk, rank) - 1, take(censored, rank) - ~rows.event)
    factor = jnp.exp(take(thinned, rank) - at_own - take(plain, rank + 1))
    return _Inflation(ascending, rank, jnp.exp(plain), jnp.exp(thinned), factor)


def _across(
    rows: Rows, times: tuple[Array, Array], by: _Inflation, lanes: Array, width: int
) -> Any:
    """At a few event times: the rows at risk, their ranks, their multipliers and their changes."""
    first = take(rows.first_exit, rows.entry)
    last = jnp.where(lanes < len(rows.first_exit), lanes, 0).max()
    near = (rows.count > 0) & (first <= last) & (rows.exit >= lanes[0])
    chosen = positions_of(near, width)
    is_real = chosen < len(near)
    entry = jnp.where(is_real, take(rows.entry, chosen), len(rows.first_exit) - 1)
    first, exit_, event, own_rank, factor = (
        take(x, chosen)[:, None] for x in (first, rows.exit, rows.event, by.rank, by.factor)
    )
    start, end = (search(entry, entry, side) for side in ("left", "right"))

    def up_to(values: Array) -> Array:
        return take(sums_before(values), end)

    def from_on(values: Array) -> Array:
        return take(sums_from(values), start)

    stays = is_real[:, None] & (first <= lanes[None]) & (lanes[None] <= exit_)
    fails = stays & event & (exit_ == lanes[None])
    at_risk, failing = (take(rows.count, chosen)[:, None] * x for x in (stays, fails))
    elapsed = in_ticks(take(times[1], lanes)[None] - take(times[0], entry)[:, None], *times)
    rank = search(by.follow_ups, elapsed).astype(jnp.int32)
    own = take(by.thinned, rank)
    thinned, plain = sums_before(at_risk * own), sums_before(at_risk * take(by.plain, rank))
    # The ranks fall with entry, so those beyond a subject's own follow-up come first.
    beyond = jax.vmap(search, (1, None), 1)(-rank, -own_rank[:, 0])
    extra = factor * jnp.take_along_axis(plain, beyond, 0, mode="clip") - jnp.take_along_axis(
        thinned, beyond, 0, mode="clip"
    )

    risk, failures, v = up_to(at_risk), up_to(failing), take(thinned, end)
    scores, inverse = failing - at_risk * ratio(failures, risk), ratio(1.0, risk - 1)
    fewer, each = failing - at_risk * failures * inverse, at_risk * inverse
    multiplier = from_on(scores)
    change = from_on((fewer - scores) * v) + (extra - own) * from_on(fewer) - extra * multiplier
    change += fails * (from_on(each * v) + (extra - own) * from_on(each))
    change -= (fails - (failures - fails) * inverse) * (v + extra - own)
    return chosen, rank, at_risk * multiplier, jnp.where(stays, change, 0.0).sum(axis=1)


@kernel(4)
def _band(
    rows: Rows, times: tuple[Array, Array], by: _Inflation, band: Array, width: int
) -> tuple[Array, Array]:
    """Two sums over one band of event times.

    The statistic times n is linear in the inflations, and the first sum has their coefficients. The
    second is what deleting each row changes in the tables where it is at risk.
    """

    def add(totals: tuple[Array, Array], lanes: Array) -> tuple[tuple[Array, Array], None]:
        chosen, rank, multiplier, change = _across(rows, times, by, lanes, width)
        by_rank = add_by(totals[0], rank.ravel(), multiplier.ravel())
        return (by_rank, totals[1].at[chosen].add(change, mode="drop")), None

    return lax.scan(add, (jnp.zeros_like(by.plain), jnp.zeros_like(by.factor)), band)[0]


@kernel()
def _effects(rows: Rows, by: _Inflation, multipliers: Array, changes: Array) -> Effects:
    n, plain = rows.count.sum(), by.plain * multipliers
    deleted = take(cumsum(by.thinned * multipliers), by.rank) + by.factor * take(
        sums_from(plain), by.rank + 1
    )
    value = ratio(plain.sum(), n)
    by_row = jnp.where(rows.count > 0, ratio(deleted + changes, n - 1) - value, 0.0)
    return Effects(value, by_row, jnp.ones(()), jnp.asarray(True))


def frank_effects(rows: Rows, times: Any, layout: FrankLayout, driver: Driver) -> Effects:
    """The statistic and its replicates, for whole counts. ``times`` are the slots'."""
    rows, times = jax.device_put((rows, times))
    by, work = _inflation(rows, times), layout.cost / len(layout.bands)

    def of_band(band: Array) -> tuple[Array, Array]:
        with driver.working(work):
            return driver.hand_on(_band(rows, times, by, band, layout.width))

    return _effects(rows, by, *driver.total(of_band, layout.bands))
