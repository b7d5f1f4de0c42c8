"""Current-status data as ranks: each outcome's monitoring times, grouped."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.sums import sums_by


class Adjusted(NamedTuple):
    """Margins fitted with covariates: a row for each subject, and a column for each outcome."""

    survival: Any
    baseline: Any  # the distribution function at the subject's time, for average covariates
    risk: Any  # the subject's hazard over the baseline's


class Panel(NamedTuple):
    """Subjects in order of their times, so that seeded draws do not depend on the row order."""

    group: tuple[Array, ...]  # per outcome: index into `times`
    status: tuple[Array, ...]
    times: tuple[Array, ...]  # per outcome: the distinct times, then infinity
    count: Array  # type: ignore[assignment]  # subjects in the row; 0 for padding
    given_weight: Array | None
    adjusted: Adjusted | None = None
    bands: Any = None  # their edges; each time is then the number of a band

    @property
    def mask(self) -> Array:
        """The rows that are not padding."""
        return self.count > 0

    def tally(self, outcome: int, values: Array) -> Array:
        """Sum values over each group of an outcome."""
        counted = jnp.where(self.mask, self.count * values, 0.0)
        return sums_by(self.group[outcome], counted, len(self.times[outcome]))

    def host_tally(self, outcome: int, values: Any = 1) -> np.ndarray:
        """Sum values over each group with NumPy. By default this counts the subjects."""
        return np.bincount(self.group[outcome], self.count * values, len(self.times[outcome]))

    def totals(self, outcome: int) -> Array:
        """The size of each group."""
        return self.tally(outcome, self.mask)


def tally(group: Any, values: Any, size: int, xp: Any) -> Any:
    """The sum of the values in each group, in NumPy or JAX."""
    return np.bincount(group, values, size) if xp is np else sums_by(group, values, size)


def rank_on_host(
    time: np.ndarray,
    status: np.ndarray,
    weight: np.ndarray | None,
    count: np.ndarray | None = None,
    adjusted: Adjusted | None = None,
) -> Panel:
    """Rank checked columns, and pad them. ``time`` has one column, or one for each outcome."""
    n, k = status.shape
    ranked = host.sort_columns(*map(np.ascontiguousarray, time.T))
    if weight is None and len(ranked[0].distinct) == n and ranked[0].order is not None:
        order = ranked[0].order
    elif weight is None and len(ranked) == 1:
        order = host.stable_order(ranked[0].rank, n)
    else:
        order = np.lexsort([weight] * (weight is not None) + [x.rank for x in reversed(ranked)])  # type: ignore[operator]
    # Resampling multiplies the cost of padding, so there are more sizes here than elsewhere.
    size = n + -n % (1 << max(n.bit_length() - 3, 6))
    groups = tuple(host.pad(x.rank[order], size) for x in ranked)
    times = tuple(
        host.pad(x.distinct, min(size, host.snug_size(len(x.distinct))) + 1, np.inf) for x in ranked
    )
    fields: tuple[Any, ...] = (
        groups * (k // len(ranked)),
        tuple(host.pad(column[order], size) for column in status.T),
        times * (k // len(ranked)),
        host.pad(np.ones(n) if count is None else count[order], size),
        None if weight is None else host.pad(weight[order], size),
        jax.tree.map(lambda x: host.pad(x[order], size), adjusted),
    )
    return Panel(*fields)


def rank_traced(
    time: Array, status: Array, mask: Array, weight: Array | None, adjusted: Adjusted | None = None
) -> Panel:
    """Rank the columns as ``rank_on_host`` does, under ``jit`` and ``vmap``."""
    groups, times, _ = zip(*(dense_ranks(jnp.where(mask, x, jnp.inf)) for x in time.T), strict=True)
    order = jnp.lexsort([*([] if weight is None else [weight]), *reversed(groups)])
    repeats = status.shape[1] // len(groups)
    return Panel(
        tuple(group[order] for group in groups) * repeats,
        tuple(status[order].T),
        times * repeats,
        mask[order].astype(float),
        None if weight is None else weight[order],
        jax.tree.map(lambda x: x[order], adjusted),
    )
