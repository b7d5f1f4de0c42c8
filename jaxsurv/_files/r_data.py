"""R's rds and RData files, read by rdata."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsurv._files.request import Request
from jaxsurv._files.sheet import Sheet, timestamps, typed_sheet
from jaxsurv._inputs.arrays import as_array

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Frame(dict[str, Any]):
    """A data frame's columns as they are: those that are not wanted may be of any kind."""


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return np.array([None, *attributes["levels"]], object)[np.ma.filled(codes, 0)]


def _duration(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return timestamps(_floats(values) * _SECONDS[attributes["units"][0]]) - np.datetime64(0, "ms")


_CLASSES: dict[Any, Any] = {
    "data.frame": lambda columns, _: _Frame(columns),
    "factor": _factor,
    "Date": lambda days, _: timestamps(_floats(days) * _SECONDS["days"]),
    "POSIXct": lambda seconds, _: timestamps(_floats(seconds)),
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
    names = list(frame)
    return typed_sheet(names, request.wanted, lambda i: as_array(names[i], frame[names[i]]))
