"""Kim and Cai's (2003) distances of the joint survival from independence, and their bootstrap."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.compiled import kernel, pytree, static
from jaxsurv._core.drivers import Driver
from jaxsurv._core.quadrants import quadrants
from jaxsurv._core.ranking import stable_order, stable_rank
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._paired.joint_survival import PairCurves, inverse_censoring, pair_curves
from jaxsurv._paired.margins import Pairs, members

# The sizes of a band, which fits in the cache, and of a piece, which takes about a second. The user
# can interrupt between pieces.
_BAND_CELLS = 1 << 18
_BANDS_PER_PIECE = 256
# The work of a distance for each pair, in the units of the work limit.
_WORK_PER_PAIR = 100


def _masses(pairs: Pairs, horizon: Array) -> list[Array]:
    """Each margin's Kaplan-Meier mass at the slots within its horizon."""
    return [
        jnp.where(pairs.times <= horizon[k], member.survival_before * member.hazard, 0.0)
        for k, member in enumerate(members(pairs))
    ]


class _CornerSums:
    """F(s, u): the sum of a(x) b(y) g(max(x, y)) over x < s and y < u.

    With m = min(s, u), it is ``level[m] + slope[m] * rise[max(s, u)]``, where the three tables
    depend on which of s and u is the smaller.
    """

    def __init__(self, a: Array, b: Array, g: Array) -> None:
        self.slopes = sums_before(a), sums_before(b)
        self.rises = sums_before(b * g), sums_before(a * g)
        square = sums_before(g * (a * self.slopes[1][:-1] + b * self.slopes[0][:-1] + a * b))
        self.levels = [square - self.slopes[k] * self.rises[k] for k in (0, 1)]

    def at(self, s: Array, u: Array) -> Array:
        """F at each (s, u)."""
        low, high = jnp.minimum(s, u), jnp.maximum(s, u)
        first, second = (
            take(self.levels[k], low) + take(self.slopes[k], low) * take(self.rises[k], high)
            for k in (0, 1)
        )
        return jnp.where(s <= u, first, second)

    def over_pairs_of_pairs(self, slot: tuple[Array, Array], counts: Array) -> Array:
        """The sum of F(min(s_i, s_j), min(u_i, u_j)) over all i and j.

        Taking pairs in order of their earlier time fixes m by the first of the two, and leaves
        a sum of ``rise`` at a minimum, which is one quadrant sum.
        """
        order = stable_order(jnp.minimum(*slot))
        s, u, count = take(slot[0], order), take(slot[1], order), take(counts, order).astype(float)
        low, later = jnp.minimum(s, u), cumsum(count, reverse=True) - count
        with_later = []
        for k, other in enumerate((u, s)):
            plan, rise = quadrants(stable_rank(other)), take(self.rises[k], other)
            smaller = plan.later_smaller(count.astype(jnp.int32))
            rises = plan.later_smaller(count * rise) + (later - smaller) * rise
            with_later.append(later * take(self.levels[k], low) + take(self.slopes[k], low) * rises)
        return count @ (2 * jnp.where(s <= u, with_later[0], with_later[1]) + count * self.at(s, u))


@pytree
class CramerVonMises:
    """T, the squared distance integrated against both margins, in O(n log n)."""

    horizon: Array
    pieces: int = static(default=1)

    def __call__(self, pairs: Pairs, piece: Array) -> Array:
        found, n = pair_curves(pairs), pairs.count.sum()
        (p, q), inverse = _masses(pairs, self.horizon), inverse_censoring(found)
        squares = _CornerSums(p, q, inverse**2).over_pairs_of_pairs(pairs.slot, pairs.count)
        cross = pairs.count @ _CornerSums(p * found.first, q * found.second, inverse).at(
            *pairs.slot
        )
        margins = (p @ found.first**2) * (q @ found.second**2)
        return jnp.maximum(ratio(squares, n) - 2 * cross + n * margins, 0.0)


