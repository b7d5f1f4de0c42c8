"""Turn whatever the user passed into checked columns, or say what is wrong with it."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import (
    Data,
    SideBySide,
    as_codes,
    as_numbers,
    column_names,
    look_up,
    names_columns,
)
from jaxsurv._inputs.columns import Columns, CovariateKey
from jaxsurv._inputs.covariates import NO_COVARIATES, Covariates
from jaxsurv._inputs.messages import listed
from jaxsurv._inputs.missing import Handling, absent_values, complete_rows, with_missing
from jaxsurv._inputs.names import check_status_name, check_unused, one_spelling
from jaxsurv._inputs.round_off import with_ties_mended
from jaxsurv._inputs.signs import check_codes, counts_events

# An array of any library, or the name of a column of `data`.
Column: TypeAlias = ArrayLike | str
# Subjects are counted in 32 bits.
MAX_SUBJECTS = 2**31 - 1


class Source(dict[str, np.ndarray]):
    """Columns by name that the reader has interpreted, to be passed as ``data``."""

    def __init__(self, lines: np.ndarray | None, findings: Findings) -> None:
        self.lines, self.findings = lines, findings
        self.title: str | None = None  # the file's name
        self.unit: str | None = None  # of the times, which count from the column named next
        self.origin: str | None = None
        self.units: Mapping[str, Any] = {}  # astropy's, of the columns that have one
        self.by: tuple[str, np.ndarray] | None = (
            None  # the name and the labels of a report's groups
        )

    def axis(self, name: str) -> str:
        """A time's name with its unit and origin, as far as they are known."""
        clock = " ".join(filter(None, (self.unit, self.origin and f"since {self.origin}")))
        return f"{name} ({clock})" if clock else name


