"""The unknowns, and the *nodes*: the values of F, -log S and the hazard that rows interpolate.

The unknowns are the family's parameters, the log mass of each cell, and the log hazard at each
knot, per length of the whole time axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.sums import sums_before, take
from jaxsurv._truncation.copula_fit.likelihood.sieve import CELLS, PIECES, Sieve, Times

MARGIN_UNKNOWNS = CELLS + PIECES + 1
# Normal priors on the log hazard, which matter only where events are few. A knot strays about
# _BEND from the line through its neighbours, so Gompertz's hazard is not penalised, and a tail
# without events cannot run wild. _RISE, on the slope itself, only keeps the maximum finite.
_BEND, _RISE = 0.2, 10.0


class Nodes(NamedTuple):
    """The values of F, -log S and the hazard that the rows interpolate."""

    params: Array
    entry_cdf: Array  # at the edges of the cells
    depth: Array  # -log S at the knots
    hazard: Array


def _parts(point: Array) -> list[Array]:
    return jnp.split(point, [len(point) - MARGIN_UNKNOWNS, len(point) - PIECES - 1])


def widths(sieve: Sieve) -> Array:
    """The pieces, as shares of the time axis."""
    span = sieve.knots[-1] - sieve.knots[0]
    return jnp.diff(sieve.knots) / jnp.where(span > 0, span, 1.0)


def masses(sieve: Sieve, point: Array) -> Array:
    """Each cell's mass, before they are scaled to sum to 1."""
    return jnp.where(sieve.cell_sizes > 0, jnp.exp(_parts(point)[1]), 0.0)


def hazard_nodes(sieve: Sieve, hazard: Array) -> Nodes:
    """The nodes of S alone."""
    depth = sums_before(widths(sieve) * (hazard[:-1] + hazard[1:]) / 2)
    return Nodes(jnp.zeros(0), jnp.zeros(0), depth, hazard)


def nodes_at(sieve: Sieve, point: Array) -> Nodes:
    """The nodes for a value of the unknowns."""
    params, _, log_hazard = _parts(point)
    running = sums_before(masses(sieve, point))
    of_survival = hazard_nodes(sieve, jnp.exp(log_hazard))
    return of_survival._replace(params=params, entry_cdf=running / running[-1])


def node_vector(sieve: Sieve, point: Array) -> Array:
    """The nodes, end to end."""
    return jnp.concatenate(nodes_at(sieve, point))


def entry_cdf_at(nodes: Nodes, cell: Array, share: Array) -> Array:
    """The distribution function of entry, a share of the way through a cell."""
    return take(nodes.entry_cdf, cell) + share * take(jnp.diff(nodes.entry_cdf), cell)


def depth_weights(sieve: Sieve, times: Times) -> tuple[Array, Array]:
    """What the hazards at the ends of its piece add to -log S at a time."""
    passed = take(widths(sieve), times.piece) * times.share
    return passed * (1 - times.share / 2), passed * times.share / 2


def depth_at(sieve: Sieve, nodes: Nodes, times: Times) -> Array:
    """Minus the log of the survival, at some places in time."""
    left, right = depth_weights(sieve, times)
    depth, at_left, at_right = (take(x, times.piece) for x in (*nodes[2:], nodes.hazard[1:]))
    return depth + left * at_left + right * at_right


def hazard_at(nodes: Nodes, times: Times) -> Array:
    """The hazard at some places in time."""
    return take(nodes.hazard, times.piece) + times.share * take(jnp.diff(nodes.hazard), times.piece)


def roughness(sieve: Sieve, point: Array) -> Array:
    """The penalty on the bends of the log hazard."""
    width = widths(sieve)
    rise = jnp.where(width > 0, jnp.diff(_parts(point)[2]), 0.0)
    both = jnp.where(width[1:] > 0, width[1:] + width[:-1], 1.0)
    bend = jnp.where(width[1:] > 0, (rise[1:] * width[:-1] - rise[:-1] * width[1:]) / both, 0.0)
    return (rise @ rise / _RISE**2 + bend @ bend / _BEND**2) / 2
