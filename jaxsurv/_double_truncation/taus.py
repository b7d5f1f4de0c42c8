"""Kendall's tau over the *comparable* pairs: those in which each time is within the other's window.

A pair's *kernel* is the sign of the difference in time, times that in a limit or a covariate. A
row's *partners* are the rows comparable with it.

Against the limits, every count of partners is a few counts of the rows below a corner, in the plane
of two of the three columns. With y for time, l and u for the limits, and j for the partner, the
later partners of a row are those with y < y_j <= u and l_j <= y. As y_j <= y implies l_j <= y, that
is one corner and one tally. That costs n log n with any ties.

Against a covariate it costs n log^2 n. Two covariates differ first at one bit of their ranks. So
for each bit, the rows fall into blocks by the bits down to it, and each row counts its partners in
the block that differs from its own only there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.quadrants import count_below
from jaxsurv._core.ranking import inverse_of, lexical_order, stable_order
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import ratio, run_starts, sums_before, sums_by, sums_within_runs, take
from jaxsurv._double_truncation.windows import Windows

# The cost for each row, in the units of the work limit.
WORK_FOR_LIMITS = 300
# Each plane's corners. A capital counts the rows up to that value of the row's own, a small letter
# those below it, and "i" those before the row itself.
_CORNERS = {
    "yl": ("UY", "Ul", "UL", "Yl", "YL", "yl", "yL", "yl"),
    "yu": ("ly", "yu", "yU", "lu", "lU", "Yu", "YU", "iU"),
    "lu": ("ly", "Ly", "Yu", "YU", "lu", "lU", "Lu", "LU"),
}
# The cost for each row and each bit of a rank, in the units of the work limit.
WORK_PER_BIT = 150
# Two kernels that differ in under this share of the pairs are the same kernel, apart from round-off
# in the limits.
_ALIKE = 1e-9


class RowSums(NamedTuple):
    """Each row's sums over its partners. A pair is in ``sums`` twice, and in the rest once."""

    sums: Array  # (kernels, n)
    products: Array  # (kernels, kernels, n)
    pairs: Array


@stage()
def _in_time_order(windows: Windows, size: Array) -> tuple[Windows, Array, list[Array]]:
    """The rows sorted by time and then by their limits; and their order by each limit."""
    order = lexical_order(windows.time, windows.lower, windows.upper)
    windows = Windows(*(take(x, order) for x in windows))
    return windows, take(size, order), [stable_order(x) for x in (windows.lower, windows.upper)]


def _limit_sums(windows: Windows, by_limit: Sequence[Array], driver: Driver) -> RowSums:
    """Each row's sums against the lower and the upper limit. Rows are in time order."""
    points, tallies = _planes(windows, *by_limit)
    planes = [
        (own, [[tallies[f"{axes[k]}<{x[k]}"] for x in marks] for k in (0, 1)])
        for own, (axes, marks) in zip(points, _CORNERS.items(), strict=True)
    ]
    driver.meter.expect(WORK_FOR_LIMITS * len(windows.used))
    if driver.traces:
        counts = list(lax.map(lambda x: _count(*x), jax.tree.map(lambda *x: jnp.stack(x), *planes)))
    else:
        counts = list(host.in_threads(lambda x: _count(*x), planes))
    driver.meter.advance(WORK_FOR_LIMITS * len(windows.used))
    return _combine(windows, counts, tallies)


@kernel()
def _count(points: Array, corners: list[list[Array]]) -> Array:
    return count_below(points, jnp.stack(corners[0]), jnp.stack(corners[1]))


@kernel()
def _planes(
    windows: Windows, by_lower: Array, by_upper: Array
) -> tuple[list[Array], dict[str, Array]]:
    """Each plane's points, and the tallies at its corners: "y<l" is how many times are below l."""
    keys = dict(zip("lyu", windows, strict=False))
    ones = jnp.ones_like(windows.time)
    below = {name: sums_before(sums_by(x, ones, windows.span)) for name, x in keys.items()}

    def tally(axis: str, mark: str) -> Array:
        if mark == "i":
            return jnp.arange(len(ones), dtype=jnp.int32)
        return take(below[axis], keys[mark.lower()] + mark.isupper())

    upper_rank = inverse_of(by_upper)
    points = [inverse_of(by_lower), upper_rank, take(upper_rank, by_lower)]
    needed = {(axes[k], x[k]) for axes, marks in _CORNERS.items() for x in marks for k in (0, 1)}
    return points, {f"{a}<{b}": tally(a, b) for a, b in sorted(needed | {("u", "y")})}