@pytree
class KolmogorovSmirnov:
    """The largest distance over the grid of event times, a band at a time.

    It is the maximum over ``pieces``, which lets the host stop between them.
    """

    horizon: Array
    bands: Array  # (pieces, bands, width): member 1's event slots
    columns: Array  # member 2's

    @property
    def pieces(self) -> int:
        """How many calls cover the grid."""
        return self.bands.shape[0]

    def __call__(self, pairs: Pairs, piece: Array) -> Array:
        found, n, slots = pair_curves(pairs), pairs.count.sum(), len(pairs.times)
        (p, q), inverse = _masses(pairs, self.horizon), inverse_censoring(found)

        def outlived(grid: Array, member: int) -> Array:
            return take(sums_before(sums_by(grid, jnp.ones_like(grid), slots)), pairs.slot[member])

        across = outlived(self.columns, 1)

        def largest(band: Array) -> Array:
            counts = jnp.zeros((len(self.columns) + 1, len(band) + 1), jnp.int32)
            counts = counts.at[across, outlived(band, 0)].add(pairs.count)
            survivors = cumsum(cumsum(counts, reverse=True).T, reverse=True)[1:, 1:]
            x, y = band[:, None], self.columns[None]
            joint = ratio(survivors, n) * jnp.where(x > y, take(inverse, x), take(inverse, y))
            gap = jnp.abs(joint - take(found.first, x) * take(found.second, y))
            return jnp.where((take(p, x) > 0) & (take(q, y) > 0), gap, 0.0).max()

        return jnp.sqrt(n.astype(float)) * lax.map(largest, self.bands[piece]).max()


Distance = CramerVonMises | KolmogorovSmirnov


@kernel(0, 3)
def distance_for(name: str, pairs: Pairs, horizon: Array, sizes: tuple[int, int]) -> Distance:
    """``sizes`` bound each member's number of event times. Resamples stay on the same grid."""
    if name == "cvm":
        return CramerVonMises(horizon)
    width = max(1, min(sizes[0], max(_BAND_CELLS, len(pairs.count)) // sizes[1]))
    bands = -(-sizes[0] // width)
    pieces = -(-bands // _BANDS_PER_PIECE)
    lengths = (pieces * -(-bands // pieces) * width, sizes[1])
    rows, columns = (
        jnp.nonzero(member.events, size=size, fill_value=len(pairs.times) - 1)[0].astype(jnp.int32)
        for member, size in zip(members(pairs), lengths, strict=True)
    )
    return KolmogorovSmirnov(horizon, rows.reshape(pieces, -1, width), columns)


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


def resample(key: Array, like: Blank, found: PairCurves) -> Pairs:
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
def _resampled(index: Array, key: Array, like: Blank, found: PairCurves, of: Distance) -> Array:
    """One piece of one resample's distance; the index runs over both."""
    number, piece = jnp.divmod(index, of.pieces)
    return of(resample(jax.random.fold_in(key, number), like, found), piece)


@kernel()
def _observed(distance: Distance, pairs: Pairs, piece: Array) -> Array:
    return distance(pairs, piece)


class DistancePlan(NamedTuple):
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
    pairs: Pairs, horizon: ArrayLike, plan: DistancePlan, key: Array | None, driver: Driver
) -> tuple[Array, Array | None]:
    """The distance, and its p-value unless there are no resamples."""
    distance = distance_for(plan.statistic, pairs, horizon, plan.grid)
    pieces, work = distance.pieces, plan.work / distance.pieces
    piece = partial(driver.metered, work, _observed, distance, pairs)
    observed = driver.fetch(driver.each(piece, np.arange(pieces), threads=False)[...]).max()
    if not plan.n_resamples:
        return observed, None
    shared = (key, blank(pairs, plan.size), pair_curves(pairs), distance)
    elements = 16 * plan.size + plan.grid[0] * plan.grid[1]
    resampled = driver.batches(_resampled, plan.n_resamples * pieces, shared, elements, work)
    resampled = resampled.reshape(plan.n_resamples, -1).max(axis=1)
    # The sample counts as one of them, and so do ties that were lost to rounding.
    as_far = (resampled >= observed * (1 - 1e-9) - 1e-12).sum()
    return observed, (1 + as_far) / (plan.n_resamples + 1)
