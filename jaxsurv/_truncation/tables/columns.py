"""The part that sums chosen columns of tables, for whole counts and in memory linear in the rows.

Beside the runs of ``events`` it corrects the columns of tied entries, where risk sets jump instead
of growing one by one. Without runs it sums whole columns, which suits coarse times.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.loops import most_in_batch
from jaxsurv._core.pytrees import pytree, static
from jaxsurv._core.ranking import order_of_classes
from jaxsurv._core.sums import sums_before, sums_by, take
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.tables.column_terms import Chosen, per_failure
from jaxsurv._truncation.tables.column_tiles import Tile, sum_tiles
from jaxsurv._truncation.tables.runs import Runs, Summing
from jaxsurv._truncation.tables.terms import Terms


@pytree
class Columns:
    """The part that sums columns. ``summing`` and ``runs_used`` match those of ``Events``."""

    chosen: Chosen
    summing: Summing | None = static()
    runs_used: Array | None = None

    def on(self, rows: Rows) -> "Columns":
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


def cheaper_columns(rows: Rows, summing: Summing, per_correction: float) -> Columns:
    """The tied columns or, if correcting each costs more than summing them all, every column."""
    slots = len(rows.first_exit)
    entering = sums_by(rows.entry, rows.count, slots)
    runs_used = per_correction * (entering > 1).sum() < (entering > 0).sum()
    taken = entering > runs_used
    edges = sums_before(sums_by(rows.entry, jnp.ones_like(rows.entry), slots))
    columns = order_of_classes((~taken).astype(jnp.int32), 2)
    chosen = Chosen(columns, 0, taken.sum(), edges, take(rows.exit, edges[1:] - 1))
    return Columns(chosen, summing, runs_used)
