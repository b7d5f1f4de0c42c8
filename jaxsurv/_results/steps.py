"""The times at which a step curve is read, and all that a plot needs to know of it."""

import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv._errors import InputError

# A step that moves no line by this much is too small to see on any axis that a plot uses.
_RESOLUTION = 2e-4
_ALL_SHOWN = 2000


def as_times(t: ArrayLike, name: str = "t") -> np.ndarray:
    """Times at which to evaluate a curve."""
    times = np.asarray(t)
    if times.dtype.kind not in "fiu" or np.isnan(times).any():
        raise InputError(f"{name} must be numbers on the data's own time scale, without NaN.")
    return times.astype(float)


def like_times(values: np.ndarray | Array) -> Any:
    """A Python number for one time, an array for several."""
    return values.item() if np.ndim(values) == 0 else values


@dataclass(frozen=True)
class NumbersAtRisk:
    """A sample's entries and exits, from which the number at risk at any time follows."""

    entry_times: np.ndarray
    entering: np.ndarray
    exit_times: np.ndarray
    exiting: np.ndarray
    failing: np.ndarray
    closed: bool

    def __call__(self, times: np.ndarray) -> np.ndarray:
        entered = np.searchsorted(self.entry_times, times, "right" if self.closed else "left")
        left = np.searchsorted(self.exit_times, times, "left")
        arrived, gone = (np.append(0, np.cumsum(x)) for x in (self.entering, self.exiting))
        return (arrived[entered] - gone[left]).round().astype(np.int64)

    def fingerprint(self) -> int:
        """A number that is the same for the same sample, and almost surely differs for another."""
        return zlib.crc32(b"".join(np.asarray(x).tobytes() for x in vars(self).values()))

    def censoring_times(self) -> np.ndarray:
        """The distinct times at which somebody is censored."""
        return self.exit_times[self.exiting > self.failing]


class Band(NamedTuple):
    """Pointwise intervals: at every step that shows if ``is_whole``, and else at only a few."""

    times: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_whole: bool


class Steps(NamedTuple):
    """A labelled curve. Before its first time it has the ``initial`` value."""

    label: str
    times: np.ndarray
    values: np.ndarray
    initial: float
    end: float | None
    band: Band | None
    risk_sets: NumbersAtRisk | None
    marks_censorings: bool


def thinned_out(*lines: np.ndarray) -> np.ndarray:
    """The steps to draw of a long curve and its band: each at which some line visibly moves."""
    shown = np.full(len(lines[0]), len(lines[0]) <= _ALL_SHOWN)
    for values in lines if len(shown) > _ALL_SHOWN else ():
        # The logarithm keeps the tail of a curve that is drawn on a logarithmic axis.
        scale = values + np.log(np.maximum(values, 1e-300)) / 50
        shown |= np.diff(np.floor(scale / _RESOLUTION), prepend=np.inf) != 0
    return np.flatnonzero(shown)
