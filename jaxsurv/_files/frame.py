"""``jaxsurv.read``: a file as a data frame."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.cells import read_numbers, sort_cells
from jaxsurv._files.dates import read_dates
from jaxsurv._files.labels import read_labels
from jaxsurv._files.options import ReadOptions
from jaxsurv._files.roles import Roles, as_categories, interpret, open_sheet, words_and_numbers
from jaxsurv._files.sheet import Sheet, timestamps
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.messages import suggestion
from jaxsurv._inputs.missing import MissingValues
from jaxsurv._options import MAX_FILE_MB, MAX_LINE_MB, DateOrder, DecimalMark, Unit
from jaxsurv._runtime import warn_of
from jaxsurv._wording import option


def read(
    source: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    times: str | Sequence[str] | None = None,
    status: str | Sequence[str] | None = None,
    event_value: str | float | Sequence[str | float] | None = None,
    origin: str | None = None,
    unit: Unit | None = None,
    serial_days: bool = False,
    round: int | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_size: float = MAX_FILE_MB,
    max_line: float = MAX_LINE_MB,
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> pd.DataFrame:
    """Read a table as the command does, into a pandas data frame of numbers, dates and text.

    The format is told from the content: delimited text, a workbook, Parquet, Feather, a file of
    SAS, Stata, SPSS or R, or an astronomer's catalogue. Where the file could mean two things, an
    error names the column, the line and the option that settles it. No row is dropped: a missing
    value is NaN. Doubts are given as warnings.

    Parameters
    ----------
    source
        The path of the file, or "-" for standard input.
    columns
        The columns to read; by default all. Naming them helps to find a header below titles.
    times
        The columns to put on one clock, as numbers. By default they are all the dates if there is
        an ``origin``, and none otherwise.
    status, event_value
        The columns to read as 1 for an event and 0 for none; and the value or values that mean an
        event, unless the coding is 0/1, TRUE/FALSE or yes/no.
    origin
        The column that starts each row's clock, such as a date of birth. It is subtracted from
        the times.
    unit
        "days", "months" or "years". Dates, and columns whose unit the file records, are converted
        to it; dates by default to days. For plain numbers it only names their unit.
    serial_days
        Whether the times are dates stored as counts of days, to be converted to ``unit``.
    round
        Round the times to so many decimals, to mend ties that arithmetic has broken.
    date_order
        "dmy" or "mdy", if the dates do not show which comes first.
    decimal
        "point" or "comma", if the numbers do not show the decimal mark.
    delimiter, encoding
        Of a text file, if they are not detected: a character or "tab", and a name such as "cp1250".
    sheet
        The sheet, table or member of a zip to read, if the file has several.
    max_size, max_line
        Limits in MB on the unpacked file, and on a line of text. Infinity lifts them.
    missing_values
        Codes that mean missing: a dict by column, as in ``{"bmi": 999}``, or a list for them all.
    accept
        The codes of findings for which the call would refuse, but which you know to be harmless.

    Examples
    --------
    >>> from importlib import resources
    >>> path = resources.files("jaxsurv.datasets") / "channing.csv"
    >>> read(path, ["entry", "sex"], status="event").iloc[0].to_dict()
    {'entry': 1042.0, 'sex': 'female', 'event': 1.0}
    """
    options = ReadOptions(
        event_value,
        origin,
        unit,
        serial_days,
        round,
        date_order,
        decimal,
        delimiter,
        encoding,
        sheet,
        max_size,
        max_line,
        missing_values,
        accept,
    )
    columns, times, status = map(_as_list, (columns, times, status))
    needed = [*times, *status, *_as_list(origin)]
    table = open_sheet(
        source, list(dict.fromkeys([*columns, *needed])) if columns else [], times, options
    )
    for name in needed:
        if name not in table.columns:
            raise InputError(f"There is no column {name!r}.{suggestion(name, list(table.columns))}")
    if origin is not None and not times:
        times = [x for x in table.columns if x not in needed and sort_cells(table, x).is_date]
    for name in ("origin", "unit", "serial_days", "round"):
        if not times and getattr(options, name) is not getattr(ReadOptions, name):
            raise InputError(f"{option(name)} applies to times. Name their columns with times=.")
    meant = interpret(table, Roles(times, status), options, has_others=True)
    frame = pd.DataFrame(
        {x: meant[x] if x in meant else _typed(table, x, options) for x in table.columns}
    )
    warn_of(table.findings)
    return frame


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)


def _typed(sheet: Sheet, name: str, options: ReadOptions) -> Any:
    """Declared categories; or numbers, dates or text, whichever the column mostly holds."""
    values = sheet.columns[name]
    if name in sheet.categories:
        labels = as_categories(sheet, name, read_labels(sheet, name, is_identifier=True))
        if values.dtype.kind in "fiu" and name not in sheet.codes:  # whose labels stay numbers
            return labels.rename_categories(pd.to_numeric(labels.categories))
        return labels
    if values.dtype.kind in "bmM" or values.ndim > 1:
        return values if values.ndim == 1 else np.fromiter(values, object, len(values))
    try:
        cells = sort_cells(sheet, name)
        if cells.is_date:
            return timestamps(86_400 * read_dates(sheet, {name: cells}, options.date_order)[name])
        words, numbers = words_and_numbers(sheet, name, cells)
        if words.sum() <= numbers.sum():
            return read_numbers(sheet, {name: cells}, options.mark)[name]
    except InputError as error:  # which must not cost the user the other columns
        sheet.findings.add(Code.KEPT_AS_TEXT, f"{error} The column was kept as text.", column=name)
        if values.dtype.kind in "iu":
            return values
    return read_labels(sheet, name, is_identifier=True)  # which it may be
