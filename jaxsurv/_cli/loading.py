"""From the command's arguments to complete rows of numbers."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._cli.examples import EXAMPLES
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._files.covariates import read_covariate
from jaxsurv._files.formats import read_file
from jaxsurv._files.labels import read_labels, read_status
from jaxsurv._files.numbers import read_counts
from jaxsurv._files.request import Request
from jaxsurv._files.sheet import Sheet, folded, typed_sheet
from jaxsurv._files.times import TimeOptions, read_duration, read_times
from jaxsurv._inputs.arrays import as_codes
from jaxsurv._inputs.columns import whole_subjects
from jaxsurv._runtime import warn

_STATUS_NAMES = {
    "event",
    "status",
    "death",
    "died",
    "dead",
    "censored",
    "event1",
    "event2",
    "cnsr",
    "cens",
    "censor",
}
_COUNT_NAMES = {"n", "count", "counts", "freq", "_freq", "_freq_", "frequency", "fweight", "nobs"}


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
    # Complete rows that were left out on request: by JSON key, how many subjects and why.
    excluded: Mapping[str, tuple[int, str]] = field(default_factory=dict)

    def subjects(self, rows: Any = slice(None)) -> int:
        """How many there are in some rows; by default in all."""
        return round((np.ones(len(self.lines)) if self.counts is None else self.counts)[rows].sum())

    def subset(self, rows: np.ndarray) -> "Data":
        """Some of the rows."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        groups, counts = (None if x is None else x[rows] for x in (self.groups, self.counts))
        return replace(self, columns=columns, lines=self.lines[rows], groups=groups, counts=counts)


def require_flags(options: Namespace, *names: str, hint: str = "") -> None:
    """Refuse a command that lacks some of these column flags."""
    absent = [f"--{name}" for name in names if getattr(options, name) is None]
    if absent:
        raise InputError(f"Name the columns with {' and '.join(absent)}{hint}.")


@dataclass(frozen=True)
class Roles:
    """The columns of an analysis, by what they hold."""

    times: Sequence[str]
    statuses: Sequence[str] = ()
    labels: Sequence[str] = ()
    durations: Sequence[str] = ()
    covariates: Sequence[str] = ()
    subject: str | None = None  # where one has several rows, which stay or go together
    infinite: Mapping[str, float] = field(default_factory=dict)  # the infinity a time may be
    may_be_censored: bool = True

    def names(self) -> list[str]:
        """All of them. Only a time may serve twice."""
        rest = [
            *self.durations,
            *self.statuses,
            *self.labels,
            *self.covariates,
            *filter(None, [self.subject]),
        ]
        return [*dict.fromkeys(self.times), *rest]


def load(options: Namespace, roles: Roles) -> Data:
    """Read the named columns, and refuse or drop the rows that lack a value."""
    names = [*roles.names(), *filter(None, [options.count])]
    if len(set(names)) < len(names):
        raise InputError(f"Column {max(names, key=names.count)!r} is named twice. Name each once.")
    wanted = list(dict.fromkeys([*names, *filter(None, (options.origin, options.by))]))
    numeric = [*roles.times, *roles.durations, *filter(None, [options.origin])]
    decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
    sheet = _open(options, wanted, [x for x in dict.fromkeys(numeric) if x != options.by], decimal)
    columns, unit = _times(sheet, options, roles, decimal)
    columns |= {name: read_status(sheet, name, options.event_value) for name in roles.statuses}
    columns |= {
        name: read_labels(sheet, name) for name in filter(None, [*roles.labels, roles.subject])
    }
    order = options.date_order
    columns |= {name: read_covariate(sheet, name, decimal, order) for name in roles.covariates}
    groups = None if options.by is None else read_labels(sheet, options.by)
    _mention_unused(sheet, options, roles, wanted)
    counts = None if options.count is None else read_counts(sheet, options.count, decimal)
    incomplete = np.zeros(len(sheet.lines), bool)
    counted = ~incomplete if counts is None else counts != 0
    for name, values in [*columns.items(), (options.by, groups), (options.count, counts)]:
        absent = counted & (values is not None) & np.asarray(pd.isna(values))
        if absent.any() and options.missing == "raise":
            also = f" (or {options.origin!r} is)" if options.origin and name in roles.times else ""
            sheet.refuse(
                name,
                absent,
                f"is missing{also}",
                "Fill it in, or leave such rows out with --missing drop.",
            )
        incomplete |= absent
    subject = as_codes("--id", columns[roles.subject])[0] if roles.subject else None
    n_read = whole_subjects(counted, subject, counts)[1]
    incomplete, n_dropped = whole_subjects(incomplete, subject, counts)
    data = Data(columns, sheet.lines, groups, counts, n_read, n_dropped, unit)
    return data.subset(counted & ~incomplete)


def _times(
    sheet: Sheet, options: Namespace, roles: Roles, decimal: str | None
) -> tuple[dict[str, np.ndarray], str | None]:
    settled = TimeOptions(
        origin=options.origin,
        unit=options.unit,
        decimal=decimal,
        date_order=options.date_order,
        serial_days=options.serial_days,
        has_numbers=bool(options.count or roles.durations or roles.covariates),
        has_dates=bool(roles.covariates),
        infinite=roles.infinite,
    )
    columns, unit = read_times(sheet, roles.times, settled)
    columns |= {name: read_duration(sheet, name, settled, unit) for name in roles.durations}
    if options.round is not None:
        if abs(options.round) > 100:
            raise InputError(f"--round {options.round} must be a number of decimals, such as 6.")
        columns = {name: np.round(values, options.round) for name, values in columns.items()}
    return columns, unit


def _open(options: Namespace, wanted: list[str], numeric: list[str], decimal: str | None) -> Sheet:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter, options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter {delimiter!r} must be one character, or tab.")
    if not (options.max_size > 0 and options.max_line > 0):
        raise InputError("--max-size and --max-line must be positive numbers of MB, or inf.")
    if options.example is None:
        request = Request(
            wanted,
            numeric,
            labels=options.event_value,
            encoding=options.encoding,
            delimiter=delimiter,
            decimal=decimal,
            sheet=options.sheet,
            max_size=options.max_size,
            max_line=options.max_line,
        )
        return read_file(options.file, request)
    if options.encoding or delimiter or options.sheet or options.serial_days:
        raise InputError(
            "--encoding, --delimiter, --sheet and --serial-days apply to a FILE, not to --example."
        )
    frame = EXAMPLES[options.example].load()
    return typed_sheet(frame.columns, wanted, lambda i: frame.iloc[:, i].to_numpy())


def _mention_unused(sheet: Sheet, options: Namespace, roles: Roles, wanted: list[str]) -> None:
    """Warn of a column whose name says that leaving it out changes the answer."""
    if options.event_value and not roles.statuses:
        raise InputError("--event-value needs the column that holds it. Name that too.")
    used = set(map(folded, wanted))
    unused = {folded(name): name for name in sheet.header if folded(name) not in used}
    statuses = [name for key, name in unused.items() if key in _STATUS_NAMES]
    counts = [name for key, name in unused.items() if key in _COUNT_NAMES]
    if statuses and roles.may_be_censored and not roles.statuses:
        warn(
            f"Every exit is taken as an event, though the file has a column {statuses[0]!r}. If "
            "that is the status, name it.",
            JaxsurvWarning,
        )
    if counts and options.count is None:
        warn(
            f"Every row is taken as one subject, though the file has a column {counts[0]!r}. If "
            f"that counts subjects, pass --count {counts[0]}.",
            JaxsurvWarning,
        )
