"""Put the times in a file, numbers or dates, on one clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxsurv._core.host import without_round_off
from jaxsurv._errors import InputError
from jaxsurv._files.cells import Cells, read_numbers, sort_cells
from jaxsurv._files.dates import calendar, read_dates
from jaxsurv._files.sheet import Sheet
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.signs import codes_among
from jaxsurv._wording import option

_DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# So many dates on one day of the month are no coincidence.
_MONTHLY = 8

Times = dict[str, np.ndarray]


@dataclass(frozen=True)
class TimeOptions:
    """What the user settled about numbers and dates."""

    origin: str | None = None
    unit: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    serial_days: bool = False
    has_numbers: bool = False  # in other columns, to which `decimal` applies if the times are dates
    has_dates: bool = False  # and likewise for `date_order`
    infinite: Mapping[str | None, float] = field(
        default_factory=dict
    )  # the infinity a column may hold


def read_times(
    sheet: Sheet, names: Sequence[str], options: TimeOptions
) -> tuple[Times, str | None]:
    """The columns as numbers since the origin, NaN where missing, and their unit if known."""
    every = dict.fromkeys([*names, *filter(None, [options.origin])])
    columns = {name: sort_cells(sheet, name, months=bool(options.origin)) for name in every}
    if _are_dates(sheet, columns, options):
        unit: str | None = options.unit or "days"
        return _elapsed(
            read_dates(sheet, columns, options.date_order),
            names,
            options.origin,
            options.unit or "days",
            sheet.findings,
        ), unit
    values = read_numbers(sheet, columns, options.decimal)
    for name, column in values.items():
        if (faulty := np.isinf(column) & (column != options.infinite.get(name))).any():
            sheet.refuse(name, faulty, "is infinite", "Correct it.")
        if options.origin is not None or options.serial_days:
            _check_codes(sheet, name, column)
    values, unit = _in_one_unit(sheet, values, options)
    if options.origin is not None:
        origin = values[options.origin]
        since = {name: without_round_off(values[name] - origin, *values.values()) for name in names}
        if not options.serial_days:
            _check_unit(values, since, options)
        values = since
    if options.serial_days:
        unit = options.unit or "days"
        values = {name: column / _DAYS[unit] for name, column in values.items()}
    return values, unit


def read_duration(
    sheet: Sheet, name: str, options: TimeOptions, unit: str | None, own_unit: str | None
) -> np.ndarray:
    """A length of time, converted to the ``unit`` of the other times if it has one of its own."""
    column, given = sort_cells(sheet, name), option("duration", name)
    if column.is_date:
        raise InputError(f"{given} holds dates. Name it with {option('time')} instead.")
    values = read_numbers(sheet, {name: column}, options.decimal)[name]
    if np.isinf(values).any():
        sheet.refuse(name, np.isinf(values), "is infinite", "Correct it.")
    _check_codes(sheet, name, values)
    is_typed = sheet.columns[name].dtype.kind == "m" or name in sheet.units
    if not (is_typed or own_unit):
        return values / _DAYS[unit or "days"] if options.serial_days else values
    if is_typed and own_unit:
        raise InputError(f"{given} records its own unit. Leave out {option('duration_unit')}.")
    if unit is None or (own_unit and unit not in _DAYS):
        raise InputError(f"{given} has a unit. Name that of the entry with {option('unit')}.")
    return (
        values * _DAYS[own_unit] / _DAYS[unit]
        if own_unit
        else _converted(sheet, name, values, unit)
    )


def _check_codes(sheet: Sheet, name: str, values: np.ndarray) -> None:
    """Look for codes such as 9999 in a column before arithmetic hides them."""
    for code in codes_among(values):
        sheet.doubt_code(name, values == code, "missing")


def _are_dates(sheet: Sheet, columns: Mapping[str, Cells], options: TimeOptions) -> bool:
    dates = [name for name, column in columns.items() if column.is_date]
    if dates and options.origin is None:
        raise InputError(
            f"Column {dates[0]!r} holds dates. Name the column of the date that starts each "
            f"subject's clock, such as birth or diagnosis, with {option('origin')}."
        )
    numbers = [
        name
        for name, x in columns.items()
        if not x.is_date and (x.texts or np.isfinite(x.typed).any())
    ]
    if dates and numbers:
        raise InputError(
            f"Column {dates[0]!r} holds dates but {numbers[0]!r} holds numbers. Give all times, "
            f"and {option('origin')}, in one form."
        )
    unused = {
        option("decimal"): dates and options.decimal and not options.has_numbers,
        option("serial_days", True): dates and options.serial_days,
        option("date_order"): not dates and options.date_order and not options.has_dates,
    }
    for flag in filter(unused.get, unused):
        raise InputError(f"{flag} does not apply: the times are {'dates' if dates else 'numbers'}.")
    return bool(dates)


def _elapsed(
    days: Times, names: Sequence[str], origin: str | None, unit: str, findings: Findings
) -> Times:
    """The time since the origin. Dates known only to the month are whole months apart."""
    assert origin is not None
    distinct = np.unique(np.concatenate([np.unique(x[~np.isnan(x)]) for x in days.values()]))
    monthly = len(set(calendar(distinct)[1])) == 1
    if monthly and (unit != "days" or len(distinct) >= _MONTHLY):
        if unit == "days":
            findings.add(
                Code.MONTHLY_DATES,
                "All the dates fall on one day of the month. Each month was counted as "
                f"{_DAYS['months']:g} days, so that equal numbers of months tie.",
                is_quiet=True,
            )
        months = {name: calendar(column)[0] for name, column in days.items()}
        per_unit = {"years": 12, "months": 1, "days": 1 / _DAYS["months"]}[unit]
        return {x: (months[x] - months[origin]) / per_unit for x in names}
    since = {x: without_round_off(days[x] - days[origin], distinct) for x in names}
    if _are_local_midnights(days):
        since = {name: np.round(x) + 0.0 for name, x in since.items()}
    return {name: x / _DAYS[unit] for name, x in since.items()}


def _are_local_midnights(days: Times) -> bool:
    """Whether these are dates that were stored as midnight in some time zone, and read in UTC.

    Each column then has one time of day, or two that are an hour apart for summer time.
    """
    clocks = [np.unique(np.round(24 * (x[~np.isnan(x)] % 1), 6) % 24) for x in days.values()]
    if any(len(x) > 2 or (x % 0.25).any() for x in clocks):
        return False
    shifts = [np.ptp(x) for x in clocks if len(x) == 2]
    if shifts:
        return all(shift in (1, 23) for shift in shifts)
    # Where a zone has no summer time, a shifted zone shows as plain dates in one column and one
    # fixed hour in another.
    hours = {float(x[0]) for x in clocks if len(x)}
    return len(hours) == 2 and 0 in hours


def _in_one_unit(sheet: Sheet, values: Times, options: TimeOptions) -> tuple[Times, str | None]:
    """Convert the columns whose unit the file records: to --unit, or to that of the first."""
    units = {
        name: "days" if sheet.columns[name].dtype.kind == "m" else str(sheet.units[name])
        for name in values
        if sheet.columns[name].dtype.kind == "m" or name in sheet.units
    }
    if not units or options.serial_days:
        return values, options.unit
    unit = options.unit or next(iter(units.values()))
    return values | {name: _converted(sheet, name, values[name], unit) for name in units}, unit


def _converted(sheet: Sheet, name: str, values: np.ndarray, unit: str) -> np.ndarray:
    own = sheet.units.get(name)
    if own is None and unit in _DAYS:
        return values / _DAYS[unit]
    if str(own) == unit:
        return values
    try:
        target = f"{_DAYS[unit]} d" if unit in _DAYS else unit
        converted = own.to(target, values)  # type: ignore[union-attr]
    except (AttributeError, ValueError) as error:
        raise InputError(
            f"Column {name!r} is in {own or 'days'}, which cannot be converted to {unit}. Give all "
            "times in units of one kind."
        ) from error
    # To 14 digits each, since such columns can span many decades.
    return np.char.mod("%.13e", converted).astype(float)


def _check_unit(values: Times, since: Times, options: TimeOptions) -> None:
    """Refuse whole numbers that are surely a spreadsheet's or SAS's day counts, named as years."""
    last = max(since, key=lambda name: np.nansum(since[name]))
    known = ~np.isnan(since[last])
    if not known.any() or any((x > np.floor(x)).any() for x in values.values()):
        return
    # No calendar has reached the year 3000, and nobody lives 1,500 months.
    typical = {"years": (values, 3000), "months": (since, 1500)}.get(options.unit or "")
    if typical and 100_000 > np.median(typical[0][last][known]) > typical[1]:
        raise InputError(
            f"Column {last!r} holds numbers such as {values[last][known][0]:.0f}, which look like "
            f"dates stored as day counts and not like {options.unit}. Pass "
            f"{option('serial_days', True)} to convert them, or leave out {option('unit')} to take "
            "them as they are."
        )
