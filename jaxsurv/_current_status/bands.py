"""Times that are known only to a band, such as an age group.

Within a band every outcome grows commoner with time, so independent outcomes look associated. To
allow for that, each outcome gets a smooth cumulative hazard whose band means are its NPMLE. Times
are taken to be spread evenly within each band.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import edges_of, ratio, take
from jaxsurv._current_status.panel import Panel

# Where a band is sampled, as shares of its width: the two Gauss points of each of its quarters.
_NODES = ((np.arange(4)[:, None] + (1 + np.array([[-1, 1]]) / np.sqrt(3)) / 2) / 4).reshape(-1, 1)
_ADJUSTMENTS = 12


def _end_slope(width: Array, secant: Array, next_width: Array, next_secant: Array) -> Array:
    slope = secant + (secant - next_secant) * width / (width + next_width)
    return jnp.clip(slope, 0, 3 * secant)


def _curve(middles: Array, heights: Array, present: Array, points: Array) -> Array:
    """The rising cubic of Fritsch and Butland (1984) through the origin and each middle's height.

    ``points`` has a column for each band. Past the last middle the curve is a straight line.
    """
    width = jnp.where(present, jnp.diff(middles, prepend=0.0), 1.0)
    secant = jnp.where(present, jnp.diff(heights, prepend=0.0), 0.0) / width
    has_next = jnp.append(present[1:], False)
    next_width, next_secant = (jnp.where(has_next, jnp.roll(x, -1), x) for x in (width, secant))
    last_width, last_secant = (jnp.append(x[0], x[:-1]) for x in (width, secant))
    own, other = 2 * next_width + width, next_width + 2 * width
    slope = ratio((own + other) * secant * next_secant, own * next_secant + other * secant)
    slope = jnp.where(has_next, slope, _end_slope(width, secant, last_width, last_secant))
    last_slope = jnp.append(_end_slope(width, secant, next_width, next_secant)[0], slope[:-1])
    next_slope = jnp.where(has_next, jnp.roll(slope, -1), slope)
    # Both halves of a band are cubics that start from its middle, one to either side.
    offset = points - middles[None]
    span, mean, far = (
        jnp.where(offset < 0, before[None], after[None])
        for before, after in (
            (-width, next_width),
            (secant, jnp.where(has_next, next_secant, slope)),
            (last_slope, next_slope),
        )
    )
    share, near = offset / span, slope[None]
    bend = 3 * mean - 2 * near - far + share * (near + far - 2 * mean)
    return jnp.maximum(heights[None] + offset * (near + share * bend), 0.0)


def _band_mean(hazard: Array) -> Array:
    """The cumulative hazard that gives the mean of the survival over a band."""
    return -jnp.log1p(jnp.expm1(-hazard).mean(axis=0))


def _growth(edges: Array, band: Array, fit: Array, total: Array) -> Array:
    present = total > 0
    lower, upper = (take(edges, jnp.where(present, band, 0).astype(int) + x) for x in (0, 1))
    points, middles = lower[None] + _NODES * (upper - lower)[None], (lower + upper) / 2
    # Where everybody has had the event, the hazard is taken as if half a subject had not.
    survival = jnp.where(fit < 1, 1 - fit, 0.5 / jnp.maximum(total, 1))
    target = lax.cummax(jnp.where(present, -jnp.log(survival), 0.0))

    def adjust(_: int, heights: Array) -> Array:
        miss = target - _band_mean(_curve(middles, heights, present, points))
        return lax.cummax(jnp.where(present, jnp.maximum(heights + miss, 0.0), 0.0))

    def rescale(_: int, hazard: Array) -> Array:
        return hazard * ratio(target, _band_mean(hazard))[None]

    hazard = _curve(middles, lax.fori_loop(0, _ADJUSTMENTS, adjust, target), present, points)
    # No rising curve may have exactly these means, so each band makes up what it still lacks.
    hazard = lax.fori_loop(0, _ADJUSTMENTS, rescale, hazard)
    return jnp.where((present & (target > 0))[None], ratio(hazard, target[None]), 1.0)


@kernel(2)
def band_growth(panel: Panel, fit: Array, outcome: int) -> Array:
    """The cumulative hazard at each node of each group's band, as a multiple of the band's own."""
    edges, strata = panel.bands, panel.strata_of(outcome)
    assert edges is not None
    total, most = panel.totals(outcome), len(edges) - 1
    if panel.strata is None or strata is None:
        return _growth(edges, panel.times[outcome][:most], fit[:most], total[:most])
    # A table with a row for each stratum, whose groups are the bands in which it has subjects.
    firsts = edges_of(strata, len(panel.strata.starts) - 1, ascends=True)
    groups = firsts[:-1, None] + jnp.arange(most)[None]
    total = jnp.where(groups < firsts[1:, None], take(total, groups), 0.0)
    each = jax.vmap(partial(_growth, edges))(
        take(panel.times[outcome], groups), take(fit, groups), total
    )
    place = jnp.clip(jnp.arange(len(strata)) - take(firsts, strata), 0, most - 1)
    return each[jnp.minimum(strata, len(each) - 1), :, place].T
