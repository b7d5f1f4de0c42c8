"""Dates in any order of day and month, and the dates that are really codes."""

import re

import numpy as np
import pandas as pd

from jaxsurv._files.cells import NAMED_MONTH, NUMERIC_DATE, Cells, read_each_way
from jaxsurv._files.sheet import Sheet
from jaxsurv._findings import Code
from jaxsurv._inputs.messages import quoted
from jaxsurv._wording import option

_FULL_NAMED_DATE = re.compile(r"(?=.*(?<!\d)\d{4}(?!\d))(?=.*(?<![\d:])\d{1,2}(?![\d:]))")
_FAR_YEAR = re.compile(r"(?<![\d:.])(29\d\d|[3-9]\d{3})(?![\d:])")
# De-identification shifts dates as far as the 23rd century, but keeps a subject's dates together.
_LIFETIME = 100 * 365.25
# By chance, this many dates all fall on one of a month's first 12 days once in a hundred files.
_SURELY_SWAPPED = 5


def _day(date: str) -> float:
    return float(np.datetime64(date, "D").astype(int))


# What databases and spreadsheets store for "no date", or for "no end yet".
_PLACEHOLDERS = [
    _day(x)
    for x in (
        "1753-01-01",
        "1899-12-30",
        "1899-12-31",
        "1900-01-01",
        "1960-01-01",
        "1970-01-01",
        "2099-01-01",
        "2099-12-31",
        "2100-01-01",
    )
]


def read_dates(sheet: Sheet, columns: dict[str, Cells], order: str | None) -> dict[str, np.ndarray]:
    """Days since 1970, for columns that share one order; NaN where missing."""
    for name, column in columns.items():
        far = column.rows([_is_far(x) for x in column.texts]) | (column.typed >= _day("2900-01-01"))
        _refuse_open_ends(sheet, name, far)
    readings, best, undecided = read_each_way(columns, _parse, [order] if order else ["dmy", "mdy"])
    for name, days in readings[best].items():
        if np.isnan(days).any():
            remedy = "Dates need a day, a month and a four-digit year, in one order throughout."
            sheet.refuse(name, columns[name].rows(np.isnan(days)), "is not a date", remedy)
    for name, days in readings[best].items():
        if undecided and (differs := days != readings["mdy"][name]).any():
            first, second = (option("date_order", way) for way in ("dmy", "mdy"))
            remedy = f"The day may come first or second: pass {first} or {second}."
            sheet.refuse(name, columns[name].rows(differs), "is ambiguous", remedy)
    parsed = _unswapped(sheet, columns, readings[best])
    values = {name: column.values(parsed[name]) for name, column in columns.items()}
    for name, days in values.items():
        if others := [x for other, x in values.items() if other != name]:
            nearest = np.fmin.reduce(np.abs(np.subtract(others, days)))
            _refuse_open_ends(sheet, name, (days >= _day("2200-01-01")) & (nearest > _LIFETIME))
        _check_placeholders(sheet, name, days)
    return values


def _refuse_open_ends(sheet: Sheet, name: str, rows: np.ndarray) -> None:
    if rows.any():
        remedy = "Give those subjects the date on which follow-up ended, and the status censored."
        sheet.refuse(name, rows, 'looks like a code for "still open"', remedy)


def _is_far(text: str) -> bool:
    return bool(
        (NUMERIC_DATE.match(text) or NAMED_MONTH.match(text))
        and _FAR_YEAR.search(text.replace(".", "/", 2))
    )


def _year_first(text: str, order: str) -> str | None:
    match = NUMERIC_DATE.match(text)
    if match is None:
        return text if NAMED_MONTH.match(text) and _FULL_NAMED_DATE.match(text) else None
    a, b, c, clock = match.groups(default="")
    year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if order == "dmy" else (c, a, b)
    # Checked here, because pandas would swap a month above 12 with the day.
    valid = len(year) == 4 and int(year) >= 1000 and 1 <= int(month) <= 12
    return f"{year}-{int(month):02}-{int(day):02} {clock}" if valid else None


def _parse(texts: list[str], order: str) -> np.ndarray:
    ordered = pd.Index([_year_first(text, order) for text in texts], dtype=object)
    stamps = pd.to_datetime(ordered, format="mixed", errors="coerce", utc=True).tz_localize(None)
    return (stamps.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The months since 1970, and the days since the month began; NaN stays NaN."""
    months = np.floor(days).astype("M8[D]").astype("M8[M]")
    known = ~np.isnan(days)
    into = days - months.astype("M8[D]").astype(np.int64)
    return np.where(known, months.astype(np.int64), np.nan), into


def _unswapped(
    sheet: Sheet, columns: dict[str, Cells], parsed: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Undo what a spreadsheet does to dates that are not in its own order of day and month.

    It converts those with a day up to 12, swapping the two, and leaves the others as text.
    """
    converted, left = {}, {}
    for name, column in columns.items():
        starts = [(match := NUMERIC_DATE.match(x)) and len(match["a"]) for x in column.texts]
        converted[name] = np.array([start == 4 for start in starts], bool)
        left[name] = np.array([start in (1, 2) for start in starts], bool)
    mixed = [name for name in columns if converted[name].any() and left[name].any()]
    if not mixed:
        return parsed
    day = {name: calendar(parsed[name])[1] + 1 for name in columns}
    suspects = [
        name
        for name in columns
        if converted[name].any() and (day[name][converted[name]] < 13).all()
    ]
    if not set(mixed) <= set(suspects):
        return parsed
    count = sum(converted[name].sum() for name in mixed)
    is_sure = count >= _SURELY_SWAPPED and set(suspects) == set(mixed)
    is_sure &= all((day[name][left[name]] >= 13).all() for name in mixed)
    rows = np.any([columns[name].rows(converted[name]) for name in suspects], axis=0)
    done = "They were swapped back." if is_sure else "Too few show it to swap them back."
    (sheet.findings.add if is_sure else sheet.findings.refuse)(
        Code.SWAPPED_DATES,
        f"A spreadsheet seems to have swapped day and month in {quoted(suspects)} "
        f"{sheet.at(rows)}: it converted only dates with a day up to 12, and left the rest as "
        f"text. {done} Check them against the source.",
        columns=suspects,
        swapped_back=bool(is_sure),
    )
    if not is_sure:
        return parsed

    def swapped(days: np.ndarray) -> np.ndarray:
        months, into = calendar(days)
        start = (months // 12 * 12 + into // 1).astype("M8[M]").astype("M8[D]").astype(np.int64)
        return start + months % 12 + into % 1

    return parsed | {x: np.where(converted[x], swapped(parsed[x]), parsed[x]) for x in mixed}


def _check_placeholders(sheet: Sheet, name: str, days: np.ndarray) -> None:
    """Refuse a date that often stands for none, if it is ten years beyond all the others."""
    known = days[~np.isnan(days)]
    for extreme in {known.min(), known.max()} if len(known) else ():
        rest = known[known != extreme]
        is_suspect = extreme in _PLACEHOLDERS or extreme >= _day("2200-01-01")
        if extreme < _day("1500-01-01") or (
            is_suspect and len(rest) > 2 and np.abs(rest - extreme).min() > 3653
        ):
            sheet.doubt_code(name, days == extreme, '"no date" or "still open"')
