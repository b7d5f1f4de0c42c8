"""What the everyday estimate keeps of its solution, for its curves, errors and doubts."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.ranking import stable_order
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import HoldsDeviceArrays, stage, xp
from jaxsurv._core.sums import covering_sums, marked, placed, sums_before, sums_by, take
from jaxsurv._double_truncation.calls.sample import RankedWindows
from jaxsurv._double_truncation.npmle import (
    Masses,
    SlottedWindows,
    c_moments,
    curve_response,
    masses_at,
)
from jaxsurv._double_truncation.windows import Windows
from jaxsurv._findings import Code, Findings
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import Budget, everyday

# One subject decides the estimate if its mass is above this, and this many times an equal share.
_LARGE_MASS, _LARGE_SHARE = 0.1, 10
# A standard error takes a solve over all the rows, and those of this many take seconds.
_MOST_INTERVAL_ROWS = 1e6
# The interval for c needs about this many subjects in a window, times c. That is n c squared.
_ENOUGH_FOR_C = 30


class ArrangedWindows(NamedTuple):
    """The rows in order of lower limit, in which half of each pass reads memory in order."""

    closed: Windows
    count: Array  # type: ignore[assignment]
    order: Array  # where each row was
    values: Array  # the time that each key stands for

    @classmethod
    def of(cls, ranked: RankedWindows) -> "ArrangedWindows":
        return cls(*_by_lower(ranked.windows, ranked.count), ranked.values)  # type: ignore[call-arg]


@stage()
def _by_lower(windows: Windows, count: Array) -> tuple[Windows, Array, Array]:
    order = stable_order(windows.lower)
    return Windows(*(take(x, order) for x in windows)), take(count, order), order


@stage()
def slot_times(sample: SlottedWindows, rows: ArrangedWindows) -> Array:
    """The time of each slot, and then infinity."""
    slot = xp.where(sample.count > 0, sample.slot, len(sample.seen))
    return placed(slot, take(rows.values, rows.closed.time), len(sample.seen), np.inf)


class NpmleSolution(HoldsDeviceArrays):
    """The estimate, and what is computed from it on request."""

    def __init__(
        self,
        sample: SlottedWindows,
        at: Masses,
        rows: ArrangedWindows,
        times: np.ndarray,
        closed: bool,
        fields: Mapping[str, int],
    ) -> None:
        self.sample, self.at, self.rows, self._closed = sample, at, rows, closed
        (c, used), masses, seen = jax.device_get((_totals(sample, at), at.mass, sample.seen))
        self.c, self.masses, self.seen = float(c), masses[: len(times)], seen[: len(times)]
        self.further_variance = 0.0  # of log c, if that also counts the rows on a limit
        shared: dict[str, Any] = dict(
            times=times,
            n=fields["n"],
            n_dropped=fields["n_dropped"],
            _stderr=self._stderr,
            _most_intervals=_MOST_INTERVAL_ROWS / max(int(used), 2000),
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
            return np.sqrt([curve_response(sample, at, slot, driver)[0] for slot in slots])

    @cached_property
    @everyday
    def c_moments(self) -> tuple[float, float]:
        sample, at = jax.device_put((self.sample, self.at))
        stderr, skewness = c_moments(sample, at, HostDriver())
        relative = float(stderr / _totals(sample, at)[0])
        return self.c * math.sqrt(relative**2 + max(self.further_variance, 0)), float(skewness)

    @everyday
    def inclusion(self, t: np.ndarray) -> np.ndarray:
        """The chance of being seen at t: the windows that cover it, weighted as in Shen (2010)."""
        distinct, inverse = np.unique(t, return_inverse=True)
        points = host.pad(distinct, host.padded_size(len(distinct) + 1), np.inf)
        covered = _covering(self.sample, self.at, self.rows, points, self._closed)
        return np.clip(np.asarray(covered)[inverse], 0, 1).reshape(t.shape)

    def check_masses(self, findings: Findings) -> None:
        """Note if one subject carries much of the estimate."""
        each = self.masses / self.seen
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

    def shift(self, log_mass: Array, driver: Driver) -> float:
        """How far one Newton step under the open rule moves the quartiles, in standard errors."""
        opened = _opened_within(self.sample, self.rows.closed)
        expected = masses_at(opened, log_mass).expected
        quartiles = np.searchsorted(
            np.cumsum(self.seen), self.seen.sum() * np.array([0.25, 0.5, 0.75])
        )
        each = (curve_response(self.sample, self.at, slot, driver) for slot in np.unique(quartiles))
        moves = (abs(float(_move(x, opened, expected))) / np.sqrt(v) for v, x in each if v > 0)
        return float(max(moves, default=0.0))


@stage()
def _totals(sample: SlottedWindows, at: Masses) -> tuple[Array, Array]:
    return at.inclusion(sample), xp.count_nonzero(sample.count)


@stage()
def _opened_within(sample: SlottedWindows, closed: Windows) -> SlottedWindows:
    """The rows under the open rule, with the closed rule's slots."""
    inside = closed.opened().used
    before = sums_before(marked(closed.time, sample.count > 0, closed.span).astype(np.int32))
    start, stop = (take(before, x) * inside for x in (closed.lower + 1, closed.upper))
    return sample._replace(start=start, stop=stop, count=sample.count * inside)


@stage()
def _move(response: Array, opened: SlottedWindows, expected: Array) -> Array:
    return response @ (sums_by(opened.slot, opened.count, len(expected)) - expected)


@kernel(4)
def _covering(
    sample: SlottedWindows, at: Masses, rows: ArrangedWindows, points: Array, closed: bool
) -> Array:
    sides = ("left", "right") if closed else ("right", "left")
    limits = (take(rows.values, x) for x in (rows.closed.lower, rows.closed.upper))
    start, stop = (search(points, x, side) for x, side in zip(limits, sides, strict=True))
    weights = sample.count / at.within
    return covering_sums(start, stop, weights / weights.sum(), len(points), 2)
