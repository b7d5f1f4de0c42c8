"""The kernels of time against both limits, summed for each row, in n log n with any ties.

Every count of partners is a few counts of the rows below a corner, in the plane of two of the three
columns. With y for time, l and u for the limits, and j for the partner, the later partners of a row
are those with y < y_j <= u and l_j <= y. As y_j <= y implies l_j <= y, that is one corner and one
tally.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.corners import count_below
from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import inverse_of
from jaxsurv._core.sums import run_starts, sums_before, sums_by, sums_within_runs, take
from jaxsurv._double_truncation.windows import Windows

# For each row, in the units of the work limit.
WORK_PER_ROW = 300
# Each plane's corners. A capital counts the rows up to that value of the row's own, a small letter
# those below it, and "i" those before the row itself.
_CORNERS = {
    "yl": ("UY", "Ul", "UL", "Yl", "YL", "yl", "yL", "yl"),
    "yu": ("ly", "yu", "yU", "lu", "lU", "Yu", "YU", "iU"),
    "lu": ("ly", "Ly", "Yu", "YU", "lu", "lU", "Lu", "LU"),
}


class RowSums(NamedTuple):
    """Each row's sums over its partners. A pair is in ``sums`` twice, and in the rest once."""

    sums: Array  # (kernels, n)
    products: Array  # (kernels, kernels, n)
    pairs: Array


def in_time_order(windows: Windows, driver: Driver) -> tuple[Windows, Any]:
    """The windows sorted by time and then by their limits, and that order."""
    order = driver.order(windows.upper)
    for keys in windows.lower, windows.time:
        order = order[driver.order(keys[order])]
    return Windows(*(x[order] for x in windows)), order


def limit_sums(windows: Windows, driver: Driver) -> RowSums:
    """Each row's sums against the lower and the upper limit. Rows are in time order."""
    planes, tallies = _planes(windows, driver.order(windows.lower), driver.order(windows.upper))
    driver.meter.expect(WORK_PER_ROW * len(windows.used))
    counts = driver.each(lambda plane: _count(*plane), driver.hold(planes))[...]
    driver.meter.advance(WORK_PER_ROW * len(windows.used))
    return _combine(windows, counts, tallies)


_count = kernel()(count_below)


@kernel()
def _planes(windows: Windows, by_lower: Array, by_upper: Array) -> tuple[Any, dict[str, Array]]:
    """Each plane's points and corners, and some tallies: "y<l" is how many times are below l."""
    keys = dict(zip("lyu", windows, strict=False))
    ones = jnp.ones_like(windows.time)
    below = {name: sums_before(sums_by(x, ones, windows.span)) for name, x in keys.items()}

    def tally(axis: str, mark: str) -> Array:
        if mark == "i":
            return jnp.arange(len(ones), dtype=jnp.int32)
        return take(below[axis], keys[mark.lower()] + mark.isupper())

    upper_rank = inverse_of(by_upper)
    points = jnp.stack([inverse_of(by_lower), upper_rank, take(upper_rank, by_lower)])
    corners = (
        jnp.stack(
            [jnp.stack([tally(plane[k], x[k]) for x in marks]) for plane, marks in _CORNERS.items()]
        )
        for k in (0, 1)
    )
    return (points, *corners), {f"{a}<{b}": tally(a, b) for a, b in ("yl", "yy", "yY", "uy")}


@kernel()
def _combine(windows: Windows, counts: Array, tallies: dict[str, Array]) -> RowSums:
    yl, yu, lu = (
        dict(zip(marks, x, strict=True)) for marks, x in zip(_CORNERS.values(), counts, strict=True)
    )
    before, closed = tallies["y<y"], tallies["u<y"]
    in_window = before - tallies["y<l"]
    later, earlier = yl["UY"] - tallies["y<Y"], in_window - closed + yu["ly"]
    # The discordant partners; and those with the ones that tie in the limit.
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
    same_window = (lu["LU"] - lu["Lu"] - lu["lU"] + lu["lu"] - 1) / 2
    same_window -= sums_within_runs(jnp.ones_like(before), run_starts(*windows[:3]))
    ab = aa + bb - later + same_window - 2 * nested
    found = (jnp.stack(sums), jnp.array([[aa, ab], [ab, bb]]), later + same_time)
    return RowSums(*(jnp.where(jnp.broadcast_to(windows.used, x.shape), x, 0.0) for x in found))
