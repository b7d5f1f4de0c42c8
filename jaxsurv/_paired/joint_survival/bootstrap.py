"""The test by a distance, with Beran's bootstrap."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._paired.joint_survival.distance import Distance, distance_for
from jaxsurv._paired.joint_survival.lin_ying import Curves, curves
from jaxsurv._paired.ranks import Pairs

# The work of a distance for each pair, in the units of the work limit.
_WORK_PER_PAIR = 100


class Blank(NamedTuple):
    """What a resample takes from the sample, besides its curves."""

    present: Array  # one row for each pair, and then padding
    last: Array  # the last slot in use
    times: Array


@kernel(1)
def blank(pairs: Pairs, size: int) -> Blank:
    """Lay out a resample. Its draws fill the first rows, however the sample was padded."""
    last = jnp.where(pairs.count > 0, jnp.maximum(*pairs.slot), 0).max()
    return Blank(jnp.arange(size) < pairs.count.sum(), last, pairs.times)


def resample(key: Array, like: Blank, found: Curves) -> Pairs:
    """Independent draws from both margins, censored by one draw from G.

    Failure mass left after the last event lies at infinity, and censoring mass at the last time.
    """
    uniform = jax.random.uniform(key, (len(like.present), 3), float)
    first, second, censoring = (
        jnp.searchsorted(-curve, -uniform[:, k]).astype(jnp.int32) for k, curve in enumerate(found)
    )
    censoring = jnp.minimum(censoring, like.last)
    return Pairs(
        slot=(jnp.minimum(first, censoring), jnp.minimum(second, censoring)),
        event=(like.present & (first <= censoring), like.present & (second <= censoring)),
        count=like.present.astype(jnp.int32),
        times=like.times,
    )


@kernel(hot=True)
@partial(jax.vmap, in_axes=(0, None, None, None, None))
def _resampled(index: Array, key: Array, like: Blank, found: Curves, of: Distance) -> Array:
    """One piece of one resample's distance; the index runs over both."""
    number, piece = jnp.divmod(index, of.pieces)
    return of(resample(jax.random.fold_in(key, number), like, found), piece)


@kernel()
def _observed(distance: Distance, pairs: Pairs, piece: Array) -> Array:
    return distance(pairs, piece)


class Design(NamedTuple):
    """The statistic of a test, and the array sizes that it is compiled for."""

    statistic: str
    grid: tuple[int, int]  # bounds on each member's number of event times, for "ks"
    size: int  # a bound on the number of pairs
    n_resamples: int

    @property
    def work(self) -> float:
        """The work of computing one distance."""
        return _WORK_PER_PAIR * self.size + 2 * self.grid[0] * self.grid[1]


def distance_test(
    pairs: Pairs, horizon: Any, design: Design, key: Any, driver: Driver
) -> tuple[Any, Any]:
    """The distance, and its p-value unless there are no resamples."""
    distance = distance_for(design.statistic, pairs, horizon, design.grid)
    pieces, work = distance.pieces, design.work / distance.pieces
    piece = partial(driver.metered, work, _observed, distance, pairs)
    observed = driver.fetch(driver.each(piece, np.arange(pieces), threads=False)[...]).max()
    if not design.n_resamples:
        return observed, None
    shared = (key, blank(pairs, design.size), curves(pairs), distance)
    elements = 16 * design.size + design.grid[0] * design.grid[1]
    resampled = driver.batches(_resampled, design.n_resamples * pieces, shared, elements, work)
    resampled = resampled.reshape(design.n_resamples, -1).max(axis=1)
    # The sample counts as one of them, and so do ties that were lost to rounding.
    as_far = (resampled >= observed * (1 - 1e-9) - 1e-12).sum()
    return observed, (1 + as_far) / (design.n_resamples + 1)
