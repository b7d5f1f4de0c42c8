"""The rows under a header that are not subjects: units, rules, summaries and footnotes."""

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet, is_filled, locate, starts_as_number
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.messages import listed, name_lines

Row = tuple[int, Sequence[Any]]  # a line's number and its cells

_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    r"(?:grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|somme|suma": np.sum,
    r"mean|average|avg|mittelwert|moyenne|promedio|media": np.mean,
    r"median": np.median,
    r"s\.?d\.?|std|st\.? ?dev\.?|std\.? ?dev\.?|standard deviation": lambda x: np.std(x, ddof=1),
    r"min|minimum": np.min,
    r"max|maximum": np.max,
    r"n|count": len,
}
SUMMARY_WORDS = "|".join(_STATISTICS)
# A spreadsheet names a subtotal after its group, as in "North Total".
_SUMMARY = re.compile(rf"(?i)\s*(?:({SUMMARY_WORDS})|.{{1,40}} (total))\s*:?\s*")
_RULE = re.compile(r"\s*:?[-=+]*:?\s*")
# With fewer rows, one may well be the sum of the others.
_SUMMED_ROWS = 8
_MAX_FOOTNOTES = 50


def below_rule(rows: Iterator[Row]) -> Iterator[Row]:
    """Skip the rule, and any row of units, with which catalogues underline their header."""
    top = list(itertools.islice(rows, 3))
    for index, (_, cells) in enumerate(top):
        texts = [str(cell) for cell in cells if is_filled(cell)]
        if all(map(_RULE.fullmatch, texts)) and any(len(text.strip()) > 2 for text in texts):
            del top[: index + 1]
            break
        if any(map(starts_as_number, texts)):
            break
    return itertools.chain(top, rows)


def is_footnote(cells: Sequence[Any]) -> bool:
    """Whether a row has only a remark: a single cell, of several words or after a mark."""
    filled = [cell for cell in cells if is_filled(cell)]
    if len(filled) != 1 or not isinstance(filled[0], str):
        return False
    text = filled[0].strip()
    return bool(re.match(r"[*\u2020\u2021(]", text) or re.search(r"[^\W\d]{3}\W*\s+\w", text))


def above_footnotes(rows: Iterable[Row], findings: Findings) -> Iterator[Row]:
    """Leave out the remarks that close a table, and say so."""
    held: deque[Row] = deque()
    for row in rows:
        held.append(row)
        is_full = len(row[1]) > 1 and row[1][0] and row[1][1]  # the usual row, told quickly
        if is_full or len(held) > _MAX_FOOTNOTES or not is_footnote(row[1]):
            yield from held
            held.clear()
    if held:
        lines = [line for line, _ in held]
        message = f"The text below the table, on {name_lines(lines)}, was left out as a footnote."
        findings.add(Code.LINES_SKIPPED, message, lines=lines)


def collect(header: Sequence[str], line: int, rows: Iterable[Row], request: Request) -> Sheet:
    """The wanted columns of rows that are as wide as the header, which is on ``line``."""
    positions = locate(header, request.wanted, line)
    lines, leads, table = [], [], []
    for number, cells in rows:
        lines.append(number)
        leads.append(cells[0] if cells[0] != "" else next(filter(is_filled, cells), ""))
        table.extend([cells[i] for i in positions.values()])
    columns = np.array(table, object).reshape(len(lines), len(positions)).T
    sheet = Sheet(dict(zip(positions, columns, strict=True)), list(header), np.array(lines, int))
    numeric = request.numeric if request.wanted else mostly_numbers(sheet)
    _refuse_summaries(sheet, np.array(leads, object), numeric)
    refuse_total(sheet, numeric)
    return sheet


def mostly_numbers(sheet: Sheet) -> list[str]:
    """The columns whose first cells are mostly numbers."""
    tops = {name: _roughly(cells[:100]) for name, cells in sheet.columns.items()}
    return [name for name, top in tops.items() if 2 * np.isfinite(top).sum() > len(top)]


