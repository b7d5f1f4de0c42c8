"""The infinitesimal jackknife's variance of a curve, at all its times in one pass.

A row's *influence* on an estimate is the estimate's slope in that row's weight. The variance is the
sum of the squared influences of the independent units: subjects, or clusters of them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.loops import fold_blocks, sum_blocks
from jaxsurv._core.sorting import sort_with_order
from jaxsurv._core.sums import add_by, cumsum, run_starts, running_maximum, sums_by, sums_from, take

Block = TypeVar("Block")


class Units(NamedTuple):
    """The independent units of a sample: its subjects, or clusters of them.

    Without clusters each row stands for ``share`` independent subjects. With them, a cluster's
    influence is the sum of its rows', each multiplied by its ``share``.
    """

    share: Array
    cluster: Array | None = None

    def pooled(self, values: Array) -> Array:
        """For each row, the influence of its whole unit. Each estimate has a column."""
        if self.cluster is None:
            return values
        totals = sums_by(self.cluster, self.share[:, None] * values, len(values))
        return take(totals, self.cluster)

    def covariance(self, values: Array) -> Array:
        """The covariance of the estimates on which the rows have these influences."""
        return self.covariance_of(lambda x: x, values)

    def covariance_of(self, influence: Callable[[Block], Array], rows: Block) -> Array:
        """That covariance, given a function that finds the influences of a block of rows."""

        def products(block: tuple[Array, Block]) -> Array:
            values = influence(block[1])
            return (block[0][:, None] * values).T @ values

        def add(totals: Array, block: tuple[Array, Array, Block]) -> Array:
            return add_by(totals, block[0], block[1][:, None] * influence(block[2]))

        if self.cluster is None:
            return sum_blocks(products, (self.share, rows))
        zeros = jnp.zeros(jax.eval_shape(influence, rows).shape)
        totals = fold_blocks(add, zeros, (self.cluster, self.share, rows))
        return totals.T @ totals


class Influence(NamedTuple):
    """A row's influence at a slot is the product of its coefficients and that slot's ``basis``.

    Its coefficients are 0 before its stay. They change by ``entering`` at the first slot of its
    stay, and by ``leaving`` at the last.
    """

    first: Array
    last: Array
    entering: Array
    leaving: Array
    basis: Array

    @classmethod
    def of(
        cls, start: Array, stop: Array, entering: Array, leaving: Array, basis: Array
    ) -> "Influence":
        """The influences of rows at risk from ``start`` up to ``stop``, which may cover no slot."""
        last, beyond = stop - 1, len(basis)
        first, last = (jnp.where(start < stop, x, beyond) for x in (start, last))
        return cls(first, last, entering, leaving, basis)

    def _running(self, entering: Array, leaving: Array) -> Array:
        changes = sums_by(self.first, entering, len(self.basis))
        return cumsum(add_by(changes, self.last, leaving))

    def variances(self, units: Units) -> Array:
        """The variance at each slot, from running sums of the units' squared coefficients."""
        one, other = np.triu_indices(self.basis.shape[1])

        def squares(values: Array) -> Array:
            return jnp.stack(
                [values[:, i] * values[:, j] for i, j in zip(one, other, strict=True)], axis=1
            )

        def add_changes(changes: Array, block: tuple[Array, ...]) -> Array:
            first, last, entering, leaving, share = block
            during, after = (share[:, None] * squares(x) for x in (entering, entering + leaving))
            return add_by(add_by(changes, first, during), last, after - during)

        if units.cluster is None:
            rows = (self.first, self.last, self.entering, self.leaving, units.share)
            sums = cumsum(fold_blocks(add_changes, jnp.zeros((len(self.basis), len(one))), rows))
        else:
            slot, cluster = jnp.append(self.first, self.last), jnp.tile(units.cluster, 2)
            order = sort_with_order(cluster.astype(jnp.int64) * (len(self.basis) + 1) + slot)[1]
            change = jnp.vstack([units.share[:, None] * x for x in (self.entering, self.leaving)])
            change = take(change, order)
            before = cumsum(change) - change
            opens = jnp.where(run_starts(take(cluster, order)), jnp.arange(len(order)), 0)
            before -= take(before, running_maximum(opens))
            growth = squares(before + change) - squares(before)
            sums = cumsum(sums_by(take(slot, order), growth, len(self.basis)))
        pairs = enumerate(zip(one, other, strict=True))
        terms = (
            sums[:, k] * self.basis[:, i] * self.basis[:, j] * (1 + (i != j)) for k, (i, j) in pairs
        )
        return sum(terms, jnp.zeros(()))

    def covariances(self, units: Units, others: Array) -> Array:
        """The covariance at each slot with other estimates, whose influences are ``others``."""
        weighted = units.share[:, None] * units.pooled(others)
        return sum(
            (
                self.basis[:, k, None]
                * self._running(*(x[:, k, None] * weighted for x in (self.entering, self.leaving)))
                for k in range(self.basis.shape[1])
            ),
            jnp.zeros(()),
        )

    def on_sum(self, weights: Array) -> Array:
        """Each row's influence on a weighted sum of the curve's values, as a column."""
        later = sums_from(weights[:, None] * self.basis)
        both = self.entering * take(later, self.first) + self.leaving * take(later, self.last)
        return both.sum(axis=1, keepdims=True)
