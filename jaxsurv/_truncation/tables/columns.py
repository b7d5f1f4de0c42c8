"""The part that sums chosen columns of tables, for whole counts and in memory linear in the rows.

Beside the runs of ``events`` it corrects the columns of tied entries, where risk sets jump instead
of growing one by one. Without runs it sums whole columns, which suits coarse times.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.loops import most_in_batch
from jaxsurv._core.ranking import positions_of
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import edges_of, sums_before, sums_by, take
from jaxsurv._data.ranks import Rows
from jaxsurv._data.summary import last_exits
from jaxsurv._truncation.tables.column_terms import Chosen, per_failure
from jaxsurv._truncation.tables.column_tiles import Tile, sum_tiles
from jaxsurv._truncation.tables.runs import Runs, Summing
from jaxsurv._truncation.tables.terms import Terms

# The work of setting up a column, in tables of a plain sweep; timed on two CPU cores.
PER_COLUMN = 3000


@pytree
class TableColumns:
    """The part that sums columns. ``summing`` and ``runs_used`` match those of ``Events``."""

    chosen: Chosen
    summing: Summing | None = static()
    runs_used: Array | None = None

    def on(self, rows: Rows) -> "TableColumns":
        return self

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        return self._sum(rows, terms, size, deletions=False)[0]

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        return self._sum(rows, terms, size, deletions=True)

    def _sum(self, rows: Rows, terms: Terms, size: Array, deletions: bool) -> tuple[Array, Array]:
        def by(tile_for: Callable[[int, int], Tile], unrolled: bool) -> tuple[Array, Array]:
            runs = None if self.summing is None else Runs(terms, self.summing, unrolled)
            used = True if self.runs_used is None else self.runs_used
            each, tile = per_failure(terms, runs, used), tile_for(len(size), len(rows.count))
            return sum_tiles(self.chosen, rows, size, each, deletions, runs is not None, tile)

        def add_up() -> tuple[Array, Array]:
            routes = partial(by, Tile.for_cpu, False), partial(by, Tile.for_accelerator, True)
            return backend.by_platform(*routes)

        # A twin cannot know that there are no ties, and should not pay for them if so.
        some = most_in_batch(jnp.asarray(self.chosen.end > self.chosen.first))
        return lax.cond(some, add_up, lambda: (jnp.zeros_like(size), jnp.zeros_like(rows.count)))


def few_entrants(rows: Rows) -> Array:
    """At each entry slot 0 or 1 if that many subjects enter, and a larger number if more do."""
    count = xp.minimum(rows.count, 2).astype(np.int32)
    return sums_by(rows.entry, count, len(rows.first_exit), ascends=True)


@stage(2)
def chosen_columns(rows: Rows, only_tied: Array | bool, pieces: int) -> tuple[Chosen, Array]:
    """The tied columns or all of them, and the cuts between pieces of about equal work."""
    slots = len(rows.first_exit)
    is_chosen = few_entrants(rows) > only_tied
    edges = edges_of(rows.entry, slots, ascends=True).astype(np.int32)
    # A correction vanishes once only one of the tied subjects is left.
    last = last_exits(rows, edges, only_tied)
    columns, end = positions_of(is_chosen, slots), is_chosen.sum()
    cuts = xp.stack([0 * end, end])
    if pieces > 1:
        work = sums_before(is_chosen * (xp.maximum(last - rows.first_exit, 0) + PER_COLUMN * 1.0))
        inner = search(work, work[-1] * xp.arange(1, pieces) / pieces)
        cuts = xp.concatenate([cuts[:1], take(sums_before(is_chosen * 1), inner), cuts[1:]])
    return Chosen(columns, cuts[0], end, edges, last), cuts
