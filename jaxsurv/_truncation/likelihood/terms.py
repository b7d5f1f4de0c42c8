"""The terms of the likelihood, and their derivatives in the nodes.

A row has two *terms*: its entry's, which it subtracts, and its exit's. A term is the copula at
one *place* (u, depth) or, for a wide entry, the difference between an upper and a lower place.
It depends on the family's parameters, the two edges of its cell, and three nodes of its piece.

Arrays run over the terms, row by row; those over places go on with the first terms' lower ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import NOBODY, apart, sums_by
from jaxsurv._truncation.likelihood import margins
from jaxsurv._truncation.likelihood.copula_term import Derivatives, Places
from jaxsurv._truncation.likelihood.sieve import CELLS, PIECES, Sieve, Times

# Keeps F and S below 1, where Gumbel's generator has no derivative.
_INSIDE = 1e-12
# Over the root of n, which is how well the margins are known: the width over which the edge of a
# copula's empty corner is rounded off. At n = 1,000, twice this biased S under Clayton's alpha =
# 1/3, and about half of it left intervals for alpha = 0.6 covering 86%.
_BLUR = 0.5


class Layout(NamedTuple):
    """The places of a sample."""

    cell: Array
    share: Array
    times: Times
    in_u: Array
    in_v: Array
    used: Array

    @property
    def group(self) -> Array:
        """Places of one group depend on the same nodes."""
        return self.cell * PIECES + self.times.piece


@kernel(1)
def lay_out(sample: Sieve, wide_rows: int) -> Layout:
    """Only the first ``wide_rows`` rows get lower places, so no later one may be wide."""
    cell, low, high = sample.entries
    event, present = sample.event, sample.count > NOBODY

    def listed(entry: Array, exit_: Array, lower: Array | None = None) -> Array:
        upper = jnp.stack([entry, exit_], axis=1).ravel()
        below = upper if lower is None else jnp.repeat(lower, 2)
        return jnp.concatenate([upper, below[: 2 * wide_rows]])

    share = jnp.where(present, jnp.where(sample.wide, high, (low + high) / 2), 0.5)
    # The first entries need no lower place: the copula is zero there.
    above_zero = (low > 0) | (cell > jnp.argmax(sample.cell_sizes > NOBODY))
    return Layout(
        cell=listed(cell, cell),
        share=listed(share, share, low),
        times=Times(*(listed(*x) for x in sample.times)),
        in_u=listed(~sample.wide, ~sample.wide),
        in_v=listed(jnp.zeros_like(event), event),
        used=listed(present, present, sample.wide & above_zero),
    )


@kernel()
def places(sample: Sieve, layout: Layout, point: Array) -> tuple[Array, Array, Places]:
    """The family's parameters, its blur, and where to evaluate it."""
    nodes = margins.nodes_at(sample, point)
    u = jnp.where(layout.used, margins.entry_cdf_at(nodes, layout.cell, layout.share), 0.5)
    depth = jnp.where(layout.used, margins.depth_at(sample, nodes, layout.times), _INSIDE)
    inside = jnp.minimum(u, 1 - _INSIDE), jnp.maximum(depth, _INSIDE)
    blur = _BLUR / jnp.sqrt(jnp.maximum(sample.cell_sizes.sum(), 100))
    return nodes.params, blur, Places(*inside, layout.in_u, layout.in_v)


def group_nodes(n_parameters: int) -> np.ndarray:
    """For each group, the positions of its nodes in the vector of all nodes."""
    cell, piece = np.divmod(np.arange(CELLS * PIECES, dtype=np.int32), PIECES)
    edge, knot = n_parameters + cell, n_parameters + CELLS + 1 + piece
    params = [np.full_like(cell, i) for i in range(n_parameters)]
    return np.stack([*params, edge, edge + 1, knot, knot + PIECES + 1, knot + PIECES + 2], axis=1)


def _moves(sample: Sieve, layout: Layout, p: int) -> list[tuple[int, Any]]:
    """For each node of a place, the argument of the copula that it moves, and how fast."""
    left, right = margins.depth_weights(sample, layout.times)
    in_u, in_depth = (1 - layout.share, layout.share), (1.0, left, right)
    return [(i, 1.0) for i in range(p)] + [(p, x) for x in in_u] + [(p + 1, x) for x in in_depth]


