"""Concordant less discordant pairs of a value and a covariate, and their variance, in n log n.

Row j is in row i's risk set if limit j <= value i <= value j. So it enters at its limit and leaves
at its value: 2n *points* on the value's axis, of weight + and -. The points before row i's value
then sum to its risk set, and those among them with a larger or smaller covariate are two quadrants.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.dominance import quadrants
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import cumsum, ratio, run_starts, running_maximum, sums_within_runs, take

# For each row, in the units of the work limit.
WORK_PER_ROW = 100


class Triples(NamedTuple):
    """Rows in order of the covariate. Padding has a count of 0, and any numbers but NaN."""

    value: Any
    limit: Any
    group: Any  # the covariate's rank
    count: Any  # type: ignore[assignment]
    early: Any  # the first half, for the check of fit


class Sums(NamedTuple):
    """The score and its variance, each for the early rows and for the others."""

    score: Any
    variance: Any

    def z(self, xp: Any, halves: bool = False) -> Any:
        """The statistic: positive if large values go with large covariates, or NaN if undefined."""
        score, variance = self if halves else (self.score.sum(), self.variance.sum())
        return xp.where(
            variance > 0, score / xp.sqrt(xp.where(variance > 0, variance, 1.0)), xp.nan
        )


def pair_sums(rows: Triples, closed: bool, driver: Driver) -> Sums:
    """Sum over the comparable pairs. Unless ``closed``, a row on its limit needs count 0."""
    xp, n = driver.xp, len(rows.count)
    # At one value, entries come first under the closed rule; and exits are in order of covariate.
    is_second = xp.arange(2 * n, dtype=xp.int32) >= n
    keys = 2 * driver.ranks(xp.concatenate([rows.limit, rows.value])) + (is_second == closed)
    by_value = driver.order(keys)
    by_group = driver.order(xp.concatenate([rows.group, rows.group])[by_value])
    inputs = (keys, by_value, by_group, rows.group, rows.count, rows.early)
    return driver.metered(WORK_PER_ROW * n, _pair_sums, *inputs)


@kernel(hot=True)
def _pair_sums(
    keys: Array, by_value: Array, by_group: Array, group: Array, count: Array, early: Array
) -> Sums:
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
    return Sums(*(jnp.stack([x.sum(where=early), x.sum(where=~early)]) for x in (score, variance)))
