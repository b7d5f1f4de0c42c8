"""Convert any library's column to NumPy, without hiding a missing value or merging two values."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import listed, name_rows, suggestion

if TYPE_CHECKING:
    import jax

EXACT_INTEGERS = 2**53  # float64 holds every whole number up to this
# Named columns of any library, such as a data frame, a dict or a structured array; or None.
Data: TypeAlias = Any
# One column or several: their names, a table, or an array with a column for each.
ColumnSet: TypeAlias = Any


class SideBySide(list[Any]):
    """Several columns for one argument."""


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def column_names(table: Any) -> list[Any] | None:
    """The names of a table's columns, or None if it is not a table."""
    if type(table).__name__ == "LazyFrame":
        raise InputError("A lazy frame has no values yet. Call .collect() on it first.")
    known = getattr(getattr(table, "dtype", None), "names", None)
    for attribute in ("column_names", "columns"):
        known = getattr(table, attribute, None) if known is None else known
    known = table if known is None and isinstance(table, Mapping) else known
    return None if known is None else list(known)


def look_up(argument: str, names: str | Sequence[str], data: Data) -> Any:
    """The column of ``data`` that an argument names, or several of them."""
    if data is None:
        raise InputError(f"{argument}={names!r} is a column name, so pass the table as data=.")
    if not isinstance(names, str):
        return SideBySide(look_up(argument, name, data) for name in names)
    known = column_names(data)
    if known is None or not hasattr(data, "__getitem__"):
        raise InputError(f"data= must be a data frame or a dict, not a {type(data).__name__}.")
    if names not in known:
        hint = suggestion(names, [str(name) for name in known])
        raise InputError(f"{argument}={names!r} is not a column of data.{hint}")
    if known.count(names) > 1:
        raise InputError(f"data has {known.count(names)} columns named {names!r}. Rename one.")
    return data[names]


def table_columns(value: Any) -> dict[Any, Any] | None:
    """A table's columns by name, each with its own type and mask; None if it is not a table."""
    is_series = _library(value) == "pandas" and getattr(value, "ndim", 1) == 1
    names = None if is_series else column_names(value)
    if names is not None and len(set(names)) < len(names):
        return {k: value.iloc[:, k] for k in range(len(names))}
    return None if names is None else {name: value[name] for name in names}


def declared_categories(column: Any) -> list[Any] | None:
    """The categories in order, as far as the type declares them; None if it is not categorical."""
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    if kind.startswith(("category", "enum")):
        return list(column.dtype.categories)
    if kind.startswith("dictionary") and _library(column) == "pyarrow":
        chunks = getattr(column, "chunks", [column])
        return list(dict.fromkeys(x for chunk in chunks for x in chunk.dictionary.to_pylist()))
    return [] if kind.startswith(("categor", "dictionary")) else None


def device_array(label: str, value: Any) -> "jax.Array | None":
    """An array of JAX as it is, or one of CuPy, torch and the like by DLPack; else None."""
    is_on_host = isinstance(value, np.ndarray) or _library(value) == "pyarrow"
    if is_on_host or not hasattr(value, "__dlpack__"):
        return None
    import jax

    if isinstance(value, jax.Array):
        return value
    # JAX takes no view with gaps, such as a matrix's column, and torch gives no array with a graph.
    if _library(value) == "torch":
        value = value.detach().contiguous()
    elif _library(value) == "cupy" and not value.flags.forc:
        value = value.copy()
    try:
        with jax.enable_x64(True):  # or its numbers would be rounded to 32 bits
            return jax.dlpack.from_dlpack(value)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{label} is an array of {_library(value)} that JAX cannot take in place ({error}). If "
            "it is on a GPU, install JAX for that card; or pass it as a NumPy array."
        ) from error


def as_array(label: str, value: Any, in_place: bool = False) -> Any:
    """A column in NumPy: native byte order, missing values marked, whole numbers exact.

    If ``in_place``, one that is on a device stays there, as an array of JAX.
    """
    if (on_device := device_array(label, value)) is not None:
        return on_device if in_place else np.asarray(on_device)
    if type(value).__name__ == "CensoredData":
        raise InputError(
            f"{label} is SciPy's CensoredData, which does not keep the order of the rows. Pass the "
            "times, and the status as 1 for an event and 0 for censoring."
        )
    if hasattr(getattr(value, "dtype", None), "pyarrow_dtype"):
        value = sys.modules["pyarrow"].chunked_array(
            getattr(value, "array", value).__arrow_array__()
        )
    if _library(value) == "pyarrow" and hasattr(value, "null_count"):
        return _from_arrow(value)
    if isinstance(value, np.ma.MaskedArray) or hasattr(value, "unmasked"):
        plain = value.unmasked if hasattr(value, "unmasked") else np.ma.getdata(value)
        return with_gaps(as_array(label, plain), np.broadcast_to(value.mask, value.shape))
    if isinstance(value, list | tuple) and any(type(x) is type(np.ma.masked) for x in value):
        value = [None if x is np.ma.masked else x for x in value]
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{label} has rows of unequal length, or is not a column ({error}). Pass an array."
        ) from error
    if array.dtype.kind == "V" and array.dtype.names:
        raise InputError(
            f"{label} has the fields {listed(array.dtype.names)}. Pass one of them, or name it and "
            "pass the whole array as data=."
        )
    if array.dtype.kind == "f" and not isinstance(value, np.ndarray) and _may_be_merged(array):
        # Integers become floats beside a missing value, so take them one by one.
        whole = value.to_list() if hasattr(value, "to_list") else value
        whole = whole.tolist() if hasattr(whole, "tolist") else whole
        return np.array(whole, object)
    if array.dtype.kind in "US" and isinstance(value, list | tuple):
        return np.array(value, object)  # or a NaN among words would become the word "nan"
    return (
        array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.dtype.byteorder == ">"
        else array
    )


