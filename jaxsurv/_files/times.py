"""Times in a file: numbers in either decimal convention, or dates, put on one clock."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.labels import MISSING
from jaxsurv._files.sheet import Sheet

_DAYS = {"days": 1.0, "months": 365.25 / 12, "years": 365.25}
_SPACES = " '\u2019\u00a0\u202f\u2009"
_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d\d.*))?$"
_NUMERIC_DATE = re.compile(r"(?P<a>\d{1,4})[-/.] ?(?P<b>\d{1,2})[-/.] ?(?P<c>\d{1,4})" + _CLOCK)
_NAMED_MONTH = re.compile(r"(?i)(?=.*\d).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_FULL_NAMED_DATE = re.compile(r"(?=.*(?<!\d)\d{4}(?!\d))(?=.*(?<![\d:])\d{1,2}(?![\d:]))")


def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_SPACES}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d\d\d?)*{group}\d{{3}})"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+\u2212]?\d+)?")


@dataclass(frozen=True)
class TimeOptions:
    """What the user settled about numbers and dates."""

    origin: str | None = None
    unit: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    has_counts: bool = False  # to which `decimal` applies even if the times are dates


@dataclass(frozen=True)
class _Column:
    """Cells that already have a type, and the distinct texts of the others."""

    typed: np.ndarray  # NaN where missing or text; dates as days since 1970
    codes: np.ndarray  # index into `texts`; -1 for none
    texts: list[str]
    is_date: bool

    def values(self, parsed: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.where(self.codes >= 0, np.append(parsed, np.nan)[self.codes], self.typed)

    def rows(self, flags: Sequence[bool] | np.ndarray) -> np.ndarray:
        return np.append(np.asarray(flags, bool), False)[self.codes]


def read_times(
    sheet: Sheet, names: Sequence[str], options: TimeOptions
) -> tuple[dict[str, np.ndarray], str | None]:
    """The columns as numbers since the origin, NaN where missing, and their unit if known."""
    every = dict.fromkeys([*names, *filter(None, [options.origin])])
    columns = {name: _split(sheet, name) for name in every}
    dates = [name for name, column in columns.items() if column.is_date]
    if dates and options.origin is None:
        raise InputError(
            f"Column {dates[0]!r} holds dates (see line {sheet.lines[0]}). Name the date that "
            "starts each subject's clock, such as birth or diagnosis, with --origin COLUMN."
        )
    if dates and len(dates) < len(columns):
        raise InputError(
            f"Column {dates[0]!r} holds dates but {next(x for x in columns if x not in dates)!r} "
            f"holds numbers (see line {sheet.lines[0]}). Give all times, and --origin, in one form."
        )
    option, kind = ("decimal", "dates") if dates else ("date_order", "numbers")
    if getattr(options, option) is not None and not (dates and options.has_counts):
        raise InputError(f"--{option.replace('_', '-')} does not apply: the times are {kind}.")
    values = (
        _dates(sheet, columns, options.date_order)
        if dates
        else _numbers(sheet, columns, options.decimal)
    )
    unit = (options.unit or "days") if dates else options.unit
    if options.origin is None:
        return values, unit
    # Rounding off the subtraction's last digits keeps equal differences tied.
    largest = max(np.nanmax(np.abs(column), initial=1.0) for column in values.values())
    digits = 14 - int(np.ceil(np.log10(largest)))
    since = {name: np.round(values[name] - values[options.origin], digits) for name in names}
    days = _DAYS[options.unit or "days"] if dates else 1.0
    return {name: column / days for name, column in since.items()}, unit


def read_counts(sheet: Sheet, name: str, decimal: str | None) -> np.ndarray:
    """A column of frequencies, NaN where missing."""
    column = _split(sheet, name)
    counts = np.full(len(sheet.lines), -1.0)
    if not column.is_date:
        counts = _numbers(sheet, {name: column}, decimal)[name]
    if (faulty := (counts < 0) | (counts % 1 > 0)).any():
        remedy = "--count takes frequencies; sampling weights would give wrong standard errors."
        sheet.refuse(name, faulty, "is not a whole number of subjects", remedy)
    return counts


def _days(stamps: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), float)


def _split(sheet: Sheet, name: str) -> _Column:
    values = sheet.codes.get(name, sheet.columns[name])
    if values.dtype.kind == "M":
        return _Column(_days(pd.to_datetime(values, utc=True)), np.full(len(values), -1), [], True)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind in "fiu" and not _are_compact_dates(values[~np.isnan(values)]):
        if np.isinf(values).any():
            sheet.refuse(name, np.isinf(values), "is infinite", "Correct it.")
        return _Column(values.astype(float), np.full(len(values), -1), [], False)
    codes, cells = pd.factorize(values)
    texts: list[str] = []
    typed, index = np.full(len(cells) + 1, np.nan), np.full(len(cells) + 1, -1)
    for i, cell in enumerate(cells):
        if isinstance(cell, datetime.date):
            cell = cell.isoformat()
        elif not isinstance(cell, str | bool | np.bool_) and hasattr(cell, "__float__"):
            typed[i] = cell
            continue
        if (text := str(cell).strip()).lower() not in MISSING:
            index[i] = len(texts)
            texts.append(text)
    numbers = typed[~np.isnan(typed)]
    if all(len(x) == 8 and x.isdecimal() for x in texts) and _are_compact_dates(
        np.append(numbers, np.array(texts, float))
    ):
        compact = [str(cell).strip()[:8] for cell in cells]
        known = (index >= 0) | ~np.isnan(typed)
        texts = [
            f"{x[:4]}-{x[4:6]}-{x[6:]}" if ok else "1970-01-01"
            for x, ok in zip(compact, known, strict=False)
        ]
        return _Column(np.full(len(codes), np.nan), np.where(known[codes], codes, -1), texts, True)
    dated = [bool(_NUMERIC_DATE.match(x) or _NAMED_MONTH.match(x)) for x in texts[:1000]]
    is_date = sum(dated) > (len(dated) + min(len(numbers), 1000)) / 2
    if is_date and len(numbers):
        sheet.refuse(name, ~np.isnan(typed[codes]), "is not a date", "Format the cells as dates.")
    return _Column(typed[codes], index[codes], texts, is_date)


def _are_compact_dates(numbers: np.ndarray) -> bool:
    """Whether these all read as YYYYMMDD, which would subtract wrongly as numbers."""
    month, day = numbers // 100 % 100, numbers % 100
    plausible = (numbers > 18e6) & (numbers < 22e6) & (numbers % 1 == 0)
    return bool(
        len(numbers) and (plausible & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    )


def _read_each_way(
    columns: dict[str, _Column], parse: Callable[[list[str], str], np.ndarray], ways: list[str]
) -> tuple[dict[str, dict[str, np.ndarray]], str, bool]:
    """Each way's reading, the way with the fewest faults, and whether several all fit."""
    readings = {
        way: {name: parse(column.texts, way) for name, column in columns.items()} for way in ways
    }
    faults = {way: sum(np.isnan(x).sum() for x in readings[way].values()) for way in ways}
    return readings, min(ways, key=faults.__getitem__), len(ways) > 1 and not any(faults.values())


