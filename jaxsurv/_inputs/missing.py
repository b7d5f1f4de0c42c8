"""Missing values: what the user has settled, and the rows that are refused or dropped for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import quoted, same_label
from jaxsurv._options import Missing, check_option
from jaxsurv._wording import counted, either, option

# Values that mean missing: in every column, or by the column's name.
MissingValues: TypeAlias = float | str | Sequence[float | str] | Mapping[str, Any] | None
# Of Fisher's exact test of being dropped against the status; low, because it runs unasked.
_LEVEL = 0.01


@dataclass(frozen=True)
class Handling:
    """The options ``missing``, ``missing_values`` and ``accept`` of every call."""

    missing: Missing
    missing_values: MissingValues = None
    accept: Accept = ()

    def __post_init__(self) -> None:
        check_option("missing", self.missing, Missing)


def codes_by_column(given: MissingValues, columns: Sequence[str]) -> dict[str, list[Any]]:
    """The values that mean missing in each of the columns that has any."""

    def as_list(values: Any) -> list[Any]:
        is_one = isinstance(values, str) or not hasattr(values, "__iter__")
        return [values] if is_one else list(values)

    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(columns, as_list(given))
    if unknown := [name for name in given if name not in columns]:
        raise InputError(
            f"{option('missing_values')} names {quoted(unknown)}, which this call does not use. "
            f"Its columns are {quoted(columns)}."
        )
    return {name: as_list(values) for name, values in given.items()}


def if_it_is_a_code(column: str, code: float | str) -> str:
    """The advice for a value that may mean missing."""
    value = code if isinstance(code, str) else int(code) if code % 1 == 0 else code
    named = either(
        option("missing_values", {column: value}), option("missing_values", f"{column}={value}")
    )
    return f"If it is one, pass {named}, and {option('missing', 'drop')} to leave those rows out."


def with_missing(columns: Columns, missing_values: MissingValues) -> Columns:
    """Make the user's codes missing."""
    names = {key: columns.name_of(key) for key in columns.values}
    codes = codes_by_column(missing_values, list(names.values()))
    for key in (key for key, name in names.items() if name in codes):
        values, own = columns[key], codes[names[key]]
        if key in columns.levels:
            labels = enumerate(columns.levels[key])
            own = [k for k, label in labels if any(same_label(label, x) for x in own)]
        if (rows := np.isin(values, [x for x in own if not isinstance(x, str)])).any():
            columns.values[key] = np.where(rows, np.nan, values)
    return columns


def absent_values(columns: Columns, infinite: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """For each column that lacks a usable value in some rows, those rows."""
    absent = {}
    for name, column in columns.values.items():
        if column.dtype.kind == "f" and not np.isfinite(column).all():
            usable = np.isfinite(column) | np.isin(column, infinite.get(name, ()))
            if not usable.all():
                absent[name] = ~usable.reshape(len(column), -1).all(axis=1)
    return absent


def complete_rows(
    columns: Columns,
    absent: Mapping[str, np.ndarray],
    missing: Missing,
    flags: Sequence[str],
    lacks_status: bool,
    essential: Collection[str] | None,
) -> Columns:
    """The rows in which nothing is ``absent``. ``flags`` names the statuses.

    A subject is lost whole, unless only some columns are ``essential`` and it has all of those.
    """
    if not absent:
        return columns
    incomplete = np.any(list(absent.values()), axis=0)
    fatal = [x for name, x in absent.items() if essential is None or name in essential]
    lost = incomplete | columns.whole_subjects(np.any([incomplete & False, *fatal], axis=0))
    lacks_exits = any(name.startswith("time") for name in absent)
    # Where single rows are lost, each row is compared as if it were a subject.
    values = {name: x for name, x in columns.values.items() if name != "id" or fatal}
    bias = _bias(replace(columns, values=values), lost, flags, lacks_exits, lacks_status)
    if missing == "raise":
        name = next(iter(absent))
        problem = "is missing" if columns.lines is not None else "is missing (NaN) or infinite"
        remedy = f"Correct the values, or pass {option('missing', 'drop')} to leave those rows out."
        if bias is not None:
            remedy = f"Leaving such rows out would bias the result: {bias[0]}"
        elif not fatal:
            remedy += " Their subjects keep their other rows."
        raise InputError(f"{columns.labels[name]} {problem} {columns.at(absent[name])}. {remedy}")
    complete = columns.subset(np.flatnonzero(~lost)).counting_lost(columns, "missing")
    if (single := lost & columns.whole_subjects(~lost)).any():
        columns.findings.add(
            Code.ROWS_DROPPED,
            f"Left out for a missing value: {counted(int(single.sum()), 'row')} of subjects who "
            "keep their other rows. That time counts as not at risk.",
            rows=int(single.sum()),
        )
    if bias is not None:
        columns.findings.add(
            Code.DROPPED_BY_STATUS,
            f"Dropping the {complete.n_dropped or lost.sum():,} with a missing value may bias "
            f"every result: {bias[0]}",
            dropped=complete.n_dropped,
            **bias[1],
        )
    return complete


def _bias(
    columns: Columns,
    dropped: np.ndarray,
    flags: Sequence[str],
    lacks_exits: bool,
    lacks_status: bool,
) -> tuple[str, dict[str, Any]] | None:
    """Why the incomplete rows are no random part of the sample, with a remedy; and the counts."""
    give_an_exit = (
        "If a blank time means that the event has not happened, give those subjects the time at "
        "which their follow-up ended, as censored."
    )
    if "entry" in columns.values:
        give_an_exit += either(" A report's study_end= does that.", " --study-end does that.")
    if lacks_status and lacks_exits:
        return f"there is no status, so they may be all the survivors. {give_an_exit}", {}
    for name in flags:
        for status in columns[name].reshape(len(columns), -1).T:
            known, event = np.isfinite(status), columns.whole_subjects(status == 1)
            # Each side's subjects with the event, and without it.
            lost, kept = (
                [columns.subjects(side & known & outcome) for outcome in (event, ~event)]
                for side in (dropped, ~dropped)
            )
            label = columns.labels[name]
            if not known.all() and known.any() and np.ptp(status[known] * 1.0) == 0:
                return (
                    f"{label} is either blank or {status[known][0]:g}, so a blank probably means "
                    "the other status. Fill it in."
                ), {}
            if sum(lost) and sum(kept) and _fisher(lost, kept) < _LEVEL:
                remedy = give_an_exit if lacks_exits else "Fill the values in, or impute them."
                return (
                    f"by {label}, {lost[0]:,} of those {sum(lost):,} have the event, against "
                    f"{kept[0]:,} of the other {sum(kept):,}. {remedy}"
                ), dict(events_dropped=lost[0], events_kept=kept[0], kept=sum(kept))
    return None


def _fisher(lost: Sequence[int], kept: Sequence[int]) -> float:
    from scipy.stats import hypergeom

    law = hypergeom(sum(lost) + sum(kept), lost[0] + kept[0], sum(lost))
    return 2 * float(min(law.cdf(lost[0]), law.sf(lost[0] - 1)))
