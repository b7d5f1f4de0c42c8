"""Read each column of a file or a frame as what the analysis says that it holds."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.cells import (
    NAMED_MONTH,
    NUMERIC_DATE,
    Cells,
    read_counts,
    read_finite,
    sort_cells,
)
from jaxsurv._files.dates import read_dates
from jaxsurv._files.formats import read_file
from jaxsurv._files.labels import (
    distinct_texts,
    read_competing,
    read_labels,
    read_status,
    with_missing,
)
from jaxsurv._files.options import ReadOptions
from jaxsurv._files.sheet import Sheet, locate
from jaxsurv._files.times import TimeOptions, read_duration, read_times
from jaxsurv._findings import Findings
from jaxsurv._inputs.arrays import as_array, column_names, declared_categories, look_up
from jaxsurv._inputs.checking import Source, check_index_order
from jaxsurv._inputs.messages import label_order
from jaxsurv._inputs.names import check_unused
from jaxsurv._inputs.signs import counts_events
from jaxsurv._wording import option

# The keys of the study's end, and of the competing outcomes, among the columns that were read.
STUDY_END, COMPETING = "the study's end", "the competing outcome"
_NUMBER = re.compile(r"[-+\u2212<>]?[\d.,'\u2019\s]+([eEdD][-+]?\d+)?|(?i:[-+]?inf)")


@dataclass(frozen=True)
class Roles:
    """The names of an analysis's columns, by what they hold. A name of None is passed over."""

    times: Sequence[str | None]
    statuses: Sequence[str | None] = ()
    labels: Sequence[str | None] = ()
    identifiers: Sequence[str | None] = ()  # those of the labels that name subjects or clusters
    covariates: Sequence[str | None] = ()
    categories: Sequence[str] = ()  # covariates whose numbers are labels
    numbers: Sequence[str | None] = ()  # columns that can hold neither dates nor categories
    duration: str | None = None
    duration_unit: str | None = None
    counts: str | None = None
    by: str | None = None
    study_end: Any = None  # a time or a date, or the name of a column of them
    infinite: Mapping[str | None, float] = field(default_factory=dict)  # the infinity a time may be
    may_be_censored: bool = True
    may_count_events: bool = False  # whether one status may be a number out of the counts
    competing: Sequence[str] = ()  # values of the status that rule the event out

    def names(self) -> list[str]:
        """The names of all the columns but ``by``, which may also have another role."""
        rest = [self.duration, *self.statuses, *self.labels, *self.covariates, *self.categories]
        rest += [*self.numbers, self.counts]
        return _named([*dict.fromkeys([*self.times, self.end_column]), *rest])

    @property
    def end_column(self) -> str | None:
        """The study's end, if it is the name of a column."""
        end = self.study_end
        if not isinstance(end, str) or NUMERIC_DATE.match(end) or re.fullmatch(r"-?[\d.,]+", end):
            return None
        return (
            None if NAMED_MONTH.match(end) and re.search(r"\d{4}", end) and "_" not in end else end
        )


def _named(names: Sequence[str | None]) -> list[str]:
    return [name for name in names if name is not None]


def is_file(data: Any) -> bool:
    """Whether ``data`` names a file, and is not a table in memory."""
    return isinstance(data, str | os.PathLike)


def open_sheet(data: Any, wanted: list[str], numeric: list[str], options: ReadOptions) -> Sheet:
    """The wanted columns of a file or of a table in memory; all of them, if none is named."""
    if is_file(data):
        sheet = read_file(os.path.expanduser(data), options.request(wanted, numeric))
    else:
        sheet = _sheet_in_memory(data, wanted, options)
    return with_missing(sheet, options.missing_values)


def _sheet_in_memory(data: Any, wanted: list[str], options: ReadOptions) -> Sheet:
    options.require_no_file()
    known = column_names(data)
    if known is None:
        raise InputError(
            f"The data must be a path, a data frame or a dict, not a {type(data).__name__}."
        )
    header = [str(name) for name in known]
    places = locate(header, wanted, 0)
    given = {
        x: look_up(x, known[i], data) if isinstance(known[i], str) else data[known[i]]
        for x, i in places.items()
    }
    columns = {name: as_array(name, getattr(x, "datetime64", x)) for name, x in given.items()}
    if len({x.shape for x in columns.values()}) > 1 or any(x.ndim != 1 for x in columns.values()):
        found = ", ".join(f"{name!r} has the shape {x.shape}" for name, x in columns.items())
        raise InputError(f"Each column must have one value per row, but {found}.")
    units = {
        name: unit for name, x in given.items() if _is_astropy(unit := getattr(x, "unit", None))
    }
    orders = {name: declared_categories(x) for name, x in given.items()}
    sheet = Sheet(
        columns,
        header,
        None,
        units=units,
        categories={k: x for k, x in orders.items() if x is not None},
        findings=Findings(accept=options.accept),
    )
    check_index_order({repr(name): x for name, x in given.items()}, sheet.findings)
    return sheet


def _is_astropy(unit: Any) -> bool:
    return type(unit).__module__.startswith("astropy") and bool(str(unit))


def read_source(data: Any, roles: Roles, options: ReadOptions) -> Source:
    """Times as numbers on one clock, statuses as 0 and 1, and NaN or None for what is missing."""
    names = roles.names()
    if len(set(names)) < len(names):
        raise InputError(f"Column {max(names, key=names.count)!r} is named twice. Name each once.")
    wanted = list(dict.fromkeys(_named([*names, options.origin, roles.by])))
    numeric = dict.fromkeys(_named([*roles.times, roles.duration, options.origin]))
    sheet = open_sheet(data, wanted, [x for x in numeric if x != roles.by], options)
    source = interpret(sheet, roles, options)
    lacks_status = roles.may_be_censored and not _named(roles.statuses) and roles.study_end is None
    check_unused(sheet.header, wanted, lacks_status, roles.counts is None, sheet.findings)
    return source


