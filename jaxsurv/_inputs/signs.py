"""Signs in the values themselves that the rows are not what they seem: codes, and repeats."""

import re

import numpy as np

from jaxsurv._findings import Code
from jaxsurv._inputs.columns import Columns

# Fewer values than this do not show that one of them is out of place.
_ENOUGH = 10
# A fault that runs through a table shows in this many of its rows.
INSPECTED = 20_000
# Rows are repeated if this share of them is, and identical pairs are so many times as common as
# rounding would make them.
_REPEATED_SHARE, _BEYOND_CHANCE = 0.05, 5


def stands_apart(values: np.ndarray, extreme: float) -> bool:
    """Whether a value is farther from all the others than those are from one another."""
    # More values only narrow the gap and widen the spread, so a few of them usually settle it.
    for some in values[:100], values:
        rest = some[np.isfinite(some) & (some != extreme)]
        if len(rest) and np.abs(rest - extreme).min() <= np.ptp(rest):
            return False
    return len(rest) >= _ENOUGH and bool(np.ptp(rest) > 0)


def codes_among(values: np.ndarray) -> list[float]:
    """The values such as -99 or 9999 that lie far from all the others."""
    extremes = [values.min(), values.max()] if values.size else []
    if not np.isfinite(extremes).all():
        finite = values[np.isfinite(values)]
        extremes = [finite.min(), finite.max()] if finite.size else []
    return [float(x) for x in extremes if is_code(x) and stands_apart(values, x)]


def check_codes(columns: Columns, name: str) -> None:
    """Note values in a column that look like codes for missing, such as -99."""
    for code in codes_among(columns[name]):
        rows = (columns[name] == code).reshape(len(columns), -1).any(axis=1)
        columns.findings.add(
            Code.SUSPECTED_CODE,
            f"{code:g} looks like a code for missing in {columns.labels[name]}, "
            f"{columns.at(rows)}. It was taken as a number. If it is a code, make it missing.",
            value=code,
        )


def is_code(value: float) -> bool:
    """Whether a number is -9, or two or more nines."""
    return bool(re.fullmatch(r"-9(\.0)?|-?9{2,}(\.0|\.9+)", str(value)))


def middle_range(values: np.ndarray) -> tuple[float, float]:
    """Limits that hold about ``INSPECTED`` of the values. Rows that tie stay together."""
    if len(values) <= INSPECTED:
        return -np.inf, np.inf
    shares = 0.5 + np.array([-0.5, 0.5]) * INSPECTED / len(values)
    low, high = np.quantile(values[:: len(values) // 1000], shares, method="lower")
    return low, high


def _equal_pairs(values: np.ndarray) -> float:
    sizes = np.unique(values, return_counts=True)[1]
    return float(sizes @ (sizes - 1)) / 2


def check_repeats(columns: Columns, first: str, second: str, exact: np.ndarray | None) -> None:
    """Note rows that agree in two columns more often than rounding explains, as after a merge.

    Only the rows that ``exact`` marks are compared: censoring on one date makes others agree.
    """
    low, high = middle_range(columns[first])
    rows = np.flatnonzero((columns[first] >= low) & (columns[first] <= high))
    rows = rows if exact is None else rows[exact[rows]]
    # A coarse column can put far more rows than were asked for at one value.
    rows = rows[: 2 * INSPECTED]
    rows = rows[np.isfinite(columns[second][rows])]
    one, other = columns[first][rows], columns[second][rows]
    tied = _equal_pairs(one)
    if tied < _ENOUGH:
        return
    _, places, sizes = np.unique(one + 1j * other, return_index=True, return_counts=True)
    identical, repeats = sizes @ (sizes - 1) / 2, len(rows) - len(places)
    # Of two rows that tie in the first column, the chance that they tie in the second is about
    # that for any two rows to tie in it, or in its distance from the first.
    chance = max(_equal_pairs(other), _equal_pairs(np.round(one - other, 9)))
    expected = tied * chance / (len(rows) * (len(rows) - 1) / 2)
    if repeats >= _REPEATED_SHARE * len(rows) and identical >= _BEYOND_CHANCE * expected + _ENOUGH:
        again = np.zeros(len(columns), bool)
        again[np.delete(rows, places)] = True
        columns.findings.add(
            Code.REPEATED_ROWS,
            f"About {repeats / len(rows):.0%} of the rows repeat another in both "
            f"{columns.labels[second]} and {columns.labels[first]}, far more than rounding "
            f"explains: see {columns.where(again)}. Each counts as a subject, which makes p-values "
            "and intervals too small. If a merge repeated them, keep one row for each subject.",
            share=repeats / len(rows),
        )