@kernel()
def _combine(windows: Windows, counts: list[Array], tallies: dict[str, Array]) -> RowSums:
    yl, yu, lu = (
        dict(zip(marks, x, strict=True)) for marks, x in zip(_CORNERS.values(), counts, strict=True)
    )
    before, closed = tallies["y<y"], tallies["u<y"]
    in_window = before - tallies["y<l"]
    later, earlier = yl["UY"] - tallies["y<Y"], in_window - closed + yu["ly"]
    # Count each row's discordant partners, first without and then with those that tie with it in
    # the limit.
    later_a = [yl[f"U{x}"] - yl[f"Y{x}"] for x in "lL"]
    earlier_a = [before - yl[f"y{x}"] - closed + lu[f"{x}y"] for x in "Ll"]
    later_b = [lu[f"Y{x}"] - yu[f"Y{x}"] for x in "uU"]
    earlier_b = [in_window - yu[f"y{x}"] + yu[f"l{x}"] for x in "Uu"]
    sums = [
        later + earlier - sum(x) - sum(y) for x, y in ((later_a, earlier_a), (later_b, earlier_b))
    ]
    aa, bb = (later - (with_ties - strict) for strict, with_ties in (later_a, later_b))

    # The kernels' product is -1 for nested windows, and 0 if a limit ties. Tied times count for
    # nothing.
    same_time = jnp.arange(len(before)) - before
    nested = yl["Ul"] + yu["lU"] - lu["lU"] - tallies["y<l"] - (same_time - yu["iU"] + yu["yU"])
    same_window = (lu["LU"] - lu["Lu"] - lu["lU"] + lu["lu"] - 1) * 0.5
    same_window -= sums_within_runs(jnp.ones_like(before), run_starts(*windows[:3]))
    ab = aa + bb - later + same_window - 2 * nested
    found = (jnp.stack(sums), jnp.array([[aa, ab], [ab, bb]]), later + same_time)
    return RowSums(*(jnp.where(jnp.broadcast_to(windows.used, x.shape), x, 0.0) for x in found))


@stage()
def _searched(
    windows: Windows, orders: Sequence[Array], block: Array, flip: ArrayLike
) -> tuple[dict[str, Array], list[tuple[Array, Array]]]:
    """The rows by block on each axis, and each row's tallies in the block ``block ^ flip``."""
    keys = dict(zip("lyu", windows, strict=False))
    start, target = (x.astype(np.int64) * windows.span for x in (block, block ^ flip))
    sorting = {
        name: take(order, stable_order(take(block, order)))
        for name, order in zip("lyu", orders, strict=True)
    }
    ascending = {name: take(start + keys[name], order) for name, order in sorting.items()}

    def tally(axis: str, key: str, closed: int = 0) -> tuple[Array, Array]:
        """Search in the key's own order, which keeps the search in the cache."""
        order = sorting[key]
        return search(ascending[axis], take(target + keys[key] + closed, order)), order

    marks = (("y", "u", 1), ("l", "y", 1), ("y", "y", 1), ("y", "l"), ("u", "y"), ("y", "y"))
    return sorting, [tally(*x) for x in marks]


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


@stage()
def _orders(windows: Windows) -> tuple[list[Array], Array]:
    return [stable_order(keys) for keys in windows[:3]], xp.zeros(len(windows.used))


@stage()
def _with_bit(state: Sequence[Array], later: Array, earlier: Array) -> tuple[Array, ...]:
    block, sums, squares = state[:3]
    sums = sums + xp.where(block & 1, earlier - later, later - earlier)
    return block >> 1, sums, squares + later, block.max() > 1


@stage()
def _row_sums(windows: Windows, sums: Array, squares: Array, later: Array) -> RowSums:
    tied = take(sums_by(windows.time, xp.ones(len(sums)), windows.span), windows.time)
    sums, squares, pairs = (
        xp.where(windows.used, x, 0.0) for x in (sums, squares, later + (tied - 1) / 2)
    )
    return RowSums(sums[None], squares[None, None], pairs)


def _covariate_sums(windows: Windows, covariate: Array, driver: Driver) -> RowSums:
    """Each row's sums against a covariate, which is given by its dense rank."""
    orders, zeros = _orders(windows)

    def partners(block: Array, flip: int) -> tuple[Array, Array]:
        with driver.working(WORK_PER_BIT * len(block)):
            return driver.hand_on(_counted(*_searched(windows, orders, block, np.int32(flip))))

    state: tuple[Array, ...] = covariate, zeros, zeros, covariate.any()
    state = driver.loop(lambda x: x[3], lambda x: _with_bit(x, *partners(x[0], 1)), state)
    return _row_sums(windows, *state[1:3], partners(state[0], 0)[0])


