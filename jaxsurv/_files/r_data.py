"""R's rds and RData files, read by rdata."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._files.labels import with_value_labels
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet, locate, timestamps, typed_sheet
from jaxsurv._inputs.arrays import as_array, declared_categories

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Frame(dict[str, Any]):
    """A data frame's columns as they are: those that are not wanted may be of any kind."""


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: np.ndarray, attributes: Mapping[str, Any]) -> pd.Categorical:
    labels = np.array([None, *attributes["levels"]], object)
    return pd.Categorical(labels[np.ma.filled(codes, 0)], pd.Index(labels).dropna().unique())


def _duration(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return timestamps(_floats(values) * _SECONDS[attributes["units"][0]]) - np.datetime64(0, "ms")


class _Labelled(NamedTuple):
    """A column that the package haven has read from SPSS, Stata or SAS."""

    codes: np.ndarray
    labels: dict[Any, str]


def _labelled(values: np.ndarray, attributes: Mapping[str, Any]) -> _Labelled:
    """Apply haven's attributes, which alone say which of SPSS's codes mean missing."""
    codes = as_array("a labelled column", values)
    absent = np.isin(codes, np.asarray(attributes.get("na_values", ())))
    if "na_range" in attributes:
        low, high = attributes["na_range"]
        absent |= (_floats(values) >= low) & (_floats(values) <= high)
    named = attributes.get("labels")
    labels = (
        {}
        if named is None
        else dict(zip(named.values.tolist(), named[named.dims[0]].values.tolist(), strict=True))
    )
    return _Labelled(as_array("a labelled column", np.ma.array(codes, mask=absent)), labels)


_CLASSES: dict[Any, Any] = {
    "data.frame": lambda columns, _: _Frame(columns),
    "factor": _factor,
    "Date": lambda days, _: timestamps(_floats(days) * _SECONDS["days"]),
    "POSIXct": lambda seconds, _: timestamps(_floats(seconds)),
    "haven_labelled": _labelled,
    "haven_labelled_spss": _labelled,
    "difftime": _duration,
    # The package bit64 keeps the bits of integers in doubles.
    "integer64": lambda bits, _: np.ma.masked_equal(np.asarray(bits).view(np.int64), -(2**63)),
}


def read(content: bytes, request: Request) -> Sheet:
    """The data frame that has the columns. Nothing in the file is run."""
    import rdata

    with warnings.catch_warnings(
        action="ignore"
    ):  # about classes such as tibble's, which add nothing
        found = rdata.conversion.convert(
            rdata.parser.parse_data(content),
            constructor_dict=_CLASSES,
            default_encoding=request.encoding,
            force_default_encoding=request.encoding is not None,
        )
    named = found if type(found) is dict else {"the data frame": found}
    frames = {str(name): x for name, x in named.items() if isinstance(x, _Frame)}
    frame = frames[request.choose({name: list(x) for name, x in frames.items()})]
    names, columns = list(frame), list(frame.values())

    def codes(position: int) -> np.ndarray:
        column = columns[position]
        return column.codes if isinstance(column, _Labelled) else as_array(names[position], column)

    coded = typed_sheet(names, request.wanted, codes, lambda i: declared_categories(columns[i]))
    labelled = {
        name: with_value_labels(*columns[i])
        for name, i in locate(coded.header, request.wanted, 0).items()
        if isinstance(columns[i], _Labelled) and columns[i].labels
    }
    return replace(coded, columns=coded.columns | labelled, codes=coded.columns)
