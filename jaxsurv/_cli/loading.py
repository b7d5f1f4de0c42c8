"""From the command's arguments to complete rows of numbers."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import datasets
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._files.formats import FileOptions, from_frame, read_file
from jaxsurv._files.labels import read_labels, read_status
from jaxsurv._files.sheet import Sheet, folded
from jaxsurv._files.times import TimeOptions, read_counts, read_times
from jaxsurv._runtime import warn

_WIDE = {name: name for name in ("time1", "event1", "time2", "event2")}
_EXAMPLES: dict[str, tuple[Any, dict[str, Any]]] = {
    "channing": (datasets.load_channing, {"entry": "entry", "time": "time", "event": "event"}),
    "aids": (datasets.load_aids, {"entry": "incubation", "time": "lapse", "right_truncated": True}),
    "retinopathy": (datasets.load_retinopathy, _WIDE),
    "skin-grafts": (datasets.load_skin_grafts, _WIDE),
    "coal-miners": (
        datasets.load_coal_miners,
        {"time": ["age"], "status": ["breathlessness", "wheeze"]},
    ),
}
_EXAMPLE_UNITS = {
    "channing": "months",
    "aids": "years",
    "retinopathy": "months",
    "skin-grafts": "days",
    "coal-miners": "years",
}
_STATUS_NAMES = {"event", "status", "death", "died", "dead", "censored", "event1", "event2"}


@dataclass(frozen=True)
class Data:
    """The rows to analyse, and the account of the rest."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    groups: np.ndarray | None
    counts: np.ndarray | None  # how many subjects each row stands for, if not one
    n_read: int  # subjects, as is the next
    n_dropped: int
    unit: str | None
    remark: str | None = None

    def subjects(self, rows: Any = slice(None)) -> int:
        """How many there are in some rows; by default in all."""
        return round((np.ones(len(self.lines)) if self.counts is None else self.counts)[rows].sum())

    def subset(self, rows: np.ndarray) -> "Data":
        """Some of the rows."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        groups, counts = (None if x is None else x[rows] for x in (self.groups, self.counts))
        return replace(self, columns=columns, lines=self.lines[rows], groups=groups, counts=counts)


def fill_in_example(options: Namespace) -> None:
    """Check that there is one source of data, and name an example's columns."""
    if (options.file is None) == (options.example is None):
        raise InputError("Give either a FILE (- for standard input) or --example.")
    if options.example is not None:
        if options.unit not in (None, _EXAMPLE_UNITS[options.example]):
            raise InputError(
                f"This example is in {_EXAMPLE_UNITS[options.example]}. Leave out --unit."
            )
        options.unit = _EXAMPLE_UNITS[options.example]
        for name, value in _EXAMPLES[options.example][1].items():
            setattr(options, name, getattr(options, name) or value)


def require_flags(options: Namespace, *names: str, hint: str = "") -> None:
    """Refuse a command that lacks some of these column flags."""
    absent = [f"--{name}" for name in names if getattr(options, name) is None]
    if absent:
        raise InputError(f"Name the columns with {' and '.join(absent)}{hint}.")


def load(
    options: Namespace, times: Sequence[str], statuses: Sequence[str], labels: Sequence[str] = ()
) -> Data:
    """Read the named columns, and refuse or drop the rows that lack a value."""
    roles = [*dict.fromkeys(times), *statuses, *labels, *filter(None, [options.count])]
    if len(set(roles)) < len(roles):
        raise InputError(f"Column {max(roles, key=roles.count)!r} is named twice. Name each once.")
    wanted = list(dict.fromkeys([*roles, *filter(None, (options.origin, options.by))]))
    sheet = _open(options, wanted)
    decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
    columns, unit = read_times(
        sheet,
        times,
        TimeOptions(options.origin, options.unit, decimal, options.date_order, bool(options.count)),
    )
    columns |= {name: read_status(sheet, name, options.event_value) for name in statuses}
    columns |= {name: read_labels(sheet, name) for name in labels}
    groups = None if options.by is None else read_labels(sheet, options.by)
    if not statuses:
        _mention_unused_status(sheet, options)
    counts = None if options.count is None else read_counts(sheet, options.count, decimal)
    incomplete = np.zeros(len(sheet.lines), bool)
    counted = ~incomplete if counts is None else counts != 0
    for name, values in [*columns.items(), (options.by, groups), (options.count, counts)]:
        absent = counted & (values is not None) & np.asarray(pd.isna(values))
        if absent.any() and options.missing == "raise":
            also = f" (or {options.origin!r} is)" if options.origin and name in times else ""
            sheet.refuse(
                name,
                absent,
                f"is missing{also}",
                "Fill it in, or leave such rows out with --missing drop.",
            )
        incomplete |= absent
    # A row whose own count is missing is taken as one subject.
    data = Data(
        columns,
        sheet.lines,
        groups,
        None if counts is None else np.nan_to_num(counts, nan=1),
        0,
        0,
        unit,
    )
    data = replace(data, n_read=data.subjects(), n_dropped=data.subjects(incomplete))
    return data.subset(counted & ~incomplete)


def _open(options: Namespace, wanted: list[str]) -> Sheet:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter, options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter {delimiter!r} must be one character, or tab.")
    if options.example is None:
        return read_file(
            options.file,
            wanted,
            FileOptions(options.encoding, delimiter, options.sheet, options.event_value),
        )
    if options.encoding or delimiter or options.sheet:
        raise InputError("--encoding, --delimiter and --sheet apply to a FILE, not to --example.")
    return from_frame(_EXAMPLES[options.example][0](), wanted)


def _mention_unused_status(sheet: Sheet, options: Namespace) -> None:
    if options.event_value:
        raise InputError("--event-value needs the column that holds it. Name that too.")
    for name in sheet.header:
        if folded(name) in _STATUS_NAMES and not getattr(options, "right_truncated", False):
            warn(
                f"Every exit is taken as an event, though the file has a column {name!r}. If "
                "that is the status, name it.",
                JaxsurvWarning,
            )
            return
