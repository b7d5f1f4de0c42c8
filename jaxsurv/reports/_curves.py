"""A report's curves: their values at a few round times, and their panel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._json import jsonable
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import Table, number

_MOST_TIMES = 7
# A curve must afford this many intervals for its table to show any.
_AFFORDABLE = 50


@dataclass(frozen=True)
class Median:
    """One curve's median, with its interval if the curve has errors."""

    curve: Curve
    interval: tuple[float, float] | None

    @classmethod
    def of(cls, curve: Curve) -> "Median":
        """Find a curve's median and its interval once, since for some curves that is costly."""
        return cls(curve, curve.median_interval() if curve._has_intervals() else None)

    def text(self, unit: str | None) -> str:
        """The median as text for people to read."""
        return median_text(self.curve.median, self.interval, unit)


@dataclass(frozen=True)
class Curves:
    """Curves on one axis of time, by their labels."""

    named: Mapping[str, Curve]
    axis: str
    quantity: str
    compared: Sequence[str] | None = None  # those to overlay across groups; by default all
    log_axis: bool = False
    log_quantity: bool = False
    times: Sequence[float] | None = None  # for the table, in place of round ones

    def table_times(self) -> np.ndarray:
        """By default, round times across the range in which the curves have their steps."""
        if self.times is not None:
            return np.unique(np.asarray(self.times, float))
        steps = np.concatenate([curve.times for curve in self.named.values()])
        if not len(steps):
            return steps
        low, high = np.quantile(np.log10(steps) if self.log_axis else steps, [0.01, 0.99])
        if low == high:
            return np.unique(steps)[:_MOST_TIMES]
        least = (high - low) / _MOST_TIMES
        decade = math.floor(math.log10(least))
        step = next(x * 10.0**decade for x in (1, 2, 5, 10) if x * 10.0**decade >= least)
        times = np.round(step * np.arange(math.ceil(low / step), high // step + 1), 1 - decade)
        return np.array([float(f"{10**x:.3g}") for x in times]) if self.log_axis else times

    @cached_property
    def _frames(self) -> dict[str, pd.DataFrame]:
        times = self.table_times()
        frames: dict[str, pd.DataFrame] = {}
        for label, curve in self.named.items():
            known = times if curve.end is None else times[times <= curve.end]
            # The first curve is the report's own estimate, which is worth some waiting.
            affords = curve._has_intervals() and (
                not frames or curve._most_intervals >= _AFFORDABLE
            )
            frames[label] = curve.to_frame(known, 0.95 if affords else None)
        return frames

    def to_dict(self) -> dict[str, Any]:
        """Each curve's values, as strict JSON values."""
        return {label: jsonable(frame.to_dict("records")) for label, frame in self._frames.items()}

    def table(self) -> Table:
        """A row for each time, and a column for each curve."""
        columns: dict[str, dict[float, str]] = {}
        counts: list[list[int]] = []
        for label, frame in self._frames.items():
            cells = [_value_text(row) for row in frame.to_dict("records")]
            columns[label] = dict(zip(frame.time, cells, strict=True))
            if "at_risk" in frame and frame.at_risk.tolist() not in counts:
                counts.append(frame.at_risk.tolist())
                name = "at risk" + " " * len(columns)  # padded, since the keys must differ
                columns[name] = dict(zip(frame.time, map(number, counts[-1]), strict=True))
        times = sorted({time for column in columns.values() for time in column})
        rows = [(number(x, 6), *(column.get(x, "") for column in columns.values())) for x in times]
        has_intervals = any("lower" in frame for frame in self._frames.values())
        title = self.quantity[0].upper() + self.quantity[1:]
        title += ", with 95% intervals" if has_intervals else ""
        return Table(title, rows, (self.axis, *map(str.rstrip, columns)))

    def draw(self, ax: Any) -> None:
        """Draw them all on one pair of axes."""
        from jaxsurv._results.plots.curves import plot_curves

        steps = [curve._to_draw(label, 0.95) for label, curve in self.named.items()]
        plot_curves(steps, ax, 0.95, self.axis, self.quantity)
        if self.log_axis:
            ax.set_xscale("log")
        if self.log_quantity:
            least = min(x.values[x.values > 0].min(initial=1) for x in steps)
            ax.set(ylim=(least / 2, 1.3), yscale="log")


def _value_text(row: Mapping[Any, float]) -> str:
    def share(value: float) -> str:
        return f"{value:.1e}" if 0 < value < 0.001 else f"{value:.3f}"

    interval = f" ({share(row['lower'])} to {share(row['upper'])})" if "lower" in row else ""
    return share(row["estimate"]) + interval
