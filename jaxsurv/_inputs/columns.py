"""Turn whatever the user passed into checked NumPy columns, or say what is wrong with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._inputs.agreement import check_units, doubt_about_order, doubt_about_round_off
from jaxsurv._inputs.arrays import as_codes, as_numbers, look_up
from jaxsurv._inputs.messages import listed, name_rows
from jaxsurv._options import BOUNDARIES, MISSING, check_option
from jaxsurv._runtime import warn

# A jackknife needs two subjects to be left.
MIN_ROWS = 3
# Subjects are counted in 32 bits.
_MAX_SUBJECTS = 2**31 - 1


@dataclass(frozen=True)
class Columns:
    """Complete rows of equal length, by argument name."""

    values: dict[str, np.ndarray]
    labels: dict[str, str]  # how to name each argument in a message
    kept: np.ndarray | None  # the original positions, if rows were dropped
    n_given: int  # rows
    n_dropped: int  # subjects with a missing value
    levels: dict[str, list[Any]] = field(default_factory=dict)  # what a column's codes stand for
    cautions: list[str] = field(default_factory=list)  # doubts that were warned of
    strata: dict[Any, np.ndarray] = field(default_factory=dict)  # label -> positions

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def weights(self) -> np.ndarray | None:
        """How many subjects each row stands for, if not one each."""
        return self.values.get("case_weights")

    def subjects(self, rows: Any = slice(None)) -> int:
        """How many there are in some rows; by default in all."""
        ones = np.broadcast_to(1, len(self))
        return round((ones if self.weights is None else self.weights)[rows].sum())

    def stratum_numbers(self) -> np.ndarray:
        """For each row, counted from 0 in order of label."""
        numbers = np.zeros(len(self), np.int64)
        for number, rows in enumerate(self.strata.values()):
            numbers[rows] = number
        return numbers

    def events(self, *names: str) -> tuple[int, ...]:
        """How many subjects have each of the named flags, or each column of one, set."""
        flags = np.column_stack([self[name] for name in names])
        return tuple(self.subjects(column) for column in flags.T)

    def doubt(self, message: str | None) -> None:
        """Warn, and keep the message for the result; do nothing without one."""
        if message:
            self.cautions.append(message)
            warn(message, JaxsurvWarning)

    def subset(self, rows: np.ndarray) -> "Columns":
        """The rows at some positions. Only before they are split into strata."""
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, values=values, kept=rows if self.kept is None else self.kept[rows])

    def where(self, faulty: np.ndarray) -> str:
        """Name the rows of a mask, as the user counts them."""
        positions = np.flatnonzero(faulty)
        return name_rows(positions if self.kept is None else self.kept[positions])

    def groups(self) -> list[Any]:
        """The positions of each stratum; one stratum if none were given."""
        return list(self.strata.values()) or [slice(None)]

    def by_stratum(self, *names: str) -> list[tuple[Any, ...]]:
        """The named columns of each stratum, and None for a name that was not given."""
        columns = [self.values.get(name) for name in names]
        return [tuple(None if x is None else x[rows] for x in columns) for rows in self.groups()]


def check_columns(
    times: Mapping[str, Any],
    flags: Mapping[str, Any],
    *,
    data: Any,
    missing: str,
    strata: Any = None,
    case_weights: Any = None,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    infinite: Mapping[str, Any] | None = None,
    matrices: bool = False,
    min_rows: int = MIN_ROWS,
    reshape: Callable[[Columns], Columns] | None = None,
) -> Columns:
    """Read ``times`` on one clock, 0/1 ``flags``, other ``numbers``, and ``labels`` as codes.

    Times and flags may have several columns if ``matrices``. ``infinite`` gives the infinity that
    a column may hold. ``reshape`` may check and join the complete rows before they are counted.
    """
    check_option("missing", missing, MISSING)
    coded = {"strata": strata, **(labels or {})}
    optional = {**(numbers or {}), "case_weights": case_weights, **coded}
    given = {**times, **flags, **{name: x for name, x in optional.items() if x is not None}}
    if data is not None and not any(names_columns(value) for value in given.values()):
        raise InputError("data= was given but no argument names a column. Pass column names.")
    names: dict[str, str] = {}
    values: dict[str, np.ndarray] = {}
    levels: dict[str, list[Any]] = {}
    for name, value in given.items():
        names[name] = name
        is_name = names_columns(value) and (data is not None or isinstance(value, str))
        if is_name and not (name in coded and _is_own_labels(value, values)):
            names[name] = f"{name} (column {value!r})"
            given[name] = value = look_up(name, value, data)
        if name in coded:
            values[name], levels[name] = as_codes(names[name], value)
        else:
            several = matrices and name != "case_weights"
            values[name] = as_numbers(names[name], value, several, is_flag=name in flags)
    check_units({names[name]: given[name] for name in times})

    lengths = {names[name]: len(column) for name, column in values.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{label} has {length:,}" for label, length in lengths.items())
        raise InputError(f"The lengths differ: {found} rows. Give each one value per subject.")
    columns = Columns(values, names, None, len(next(iter(values.values()))), 0, levels)
    columns.doubt(doubt_about_order({names[name]: value for name, value in given.items()}))
    columns.doubt(doubt_about_round_off({names[name]: values[name] for name in times}))
    columns = columns if case_weights is None else _counted_rows(columns)
    columns = _complete_rows(columns, missing, infinite or {})
    for name in flags:
        columns.values[name] = _as_flags(columns, name)
    columns = reshape(columns) if reshape and len(columns) else columns
    if columns.subjects() < min_rows:
        dropped = f" after dropping {columns.n_dropped:,}" * (columns.n_dropped > 0)
        raise InputError(
            f"Too few rows: {columns.subjects()}{dropped}. At least {min_rows} are needed; add "
            "data."
        )
    if strata is not None:
        columns.strata.update(_split(columns, levels["strata"], min_rows))
    return columns


def within_limits(columns: Columns, boundary: str, inside: np.ndarray) -> Columns:
    """Only the rows strictly ``inside`` their limits, unless the rule is the closed one."""
    check_option("boundary", boundary, BOUNDARIES)
    if boundary == "closed" or inside.all():
        return columns
    if columns.subjects(inside) < MIN_ROWS or not columns.values.get("event", inside)[inside].any():
        raise InputError(
            f"boundary={boundary!r} leaves too few rows or no events, since a time is on its "
            f"limit in {columns.where(~inside)}. Use boundary='closed'."
        )
    places = np.cumsum(inside) - 1
    strata = {label: places[rows[inside[rows]]] for label, rows in columns.strata.items()}
    return replace(columns.subset(np.flatnonzero(inside)), strata=strata)


def require_events(columns: Columns, *names: str) -> None:
    """Refuse a sample in which none of the named flags is ever set."""
    if not any(columns[name].any() for name in names):
        which = " and ".join(columns.labels[name] for name in names)
        raise InputError(
            f"There are no events: every value of {which} is 0. Use 1 for an observed event and "
            "0 for a censored time."
        )


def names_columns(value: Any) -> bool:
    """Whether an argument is a name, or a list of names."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, str) for item in value)
    return isinstance(value, str)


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
    if weights[np.isfinite(weights)].sum() > _MAX_SUBJECTS:
        raise InputError(
            f"{label} counts more than {_MAX_SUBJECTS:,} subjects, the most that one call can "
            "take. Check that it is the column of counts."
        )
    return columns if weights.all() else columns.subset(np.flatnonzero(weights))


