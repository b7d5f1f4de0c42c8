"""A sample's terms, in blocks of one size: little memory, and one compilation for any n.

A row has two *terms*: its entry's, which it subtracts, and its exit's. A term is the copula at one
*place* (u, depth) or, for a wide entry, the difference between an upper and a lower place. It
depends on the family's parameters, the two edges of its cell, and three nodes of its piece, so the
terms of one cell and piece are summed as a *group*.

A *probe* is a copy of a row's entry term, with a group of its own. Those spread through a cell
give its chance of escaping truncation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel
from jaxsurv._core.ranking import stable_order
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import Stage
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._truncation.copula_fit.likelihood.sieve import CELLS, PIECES, Placed, Sieve, Times

PROBES = 8  # in each cell
ROW_GROUPS, GROUPS = CELLS * PIECES, CELLS * (PIECES + PROBES)
# A large sample's search starts on a stand-in: a few weighted rows that fill one block. It has this
# many rows for each cell.
_THINNED_CELL = 512
# To choose the stand-in's rows, each cell is cut into this many bands of entries, and each piece
# into this many steps.
_BANDS, _STEPS = 4, 64
BLOCK = CELLS * (_THINNED_CELL + PROBES)
# An accelerator takes up to this many blocks as one, or it would wait for their launches.
_ACCELERATOR_BLOCKS = 32


class Block(NamedTuple):
    """Terms, row by row. The last two fields run over the upper places, and then the lower ones."""

    cell: Array
    times: Times
    wide: Array
    event: Array
    group: Array
    factor: Array  # of the term in its group's sum
    share: Array  # of the cell, up to the place
    used: Array


class Probes(NamedTuple):
    """(CELLS, PROBES) arrays: each one's group as a row's term, and its share of a wide cell."""

    group: Array
    wide: Array
    log_share: Array


def group_nodes(n_parameters: int) -> np.ndarray:
    """For each group of rows, the positions of its nodes in the vector of all nodes."""
    cell, piece = np.divmod(np.arange(ROW_GROUPS, dtype=np.int32), PIECES)
    edge, knot = n_parameters + cell, n_parameters + CELLS + 1 + piece
    params = [np.full_like(cell, i) for i in range(n_parameters)]
    return np.stack([*params, edge, edge + 1, knot, knot + PIECES + 1, knot + PIECES + 2], axis=1)


def _evenly_spread(count: Array, sizes: Array, each: int) -> tuple[Array, Array]:
    """Pick rows evenly from each cell, to share its count. A small cell's are repeated."""
    # Just short of the middle of each share, so that rounding cannot decide between two rows.
    ranks = (
        sums_before(sizes)[:-1, None] + sizes[:, None] * (jnp.arange(each) + 0.4999)[None] / each
    )
    return search(cumsum(count), ranks.ravel()), (sizes / each).repeat(each)


def _taken(rows: Placed, chosen: Array) -> Placed:
    return jax.tree.map(lambda x: take(x, chosen), rows)


_in_order = Stage(stable_order)


@kernel()
def _likeness(rows: Placed) -> Array:
    """Keys by which neighbours have nearly the same terms. The cells stay in order."""
    (cell, low, _), (piece, share) = rows.entries, (x[:, 1] for x in rows.times)
    band = (2 * cell + rows.event) * _BANDS + jnp.minimum(low * _BANDS, _BANDS - 1).astype(
        jnp.int32
    )
    return (band * PIECES + piece) * _STEPS + (share * (_STEPS - 1)).astype(jnp.int32)


def thinned(rows: Placed) -> Placed:
    """A stand-in for a large sample: evenly spaced rows, once like ones are next to each other.

    It keeps all of the small outer cells.
    """
    return _thinned(rows, _in_order(_likeness(rows)))


@kernel()
def _thinned(rows: Placed, order: Array) -> Placed:
    """Draw the stand-in. An event in a sparse piece is drawn more often, and counts less."""
    piece = rows.times.piece[:, 1]
    events = sums_by(piece, rows.count * rows.event, PIECES)
    of_event = jnp.maximum(jnp.sqrt(ratio(rows.count.sum(), events) / PIECES), 1)
    emphasis = jnp.where(rows.event, take(of_event, piece), 1.0)
    emphasised = rows.count * emphasis
    sizes = sums_by(rows.entries.cell, emphasised, CELLS)
    places, count = _evenly_spread(take(emphasised, order), sizes, _THINNED_CELL)
    chosen = take(order, places)
    return _taken(rows, chosen)._replace(count=count / take(emphasis, chosen))


@kernel()
def in_blocks(sieve: Sieve, rows: Placed) -> tuple[Probes, Block]:
    """The probes, and the blocks along the first axis."""
    chosen, shares = _evenly_spread(rows.count, sieve.cell_sizes, PROBES)
    probes = _taken(rows, chosen)._replace(count=shares)
    total = len(probes.count) + len(rows.count)
    blocks = -(-total // (_ACCELERATOR_BLOCKS * BLOCK))
    size = min(total, BLOCK) if backend.on_cpu() else -(-total // blocks)

    def joined(first: Array, rest: Array) -> Array:
        return jnp.concatenate(
            [first, rest, jnp.zeros((-total % size, *rest.shape[1:]), rest.dtype)]
        )

    def by_term(entry: Array, exit_: Array) -> Array:
        return jnp.stack([entry, exit_], axis=1).reshape(-1, 2 * size)

    (cell, low, high), wide, times, event, count = jax.tree.map(joined, probes, rows)
    number, present = jnp.arange(len(count), dtype=jnp.int32), count > 0
    is_probe, wide = number < len(probes.count), wide & present
    group = cell[:, None] * PIECES + times.piece
    upper = jnp.where(wide, high, (low + high) / 2)
    # For the earliest entries the copula at the cell's lower edge is zero, so it need not be
    # evaluated there.
    subtracts = wide & ((low > 0) | (cell > jnp.argmax(sieve.cell_sizes > 0)))
    block = Block(
        cell=by_term(cell, cell),
        times=Times(*(x.reshape(-1, 2 * size) for x in times)),
        wide=by_term(wide, wide),
        event=by_term(jnp.zeros_like(event), event & present & ~is_probe),
        group=by_term(jnp.where(is_probe, ROW_GROUPS + number, group[:, 0]), group[:, 1]),
        factor=by_term(jnp.where(is_probe, 1, -count), jnp.where(is_probe, 0, count)),
        share=jnp.hstack([by_term(x, x) for x in (upper, low)]),
        used=jnp.hstack([by_term(x, x & ~is_probe) for x in (present, subtracts)]),
    )
    of_probes = (group[:, 0], wide, jnp.log(jnp.where(wide, high - low, 1.0)))
    return Probes(*(x[: CELLS * PROBES].reshape(CELLS, PROBES) for x in of_probes)), block
