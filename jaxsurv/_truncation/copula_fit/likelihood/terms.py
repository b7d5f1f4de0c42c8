"""One block's terms, and their derivatives in the nodes, summed by group."""

from collections.abc import Callable
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import apart, sums_by, take
from jaxsurv._truncation.copula_fit.likelihood import margins
from jaxsurv._truncation.copula_fit.likelihood.blocks import GROUPS, Block, group_nodes
from jaxsurv._truncation.copula_fit.likelihood.margins import Nodes
from jaxsurv._truncation.copula_fit.likelihood.sieve import CELLS, PIECES, Sieve
from jaxsurv.copulas._family import Family

# Keeps F and S below 1, where Gumbel's generator has no derivative.
_INSIDE = 1e-12


class Places(NamedTuple):
    """The arguments of ``Family.log_derivative``, and whether each is needed."""

    u: Array
    depth: Array
    in_u: Array
    in_v: Array
    used: Array


class TermDerivatives(NamedTuple):
    """Derivatives in the parameters, u and the depth. ``second`` is a lower triangle."""

    value: Array
    first: list[Array]
    second: list[list[Array]] | None


def _partial(function: Callable[..., Array], which: int) -> Callable[..., Array]:
    """The derivative of an elementwise function in one argument."""

    def derivative(*x: Array) -> Array:
        def varied(y: Array) -> Array:
            return function(*x[:which], y, *x[which + 1 :])

        return jax.jvp(varied, (x[which],), (jnp.ones_like(x[which]),))[1]

    return derivative


