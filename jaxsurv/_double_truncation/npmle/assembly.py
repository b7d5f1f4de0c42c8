"""The everyday estimate's curves, errors and doubts."""

import math
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.sums import covering_sums
from jaxsurv._double_truncation.npmle import errors
from jaxsurv._double_truncation.npmle.likelihood import Point, Sample, evaluate
from jaxsurv._double_truncation.windows import Windows
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import Budget, everyday

# One subject decides the estimate if its mass is above this, and this many times an equal share.
_LARGE_MASS, _LARGE_SHARE = 0.1, 10
# A standard error takes a solve over all the rows, and those of so many take seconds.
_MOST_INTERVAL_ROWS = 1e6
# The interval for c needs about this many subjects in a window, times c. That is n c squared.
_ENOUGH_FOR_C = 30


class Fitted:
    """The estimate, and what is computed from it on request."""

    def __init__(
        self,
        sample: Sample,
        at: Point,
        times: np.ndarray,
        columns: Columns,
        rows: np.ndarray,
        closed: bool,
    ) -> None:
        self.sample: Sample = jax.device_get(sample)
        self.at: Point = jax.device_get(at)
        self._closed, self.rows = closed, rows  # the sample's, as positions among the columns
        self._limits = [columns[name][rows] for name in ("lower", "upper")]
        self.c, self.masses = float(self.at.inclusion(self.sample)), self.at.mass[: len(times)]
        self.further_variance = 0.0  # of log c, if that also counts the rows on a limit
        shared: dict[str, Any] = dict(
            times=times,
            n=columns.subjects(),
            n_dropped=columns.n_dropped,
            _stderr=self._stderr,
            _most_intervals=_MOST_INTERVAL_ROWS / max(len(rows), 2000),
        )
        beyond = np.minimum(np.append(np.cumsum(self.masses[:0:-1])[::-1], 0.0), 1)
        up_to = np.minimum(np.append(np.cumsum(self.masses[:-1]), 1.0), 1)
        self.survival = Curve(
            name="Doubly truncated survival", values=beyond, _initial=1.0, **shared
        )
        self.cdf = Curve(name="Doubly truncated distribution", values=up_to, _initial=0.0, **shared)

    @everyday
    def _stderr(self, slots: np.ndarray) -> np.ndarray:
        with Budget("The curve's errors") as budget:
            (sample, at), driver = jax.device_put((self.sample, self.at)), HostDriver(budget)
            return np.sqrt([errors.curve_response(sample, at, slot, driver)[0] for slot in slots])

    @cached_property
    @everyday
    def c_moments(self) -> tuple[float, float]:
        sample, at = jax.device_put((self.sample, self.at))
        stderr, skewness = errors.c_moments(sample, at, HostDriver())
        relative = float(stderr / at.inclusion(sample))
        return self.c * math.sqrt(relative**2 + max(self.further_variance, 0)), float(skewness)

    @everyday
    def inclusion(self, t: np.ndarray) -> np.ndarray:
        """The chance of being seen at t: the windows that cover it, weighted as in Shen (2010)."""
        distinct, inverse = np.unique(t, return_inverse=True)
        sides: Any = ("left", "right") if self._closed else ("right", "left")
        runs = (
            np.searchsorted(distinct, x, side) for x, side in zip(self._limits, sides, strict=True)
        )
        weights = self.sample.count / self.at.within
        start, stop = (host.pad(x, len(weights)) for x in runs)
        covered = _covering(start, stop, weights / weights.sum(), host.padded_size(len(distinct)))
        return np.clip(np.asarray(covered)[inverse], 0, 1).reshape(t.shape)

    def check_masses(self, findings: Findings) -> None:
        """Note if one subject carries much of the estimate."""
        each = self.masses / self.sample.seen[: len(self.masses)]
        if each.max() > max(_LARGE_MASS, _LARGE_SHARE / self.cdf.n):
            findings.add(
                Code.UNEVEN_WEIGHTS,
                f"One row decides the estimate: the time {self.cdf.times[each.argmax()]:g} lies "
                f"in so few windows that it has {each.max():.0%} of the mass. c and the level of "
                "the curve can be far off. Leave out the times that few windows cover for a "
                "steadier one.",
                time=float(self.cdf.times[each.argmax()]),
                mass=float(each.max()),
            )

    def check_c(self, findings: Findings) -> None:
        """Note if the windows are too narrow, for so few subjects, to give c a sound interval."""
        if self.c < 1 - 1e-9 and self.cdf.n * self.c**2 < _ENOUGH_FOR_C:
            findings.add(
                Code.ROUGH_INTERVAL,
                "With so few subjects in each window, c tends to be too low and its interval too "
                "wide. The curve's own intervals are not affected.",
                about="c, the chance of being seen",
            )

    def shift(self, windows: Windows, log_mass: Any, driver: Driver) -> float:
        """How far one Newton step under the open rule moves the quartiles, in standard errors."""
        sample, inside = self.sample, windows.opened(np).used
        before = np.zeros(windows.span + 1, np.int32)
        before[windows.time[sample.count > 0] + 1] = 1
        before, count = np.cumsum(before, dtype=np.int32), sample.count * inside
        start, stop = (before[x] * inside for x in (windows.lower + 1, windows.upper))
        opened = evaluate(sample._replace(start=start, stop=stop, count=count), log_mass)
        score = np.bincount(sample.slot, count, len(sample.seen)) - np.asarray(opened.expected)
        quartiles = np.searchsorted(
            np.cumsum(sample.seen), sample.seen.sum() * np.array([0.25, 0.5, 0.75])
        )
        each = (
            errors.curve_response(sample, self.at, slot, driver) for slot in np.unique(quartiles)
        )
        return max(
            (float(abs(response @ score) / np.sqrt(v)) for v, response in each if v > 0),
            default=0.0,
        )


@kernel(3)
def _covering(start: Array, stop: Array, values: Array, size: int) -> Array:
    return covering_sums(start, stop, values, size, 2)
