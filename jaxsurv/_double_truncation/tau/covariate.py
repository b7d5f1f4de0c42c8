"""The kernel of time against any covariate, summed for each row, in n log^2 n.

Two covariates differ first at one bit of their ranks. So for each bit, the rows fall into blocks by
the bits down to it, and each row counts its partners in the block that differs from its own only
there.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.corners import count_below
from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import inverse_of
from jaxsurv._core.sums import take
from jaxsurv._double_truncation.tau.limits import RowSums
from jaxsurv._double_truncation.windows import Windows

# For each row and bit, in the units of the work limit.
WORK_PER_BIT = 150


def _partners(
    windows: Windows, orders: Any, block: Any, other: Any, driver: Driver
) -> tuple[Any, Any]:
    """Each row's later and earlier partners in the ``other`` block."""
    xp, keys = driver.xp, dict(zip("lyu", windows, strict=False))
    start, target = (x.astype(xp.int64) * windows.span for x in (block, other))
    sorting = {
        name: order[driver.order(block[order])] for name, order in zip("lyu", orders, strict=True)
    }
    ascending = {name: (start + keys[name])[order] for name, order in sorting.items()}

    def tally(axis: str, key: str, closed: int = 0) -> Any:
        """Search in the key's own order, which keeps the search in the cache."""
        order = sorting[key]
        return xp.searchsorted(ascending[axis], (target + keys[key] + closed)[order]), order

    marks = (("y", "u", 1), ("l", "y", 1), ("y", "y", 1), ("y", "l"), ("u", "y"), ("y", "y"))
    return driver.metered(WORK_PER_BIT * len(block), _counted, sorting, [tally(*x) for x in marks])  # type: ignore[arg-type]


@kernel()
def _counted(sorting: dict[str, Array], tallies: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Count each row's later and earlier partners.

    Every count also includes the rows of earlier blocks, which cancel in the differences.
    """
    up_to_upper, open_by, up_to, below_lower, closed, below = (
        jnp.zeros_like(x).at[order].set(x, unique_indices=True) for x, order in tallies
    )
    lower, upper = (take(inverse_of(sorting[name]), sorting["y"]) for name in "lu")
    later = count_below(lower, up_to_upper, open_by) - up_to
    return later, below - below_lower - closed + count_below(upper, below_lower, closed)


def covariate_sums(windows: Windows, covariate: Any, driver: Driver) -> RowSums:
    """Each row's sums against a covariate, which is given by its dense rank."""
    xp, orders = driver.xp, [driver.order(keys) for keys in windows[:3]]

    def add_bit(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        block, sums, squares = state
        later, earlier = _partners(windows, orders, block, block ^ 1, driver)
        return (
            block >> 1,
            sums + xp.where(block & 1, earlier - later, later - earlier),
            squares + later,
        )

    zeros = xp.zeros(len(covariate))
    one, sums, squares = driver.loop(lambda x: x[0].any(), add_bit, (covariate, zeros, zeros))
    ascending = windows.time[orders[1]]
    tied = xp.searchsorted(ascending, windows.time, side="right") - xp.searchsorted(
        ascending, windows.time
    )
    pairs = _partners(windows, orders, one, one, driver)[0] + (tied - 1) / 2
    sums, squares, pairs = (xp.where(windows.used, x, 0.0) for x in (sums, squares, pairs))
    return RowSums(sums[None], squares[None, None], pairs)
