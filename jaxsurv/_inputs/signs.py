"""Signs in the values themselves that the rows are not what they seem: codes, and repeats."""

import re

import numpy as np

from jaxsurv._findings import Code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.missing import if_it_is_a_code

# Fewer values than this do not show that one of them is out of place.
_ENOUGH = 10
# These find codes for "missing" at either end of a column: the most codes that there may be; how
# many of the nearest values must span less than the gap to a repeated code; and how many ranges
# away a single value must be.
_MOST_CODES, _NEIGHBOURS, _FAR = 4, 10, 3
# A fault that runs through a table shows in this many of its rows.
INSPECTED = 20_000
# Rows are repeated if this share of them is, and identical pairs are this many times as common as
# rounding would make them.
_REPEATED_SHARE, _BEYOND_CHANCE = 0.05, 5


def stands_apart(values: np.ndarray, extreme: float, times: float = 1) -> bool:
    """Whether a value is so many times farther from the others than those are from one another."""
    # More values can only narrow the gap and widen the spread, so a few of them are usually enough
    # to rule a code out.
    for some in values[:100], values:
        rest = some[np.isfinite(some) & (some != extreme)]
        if len(rest) and np.abs(rest - extreme).min() <= times * np.ptp(rest):
            return False
    return len(rest) >= _ENOUGH and bool(np.ptp(rest) > 0)


def is_code(value: float) -> bool:
    """Whether a number is one that files use for missing, such as -1, -9, 88, 999 or 9998."""
    return bool(re.fullmatch(r"-[1-9](\.0)?|-?(77+|88+|99+|99+[678])(\.0|\.9+)?", str(value)))


def _is_clear_of(rest: np.ndarray, code: float) -> bool:
    """Whether a value lies beyond the ascending distinct ``rest`` by more than their own steps."""
    if len(rest) < 2 or (code < 0 and rest[0] < 0 and code > -10):
        return False
    nearest = rest[:_NEIGHBOURS] if code < rest[0] else rest[-_NEIGHBOURS:]
    return bool(np.abs(nearest - code).min() > np.ptp(nearest))


def _codes_at_one_end(values: np.ndarray, sign: int, is_time: bool) -> list[float]:
    """Codes among the greatest values, or for a negative sign the least. There may be several."""
    found: list[float] = []
    rest = values
    while len(rest) > _ENOUGH and len(found) < _MOST_CODES:
        extreme = float(rest.max() if sign > 0 else rest.min())
        if not is_code(extreme):
            # Any repeated value counts if it is far out, but a time may be the end of a study.
            is_far = sign > 0 and not (is_time or found) and stands_apart(rest, extreme, _FAR)
            is_varied = is_far and len(np.unique(rest)) > _ENOUGH
            return [extreme] if is_varied and (rest == extreme).sum() > 2 else []
        is_own = rest == extreme
        found.append(extreme)
        if abs(extreme) > 10 and stands_apart(rest, extreme):
            return found + _codes_at_one_end(rest[~is_own], sign, is_time)
        rest = rest[~is_own]
        # The end of a study repeats too, and a tail of events may stop well short of it.
        may_be_code = is_own.sum() > 1 and len(rest) and (sign < 0 or not is_time)
        if may_be_code and _is_clear_of(np.unique(rest), extreme):
            return found
    return []


def codes_among(values: np.ndarray, is_time: bool = True) -> list[float]:
    """The values that stand apart from all the others, and look like codes for missing."""
    values = values.ravel()
    if values.size and not np.isfinite([values.min(), values.max()]).all():
        values = values[np.isfinite(values)]
    return [x for sign in (-1, 1) for x in _codes_at_one_end(values, sign, is_time)]


def check_codes(columns: Columns, name: str, is_time: bool) -> None:
    """Refuse values in a column that look like codes for missing, such as -99."""
    for code in codes_among(columns[name], is_time):
        rows = (columns[name] == code).reshape(len(columns), -1).any(axis=1)
        columns.findings.refuse(
            Code.SUSPECTED_CODE,
            f"{code:g} looks like a code for missing in {columns.labels[name]}, "
            f"{columns.at(rows)}. {if_it_is_a_code(columns.name_of(name), code)}",
            value=code,
        )


def counts_events(status: np.ndarray, count: np.ndarray) -> bool:
    """Whether one status is a number of events out of each row's count, and no coding of two."""
    if status.size != len(count):
        return False
    known = ~np.isnan(status.ravel() + count)
    events = status.ravel()[known]
    is_within = (events >= 0) & (events <= count[known]) & (events % 1 == 0)
    return bool(is_within.all()) and len(np.unique(events)) > 3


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
    """Refuse rows that agree in two columns more often than rounding explains, as after a merge.

    Only the rows that ``exact`` marks are compared: censoring on one date makes others agree.
    """
    if "cluster" in columns.values:  # robust errors allow for repeats within a cluster
        return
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
        columns.findings.refuse(
            Code.REPEATED_ROWS,
            f"About {repeats / len(rows):.0%} of the rows repeat another in both "
            f"{columns.labels[second]} and {columns.labels[first]}, far more than rounding "
            f"explains: see {columns.where(again)}. Each would count as a subject, which "
            "makes p-values and intervals too small. If a merge repeated them, keep one row for "
            "each subject.",
            share=repeats / len(rows),
        )