class Terms(NamedTuple):
    """``value`` and ``slopes`` are per term, the rest per place."""

    value: Array
    slopes: Array  # (terms, nodes)
    weight: Array  # of the place in its term's derivative; 0 for one that has no part in it
    hazard: Array  # at an event; 1 elsewhere


def _slopes(sample: Sieve, layout: Layout, found: Derivatives, weight: Array) -> list[Array]:
    moves = _moves(sample, layout, len(found.first) - 2)
    return [jnp.where(weight != 0, weight * found.first[i] * rate, 0.0) for i, rate in moves]


def _hazard_slopes(layout: Layout, hazard: Array, n_terms: int) -> list[Array]:
    """Of an event's log hazard, in the last two nodes."""
    at_event = layout.in_v & (jnp.arange(len(hazard)) < n_terms)
    shares = (1 - layout.times.share, layout.times.share)
    return [jnp.where(at_event, share / hazard, 0.0) for share in shares]


@kernel()
def terms(sample: Sieve, layout: Layout, point: Array, found: Derivatives) -> Terms:
    """Combine the copula's values at the places. An impossible term is minus infinity."""
    size = 2 * len(sample.count)
    paired = len(found.value) - size
    upper, lower = found.value[:size], found.value[size:]
    subtracts = layout.used[size:] & (lower > -jnp.inf)
    gap = jnp.where(subtracts, upper[:paired] - lower, 1.0)
    odds = apart(jnp.where(subtracts, 1 / jnp.expm1(gap), 0.0))  # lower / (upper - lower)
    weight = jnp.concatenate([layout.used[:size].astype(float).at[:paired].add(odds), -odds])
    hazard = margins.hazard_at(margins.nodes_at(sample, point), layout.times)
    hazard = apart(jnp.where(layout.in_v, hazard, 1.0))
    value = jnp.where(layout.used[:size], upper + jnp.log(hazard[:size]), 0.0)

    slopes = _slopes(sample, layout, found, weight)
    slopes[-2:] = map(jnp.add, slopes[-2:], _hazard_slopes(layout, hazard, size))
    stacked = jnp.stack(slopes, axis=1)
    by_term = stacked[:size].at[:paired].add(stacked[size:])
    return Terms(apart(value.at[:paired].add(-jnp.log1p(odds))), by_term, weight, hazard)


def curvature(
    sample: Sieve, layout: Layout, found: Derivatives, own: Terms, factor: Array
) -> Array:
    """The Hessian, in the nodes, of the sum of the terms, each times its ``factor``."""
    assert found.second is not None
    size, p = len(factor), len(found.first) - 2
    paired, moves = len(own.weight) - size, _moves(sample, layout, p)
    factor = jnp.concatenate([factor, factor[:paired]])
    pairs, weight = np.transpose(np.tril_indices(len(moves))), factor * own.weight
    hazard = dict(enumerate(_hazard_slopes(layout, own.hazard, size), len(moves) - 2))
    entries = []
    for a, b in pairs:
        bend = found.second[moves[a][0]][moves[b][0]] * moves[a][1] * moves[b][1]
        bend = jnp.where(weight != 0, weight * bend, 0.0)
        entries.append(bend - factor * hazard[a] * hazard[b] if b in hazard else bend)
    by_group = sums_by(layout.group, jnp.stack(entries, axis=1), CELLS * PIECES)

    # The logarithm of a difference bends along the gap between the slopes of its two places.
    def both(values: Array) -> Array:
        return jnp.concatenate([values[:paired], values[size:]])

    odds = -own.weight[size:]
    layouts, founds = jax.tree.map(both, (layout, found))
    plain = _slopes(sample, layouts, founds, jnp.tile(odds != 0, 2))
    gap = jnp.subtract(*jnp.split(jnp.stack(plain, axis=1), 2))
    of_gap = (factor[:paired] * odds * (1 + odds))[:, None] * gap[:, pairs[:, 0]]
    by_group -= sums_by(layout.group[:paired], of_gap * gap[:, pairs[:, 1]], CELLS * PIECES)

    nodes = group_nodes(p)
    half = jnp.zeros((nodes.max() + 1,) * 2).at[nodes[:, pairs[:, 0]], nodes[:, pairs[:, 1]]]
    lower = half.add(by_group / (1 + (pairs[:, 0] == pairs[:, 1]))[None])
    return lower + lower.T