class Taus(NamedTuple):
    """Each kernel's tau, and the test of those that are ``tested``."""

    tau: Array
    stderr: Array
    score: Array
    pairs: Array
    tested: Array
    chi_square: Array
    z: Array  # of the first that is tested
    defined: Array


def window_taus(
    windows: Windows,
    covariate: Array | None,
    n_categories: int | None,
    size: Array,
    variance: str,
    driver: Driver,
) -> Taus:
    """Test against the limits, or against a covariate's ranks, or against each of its categories.

    ``size`` is that of each row's stratum.
    """
    if covariate is None:
        windows, size, by_limit = _in_time_order(windows, size)
        return driver.fetch(_test(_limit_sums(windows, by_limit, driver), size, variance))
    if n_categories is None:
        return driver.fetch(_test(_covariate_sums(windows, covariate, driver), size, variance))
    member = _memberships(covariate, n_categories)

    def of(own: Array) -> Array:
        return _stacked(_covariate_sums(windows, own, driver))

    each = driver.each(of, member, threads=False)[...]
    return driver.fetch(_test_categories(each, member, size, variance))


@stage(1)
def _memberships(codes: Array, count: int) -> Array:
    return (codes[None] == xp.arange(count)[:, None]).astype(np.int32)


@stage()
def _stacked(rows: RowSums) -> Array:
    return xp.stack([rows.sums[0], rows.products[0, 0], rows.pairs])


@kernel(3)
def _test_categories(each: Array, member: Array, size: Array, variance: str) -> Taus:
    sums, later = each[:, 0], each[:, 1]
    # A pair from two categories adds 1 to the square of each kernel, and -1 to their product.
    own, other = (
        (1.0, 1.0)
        if variance == "unbiased"
        else (x * ratio(size - 1.0, size - 2.0)[None] for x in (1, 2))
    )
    between = (member * other) @ ((1 - member) * later).T
    between += between.T
    covariance = (own * sums) @ sums.T + between - jnp.diag(between.sum(axis=1))
    score, pairs, varies = sums.sum(axis=1) / 2, each[0, 2].sum(), between.sum(axis=1) > 0
    # The scores add up to 0, so one category is left out.
    tested = varies & (jnp.cumsum(varies) > 1)
    values, vectors = jnp.linalg.eigh(
        jnp.where(jnp.outer(tested, tested), covariance, jnp.eye(len(score)))
    )
    defined = tested.any() & (values[0] > 1e-13 * values[-1])
    chi_square = ratio(((score * tested) @ vectors) ** 2, values).sum()
    errors = jnp.where(jnp.diag(covariance) > 0, jnp.sqrt(jnp.abs(jnp.diag(covariance))), jnp.nan)
    z = (score / errors)[tested.argmax()]
    return Taus(score / pairs, errors / pairs, score, pairs, tested, chi_square, z, defined)


@kernel(2)
def _test(rows: RowSums, size: Array, variance: str) -> Taus:
    """Test the taus. Squared row sums count each pair's variance twice, and the paper drops it."""
    squares = rows.sums[:, None] * rows.sums[None]
    if variance == "unbiased":
        covariance = (squares - rows.products).sum(axis=-1)
    else:
        covariance = (squares - 2 * rows.products) @ ratio(size - 1.0, size - 2.0)
    score, pairs, products = rows.sums.sum(axis=1) / 2, rows.pairs.sum(), rows.products.sum(axis=-1)
    own, tested = jnp.diag(covariance), jnp.diag(products) > 0
    if len(score) == 2:
        differing = products[0, 0] + products[1, 1] - 2 * products[0, 1]
        tested = tested.at[1].set(tested[1] & (differing > _ALIKE * products[1, 1]))
    first = tested.argmax()
    z = score[first] / jnp.sqrt(jnp.where(own[first] > 0, own[first], 1.0))
    chi_square, defined = z**2, tested.any() & (own[first] > 0)
    if len(score) == 2:
        slope = ratio(covariance[0, 1], own[0])
        rest = own[1] - slope * covariance[0, 1]
        chi_square += tested.all() * ratio((score[1] - slope * score[0]) ** 2, rest)
        defined &= ~tested.all() | (rest > 1e-13 * own[1])
    stderr = jnp.where(own > 0, jnp.sqrt(jnp.abs(own)) / pairs, jnp.nan)
    return Taus(score / pairs, stderr, score, pairs, tested, chi_square, z, defined)