def interpret(sheet: Sheet, roles: Roles, options: ReadOptions, has_others: bool = False) -> Source:
    """Read each column in its role. ``has_others`` says that options may apply elsewhere."""
    source = Source(sheet.lines, sheet.findings)
    if options.event_values and not _named(roles.statuses):
        raise InputError(f"{option('event_value')} needs the column that holds it. Name that too.")
    if _named(roles.times):
        _read_times(sheet, roles, options, has_others or bool(_named(roles.covariates)), source)
    for name in _named(roles.statuses):
        if roles.may_count_events and (events := _events_among(sheet, roles, options)) is not None:
            source[name] = events
            continue
        source[name] = read_status(sheet, name, options.event_values, roles.competing)
        if roles.competing:
            source[COMPETING] = read_competing(sheet, name, roles.competing)
    for name in _named(roles.labels):
        source[name] = read_labels(sheet, name, name in roles.identifiers)
    for name in _named([*roles.covariates, *roles.categories]):
        if name in roles.categories or name in sheet.categories:
            values = read_labels(sheet, name)
        else:
            values = read_covariate(sheet, name, options.mark, options.date_order)
        source[name] = as_categories(sheet, name, values) if values.dtype == object else values
    for name in _named(roles.numbers):
        source[name] = read_finite(sheet, name, sort_cells(sheet, name), options.mark)
    if roles.counts is not None:
        source[roles.counts] = read_counts(sheet, roles.counts, options.mark)
    if roles.by is not None:
        source.by = roles.by, read_labels(sheet, roles.by)
    return source


def _events_among(sheet: Sheet, roles: Roles, options: ReadOptions) -> np.ndarray | None:
    """The status as numbers, if it says how many of each row's subjects have had the event."""
    names = _named(roles.statuses)
    if roles.counts is None or options.event_values or len(names) > 1:
        return None
    try:
        events = read_counts(sheet, names[0], options.mark)
    except InputError:
        return None
    return events if counts_events(events, read_counts(sheet, roles.counts, options.mark)) else None


def _read_times(
    sheet: Sheet, roles: Roles, options: ReadOptions, has_others: bool, source: Source
) -> None:
    names = _named(roles.times)
    if roles.study_end is not None:
        end = _end_of(sheet, roles)
        sheet, names = replace(sheet, columns=sheet.columns | {STUDY_END: end}), [*names, STUDY_END]
    settled = TimeOptions(
        origin=options.origin,
        unit=options.unit,
        decimal=options.mark,
        date_order=options.date_order,
        serial_days=options.serial_days,
        has_numbers=has_others or bool(roles.counts or roles.duration or roles.numbers),
        has_dates=has_others,
        infinite=roles.infinite,
    )
    times, source.unit = read_times(sheet, names, settled)
    source.origin, source.units = options.origin, sheet.units
    if roles.duration is not None:
        times[roles.duration] = read_duration(
            sheet, roles.duration, settled, source.unit, roles.duration_unit
        )
    source |= {
        name: x if options.round is None else np.round(x, options.round)
        for name, x in times.items()
    }


def _end_of(sheet: Sheet, roles: Roles) -> np.ndarray:
    """The study's end as one more column, so that it is read as the times are."""
    if (name := roles.end_column) is not None:
        return sheet.codes.get(name, sheet.columns[name])
    try:
        return np.full(len(sheet), float(roles.study_end))
    except (TypeError, ValueError):
        return np.full(len(sheet), str(roles.study_end), object)


def as_categories(sheet: Sheet, name: str, labels: np.ndarray) -> Any:
    """Order labels as the table declares, or else numbers by size and then words."""
    levels = np.array(sheet.categories.get(name, ()), object)
    if name in sheet.codes and name not in sheet.categories:  # value labels follow their codes
        first = np.unique(pd.factorize(sheet.codes[name], sort=True)[0], return_index=True)[1]
        levels = labels[first] if sheet.codes[name] is not sheet.columns[name] else levels
    declared = distinct_texts(levels)[1]
    present = set(labels) - {None}
    order = dict.fromkeys([*declared, *sorted(present, key=label_order)])
    return pd.Categorical(labels, [label for label in order if label in present])


def read_covariate(sheet: Sheet, name: str, decimal: str | None, order: str | None) -> np.ndarray:
    """Floats, with dates in years; or labels, if it is mostly words or value labels."""
    cells = sort_cells(sheet, name)
    if cells.is_date:
        return 1970 + read_dates(sheet, {name: cells}, order)[name] / 365.25
    words, numbers = words_and_numbers(sheet, name, cells)
    if words.sum() > numbers.sum():
        return read_labels(sheet, name)
    if words.any() and cells.texts:
        remedy = (
            f"Correct it, or name it with {option('categorical')} if its values are categories."
        )
        sheet.refuse(name, words, "has words among its numbers", remedy)
    return read_finite(sheet, name, cells, decimal)


def words_and_numbers(sheet: Sheet, name: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Which rows hold a word or a value label, and which a number."""
    words = cells.rows([not _NUMBER.fullmatch(text) for text in cells.texts])
    numbers = ~np.isnan(cells.values(np.zeros(len(cells.texts)))) & ~words
    if name in sheet.codes and sheet.columns[name] is not sheet.codes[name]:
        words = np.array([isinstance(x, str) for x in sheet.columns[name]])
        numbers &= ~words
    return words, numbers