def _one_by_one(term: Callable[..., Array], at: tuple[Array, ...], second: bool) -> TermDerivatives:
    """The same derivatives from a loop. A bare generator's code is long, and compiles only once."""
    count = len(at)

    def along(function: Callable[..., Any], which: Array) -> Callable[..., Any]:
        def with_slope(*x: Array) -> Any:
            return jax.jvp(
                function, x, tuple(jnp.full_like(y, which == i) for i, y in enumerate(x))
            )

        return with_slope

    if not second:
        values, slopes = lax.map(lambda i: along(term, i)(*at), jnp.arange(count))
        return TermDerivatives(values[0], list(slopes), None)
    pairs = np.transpose(np.tril_indices(count))
    (values, slopes), (_, bends) = lax.map(lambda ij: along(along(term, ij[0]), ij[1])(*at), pairs)
    starts = [i * (i + 1) // 2 for i in range(count)]
    rows = [list(bends[start : start + i + 1]) for i, start in enumerate(starts)]
    return TermDerivatives(values[0], [slopes[start] for start in starts], rows)


@kernel(0, 4)
def copula_term(
    family: Family, params: Array, blur: Array, places: Places, second: bool
) -> TermDerivatives:
    """The term at each place, with its second derivatives if asked.

    Each derivative is an array of its own: XLA's CPU backend does not vectorise arithmetic that
    it fuses with a stack, which costs twenty times as much.
    """

    def evaluate(half: Places) -> TermDerivatives:
        def term(*x: Array) -> Array:
            *params, u, depth = x
            return family.log_derivative(u, depth, half.in_u, half.in_v, jnp.stack(params), blur)

        at = (*params, half.u, half.depth)
        if not family.closed_forms:
            return _one_by_one(term, at, second)
        slopes = [_partial(term, i) for i in range(len(at))]
        bends = ([_partial(f, j)(*at) for j in range(i + 1)] for i, f in enumerate(slopes))
        return TermDerivatives(term(*at), [f(*at) for f in slopes], list(bends) if second else None)

    def nothing(half: Places) -> TermDerivatives:
        zeros, count = jnp.zeros_like(half.u), len(params) + 2
        bends = [[zeros] * (i + 1) for i in range(count)]
        return TermDerivatives(zeros, [zeros] * count, bends if second else None)

    # Without tied entries, only the rows of the first block need the copula at a lower edge.
    halves = Places(*(x.reshape(2, -1) for x in places))
    found = lax.map(lambda half: lax.cond(half.used.any(), evaluate, nothing, half), halves)
    return jax.tree.map(jnp.ravel, found)


@kernel()
def places(sieve: Sieve, nodes: Nodes, block: Block) -> Places:
    """Where to evaluate the copula. A place that is not used gets harmless arguments."""

    def twice(values: Array) -> Array:
        return jnp.tile(apart(values), 2)

    u = jnp.minimum(margins.entry_cdf_at(nodes, twice(block.cell), block.share), 1 - _INSIDE)
    depth = twice(jnp.maximum(margins.depth_at(sieve, nodes, block.times), _INSIDE))
    inside = jnp.where(block.used, u, 0.5), jnp.where(block.used, depth, 0.1)
    return Places(*inside, twice(~block.wide), twice(block.event), block.used)


class _Place(NamedTuple):
    """The upper or the lower places, and their weights in their terms' derivatives."""

    found: Any
    weight: Array
    moves: list[tuple[int, Any]]  # for each node: the argument that it moves, and how fast

    def _if_used(self, values: Array) -> Array:
        return jnp.where(self.weight != 0, values, 0.0)

    def slope(self, a: int) -> Array:
        argument, rate = self.moves[a]
        return self._if_used(self.found.first[argument] * rate)

    def bend(self, a: int, b: int) -> Array:
        (first, rate), (second, other_rate) = self.moves[a], self.moves[b]
        return self._if_used(self.found.second[first][second] * rate * other_rate)


class _Terms(NamedTuple):
    """The terms of a block. One that the copula rules out has the value minus infinity."""

    value: Array
    upper: _Place
    lower: _Place
    of_hazard: dict[int, Array]  # the slopes of an event's log hazard, by node

    def slopes(self) -> list[Any]:
        return [
            sum(x.weight * x.slope(a) for x in self[1:3]) + self.of_hazard.get(a, 0.0)
            for a in range(len(self.upper.moves))
        ]

    def bend(self, a: int, b: int) -> Array:
        upper, lower = self[1:3]
        # The logarithm of a difference has one more term in its Hessian, from the gap between the
        # slopes at its two ends.
        gaps = [upper.slope(x) - lower.slope(x) for x in (a, b)]
        total = upper.weight * (upper.bend(a, b) + lower.weight * gaps[0] * gaps[1])
        total += lower.weight * lower.bend(a, b)
        return total - self.of_hazard.get(a, 0.0) * self.of_hazard.get(b, 0.0)


def _terms(sieve: Sieve, nodes: Nodes, block: Block, found: TermDerivatives) -> _Terms:
    size, p = len(block.cell), len(nodes.params)
    used, subtracts = jnp.split(block.used, 2)
    upper, lower = (jax.tree.map(lambda x, i=i: x[i : i + size], found) for i in (0, size))
    subtracts &= lower.value > -jnp.inf
    gap = jnp.where(subtracts, upper.value - lower.value, 1.0)
    odds = apart(jnp.where(subtracts, 1 / jnp.expm1(gap), 0.0))  # lower / (upper - lower)
    hazard = apart(jnp.where(block.event, margins.hazard_at(nodes, block.times), 1.0))
    in_depth = [(p + 1, x) for x in (1.0, *map(apart, margins.depth_weights(sieve, block.times)))]

    def moves(share: Array) -> list[tuple[int, Any]]:
        return [*((i, 1.0) for i in range(p)), (p, 1 - share), (p, share), *in_depth]

    passed = (1 - block.times.share, block.times.share)
    return _Terms(
        value=apart(jnp.where(used, upper.value + jnp.log(hazard / (1 + odds)), 0.0)),
        upper=_Place(upper, used + odds, moves(block.share[:size])),
        lower=_Place(lower, -odds, moves(block.share[size:])),
        of_hazard={a: apart(block.event * x / hazard) for a, x in enumerate(passed, p + 3)},
    )


def node_pairs(n_parameters: int) -> np.ndarray:
    """The pairs (a, b) of a term's nodes with b <= a, as two rows."""
    return np.array(np.tril_indices(n_parameters + 5))


@kernel()
def group_sums(sieve: Sieve, nodes: Nodes, block: Block, found: TermDerivatives) -> Array:
    """By group: the terms' value, their slopes, and their ``node_pairs`` if ``found`` has those."""
    own = _terms(sieve, nodes, block, found)
    columns = [own.value, *own.slopes()]
    if found.second is not None:
        columns += [own.bend(a, b) for a, b in node_pairs(len(nodes.params)).T]
    return sums_by(block.group, block.factor[:, None] * jnp.stack(columns, axis=1), GROUPS)


def _row_scores(sieve: Sieve, nodes: Nodes, block: Block, found: TermDerivatives) -> list[Array]:
    """Each row's scores: in the nodes that its two terms share, in its entry's, and in its exit's.

    The shared ones end with a 1, for its cell's log share.
    """
    rows = len(block.cell) // 2
    slopes = [apart(x).reshape(rows, 2) for x in _terms(sieve, nodes, block, found).slopes()]
    shared = [*(x[:, 1] - x[:, 0] for x in slopes[:-3]), jnp.ones(rows)]
    parts = shared, [-x[:, 0] for x in slopes[-3:]], [x[:, 1] for x in slopes[-3:]]
    return [apart(jnp.stack(x, axis=1)) for x in parts]


def _positions(n_parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each score goes among the nodes and the cells' log shares."""
    nodes = group_nodes(n_parameters)
    shares = nodes.max() + 1 + np.arange(CELLS, dtype=np.int32)
    return np.column_stack([nodes[::PIECES, :-3], shares]), nodes[:PIECES, -3:]


def _keys(block: Block) -> list[Array]:
    """Each row's cell, and the pieces of its entry and exit."""
    return [block.cell[::2], *block.times.piece.reshape(-1, 2).T]


@kernel()
def scores_along(
    directions: Array, sieve: Sieve, nodes: Nodes, block: Block, found: TermDerivatives
) -> Array:
    """Each row's score times the columns of ``directions``."""
    by_cell, by_piece = (take(directions, x) for x in _positions(len(nodes.params)))
    each = zip(
        _row_scores(sieve, nodes, block, found),
        (by_cell, by_piece, by_piece),
        _keys(block),
        strict=True,
    )
    return reduce(
        jnp.add, ((x[..., None] * take(along, key)).sum(axis=1) for x, along, key in each)
    )


@kernel()
def score_products(sieve: Sieve, nodes: Nodes, block: Block, found: TermDerivatives) -> Array:
    """The sum of the rows' scores times themselves. Rows in the same places are summed first."""
    scores, keys = _row_scores(sieve, nodes, block, found), _keys(block)
    by_cell, by_piece = _positions(len(nodes.params))
    positions, count = (by_cell, by_piece, by_piece), block.factor[1::2, None, None]
    half = jnp.zeros((by_cell.max() + 1,) * 2)
    for a, b in combinations_with_replacement(range(3), 2):
        down, across = positions[a], positions[b]
        products = count / (1 + (a == b)) * scores[a][:, :, None] * scores[b][:, None]
        sums = sums_by(keys[a] * len(across) + keys[b], products, len(down) * len(across))
        places = down[:, None, :, None], across[None, :, None, :]
        half = half.at[places].add(sums.reshape(len(down), len(across), *sums.shape[1:]))
    return half + half.T
