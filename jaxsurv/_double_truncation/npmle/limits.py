"""The chance of being seen under the rounded rule, whose fit leaves out the rows on a limit.

Those rows were seen all the same, and some windows show up only through them. So each row stands
for one over the mass of its window, in which a limit's own mass counts for a share: about half if
the times were rounded, and all if they are discrete. The rows on a limit tell that share.
"""

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import ratio, sums_before, take
from jaxsurv._double_truncation.npmle.likelihood import Point, Sample
from jaxsurv._double_truncation.windows import Windows


def _own_variance(count: Array, weight: Array) -> Array:
    """The part of the variance of log c that the rows' weights give, were those known."""
    total = count @ weight
    return count @ (weight / total - 1 / count.sum()) ** 2


@kernel()
def with_limits(windows: Windows, count: Array, sample: Sample, at: Point) -> tuple[Array, Array]:
    """c, and how much more variance its logarithm has than that of the fit's own c.

    ``windows`` are under the closed rule, and ``sample`` has the same rows under the open one.
    """
    is_inside = sample.count > 0
    places = jnp.where(is_inside, windows.time, windows.span)
    masses = jnp.zeros(windows.span).at[places].max(take(at.mass, sample.slot), mode="drop")
    running = sums_before(masses)
    between = jnp.maximum(take(running, windows.upper) - take(running, windows.lower + 1), 0)
    between = jnp.where(is_inside, at.within, between)
    ends = take(masses, windows.lower) + take(masses, windows.upper) * (
        windows.lower < windows.upper
    )
    count = jnp.where(windows.used & (take(masses, windows.time) > 0), count, 0.0)
    on_limit = (count * ~is_inside * (between > 0)).sum()
    share = ratio(on_limit, sample.count @ ratio(ends, between))
    weight = ratio(1.0, between + jnp.where(share > 0, share, 0.5) * ends)
    before = _own_variance(sample.count, ratio(1.0, between))
    return count.sum() / (count @ weight), _own_variance(count, weight) - before
