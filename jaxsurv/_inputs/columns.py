"""Turn whatever the user passed into checked NumPy columns, or say what is wrong with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import listed, name_rows, suggestion
from jaxsurv._options import MISSING, check_option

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
    matrices: bool = False,
    min_rows: int = MIN_ROWS,
) -> Columns:
    """Read numeric ``times`` and 0/1 ``flags``, which may have several columns if ``matrices``."""
    check_option("missing", missing, MISSING)
    optional = {"case_weights": case_weights, "strata": strata}
    given = {**times, **flags, **{name: x for name, x in optional.items() if x is not None}}
    if data is not None and not any(_names_columns(value) for value in given.values()):
        raise InputError("data= was given but no argument names a column. Pass column names.")
    labels: dict[str, str] = {}
    values: dict[str, Any] = {}
    for name, value in given.items():
        labels[name] = name
        if _names_columns(value) and (data is not None or isinstance(value, str)):
            if name == "strata" and _is_own_labels(value, values):
                values[name] = _stratum_codes(value)
                continue
            labels[name] = f"{name} (column {value!r})"
            value = _look_up(name, value, data)
        if name == "strata":
            values[name] = _stratum_codes(value)
        else:
            several = matrices and name != "case_weights"
            values[name] = _numbers(labels[name], value, several, is_flag=name in flags)
    stratum_labels = None
    if strata is not None:
        values["strata"], stratum_labels = values["strata"]

    lengths = {labels[name]: len(column) for name, column in values.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{label} has {length:,}" for label, length in lengths.items())
        raise InputError(f"The lengths differ: {found} rows. Give each one value per subject.")
    columns = Columns(values, labels, None, len(next(iter(values.values()))), 0)
    columns = _complete_rows(columns if case_weights is None else _counted_rows(columns), missing)
    for name in flags:
        columns.values[name] = _as_flags(columns, name)
    if columns.subjects() < min_rows:
        dropped = f" after dropping {columns.n_dropped:,}" * (columns.n_dropped > 0)
        raise InputError(
            f"Too few rows: {columns.subjects()}{dropped}. At least {min_rows} are needed; add "
            "data."
        )
    if stratum_labels is not None:
        columns.strata.update(_split(columns, stratum_labels, min_rows))
    return columns


def require_events(columns: Columns, *names: str) -> None:
    """Refuse a sample in which none of the named flags is ever set."""
    if not any(columns[name].any() for name in names):
        which = " and ".join(columns.labels[name] for name in names)
        raise InputError(
            f"There are no events: every value of {which} is 0. Use 1 for an observed event and "
            "0 for a censored time."
        )


def _names_columns(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, str) for item in value)
    return isinstance(value, str)


def _is_own_labels(value: Any, values: Mapping[str, Any]) -> bool:
    """Whether a list of strings has one per row, so that it holds labels rather than names."""
    return not isinstance(value, str) and len(value) == len(next(iter(values.values())))


def _look_up(argument: str, names: str | Sequence[str], data: Any) -> Any:
    if data is None:
        raise InputError(f"{argument}={names!r} is a column name, so pass the table as data=.")
    if not isinstance(names, str):
        return _SideBySide(_look_up(argument, name, data) for name in names)
    known = getattr(data, "column_names", None) or getattr(data, "columns", None)
    if known is None:
        known = getattr(getattr(data, "dtype", None), "names", None)
    if known is None and isinstance(data, Mapping):
        known = data
    if known is None:
        raise InputError(f"data= must be a data frame or a dict, not a {type(data).__name__}.")
    if names not in list(known):
        hint = suggestion(names, [str(name) for name in known])
        raise InputError(f"{argument}={names!r} is not a column of data.{hint}")
    return data[names]


class _SideBySide(list[Any]):
    """Several columns picked from ``data`` for one argument."""


def _numbers(label: str, value: Any, matrices: bool, is_flag: bool) -> np.ndarray:
    """A float64 array with NaN for missing values; booleans and integer flags stay as they are."""
    if isinstance(value, _SideBySide):
        array = np.column_stack([_numbers(label, part, False, is_flag) for part in value])
    elif isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), None, value.data)  # type: ignore[call-overload]
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{label} has rows of unequal length. Pass an array.") from error
    if array.ndim != 1 and not (matrices and array.ndim == 2):
        form = "a column or a matrix" if matrices else "a single column"
        raise InputError(f"{label} has shape {array.shape}. Pass {form} with one row per subject.")
    kind = array.dtype.kind
    if kind in "mM":
        raise InputError(
            f"{label} holds dates or durations. Convert it to numbers on one clock, for example "
            "(date - birth).dt.days."
        )
    if kind in "OUST":
        return _from_objects(label, array.astype(object), is_flag)
    if kind == "c":
        raise InputError(f"{label} holds complex numbers. Pass real ones.")
    if is_flag and kind in "biu":
        return array
    if kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > 2**53:
        raise InputError(
            f"{label} holds integers beyond 2**53, which float64 would round into ties. Subtract "
            "a common origin, or use a coarser unit."
        )
    return array.astype(float, copy=False)


def _from_objects(label: str, array: np.ndarray, is_flag: bool) -> np.ndarray:
    import pandas as pd

    array = np.where(pd.isna(array), np.nan, array)
    faulty = np.array([isinstance(x, str) or not hasattr(x, "__float__") for x in array.flat], bool)
    if faulty.any():
        found = listed(list(dict.fromkeys(repr(x) for x in array.ravel()[faulty])))
        rows = name_rows(np.flatnonzero(faulty.reshape(len(array), -1).any(axis=1)))
        remedy = "Recode it to 0 and 1" if is_flag else "Convert it to numbers"
        raise InputError(f"{label} is not numeric in {rows}: found {found}. {remedy}.")
    return array.astype(float)


def _stratum_codes(value: Any) -> Any:
    """Codes as floats, with NaN for a missing label, and the labels."""
    import pandas as pd

    parts = value if isinstance(value, _SideBySide) else [value]
    arrays = [np.asarray(x, dtype=object if isinstance(x, list | tuple) else None) for x in parts]
    if any(array.ndim != 1 for array in arrays):
        raise InputError("strata must be a single column of labels, or column names with data=.")
    keys = arrays[0] if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)
    codes, labels = pd.factorize(keys)
    absent = np.any([pd.isna(array) for array in arrays], axis=0)
    return np.where(absent, np.nan, codes), labels.tolist()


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


def _complete_rows(columns: Columns, missing: str) -> Columns:
    incomplete = None
    for name, column in columns.values.items():
        if column.dtype.kind != "f" or np.isfinite(column).all():
            continue
        faulty = ~np.isfinite(column).reshape(len(column), -1).all(axis=1)
        if missing == "raise":
            raise InputError(
                f"{columns.labels[name]} is missing (NaN) or infinite in "
                f"{columns.where(faulty)}. Correct the values, or pass "
                "missing='drop' to leave those rows out."
            )
        incomplete = faulty if incomplete is None else incomplete | faulty
    if incomplete is None:
        return columns
    # A row whose own count is missing is taken as one subject.
    lost = np.ones(incomplete.sum()) if columns.weights is None else columns.weights[incomplete]
    dropped = round(np.where(np.isfinite(lost), lost, 1).sum())
    return replace(columns.subset(np.flatnonzero(~incomplete)), n_dropped=dropped)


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