def refuse_total(sheet: Sheet, numeric: Sequence[str]) -> None:
    """Refuse a last row that holds the sums of the others, even if it has no label."""
    last = len(sheet) - 1
    if last < _SUMMED_ROWS or len(numeric) < 2:
        return
    numbers = {name: _roughly(sheet.columns[name]) for name in numeric}
    # In a heavy tail one value can be nearly the sum of the rest, but not exactly.
    if _is(np.sum, numbers, last, slice(last), tolerance=1e-9):
        assert sheet.lines is not None
        raise InputError(
            f"Line {sheet.lines[-1]} is a summary row: it holds the sums of the rows above. "
            "Remove it."
        )


def _refuse_summaries(sheet: Sheet, leads: np.ndarray, numeric: Sequence[str]) -> None:
    """A row of totals or means could pass for one more subject. ``leads`` are the first cells.

    "Total" may also be a kind of surgery, "SD" a state and "Max" a name. So the word must be out
    of place in its column, or the row's numbers must be that statistic of the others.
    """
    codes, distinct = pd.factorize(leads)
    matches = [isinstance(cell, str) and _SUMMARY.fullmatch(cell) for cell in distinct]
    labelled = np.array([*map(bool, matches), False])[codes]
    if not labelled.any():
        return
    numbers = {name: _roughly(sheet.columns[name]) for name in numeric}
    others = [cell for cell, match in zip(distinct[:1000], matches, strict=False) if not match]
    out_of_place = bool(others) and all(map(starts_as_number, others))
    are_names = len(distinct) == len(leads) > 2 * labelled.sum()
    faulty = []
    for row in np.flatnonzero(labelled)[-_MAX_FOOTNOTES:]:
        word = "".join(matches[codes[row]].groups("")).lower()  # type: ignore[union-attr]
        statistic = next(f for words, f in _STATISTICS.items() if re.fullmatch(words, word))
        is_last = labelled[row:].all()
        if (
            out_of_place
            or (are_names and len(word) > 3)
            or (word.endswith("total") and _is_sum_of_group(numbers, row, labelled))
            or (
                is_last
                and (codes == codes[row]).sum() == 1
                and _is(statistic, numbers, row, ~labelled)
            )
        ):
            faulty.append(row)
    if faulty:
        assert sheet.lines is not None
        what = "is a summary row" if len(faulty) == 1 else "are summary rows"
        raise InputError(
            f"{name_lines(sheet.lines[faulty]).capitalize()} {what} "
            f"({listed([repr(x) for x in leads[faulty]])}), not data. Remove such rows."
        )


def _roughly(cells: np.ndarray) -> np.ndarray:
    """Read cells as numbers, with NaN for whatever is not plainly one."""
    try:
        return cells.astype(float)
    except (TypeError, ValueError):
        codes, distinct = pd.factorize(cells)
        texts = pd.Series([str(cell).replace(",", ".") for cell in distinct] + [""])
        return pd.to_numeric(texts, errors="coerce").to_numpy(float)[codes]


def _is(
    statistic: Any, numbers: Mapping[str, np.ndarray], row: int, among: Any, tolerance: float = 5e-3
) -> bool:
    """Whether each number in a row is this statistic, such as the mean, of its own column."""
    pairs = [(x[row], x[among][np.isfinite(x[among])]) for x in numbers.values()]
    pairs = [(own, rest) for own, rest in pairs if np.isfinite(own) and len(rest)]
    with np.errstate(all="ignore"):
        found = [(own, statistic(rest) if len(rest) > 1 else rest[0]) for own, rest in pairs]
    return any(own for own, _ in found) and all(abs(a - b) <= tolerance * abs(b) for a, b in found)


def _is_sum_of_group(numbers: Mapping[str, np.ndarray], row: int, labelled: np.ndarray) -> bool:
    start = np.append(-1, np.flatnonzero(labelled[:row]))[-1] + 1
    return row - start > 1 and _is(np.sum, numbers, row, slice(start, row))
