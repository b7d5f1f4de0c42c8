"""Search a model's parameter on the host, and say what was found."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsurv._core import allocator, host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.work import Meter
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.messages import listed
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import critical_value, normal_pvalue
from jaxsurv._surveys.models import Model, sums_of
from jaxsurv._surveys.roots import (
    FIT_POINTS,
    GRID,
    Bracket,
    Finder,
    sign_changes,
)
from jaxsurv._surveys.statistic import WORK_PER_ROW, Sums
from jaxsurv._wording import either

# A sample over four times this size is screened by so many of its rows: where their |z| is above
# _SURE, the whole sample's z has the same sign, except once in a billion.
_SCREEN_ROWS, _SURE = 1 << 15, 6.0
# Of a large sample's z, which is to say of a standard error.
_TOLERANCE = 1e-3


def usual_work(rows: int) -> float:
    """The usual work of a search with its interval."""
    return (
        WORK_PER_ROW
        * rows
        * (GRID + 160 if rows <= host.SMALL else 30 if rows > 4 * _SCREEN_ROWS else GRID + 20)
    )


class Search:
    """A model's z on a grid, and its roots. Points are on the model's own scale for searching."""

    def __init__(self, model: Model, bounds: np.ndarray, closed: bool, meter: Meter) -> None:
        self.model, self.bounds, self.closed = model, bounds, closed
        self._driver, self._is_large = HostDriver(meter), len(model.rows.count) > host.SMALL
        self._known: dict[float, Sums] = {}
        self._intervals: dict[float, np.ndarray] = {}
        low, high = model.searched(bounds, np)
        self._even = grid = np.linspace(low, high, GRID)
        self._needed = np.ones(GRID, bool)
        if len(model.rows.count) > 4 * _SCREEN_ROWS:
            self._needed = self._screened()
        self._finder = Finder(self.z, np.ptp(grid), self._driver, _TOLERANCE * self._is_large)
        grid, z = self._on(grid[self._needed])
        changed, before = sign_changes(z, np)
        ends = np.array([before[changed], np.flatnonzero(changed)]).T
        jobs = [partial(self._finder.root, Bracket(*grid[x], *z[x])) for x in ends]
        # The test that the parameter is 0 takes the core that a search leaves idle.
        *roots, self.z_null = host.in_threads(
            operator.call, [*jobs, partial(self.z, 0.0)], self._is_large
        )
        self.roots = list(map(float, roots))
        # A large sample's z is nearly smooth, so the search's own trials narrow the interval's.
        tried = (x for x in self._known if self._is_large and grid[0] <= x <= grid[-1] and x != 0)
        self._near = np.union1d(grid, [*tried])

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_sums"}

    @cached_property
    def _sums(self) -> Callable[[Any], Sums]:
        return sums_of(self.model, self.closed, self._driver)

    def _at(self, point: Any) -> Sums:
        if (key := float(point)) not in self._known:
            allocator.release_freed(len(self.model.rows.count))
            with np.errstate(all="ignore"):
                self._known[key] = self._sums(point)
        return self._known[key]

    def z(self, point: Any) -> Any:
        """The statistic at a point, signed for the values as the user gave them."""
        return self.model.sign * self._at(point).z(np)

    def _on(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return grid, np.array(list(host.in_threads(self.z, grid, self._is_large)))

    def overview(self) -> tuple[np.ndarray, np.ndarray]:
        """Points across the whole range, and their z. A large sample computes most only now."""
        return self._on(self._even[self._needed | (np.arange(GRID) % 8 == 0)])

    def _screened(self) -> np.ndarray:
        """Which points of the grid need z from all the rows.

        A subsample rules out those at which z is far from 0, unless a root may lie next to them.
        """
        present = np.flatnonzero(self.model.rows.count)
        rows = np.sort(np.random.default_rng(0).choice(present, _SCREEN_ROWS, replace=False))
        sums = sums_of(self.model.subset(rows, np.ones(_SCREEN_ROWS)), self.closed, self._driver)
        z = np.array([x.z(np) for x in host.in_threads(sums, self._even)])
        unsure = ~(np.abs(z) > _SURE)
        between = unsure[1:] | unsure[:-1] | (z[1:] * z[:-1] < 0)
        needed = np.append(between, False) | np.append(False, between)
        return needed if needed.any() else np.arange(GRID) == 0

    def parameter(self, point: Any) -> Any:
        """The parameter at a point of the search. An infinite end stays infinite."""
        return np.where(np.isinf(point), point, self.model.parameter(point, np))

    @property
    def estimate(self) -> float:
        """The root, if there is exactly one."""
        return float(self.parameter(self.roots[0])) if len(self.roots) == 1 else math.nan

    def interval(self, critical: float) -> np.ndarray:
        """The ends of the interval, on the scale of the search."""
        if len(self.roots) != 1:
            return np.full(2, np.nan)
        if critical not in self._intervals:
            grid, z = self._on(self._near)
            ends = self._finder.interval(self.roots[0], grid, z, critical)
            if np.isinf(ends).any() and not self._needed.all():  # a high level can reach further
                ends = self._finder.interval(self.roots[0], *self.overview(), critical)
            self._intervals[critical] = ends
        return self._intervals[critical]

    def misfit(self, critical: float) -> float:
        """How far the early and the late events are from agreeing on the parameter.

        It is the sum of their squared z, at the point of the interval where that is least.
        """
        ends = np.clip(self.interval(critical), self._even[0], self._even[-1])
        points = np.linspace(ends[0], ends[1], FIT_POINTS)
        halves = (x.z(np, halves=True) for x in host.in_threads(self._at, points, self._is_large))
        return float(np.fmin.reduce([z @ z for z in halves]))

    def finish(self) -> None:
        """Lift the work limit, for the evaluations that the user asks for later."""
        self._driver.meter = Meter()

    def check_roots(self, name: str, findings: Findings) -> None:
        """Note why there is no estimate, unless there is exactly one root."""
        (low, high), look = self.bounds, either("Look at plot()", "Look at --plot")
        if len(self.roots) == 1:
            return
        if len(self.roots) > 1:
            roots = self.parameter(np.array(self.roots)).tolist()
            findings.fail(
                Code.SEVERAL_ROOTS,
                f"z has {len(roots)} roots, at {name} = {listed([f'{x:.4g}' for x in roots])}, so "
                f"there is no estimate. {look}, and narrow the bounds if other knowledge rules "
                "some out.",
                roots=roots,
            )
            return
        z = self.overview()[1]
        known = z[~np.isnan(z)]
        if not len(known):
            findings.fail(
                Code.NO_SOLUTION,
                "No rows that differ can be compared, so z is undefined and there is no estimate.",
            )
        else:
            findings.fail(
                Code.NO_SOLUTION,
                f"z has no root for {name} from {low:g} to {high:g}: it stays between "
                f"{known.min():.3g} and {known.max():.3g}. {look}, and widen the bounds or try "
                "another transformation.",
                least_z=float(known.min()),
                greatest_z=float(known.max()),
            )


def conclude(search: Search, name: str, findings: Findings, curve: Curve | None) -> dict[str, Any]:
    """The fields of a result that the search decides."""
    search.check_roots(name, findings)
    ends = search.interval(critical_value(0.95))
    for side, bound in itertools.compress(
        zip(("lower", "upper"), search.bounds, strict=True), np.isinf(ends)
    ):
        findings.add(
            Code.OPEN_INTERVAL,
            f"The 95% interval's {side} end is not reached by {name} = {bound:g}, and is given as "
            "infinite. The data say little on that side, or the bounds are too narrow.",
            side=side,
            bound=float(bound),
        )
    search.finish()
    return dict(
        parameter=name,
        estimate=search.estimate,
        roots=tuple(search.parameter(np.array(search.roots)).tolist()),
        bounds=tuple(search.bounds.tolist()),
        pvalue=float(normal_pvalue(search.z_null, "two-sided", "positive")),
        _survival=curve and replace(curve, findings=tuple(findings)),
        _search=search,
        **findings.fields(),
    )
