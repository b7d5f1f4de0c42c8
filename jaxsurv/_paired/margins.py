"""Censored pairs as ranks on one time axis, each member's curve, and what a copula joins."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._association.rectangles import Rectangles, Side
from jaxsurv._core.ranking import on_one_axis, tally
from jaxsurv._core.stages import resized, stage, surely, with_padding_as, xp
from jaxsurv._core.sums import (
    Segments,
    cumsum_within,
    inner,
    previous_within,
    ratio,
    sums_by,
    take,
    total_within,
)


class Pairs(NamedTuple):
    """Ranked pairs. ``slot`` and ``event`` each have an array for either member."""

    slot: tuple[Array, Array]  # index into `times`
    event: tuple[Array, Array]
    count: Array  # type: ignore[assignment]  # pairs in the row; 0 for padding
    times: Array  # the distinct times of both members, then at least one infinity
    strata: Segments | None = None  # the slots of each stratum, which has its own times


@stage()
def rank_pairs(
    times: Sequence[Array], events: Sequence[Array], count: Array | None, strata: Array | None
) -> Pairs:
    """Rank the pairs. A ``count`` of None is one for each row."""
    slots, values, of_slots = on_one_axis(
        [with_padding_as(x, count, np.inf) for x in times], strata
    )
    first, second = (with_padding_as(x, count, False) for x in events)
    count = xp.ones(len(first), np.int32) if count is None else count.astype(np.int32)
    segments = None if of_slots is None else Segments.of(of_slots)
    return Pairs((slots[0], slots[1]), (first, second), count, values, segments)


@stage(1, 2)
def cut_to(pairs: Pairs, size: int, slots: int) -> Pairs:
    """The same pairs, cut or padded to the given numbers of rows and of slots."""
    last = slots - 1
    slot = tuple(xp.minimum(resized(x, size), last) for x in pairs.slot)
    event, count = jax.tree.map(lambda x: resized(x, size), (pairs.event, pairs.count))
    strata = jax.tree.map(lambda x: xp.minimum(resized(x, slots, last), last), pairs.strata)
    return Pairs(slot, event, count, resized(pairs.times, slots, np.inf), strata)  # type: ignore[arg-type]


@stage()
def merged(pairs: Pairs) -> tuple[Pairs, Array]:
    """One row for all the pairs that are alike, in a fixed order; and how many rows that leaves."""
    width = 2 * len(pairs.times)
    first, second = (2 * x + event for x, event in zip(pairs.slot, pairs.event, strict=True))
    keys = with_padding_as(first.astype(np.int64) * width + second, pairs.count, width**2 - 1)
    keys, count = tally(keys, None if surely(pairs.count.max() == 1) else pairs.count, width**2 - 1)
    codes = [x.astype(np.int32) for x in xp.divmod(keys, width)]
    slot, event = tuple(x >> 1 for x in codes), tuple((x & 1 == 1) & (count > 0) for x in codes)
    return pairs._replace(slot=slot, event=event, count=count.astype(np.int32)), (count > 0).sum()  # type: ignore[arg-type]


class Member(NamedTuple):
    """Per slot: how many are at risk, and how many fail."""

    risk: Array
    events: Array
    strata: Segments | None = None

    @property
    def hazard(self) -> Array:
        """The Nelson-Aalen step."""
        return ratio(self.events, self.risk)

    @property
    def log_steps(self) -> Array:
        """The logarithm of each factor of the curve, but for a last one of 0."""
        hazard = self.hazard
        return xp.log1p(-xp.where(hazard < 1, hazard, 0))

    @property
    def survival(self) -> Array:
        """The right-continuous Kaplan-Meier curve."""
        gone = (
            cumsum_within(
                ((self.events >= self.risk) & (self.events > 0)).astype(xp.int32), self.strata
            )
            > 0
        )
        return xp.where(gone, 0.0, xp.exp(cumsum_within(self.log_steps, self.strata)))

    @property
    def survival_before(self) -> Array:
        """The Kaplan-Meier curve just before each slot."""
        return previous_within(self.survival, self.strata, 1.0)


def count_member(pairs: Pairs, slot: Array, event: Array) -> Member:
    """Count one right-censored time of each pair."""
    exits, events = (sums_by(slot, x, len(pairs.times)) for x in (pairs.count, event * pairs.count))
    risk = cumsum_within(exits, pairs.strata, reverse=True)
    return Member(risk.astype(float), events.astype(float), pairs.strata)


def members(pairs: Pairs) -> tuple[Member, Member]:
    """Count both members."""
    first, second = (count_member(pairs, *x) for x in zip(pairs.slot, pairs.event, strict=True))
    return first, second


@stage()
def pair_rectangles(pairs: Pairs) -> tuple[Rectangles, Array]:
    """Each pair's rectangle; and where each curve ends, as a mean over the pairs' strata.

    An event at t spans S(t-) to S(t), and a censoring S(t) to 0. Padding spans the whole square,
    on which every family has the same mass.
    """
    sides, unseen, count, is_used = [], [], pairs.count.astype(float), pairs.count > 0
    for member, slot, event in zip(members(pairs), pairs.slot, pairs.event, strict=True):
        survival = member.survival
        before, after = (
            take(previous_within(survival, pairs.strata, 1.0), slot),
            take(survival, slot),
        )
        upper = xp.where(is_used, xp.where(event, before, after), 1.0)
        sides.append(Side(upper, xp.where(is_used & event, after, 0.0)))
        end = xp.exp(total_within(member.log_steps, pairs.strata))
        unseen.append(end if pairs.strata is None else inner(count, take(end, slot)) / count.sum())
    return Rectangles(sides[0], sides[1], count), xp.stack(unseen)


def _through_margin(member: Member, slot: Array, event: Array, side: Side, pull: Side) -> Array:
    """Each pair's influence on a sum by way of one curve, given the sum's slopes in the sides."""
    strata, slots, upper = member.strata, len(member.risk), pull.upper * side.upper
    at = sums_by(slot, xp.where(event, pull.lower * side.lower, upper), slots)
    before = sums_by(slot, event * upper, slots)
    # A step of the curve scales all its later values.
    later = cumsum_within(at + before, strata, reverse=True) - before
    per_event = ratio(later, member.risk - member.events)
    return take(cumsum_within(per_event * member.hazard, strata), slot) - event * take(
        per_event, slot
    )


@stage()
def pair_score_variance(pairs: Pairs, rows: Rectangles, slopes: Rectangles) -> Array:
    """The variance of a copula's score, from each pair's own part and its part in both margins."""
    influence, is_used = slopes.count, pairs.count > 0
    for k, (member, side) in enumerate(zip(members(pairs), rows[:2], strict=True)):
        uppers, lowers = (xp.where(is_used[None], x, 0.0) for x in slopes[k])
        through = partial(_through_margin, member, pairs.slot[k], pairs.event[k], side)
        influence = influence + xp.stack([*map(through, map(Side, uppers, lowers))])
    return inner(influence * pairs.count[None], influence)
