"""The large-sample power of the test of quasi-independence (Emura and Wang, 2010, Section 4.3).

The population is laid on a grid of entry and exit times, where the statistic is a smooth function
of the cells' shares. Its gradient is each subject's influence, which gives the variance. Its slope
in the copula's parameter gives the mean under a weak dependence.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.stages import EitherArray, xp
from jaxsurv._core.sums import ratio
from jaxsurv._truncation.score_test.weights import Weight
from jaxsurv._truncation.tables.terms import ScoreTest
from jaxsurv.copulas._family import Family

# The points of the quadrature along each of its two axes. The noncentrality is then right to about
# 1%.
CELLS = 200
# A smaller share of the population is only the rounding of the copula's differences.
_NOBODY = 1e-13


class PopulationGrid(NamedTuple):
    """The cells of exits lie half a cell after those of entries, so no entry ties with an exit."""

    entered: Array  # the distribution function of entry, at the edges of its cells
    surviving: Array  # the survival function of the event time, at the edges of its cells
    uncensored: Array  # for each entry, the chance of still being followed at each exit


def uneven_shares(count: int) -> np.ndarray:
    """Shares that are closer together at both ends, where risk sets are small."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def grid_at(
    points: EitherArray, cdfs: Sequence[Callable[..., EitherArray] | None], is_residual: bool
) -> PopulationGrid:
    """The grid on 2 CELLS ascending times, given the cdfs of entry, the event and any censoring."""
    (entry_cdf, time_cdf, censoring_cdf), entries, exits = cdfs, points[::2], points[1::2]
    assert entry_cdf is not None and time_cdf is not None
    followed = exits[None] - entries[:, None] if is_residual else exits[None]
    censored = 0.0 if censoring_cdf is None else censoring_cdf(followed)
    return PopulationGrid(
        xp.concatenate([xp.zeros(1), entry_cdf(exits[:-1]), xp.ones(1)]),
        xp.concatenate([xp.ones(1), 1 - time_cdf(entries[1:]), xp.zeros(1)]),
        xp.broadcast_to(1 - censored, (CELLS, CELLS)),
    )


def _seen(family: Family, params: Array, grid: PopulationGrid) -> Array:
    """Of the population: the events that are seen in each cell, and the censorings just after."""
    entered, surviving = jnp.meshgrid(grid.entered, grid.surviving, indexing="ij")
    beyond = jnp.diff(family.joint(entered, surviving, params), axis=0)
    lost = -jnp.diff(grid.uncensored, axis=1, append=0.0)
    return jnp.triu(jnp.stack([-jnp.diff(beyond, axis=1) * grid.uncensored, beyond[:, 1:] * lost]))


@kernel(0)
def seen_shares(family: Family, params: Array, grid: PopulationGrid) -> Array:
    """The shares of the population that are seen to have the event, and to be censored."""
    return _seen(family, params, grid).sum(axis=(1, 2))


def _at_risk(leaving: Array) -> tuple[Array, Array]:
    """Those of each entry who stay until each exit, and the risk set of each table."""
    entrants = jax.lax.cumsum(leaving, axis=1, reverse=True)
    risk = jnp.triu(jnp.cumsum(entrants, axis=0))
    return entrants, jnp.where(risk > _NOBODY, risk, 0.0)


def _curve_before(exits: Array, at_risk: Array) -> Array:
    return jnp.cumprod(jnp.append(1.0, 1 - jnp.minimum(ratio(exits, at_risk), 0.999)[:-1]))


def _log_inclusion(leaving: Array) -> Array:
    entrants, risk = _at_risk(leaving)
    return -jnp.log(ratio(entrants[:, 0], _curve_before(leaving.sum(axis=0), jnp.diag(risk))).sum())


def _statistic(weight: Weight, shares: Array, fixed: Array) -> Array:
    """The sum over the 2x2 tables, for a sample of one subject who is spread over the cells.

    The inclusion probability is taken as known, from the ``fixed`` shares. In long tails its
    estimate has an infinite variance in theory, of which a real sample shows almost nothing.
    """
    events, censored = shares / shares.sum()
    entrants, risk = _at_risk(events + censored)
    failing, leaving, at_risk = events.sum(axis=0), censored.sum(axis=0), jnp.diag(risk)
    size = _curve_before(leaving * weight.uses_censoring, at_risk - failing - _NOBODY)
    terms = weight.terms
    if isinstance(terms, ScoreTest):
        terms = replace(terms, log_c=_log_inclusion(fixed.sum(axis=0)), n=1e12)
    a, b = terms.at(risk, jnp.broadcast_to(size, risk.shape))
    return (events * a - entrants * jnp.cumsum(events, axis=0) * b).sum()


@kernel(0)
def noncentralities(
    family: Family, weight: Weight, grid: PopulationGrid, params: Array, direction: Array
) -> Array:
    def at(params: Array) -> Array:
        """The statistic's mean and variance, and Kendall's tau."""
        seen = _seen(family, params, grid)
        shares = seen / seen.sum()
        mean, influence = jax.value_and_grad(_statistic, 1)(weight, shares, shares)
        return jnp.stack([mean, (shares * influence**2).sum(), family.tau(params)])

    points = jnp.stack([params, jnp.asarray(family.null)])
    values, slopes = jax.lax.map(lambda x: jax.jvp(at, (x,), (direction,)), points)
    means = jnp.stack([values[0, 0], slopes[1, 0] / slopes[1, 2]])
    return means**2 / values[:, 1]