def _may_be_merged(floats: np.ndarray) -> bool:
    ends = (x.reduce(floats, axis=None, initial=0) for x in (np.fmin, np.fmax))
    return any(EXACT_INTEGERS <= abs(float(end)) <= 2**64 for end in ends)


def _from_arrow(column: Any) -> np.ndarray:
    types = sys.modules["pyarrow"].types
    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    array = column.to_numpy(zero_copy_only=False)
    if types.is_integer(column.type) and column.null_count and _may_be_merged(array):
        return np.array(column.to_pylist(), object)
    return array


def with_gaps(array: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The array, with a missing value of its own kind in some rows."""
    if not absent.any():
        return array
    if array.dtype.kind in "fmM":
        return np.where(
            absent, np.array("NaN" if array.dtype.kind == "f" else "NaT", array.dtype), array
        )
    return np.where(absent, None, array.astype(object))  # type: ignore[call-overload]


def as_numbers(
    label: str, value: Any, matrices: bool = False, is_flag: bool = False, in_place: bool = False
) -> np.ndarray:
    """A float64 array with NaN for missing values; booleans and integer flags stay as they are.

    If ``in_place``, the caller checks the size of integers, and a column stays on its device.
    """
    if matrices and (columns := table_columns(value)) is not None:
        value = SideBySide(columns.values())
    if isinstance(value, SideBySide):
        parts = [as_numbers(label, part, False, is_flag) for part in value]
        if len(set(map(len, parts))) > 1:
            raise InputError(f"The columns of {label} differ in length. Give one row per subject.")
        array = np.column_stack(parts)
    else:
        array = as_array(label, value, in_place)
    if array.ndim != 1 and not (matrices and array.ndim == 2):
        form = "a column or a matrix" if matrices else "a single column"
        found = f"has shape {array.shape}" if array.ndim else f"is a {type(value).__name__}"
        raise InputError(f"{label} {found}. Pass {form} with one row per subject.")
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
    is_whole = kind in "iu" and array.size and not in_place
    if is_whole and max(int(array.max()), -int(array.min())) > EXACT_INTEGERS:
        _refuse_large(label, (array > EXACT_INTEGERS) | (array < -EXACT_INTEGERS))
    return array.astype(float, copy=False)


def _rows(faulty: np.ndarray) -> str:
    return name_rows(np.flatnonzero(faulty.reshape(len(faulty), -1).any(axis=1)))


def _refuse_large(label: str, faulty: np.ndarray) -> None:
    raise InputError(
        f"{label} holds integers beyond 2**53 in {_rows(faulty)}, which float64 would round into "
        "ties. Subtract a common origin, or use a coarser unit."
    )


def _from_objects(label: str, array: np.ndarray, is_flag: bool) -> np.ndarray:
    import pandas as pd

    array = np.where(pd.isna(array), np.nan, array)
    faulty = np.array(
        [isinstance(x, str | bytes) or not hasattr(x, "__float__") for x in array.flat], bool
    )
    if faulty.any():
        found = listed(list(dict.fromkeys(repr(x) for x in array.ravel()[faulty])))
        remedy = "Recode it to 0 and 1" if is_flag else "Convert it to numbers"
        rows = _rows(faulty.reshape(array.shape))
        raise InputError(f"{label} is not numeric in {rows}: found {found}. {remedy}.")
    numbers = array.astype(float)
    large = np.abs(numbers) >= EXACT_INTEGERS
    large[large] = [
        not isinstance(x, float | np.floating) and abs(x) > EXACT_INTEGERS for x in array[large]
    ]
    if large.any():
        _refuse_large(label, large)
    return numbers


def as_codes(label: str, value: Any) -> tuple[np.ndarray, list[Any]]:
    """Labels numbered from 0, as floats with NaN for a missing one; and the labels."""
    import pandas as pd

    columns = table_columns(value)
    parts = (
        list(columns.values()) if columns else value if isinstance(value, SideBySide) else [value]
    )
    arrays = [as_array(label, part) for part in parts]
    if any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
        raise InputError(f"{label} must be a single column of labels, or column names with data=.")
    codes, labels = pd.factorize(
        arrays[0] if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)
    )
    absent = np.any([pd.isna(array) for array in arrays], axis=0)
    return np.where(absent, np.nan, codes), labels.tolist()


def names_columns(value: Any) -> bool:
    """Whether an argument is a name, or a list of names."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, str) for item in value)
    return isinstance(value, str)
