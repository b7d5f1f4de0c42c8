"""Concordant less discordant pairs of a value and a covariate, and their variance, in n log n.

Row j is in row i's risk set if limit j <= value i <= value j. So it enters at its limit and leaves
at its value: 2n *points* on the value's axis, of weight + and -. The points before row i's value
then sum to its risk set, and those among them with a larger or smaller covariate are two quadrants.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.quadrants import quadrants
from jaxsurv._core.ranking import on_one_axis, stable_order
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, ratio, run_starts, running_maximum, sums_within_runs, take

# The cost for each row, in the units of the work limit.
WORK_PER_ROW = 100


class Triples(NamedTuple):
    """Rows in order of the covariate. Padding has a count of 0, and any numbers but NaN."""

    value: Array
    limit: Array
    group: Array  # the covariate's rank
    count: Array  # type: ignore[assignment]
    early: Array  # the first half, for the check of fit


class ConcordanceSums(NamedTuple):
    """The score and its variance, each for the early rows and for the others."""

    score: Array
    variance: Array

    def z(self, xp: ModuleType, halves: bool = False) -> Array:
        """The statistic: positive if large values go with large covariates, or NaN if undefined."""
        score, variance = self if halves else (self.score.sum(), self.variance.sum())
        return xp.where(
            variance > 0, score / xp.sqrt(xp.where(variance > 0, variance, 1.0)), xp.nan
        )


@stage(1)
def _orders(rows: Triples, closed: bool) -> tuple[Array, Array, Array]:
    n, slots = len(rows.count), on_one_axis([rows.limit, rows.value], None).slots
    # At one value, entries come first under the closed rule; and exits are in order of covariate.
    keys = 2 * xp.concatenate(slots) + ((xp.arange(2 * n, dtype=np.int32) >= n) == closed)
    by_value = stable_order(keys)
    return keys, by_value, stable_order(take(xp.concatenate([rows.group, rows.group]), by_value))


def pair_sums(rows: Triples, closed: bool, driver: Driver) -> ConcordanceSums:
    """Sum over the comparable pairs. Unless ``closed``, a row on its limit needs count 0."""
    inputs = (*_orders(rows, closed), rows.group, rows.count, rows.early)
    return driver.metered(WORK_PER_ROW * len(rows.count), _pair_sums, *inputs)


@kernel(hot=True)
def _pair_sums(
    keys: Array, by_value: Array, by_group: Array, group: Array, count: Array, early: Array
) -> ConcordanceSums:
    """The sums, given the positions on the value's axis in order of covariate."""
    leaves = by_value >= len(count)
    row = by_value - len(count) * leaves
    keys, group, count, early = take(keys, by_value), *(take(x, row) for x in (group, count, early))
    signed, leaving = jnp.where(leaves, -count, count), jnp.where(leaves, count, 0.0)
    risk, moved = cumsum(signed) - signed, take(signed, by_group)
    # Earlier covariates' points cancel, so this is the risk set's share with the row's own
    # covariate.
    found = cumsum(moved) - moved, quadrants(by_group).earlier_larger(moved)
    alike, smaller_later = (
        jnp.zeros_like(x).at[by_group].set(x, unique_indices=True) for x in found
    )
    new_value = run_starts(keys)
    tied = sums_within_runs(leaving, new_value)
    # Tied values were taken in order of covariate, which made their pairs concordant.
    tied_apart = tied - sums_within_runs(leaving, run_starts(keys, group))
    score = leaving * (2 * smaller_later + risk - alike - tied_apart)

    change = signed * (3 * alike * (alike + signed) + signed**2)
    cubes, first = (
        cumsum(change) - change,
        running_maximum(jnp.where(new_value, jnp.arange(len(keys)), 0)),
    )
    r, cubes, d = take(risk, first), take(cubes, first), tied + leaving
    spread = r**3 - cubes
    ends = jnp.append(new_value[1:], True) & (spread > 1e-12 * r**3)
    variance = jnp.where(ends, d * ratio(r - d, r - 1) * ratio(spread, 3 * r), 0.0)
    early = sums_within_runs(leaving * early, new_value) + leaving * early > 0  # padding may tie
    return ConcordanceSums(
        *(jnp.stack([x.sum(where=early), x.sum(where=~early)]) for x in (score, variance))
    )