def check_columns(
    times: Mapping[str, Any],
    flags: Mapping[str, Any],
    *,
    data: Data,
    handling: Handling,
    strata: Any = None,
    case_weights: Column | None = None,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    covariates: Covariates = NO_COVARIATES,
    infinite: Mapping[str, Any] | None = None,
    matrices: bool = False,
    lacks_status: bool = False,
    shown_as: Mapping[str, str] | None = None,
    may_lose_rows: bool = False,
    may_count_events: bool = False,
    reads_rows: bool = True,
) -> Columns:
    """Read ``times`` on one clock, 0/1 ``flags``, other ``numbers``, and ``labels`` as codes.

    Times and flags may have several columns if ``matrices``. ``infinite`` gives the infinity that
    a column may hold. ``lacks_status`` says that the times could be censored, but no flag tells.
    ``shown_as`` names, for messages, a column that was derived from another argument. Unless it
    ``reads_rows``, each column stays on its device, and the caller must check its values.

    If it ``may_lose_rows``, a subject keeps its other rows when one lacks a covariate. If it
    ``may_count_events``, the "status" may say how many of a row's subjects have had the event.
    """
    coded = {"strata": strata, **(labels or {}), **covariates.labels}
    numbers = {**(numbers or {}), **covariates.numbers}
    optional = {**numbers, "case_weights": case_weights, **coded}
    given = {**times, **flags, **{name: x for name, x in optional.items() if x is not None}}
    if data is not None and not any(names_columns(value) for value in given.values()):
        if not covariates.are_named:
            raise InputError("data= was given but no argument names a column. Pass column names.")
        data = None
    source = data if isinstance(data, Source) else Source(None, Findings(accept=handling.accept))
    shown: dict[str, str] = {}
    names: dict[str, Any] = {}
    values: dict[str, np.ndarray] = {}
    levels: dict[str, list[Any]] = {}
    for name, value in given.items():
        shown[name] = (shown_as or {}).get(name, name)
        if isinstance(name, CovariateKey):
            names[name] = name.column
        is_name = names_columns(value) and (data is not None or isinstance(value, str))
        if is_name and not (name in coded and _is_own_labels(value, values)):
            names[name] = value
            own = value[0] if not isinstance(value, str) and len(value) == 1 else value
            shown[name] = f"column {own!r}" if data is source else f"{name} (column {own!r})"
            given[name] = value = look_up(name, value, data)
        if name in coded:
            values[name], levels[name] = as_codes(shown[name], value)
        else:
            several = matrices and name != "case_weights"
            values[name] = as_numbers(shown[name], value, several, name in flags, not reads_rows)
    if source.by is not None:
        shown["by"] = f"column {source.by[0]!r}"
        values["by"], levels["by"] = as_codes(shown["by"], source.by[1])
    check_units({shown[name]: given[name] for name in times})

    lengths = {shown[name]: len(column) for name, column in values.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{label} has {length:,}" for label, length in lengths.items())
        raise InputError(f"The lengths differ: {found} rows. Give each one value per subject.")
    findings = source.findings
    columns = Columns(values, shown, names, levels, findings, max(lengths.values()), source.lines)
    if data is not source:
        _check_names(columns, data, {name: given[name] for name in flags}, lacks_status)
        columns = with_missing(columns, handling.missing_values)
        for name in levels.keys() - {"id", "cluster", "cause"}:
            _merge_spellings(columns, name)
    check_index_order({shown[name]: value for name, value in given.items()}, findings)
    if not reads_rows:
        return columns
    tied = with_ties_mended({shown[name]: values[name] for name in times}, findings)
    values |= {name: tied[shown[name]] for name in times}
    columns = columns if case_weights is None else _counted_rows(columns)
    if may_count_events and case_weights is not None:
        columns = _by_status(columns)
    essential = {*times, *flags, "id", "cluster", "case_weights", "by"} if may_lose_rows else None
    absent = absent_values(columns, infinite or {})
    columns = complete_rows(columns, absent, handling.missing, list(flags), lacks_status, essential)
    for name in flags:
        columns.values[name] = _as_flags(columns, name)
    for name in [*times, *(name for name in numbers if name in values)]:
        check_codes(columns, name, is_time=name in times)
    return columns


def _check_names(
    columns: Columns, data: Data, flags: Mapping[str, Any], lacks_status: bool
) -> None:
    """Note column names that hint at a mistake. The reader does this for a report."""
    named = {name: np.atleast_1d(x).tolist() for name, x in columns.names.items()}
    for flag, values in flags.items():
        # A comparison keeps the name of a Series, but its booleans say which value is the event.
        own = [getattr(values, "name", None)] if columns.values[flag].dtype != bool else []
        for column in filter(None, named.get(flag, own)):
            censored, event = (f"data[{column!r}] == {value}" for value in (0, 1))
            check_status_name(str(column), censored, event, columns.findings)
    used = {x for names in named.values() for x in names} | {*map(columns.name_of, columns.values)}
    header = [] if data is None else [str(x) for x in column_names(data) or ()]
    check_unused(header, used, lacks_status, "case_weights" not in columns.values, columns.findings)


def _merge_spellings(columns: Columns, name: str) -> None:
    codes, labels = columns[name], columns.levels[name]
    kept = one_spelling(labels, codes, columns.labels[name], columns.findings)
    if kept is not None:
        columns.values[name] = np.append(kept, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def _by_status(columns: Columns) -> Columns:
    """If the status counts the events among a row's subjects, make two rows of each."""
    status, count = columns["status"], columns["case_weights"]
    if not counts_events(status, count):
        return columns
    columns.findings.add(
        Code.STATUS_COUNTS,
        f"{columns.labels['status']} was taken as the number who have had the event, out of "
        f"{columns.labels['case_weights']}.",
    )
    events = status.reshape(-1)
    parts = np.nan_to_num(np.stack([events, count - events], axis=1), nan=-1)
    parts[np.isnan(events)] = np.stack([count, 0 * count], axis=1)[np.isnan(events)]
    rows, is_without = np.nonzero(parts)
    split = columns.subset(rows)
    split.values["status"] = (0 * events[rows] + 1 - is_without).reshape(-1, *status.shape[1:])
    split.values["case_weights"] = np.where(np.isnan(count[rows]), np.nan, parts[rows, is_without])
    return split


def _is_own_labels(value: Any, values: Mapping[str, Any]) -> bool:
    """Whether a list of strings has one per row, so that it holds labels rather than names."""
    return not isinstance(value, str) and len(value) == len(next(iter(values.values())))


def _counted_rows(columns: Columns) -> Columns:
    """Check the case weights, and leave out the rows that stand for nobody."""
    weights, label = columns.values["case_weights"], columns.labels["case_weights"]
    faulty = np.isfinite(weights) & ((weights < 0) | (weights != np.floor(weights)))
    if faulty.any():
        raise InputError(
            f"{label} must count subjects, but is negative or not whole in "
            f"{columns.where(faulty)}. Pass whole numbers: sampling weights would give wrong "
            "standard errors. The twins in jaxsurv.functional take real weights for truncated "
            "data."
        )
    if weights[np.isfinite(weights)].sum() > MAX_SUBJECTS:
        raise InputError(
            f"{label} counts more than {MAX_SUBJECTS:,} subjects, the most that one call can "
            "take. Check that it is the column of counts."
        )
    return columns if weights.all() else columns.subset(np.flatnonzero(weights))


def _as_flags(columns: Columns, name: str) -> np.ndarray:
    column = columns[name]
    if column.dtype == bool:
        return column
    flags = column == 1
    faulty = ~flags & (column != 0)
    if faulty.any():
        found = np.unique(column)
        hint = " If 2 means an event, pass `status == 2`." if set(found) <= {1, 2} else ""
        raise InputError(
            f"{columns.labels[name]} must be 0/1 or boolean, but holds the values "
            f"{listed([f'{x:g}' for x in found])}; see "
            f"{columns.where(faulty.reshape(len(column), -1).any(axis=1))}. Recode it so that 1 "
            f"is an event: no coding is guessed.{hint}"
        )
    return flags


def _each(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for label, value in given.items():
        yield from ((label, x) for x in (value if isinstance(value, SideBySide) else [value]))


def check_units(times: Mapping[str, Any]) -> None:
    """Refuse columns of astropy or pint that are in different units."""
    found = [
        (label, unit)
        for label, value in _each(times)
        for unit in (getattr(value, name, None) for name in ("unit", "units"))
        if type(unit).__module__.partition(".")[0] in ("astropy", "pint")
    ]
    for label, unit in found[1:]:
        if unit != found[0][1]:
            raise InputError(
                f"{found[0][0]} is in {found[0][1]} but {label} is in {unit}. Convert one, for "
                f"example with .to({str(found[0][1])!r})."
            )


def check_index_order(given: Mapping[str, Any], findings: Findings) -> None:
    """Refuse pandas objects that have the same labels in different orders."""
    pandas = sys.modules.get("pandas")
    kinds = (pandas.Series, pandas.DataFrame) if pandas else ()
    indexes = [(label, x.index) for label, x in _each(given) if isinstance(x, kinds)]
    for label, index in indexes[1:]:
        first = indexes[0][1]
        if not index.equals(first) and len(index) == len(first) and index.isin(first).all():
            findings.refuse(
                Code.INDEX_ORDER,
                f"{indexes[0][0]} and {label} have the same pandas labels in different orders. "
                "Rows are matched by position, not by label. To match by label, put the columns in "
                "one data frame; if positions are meant, pass .to_numpy().",
                columns=[indexes[0][0], label],
            )
            return
