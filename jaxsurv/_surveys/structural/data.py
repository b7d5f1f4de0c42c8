"""A user's cohort as a checked ``Structural`` model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._core import host
from jaxsurv._errors import InputError
from jaxsurv._inputs.columns import Columns
from jaxsurv._surveys.models import Structural, on_scale
from jaxsurv._surveys.statistic import Triples


class ScaledRows(NamedTuple):
    """Rows in order of time, status and entry, so that their own order never matters."""

    entry: np.ndarray
    time: np.ndarray
    event: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    scaled: np.ndarray  # h of the entries, and of the times

    @classmethod
    def of(cls, columns: Columns, scale: str | Callable[[Any], Any]) -> "ScaledRows":
        """Refuse a scale that is not finite, or not increasing. h of an entry may be -inf."""
        times = np.stack([columns["entry"], columns["time"]])
        with np.errstate(all="ignore"):
            scaled = np.asarray(on_scale(scale, np)(times.ravel()), float)
        if scaled.shape != (times.size,):
            raise InputError(
                f"scale must return one number for each time, not the shape {scaled.shape}."
            )
        scaled = np.where(np.isneginf(times), -np.inf, scaled.reshape(2, -1))
        if (faulty := ~np.isfinite(scaled[1]) | ~(scaled[0] < np.inf)).any():
            raise InputError(
                f"scale is not finite in {columns.where(faulty)}. The logarithm needs positive "
                "times, and the exponential small ones: change the unit or the origin, or use "
                "another scale."
            )
        order = np.argsort(times, axis=None)
        ascending, images = times.flat[order], scaled.flat[order]
        # Rounding may merge neighbours, but the curve needs each exit to keep a step of its own.
        merges = len(np.unique(scaled[1])) < len(np.unique(times[1]))
        falls = (images[1:] < images[:-1]) | merges & (images[1:] == images[:-1]) & (
            ascending[1:] > ascending[:-1]
        )
        if falls.any():
            faulty[order[1:][falls] % len(faulty)] = True
            raise InputError(
                f"scale does not increase with time: see {columns.where(faulty)}. Pass one that "
                "does."
            )
        order = np.lexsort((times[0], columns["event"], times[1]))
        count = np.ones(len(order)) if columns.weights is None else columns.weights
        return cls(
            times[0, order],
            times[1, order],
            columns["event"][order],
            count[order],
            scaled[:, order],
        )

    def model(self) -> Structural:
        """The model of the events alone, since the latent entry of a censored row is unknown."""
        rows = np.flatnonzero(self.event)
        size, below = host.padded_size(len(rows)), np.cumsum(self.count[rows])
        median = self.time[rows[np.searchsorted(below, below[-1] / 2)]]
        count, rows = host.pad(self.count[rows], size), host.pad(rows, size, rows[-1])
        entry, value = self.scaled[:, rows]
        return Structural(Triples(value, entry, rows, count, self.time[rows] <= median))
