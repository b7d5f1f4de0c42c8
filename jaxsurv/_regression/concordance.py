"""Count the pairs that a risk score puts in the right order, under delayed entry, in n log n.

Each event is compared with those at risk at its time, except the other events of that time. Every
row makes two *moves*, its entry and its exit. In order of time, those at risk are the entries so
far less the exits so far. So the counts are sums over quadrants of the moves, by time and by risk.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.quadrants import quadrants
from jaxsurv._core.ranking import inverse_of, stable_order, stable_rank
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, ratio, run_starts, run_sums, sums_by, take
from jaxsurv._data.stays import Stays, mean_of
from jaxsurv._regression.influence import Units


class Moves(NamedTuple):
    """The moves in order of time. Events that tie are in order of risk, the lowest first."""

    row: Array
    is_exit: Array
    change: Array  # in the number at risk
    failing: Array  # the subjects who have the event in this move
    rank: Array  # by falling risk, and among equal risks by time


@stage(4)
def moves_of(stays: Stays, level: Array, by_risk: Array, count: Array, has_ties: bool) -> Moves:
    """``level`` is the dense rank of each row's risk, and ``by_risk`` the rows in that order."""
    times = xp.stack([2 * stays.start, 2 * stays.stops[0] - stays.event], axis=1)
    by_time = stable_order(xp.maximum(take(times, by_risk), 0).ravel().astype(np.int32))
    row, is_exit = take(by_risk, by_time >> 1), (by_time & 1).astype(bool)
    rank = (len(by_time) - 1 - by_time) ^ 1
    if has_ties:
        rank = stable_rank(level.max() - take(level, row))
    own = take(xp.where(stays.event, -count, count), row)  # one look-up serves both fields
    failing = xp.where(is_exit & (own < 0), -own, 0)
    return Moves(row, is_exit, xp.where(is_exit, -1, 1).astype(own.dtype) * abs(own), failing, rank)


class PairCounts(NamedTuple):
    """For one subject of each row: its comparable partners, and two kinds of those."""

    pairs: Array
    concordant: Array
    tied: Array  # in risk


def _by_row(moves: Moves, at_risk: Array, later_events: Array) -> Array:
    """A row's partners: those at risk at its event, and the events from its entry to its exit."""
    at_exit = jnp.where(moves.failing > 0, at_risk, 0) - later_events
    return sums_by(moves.row, jnp.where(moves.is_exit, at_exit, later_events), len(at_risk) // 2)


def _tied_in_risk(stays: Stays, level: Array, moves: Moves) -> Array:
    by_rank = inverse_of(moves.rank)
    moves = Moves(*(take(x, by_rank) for x in moves))
    # Everybody who enters also exits, so the running sums need not start anew with each risk.
    found = _by_row(moves, cumsum(moves.change), -cumsum(moves.failing))
    slot = jnp.where(moves.failing > 0, take(stays.stops[0], moves.row), -1)
    group = cumsum(run_starts(take(level, moves.row), slot).astype(jnp.int32)) - 1
    together = take(sums_by(group, moves.failing, len(group), ascends=True), group)
    # A row's own event was counted among those of its stay, and so were the events tied with it.
    return found - sums_by(moves.row, together, len(level))


@kernel(3)
def pair_counts(stays: Stays, level: Array, moves: Moves, has_ties: bool) -> PairCounts:
    """The counts, for stays with one stop."""
    plan, own = quadrants(moves.rank), stays.own_slot()
    concordant = _by_row(
        moves, plan.earlier_larger(moves.change), plan.later_smaller(moves.failing)
    )
    as_event = jnp.where(stays.event, take(stays.at_risk() - 2 * stays.failures, own), 0.0)
    pairs = as_event + run_sums(stays.start, stays.stops[0], stays.failures)
    tied = _tied_in_risk(stays, level, moves) if has_ties else jnp.zeros_like(concordant)
    return PairCounts(pairs, concordant.astype(float), tied.astype(float))


class Index(NamedTuple):
    """The concordance with its variance, and the pairs of the whole sample."""

    estimate: Array
    variance: Array
    totals: PairCounts


@kernel()
def index_of(orders: list[PairCounts], count: Array, units: Units) -> Index:
    """The index from the mean counts of a rule's orders, with its infinitesimal jackknife."""
    own = PairCounts(*(mean_of(list(x)) for x in zip(*orders, strict=True)))
    totals = PairCounts(*(count @ x / 2 for x in own))
    estimate = ratio(totals.concordant + totals.tied / 2, totals.pairs)
    influence = ratio(own.concordant + own.tied / 2 - estimate * own.pairs, totals.pairs)
    return Index(estimate, units.covariance(influence[:, None])[0, 0], totals)
