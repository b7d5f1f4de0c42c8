"""Emura and Wang's assumption B: censoring acts on the time since entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.sorting import search, sort_with_order
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.ranks import Rows
from jaxsurv._data.timeline import log_factor
from jaxsurv._truncation.tables.dense import Tables


class FollowUp(NamedTuple):
    """Ranks of exit minus entry among the rows: for each row, and for each table."""

    of_rows: Array
    of_tables: Array


def in_ticks(elapsed: Array, *times: Array) -> Array:
    """Differences of times to 13 digits of the largest, so that 0.3 - 0.1 ties with 0.4 - 0.2."""
    largest = jnp.stack([jnp.where(jnp.isfinite(x), jnp.abs(x), 0).max() for x in times]).max()
    elapsed = jnp.where(jnp.isnan(elapsed), jnp.inf, elapsed)  # between two times of the padding
    return jnp.round(elapsed * 10 ** (12 - jnp.floor(jnp.log10(jnp.maximum(largest, 1e-290)))))


def follow_up(rows: Rows, times: tuple[Array, Array], counts: Tables) -> FollowUp:
    """Rank the follow-up times, given the times of the entry and exit slots."""
    entry_times, exit_times = times
    own = take(exit_times, rows.exit) - take(entry_times, rows.entry)
    elapsed = take(exit_times, counts.band)[None] - entry_times[: counts.risk.shape[0], None]
    own, elapsed = (in_ticks(x, *times) for x in (own, elapsed))
    ascending = sort_with_order(own)[0]
    return FollowUp(search(ascending, own), search(ascending, elapsed))


def inflation(rows: Rows, ranks: FollowUp) -> Array:
    """1 / S_CR just before each follow-up rank."""
    slots = rows.count.shape[0]
    risk = cumsum(sums_by(ranks.of_rows, rows.count, slots), reverse=True)
    censored = sums_by(ranks.of_rows, rows.count * ~rows.event, slots)
    return jnp.exp(-sums_before(log_factor(risk, censored)))


def residual_sizes(n: Array, risk: Array, inflated: Array) -> Array:
    """R / v for tables whose subjects at risk, each times its inflation, sum to ``inflated``."""
    size = n * ratio(risk, inflated)
    return jnp.where(size > 0, size, 1.0)
