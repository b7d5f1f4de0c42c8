"""Censored pairs as ranks on one pooled time axis, and each member's counts along it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.sums import cumsum, ratio, sums_by


class Pairs(NamedTuple):
    """Ranked pairs. ``slot`` and ``event`` each have an array for either member."""

    slot: tuple[Array, Array]  # index into `times`
    event: tuple[Array, Array]
    count: Array  # type: ignore[assignment]  # pairs in the row, in 32 bits; 0 for padding
    times: Array  # the distinct times of both members, then at least one infinity


def rank_on_host(time1: Any, event1: Any, time2: Any, event2: Any, weights: Any = None) -> Pairs:
    """Rank checked columns, and pad them."""
    members, n = host.sort_columns(time1, time2), len(time1)
    both = np.concatenate([member.distinct for member in members])
    order = np.argsort(both, kind="stable")  # merges the two sorted runs in linear time
    ascending = both[order]
    starts = np.append(True, ascending[1:] != ascending[:-1])
    pooled = np.empty(len(both), np.int32)
    pooled[order] = np.cumsum(starts, dtype=np.int32) - 1
    size = host.padded_size(n + 1)
    slots = 2 * size if n < host.SMALL else host.padded_size(int(starts.sum()) + 1)
    ranks = (pooled[members[0].rank], pooled[len(members[0].distinct) :][members[1].rank])
    fields: tuple[Any, ...] = (
        tuple(host.pad(rank, size) for rank in ranks),
        (host.pad(event1, size), host.pad(event2, size)),
        host.pad(np.ones(n, np.int32) if weights is None else weights.astype(np.int32), size),
        host.pad(ascending[starts], slots, np.inf),
    )
    return Pairs(*fields)


def merged(pairs: Pairs) -> Pairs:
    """One row for all the pairs that are alike, in a fixed order; on the host.

    Rounding then depends neither on the order of the rows, nor on whether they came with counts.
    A large sample with fine times is left as it is, since few of its pairs are alike.
    """
    # A member's time and status together take one of this many codes.
    width = 2 * int(np.isfinite(pairs.times).sum())
    if host.SMALL < len(pairs.count) <= width**2 / 4:
        return pairs
    first, second = (2 * slot + event for slot, event in zip(pairs.slot, pairs.event, strict=True))
    used = pairs.count > 0
    cells, index, _ = host.sort_column(np.asarray(np.int64(width) * first + second)[used])
    size = host.padded_size(len(cells) + 1)
    codes = [host.pad(x.astype(np.int32), size) for x in np.divmod(cells, width)]
    slot, event = tuple(x // 2 for x in codes), tuple(x % 2 == 1 for x in codes)
    count = host.pad(np.bincount(index, pairs.count[used]).astype(np.int32), size)
    fields: tuple[Any, ...] = (slot, event, count, pairs.times)
    return Pairs(*fields)


def rank_traced(times: list[Array], events: list[Array], mask: Array) -> Pairs:
    """Rank the pairs as ``rank_on_host`` does, under ``jit`` and ``vmap``."""
    slot, distinct, _ = dense_ranks(jnp.concatenate([jnp.where(mask, t, jnp.inf) for t in times]))
    n = len(mask)
    return Pairs(
        (slot[:n], slot[n:]), (events[0] & mask, events[1] & mask), mask.astype(jnp.int32), distinct
    )


class Member(NamedTuple):
    """Per slot: how many are at risk, and how many fail."""

    risk: Array
    events: Array

    @property
    def hazard(self) -> Array:
        """The Nelson-Aalen step."""
        return ratio(self.events, self.risk)

    @property
    def survival(self) -> Array:
        """The right-continuous Kaplan-Meier curve."""
        hazard = self.hazard
        gone = cumsum((hazard >= 1).astype(jnp.int32)) > 0
        return jnp.where(gone, 0.0, jnp.exp(cumsum(jnp.log1p(-jnp.where(hazard < 1, hazard, 0)))))

    @property
    def survival_before(self) -> Array:
        """The Kaplan-Meier curve just before each slot."""
        return jnp.concatenate([jnp.ones(1), self.survival[:-1]])


def count_member(slot: Array, event: Array, count: Array, slots: int) -> Member:
    """Count one right-censored variable."""
    exits, events = (sums_by(slot, x, slots) for x in (count, event * count))
    return Member(cumsum(exits, reverse=True).astype(float), events.astype(float))


def members(pairs: Pairs) -> tuple[Member, Member]:
    """Count both members."""
    first, second = (
        count_member(slot, event, pairs.count, len(pairs.times))
        for slot, event in zip(pairs.slot, pairs.event, strict=True)
    )
    return first, second
