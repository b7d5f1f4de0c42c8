"""Search a model's parameter on the host, say what was found, and bootstrap the curve."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver, Meter
from jaxsurv._core.memory import release_freed
from jaxsurv._core.stages import HoldsDeviceArrays
from jaxsurv._data import prepared
from jaxsurv._data.doubts import thin_start
from jaxsurv._data.prepared import Ranked
from jaxsurv._data.timeline import product_limit
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._inputs.messages import listed
from jaxsurv._options import MAX_WORK
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import critical_value, normal_pvalue
from jaxsurv._surveys.models import SurveyModel, some_rows, sums_at
from jaxsurv._surveys.roots import FIT_POINTS, GRID, Bracket, Finder, sign_changes
from jaxsurv._surveys.statistic import WORK_PER_ROW, ConcordanceSums
from jaxsurv._wording import either, option

# A sample over four times this size is screened by this many of its rows: where their |z| is above
# _SURE, the whole sample's z has the same sign, except once in a billion.
_SCREEN_ROWS, _SURE = 1 << 15, 6.0
# A search of a large sample ends when z is this close to its target.
_TOLERANCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """The options that both everyday fits have."""

    bounds: tuple[float, float]
    n_resamples: int = 0
    seed: int | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        if check_count("n_resamples", self.n_resamples, 0):
            check_count("n_resamples", self.n_resamples, 2)
        elif self.seed is not None:
            raise InputError(
                f"{option('seed')} is for the bootstrap. Pass {option('n_resamples', 200)} too."
            )

    def drawn_seed(self) -> int | None:
        """The seed of the bootstrap, if there is one."""
        return check_seed(self.seed) if self.n_resamples else None


def usual_work(rows: int) -> float:
    """The usual work of a search with its interval."""
    return (
        WORK_PER_ROW
        * rows
        * (GRID + 160 if rows <= host.SMALL else 30 if rows > 4 * _SCREEN_ROWS else GRID + 20)
    )


class RootSearch(HoldsDeviceArrays):
    """A model's z on a grid, and its roots. Points are on the model's own scale for searching."""

    def __init__(self, model: SurveyModel, bounds: np.ndarray, closed: bool, meter: Meter) -> None:
        self.model, self.bounds, self.closed = model, bounds, closed
        self._driver, self._is_large = HostDriver(meter), len(model.rows.count) > host.SMALL
        self._known: dict[float, ConcordanceSums] = {}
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
        # The test that the parameter is 0 runs beside the search, on a core that would otherwise be
        # idle.
        *roots, self.z_null = host.in_threads(
            operator.call, [*jobs, partial(self.z, 0.0)], self._is_large
        )
        self.roots = list(map(float, roots))
        # A large sample's z is nearly smooth, so the search's own trials narrow the interval's.
        tried = (x for x in self._known if self._is_large and grid[0] <= x <= grid[-1] and x != 0)
        self._near = np.union1d(grid, [*tried])

    def _at(self, point: float) -> ConcordanceSums:
        if (key := float(point)) not in self._known:
            release_freed(len(self.model.rows.count))
            with np.errstate(all="ignore"):
                self._known[key] = sums_at(self.model, np.float64(point), self.closed, self._driver)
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
        present = int((self._driver.hand_on(self.model.rows.count) > 0).sum())
        chosen = np.sort(np.random.default_rng(0).choice(present, _SCREEN_ROWS, replace=False))
        sums = partial(
            sums_at, some_rows(self.model, chosen), closed=self.closed, driver=self._driver
        )
        z = np.array([x.z(np) for x in host.in_threads(sums, self._even)])
        unsure = ~(np.abs(z) > _SURE)
        between = unsure[1:] | unsure[:-1] | (z[1:] * z[:-1] < 0)
        needed = np.append(between, False) | np.append(False, between)
        return needed if needed.any() else np.arange(GRID) == 0

    def parameter(self, point: ArrayLike) -> Any:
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


def conclude(
    search: RootSearch, name: str, findings: Findings, curve: Curve | None
) -> dict[str, Any]:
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


def needs_resamples() -> str:
    """Why a curve has no errors without a bootstrap."""
    return f"they must allow for the fitted parameter. Fit again with {option('n_resamples', 200)}."


def cheaper() -> str:
    """The advice for a fit that is too much work."""
    return f"A lower {option('n_resamples')} is cheaper."


def limited_survival(
    limit: Array, value: Array, count: Array, closed: bool, findings: Findings
) -> tuple[Ranked, Array]:
    """The ranks of the rows that count, and the survival at each exit slot."""
    ranked = prepared.ranked(limit, value, np.broadcast_to(True, len(count)), count)  # type: ignore[arg-type]
    ranked = ranked if closed else ranked.opened()
    if thin_start(ranked).problem:
        findings.add(
            Code.THIN_EDGE,
            "After the transformation, a few rows at the limit decide the curve: a risk set there "
            "is tiny, or empties. Its shape further on is sound, but its level is not. Leave out "
            "the rows nearest the edge of what can be seen for a steadier one.",
        )
    return ranked, product_limit(ranked.rows, 1.0, False).survival


def bootstrapped(
    curve: Curve,
    count: np.ndarray,
    refit: Callable[[np.ndarray], Curve | None],
    n_resamples: int,
    seed: int | None,
    findings: Findings,
) -> Curve:
    """The curve with errors from resamples, each with its own fitted parameter."""
    rng, total, squares, used = np.random.default_rng(seed), 0.0, 0.0, 0
    for _ in range(n_resamples):
        if (
            found := refit(rng.multinomial(round(count.sum()), count / count.sum()) * 1.0)
        ) is not None:
            gap = found._at(curve.times) - curve.values
            total, squares, used = total + gap, squares + gap**2, used + 1
    if used < n_resamples:
        findings.add(
            Code.FAILED_REPLICATES,
            f"{n_resamples - used:,} of {n_resamples:,} resamples have no single root. The "
            "curve's errors leave them out, and may be too small.",
            failed=n_resamples - used,
        )
    if used < 2:
        return replace(curve, _why_no_stderr="too few resamples have a single root.")
    stderr = np.sqrt(np.maximum(squares - total**2 / used, 0) / (used - 1))
    return replace(curve, _stderr=stderr.take)
