"""Sort a column's cells into numbers, dates and text, and read numbers in either convention."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv._files.labels import MISSING
from jaxsurv._files.sheet import Sheet
from jaxsurv._inputs.round_off import widened
from jaxsurv._wording import option

_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d\d.*))?$"
NUMERIC_DATE = re.compile(r"(?P<a>\d{1,4})[-/.] ?(?P<b>\d{1,2})[-/.] ?(?P<c>\d{1,4})" + _CLOCK)
NAMED_MONTH = re.compile(r"(?i)(?=.*\d).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
# The kind of a column is judged from this many of its values.
_JUDGED = 1000
_SPACES = " '\u2019\u00a0\u202f\u2009"
_INFINITY = re.compile(r"(?i)[-+\u2212]?inf(inity)?")
_CENSORING_MARK = re.compile(r"[-\d.,]+ ?[+*]|[<>\u2264\u2265]=? ?[-\d.,]+")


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


def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_SPACES}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d\d\d?)*{group}\d{{3}})"
    exponent = r"[eE][-+\u2212]?\d+|[dD][-+]\d+|(?<=\d\.\d)[dD]\d+"  # D is Fortran's
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:{exponent})?")


def _parse(texts: list[str], mark: str) -> np.ndarray:
    """Read texts as numbers, with NaN for any that is not one."""
    pattern, other = _number_pattern(mark), "," if mark == "." else "."
    table = str.maketrans(
        {mark: ".", "\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(other + _SPACES)
    )
    return np.array(
        [
            float(x.translate(table)) if pattern.fullmatch(x) or _INFINITY.fullmatch(x) else np.nan
            for x in texts
        ]
    )


def read_numbers(
    sheet: Sheet, columns: dict[str, Cells], decimal: str | None
) -> dict[str, np.ndarray]:
    """Read columns that share one decimal mark, with NaN where a value is missing."""
    readings, best, undecided = read_each_way(columns, _parse, list(decimal or ".,"))
    for name, column in columns.items():
        faulty = np.isnan(readings[best][name])
        if not faulty.any():
            continue
        marked = [bool(_CENSORING_MARK.fullmatch(text)) for text in column.texts]
        if any(marked):
            remedy = "Keep the number alone here, and give the status in a column of its own."
            sheet.refuse(name, column.rows(marked), "has a censoring mark", remedy)
        remedy = f"Use plain numbers, with {best!r} as the decimal mark throughout."
        sheet.refuse(name, column.rows(faulty), "is not a number", remedy)
    if undecided:
        for name, column in columns.items():
            differs = readings["."][name] != readings[","][name]
            # 1.234 is a decimal, except in a continental file or among whole numbers.
            doubtful = sheet.delimiter == ";" or (sheet.delimiter != "," and not differs.all())
            if differs.any() and (doubtful or any("," in text for text in column.texts)):
                point, comma = (option("decimal", mark) for mark in ("point", "comma"))
                remedy = f"The mark may be a decimal or a thousands one: pass {point} or {comma}."
                sheet.refuse(name, column.rows(differs), "is ambiguous", remedy)
    return {name: column.values(readings[best][name]) for name, column in columns.items()}


def read_finite(sheet: Sheet, name: str, column: Cells, decimal: str | None) -> np.ndarray:
    """A column that must hold finite numbers, NaN where missing."""
    if column.is_date:
        sheet.refuse(name, np.ones(len(sheet), bool), "holds dates", "Name a column of numbers.")
    values = read_numbers(sheet, {name: column}, decimal)[name]
    if np.isinf(values).any():
        sheet.refuse(name, np.isinf(values), "is infinite", "Correct it.")
    return values


def read_counts(sheet: Sheet, name: str, decimal: str | None) -> np.ndarray:
    """A column of frequencies, NaN where missing."""
    column = sort_cells(sheet, name)
    counts = np.full(len(sheet), -1.0)
    if not column.is_date:
        counts = read_numbers(sheet, {name: column}, decimal)[name]
    if (faulty := (counts < 0) | (counts > np.floor(counts)) | np.isinf(counts)).any():
        remedy = "It must hold frequencies: sampling weights would give wrong standard errors."
        sheet.refuse(name, faulty, "is not a whole number of subjects", remedy)
    return counts