def _complete_rows(columns: Columns, missing: str, infinite: Mapping[str, Any]) -> Columns:
    incomplete = None
    for name, column in columns.values.items():
        if column.dtype.kind != "f" or np.isfinite(column).all():
            continue
        usable = np.isfinite(column) | np.isin(column, infinite.get(name, ()))
        faulty = ~usable.reshape(len(column), -1).all(axis=1)
        if not faulty.any():
            continue
        if missing == "raise":
            raise InputError(
                f"{columns.labels[name]} is missing (NaN) or infinite in "
                f"{columns.where(faulty)}. Correct the values, or pass "
                "missing='drop' to leave those rows out."
            )
        incomplete = faulty if incomplete is None else incomplete | faulty
    if incomplete is None:
        return columns
    incomplete, lost = whole_subjects(incomplete, columns.values.get("id"), columns.weights)
    return replace(columns.subset(np.flatnonzero(~incomplete)), n_dropped=lost)


def whole_subjects(
    rows: np.ndarray, subject: np.ndarray | None, weights: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """A mask widened to all the rows of its subjects, given as codes; and how many those are.

    Leaving out one of a subject's rows would turn an event into a censoring, or delay an entry.
    """
    counted = np.flatnonzero(rows)
    if subject is not None:
        counted = counted[np.unique(subject[counted], return_index=True, equal_nan=False)[1]]
        rows = rows | np.isin(subject, subject[counted])
    # A row whose own count is missing is taken as one subject.
    lost = np.ones(len(counted)) if weights is None else weights[counted]
    return rows, round(np.where(np.isfinite(lost), lost, 1).sum())


def _as_flags(columns: Columns, name: str) -> np.ndarray:
    column = columns[name]
    if column.dtype == bool:
        return column
    flags = column == 1
    faulty = ~flags & (column != 0)
    if faulty.any():
        found = np.unique(column)
        hint = " If 2 means an event, pass `status == 2`." * (set(found) <= {1, 2})
        raise InputError(
            f"{columns.labels[name]} must be 0/1 or boolean, but holds the values "
            f"{listed([f'{x:g}' for x in found])}; see "
            f"{columns.where(faulty.reshape(len(column), -1).any(axis=1))}. Recode it so that 1 "
            f"is an event: no coding is guessed.{hint}"
        )
    return flags


def _split(columns: Columns, labels: list[Any], min_rows: int) -> dict[Any, np.ndarray]:
    codes = columns["strata"].astype(np.int64)
    sizes = np.bincount(codes, minlength=len(labels))
    small = (sizes > 0) & (np.bincount(codes, columns.weights, len(labels)) < min_rows)
    if small.any():
        raise InputError(
            f"Too few rows in {columns.labels['strata']}: fewer than {min_rows} have the label "
            f"{listed([repr(labels[code]) for code in np.flatnonzero(small)])}; see "
            f"{columns.where(small[codes])}. Merge small strata, or leave them out."
        )
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
    # In order of label, so that a seeded result does not depend on the order of the rows.
    ordered = sorted(zip(labels, groups, strict=True), key=lambda item: str(item[0]))
    return {label: rows for label, rows in ordered if len(rows)}
