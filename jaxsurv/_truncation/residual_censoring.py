"""Emura and Wang's assumption B: censoring acts on the time since entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._truncation.ranks import Rows
from jaxsurv._truncation.table_engine import Tables
from jaxsurv._truncation.timeline import log_factor


class FollowUp(NamedTuple):
    """Ranks of exit minus entry among the rows: for each row, and for each table."""

    of_rows: Array
    of_tables: Array


def follow_up(rows: Rows, times: tuple[Array, Array], counts: Tables) -> FollowUp:
    """Rank the follow-up times, given the times of the entry and exit slots."""
    entry_times, exit_times = times
    own = take(exit_times, rows.exit) - take(entry_times, rows.entry)
    ascending = jnp.sort(own)
    elapsed = take(exit_times, counts.band)[None] - entry_times[: counts.risk.shape[0], None]
    return FollowUp(jnp.searchsorted(ascending, own), jnp.searchsorted(ascending, elapsed))


def residual_sizes(rows: Rows, ranks: FollowUp, counts: Tables) -> Array:
    """R / v for each table, where v weights each subject at risk by 1 / S_CR."""
    slots = rows.count.shape[0]
    risk = cumsum(sums_by(ranks.of_rows, rows.count, slots), reverse=True)
    censored = sums_by(ranks.of_rows, rows.count * ~rows.event, slots)
    inflation = jnp.exp(-sums_before(log_factor(risk, censored)))
    inflated = cumsum(counts.entering * take(inflation, ranks.of_tables))
    size = rows.count.sum() * ratio(counts.risk, inflated)
    return jnp.where(size > 0, size, 1.0)
