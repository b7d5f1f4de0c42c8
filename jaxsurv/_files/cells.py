"""Sort a column's cells into numbers, dates and text, before any text is interpreted."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv._files.labels import MISSING
from jaxsurv._files.sheet import Sheet
from jaxsurv._inputs.round_off import widened

_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d\d.*))?$"
NUMERIC_DATE = re.compile(r"(?P<a>\d{1,4})[-/.] ?(?P<b>\d{1,2})[-/.] ?(?P<c>\d{1,4})" + _CLOCK)
NAMED_MONTH = re.compile(r"(?i)(?=.*\d).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
# The kind of a column is judged from so many of its values.
_JUDGED = 1000


@dataclass(frozen=True)
class Cells:
    """A column's cells: those that already have a type, and the distinct texts of the others."""

    typed: np.ndarray  # NaN where missing or text; dates as days since 1970
    codes: np.ndarray  # index into `texts`; -1 for none
    texts: list[str]
    is_date: bool

    def values(self, parsed: Sequence[float] | np.ndarray) -> np.ndarray:
        """Each row's value, given the value of each distinct text."""
        return np.where(self.codes >= 0, np.append(parsed, np.nan)[self.codes], self.typed)

    def rows(self, flags: Sequence[bool] | np.ndarray) -> np.ndarray:
        """Each row's flag, given a flag for each distinct text."""
        return np.append(np.asarray(flags, bool), False)[self.codes]


def sort_cells(sheet: Sheet, name: str, months: bool = False) -> Cells:
    """Sort cells by type. A number like 19950621 is a date; so is 199506, if ``months``."""
    values = sheet.codes.get(name, sheet.columns[name])
    no_text = np.full(len(values), -1)
    if values.dtype.kind in "mM":
        is_date = values.dtype.kind == "M"
        spans = values - np.datetime64(0, "s") if is_date else values
        return Cells(spans / np.timedelta64(1, "D"), no_text, [], is_date)
    if values.dtype.kind in "fiu":
        if values.dtype.kind != "f":
            _check_whole(sheet, name, (values > 2**53) | (values < -(2**53)))
        if _compact_style(values[:_JUDGED].astype(float), months) is None:
            wide = widened(values) if values.dtype == np.float32 else values.astype(float)
            return Cells(wide, no_text, [], False)
    codes, cells = pd.factorize(values)
    texts: list[str] = []
    typed, index = np.full(len(cells) + 1, np.nan), np.full(len(cells) + 1, -1)
    for i, cell in enumerate(cells):
        if isinstance(cell, datetime.date):
            cell = cell.isoformat()
        elif isinstance(cell, bytes):
            cell = cell.decode(errors="backslashreplace")
        elif not isinstance(cell, str | int | np.bool_) and hasattr(cell, "__float__"):
            typed[i] = cell
            continue
        if (text := str(cell).strip()).lower() not in MISSING:
            index[i] = len(texts)
            texts.append(text)
    found = Cells(typed[codes], index[codes], texts, False)
    _check_whole(sheet, name, found.rows([len(x) > 15 and _is_too_long(x) for x in texts]))
    numbers = typed[~np.isnan(typed)][:_JUDGED]
    whole = [float(x) if re.fullmatch(r"\d{6,8}(\.0+)?", x) else 0.0 for x in texts[:_JUDGED]]
    if style := _compact_style(np.append(numbers, whole), months):
        known = (index >= 0) | ~np.isnan(typed)
        digits = (re.sub(r"\.0+$", "", str(cell).strip()) for cell in cells)
        texts = [
            _spelled(x, style) if ok else "1970-01-01" for x, ok in zip(digits, known, strict=False)
        ]
        return Cells(np.full(len(codes), np.nan), np.where(known[codes], codes, -1), texts, True)
    dated = [bool(NUMERIC_DATE.match(x) or NAMED_MONTH.match(x)) for x in texts[:_JUDGED]]
    is_date = sum(dated) > (len(dated) + len(numbers)) / 2
    if is_date and len(numbers):
        sheet.refuse(name, ~np.isnan(found.typed), "is not a date", "Format the cells as dates.")
    return replace(found, is_date=is_date)


def _is_too_long(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d{16,19}", text)) and abs(int(text)) > 2**53


def _check_whole(sheet: Sheet, name: str, too_large: np.ndarray) -> None:
    if too_large.any():
        remedy = "They would be rounded into ties: use a coarser unit, or dates."
        sheet.refuse(name, too_large, "has whole numbers beyond 2**53", remedy)


def _compact_style(numbers: np.ndarray, months: bool) -> str | None:
    """How most of these spell a date without separators, which would subtract wrongly.

    One plain number in 25 does so by chance. A day of 00 or 99 stands for one that is not known.
    """

    def within(values: np.ndarray, low: int, high: int) -> np.ndarray:
        return (values >= low) & (values <= high)

    numbers = numbers[np.isfinite(numbers)]
    whole, pairs = numbers % 1 == 0, [numbers // 100**k % 100 for k in range(4)]
    is_day = (pairs[0] <= 31) | (pairs[0] == 99)
    leading = np.sort(pairs[2:], axis=0)
    styles = {
        "YYYYMMDD": (within(numbers // 1e4, 1800, 2199) & within(pairs[1], 1, 12) & is_day)
        | (numbers == 99991231),
        "DDMMYYYY": within(numbers % 1e4, 1800, 2199)
        & (numbers < 1e8)
        & within(leading[0], 1, 12)
        & (leading[1] <= 31)
        & (numbers % 1000 != 0).any(),
        "YYYYMM": within(numbers // 100, 1800, 2199) & within(pairs[0], 1, 12) & months,
    }
    return next((x for x, fits in styles.items() if 2 * (fits & whole).sum() > len(numbers)), None)


def _spelled(digits: str, style: str) -> str:
    """Add separators to compact dates. Any other cell stays as it is, to be refused later."""
    digits = digits.zfill(8) if style == "DDMMYYYY" and len(digits) == 7 else digits
    if len(digits) != len(style) or not digits.isdecimal():
        return digits
    if style == "DDMMYYYY":
        return f"{digits[:2]}/{digits[2:4]}/{digits[4:]}"
    return f"{digits[:4]}-{digits[4:6]}-{digits[6:] or '01'}"


def read_each_way(
    columns: dict[str, Cells], parse: Callable[[list[str], str], np.ndarray], ways: list[str]
) -> tuple[dict[str, dict[str, np.ndarray]], str, bool]:
    """Each way's reading, the way with the fewest faults, and whether several all fit."""
    readings = {
        way: {name: parse(column.texts, way) for name, column in columns.items()} for way in ways
    }
    faults = {way: sum(np.isnan(x).sum() for x in readings[way].values()) for way in ways}
    return readings, min(ways, key=faults.__getitem__), len(ways) > 1 and not any(faults.values())