def _numbers(
    sheet: Sheet, columns: dict[str, _Column], decimal: str | None
) -> dict[str, np.ndarray]:
    def parse(texts: list[str], mark: str) -> np.ndarray:
        pattern, other = _number_pattern(mark), "," if mark == "." else "."
        table = str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(other + _SPACES))
        numbers = np.array(
            [float(x.translate(table)) if pattern.fullmatch(x) else np.nan for x in texts]
        )
        return np.where(np.isfinite(numbers), numbers, np.nan)

    readings, best, undecided = _read_each_way(columns, parse, list(decimal or ".,"))
    for name, column in columns.items():
        if np.isnan(readings[best][name]).any():
            remedy = f"Use plain numbers, with {best!r} as the decimal mark throughout."
            sheet.refuse(
                name, column.rows(np.isnan(readings[best][name])), "is not a number", remedy
            )
    if undecided:
        for name, column in columns.items():
            differs = readings["."][name] != readings[","][name]
            # 1.234 is a decimal, except in a continental file or among whole numbers.
            doubtful = sheet.delimiter == ";" or (sheet.delimiter != "," and not differs.all())
            if differs.any() and (doubtful or any("," in text for text in column.texts)):
                remedy = (
                    "The mark may be a decimal or a thousands one: pass --decimal point or comma."
                )
                sheet.refuse(name, column.rows(differs), "is ambiguous", remedy)
    return {name: column.values(readings[best][name]) for name, column in columns.items()}


def _dates(sheet: Sheet, columns: dict[str, _Column], order: str | None) -> dict[str, np.ndarray]:
    def refuse(
        name: str, flags: Sequence[bool] | np.ndarray, problem: str, remedy: str
    ) -> NoReturn:
        sheet.refuse(name, columns[name].rows(flags), problem, remedy)

    def year_first(text: str, order: str) -> str | None:
        match = _NUMERIC_DATE.match(text)
        if match is None:
            return text if _NAMED_MONTH.match(text) and _FULL_NAMED_DATE.match(text) else None
        a, b, c, clock = match.groups(default="")
        year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if order == "dmy" else (c, a, b)
        # Checked here, because pandas would swap a month above 12 with the day.
        valid = len(year) == 4 and 1 <= int(month) <= 12
        return f"{year}-{int(month):02}-{int(day):02} {clock}" if valid else None

    def parse(texts: list[str], order: str) -> np.ndarray:
        ordered = pd.Index([year_first(text, order) for text in texts], dtype=object)
        return _days(pd.to_datetime(ordered, format="mixed", errors="coerce", utc=True))

    readings, best, undecided = _read_each_way(columns, parse, [order] if order else ["dmy", "mdy"])
    for name, days in readings[best].items():
        if np.isnan(days).any():
            remedy = "Dates need a day, a month and a four-digit year, in one order throughout."
            refuse(name, np.isnan(days), "is not a date", remedy)
    for name, days in readings[best].items():
        if undecided and (days != readings["mdy"][name]).any():
            remedy = "The day may come first or second: pass --date-order dmy or mdy."
            refuse(name, days != readings["mdy"][name], "is ambiguous", remedy)
    return {name: column.values(readings[best][name]) for name, column in columns.items()}
