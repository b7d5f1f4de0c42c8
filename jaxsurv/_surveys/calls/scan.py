"""How k moves as the assumed flux limit is raised (Bryant, Osborne and Shahmoradi, 2021)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import bdtr

from jaxsurv._core import host
from jaxsurv._core.stages import on_host
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._results.display import Result, Table, number
from jaxsurv._results.inference import critical_value
from jaxsurv._results.steps import as_times
from jaxsurv._runtime import Budget
from jaxsurv._surveys.calls.search import RootSearch, usual_work
from jaxsurv._surveys.models import Evolution

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# By default the limit rises in this many steps, until only this share or this number of the
# sources is left.
_STEPS, _LAST_SHARE, _FEWEST = 9, 0.2, 30
# A plateau has at least this many steps, and its first k gives no later step a larger |z| than
# this. By chance, the largest of eight such z passes it in about one complete survey in 25.
_SHORTEST, _CRITICAL = 4, 2.6
# The sources just above the limit are too few at this p-value, and under this share of the most.
_SPARSE, _FAR_FEWER = 0.001, 0.6
# The change in a value, on each scale, when the flux is ten times as large.
_PER_DECADE = {"log10": 1.0, "magnitude": -2.5}


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class LimitScan(Result):
    """k and its 95% interval, with the limit raised by each of some factors.

    ``plateau`` is the index of the first step from which k holds still, or None if there is none.
    k is NaN at a step that has no single root, and an end is infinite if it lies past the bounds.
    ``flux_limits`` is None unless the fit was to fluxes with one limit.
    """

    factors: np.ndarray
    flux_limits: np.ndarray | None
    n: np.ndarray  # the sources that are left
    k: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    plateau: int | None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each step."""
        import pandas as pd

        limits = {} if self.flux_limits is None else {"flux_limit": self.flux_limits}
        rest = {name: getattr(self, name) for name in ("n", "k", "lower", "upper")}
        return pd.DataFrame({"factor": self.factors, **limits, **rest})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw k against the limit, and return the axes."""
        from jaxsurv._results.plots.surveys import plot_scan

        return plot_scan(self, ax)

    def _table(self) -> Table:
        limits = self.factors if self.flux_limits is None else self.flux_limits
        rows = [
            (number(limit, 3), number(n), number(k, 3), _range(lower, upper))
            for limit, n, k, lower, upper in zip(
                limits, self.n, self.k, self.lower, self.upper, strict=True
            )
        ]
        first = "limit, times" if self.flux_limits is None else "flux limit"
        about = "Each step leaves out the sources below its limit."
        if np.isnan(self.k).any():
            about += " k is undefined where its test statistic does not cross 0 exactly once."
        if np.isinf([self.lower, self.upper]).any():
            about += " An open end of an interval lies beyond the bounds of the search."
        verdict = self.cautions or ["k shows no drift beyond its noise as the limit is raised."]
        notes = [about, *verdict]
        return Table("k against the limit", rows, (first, "sources", "k", "95% interval"), notes)


def _range(*ends: float) -> str:
    words = ("open" if np.isinf(x) else number(x, 3) for x in ends)
    return "" if np.isnan(ends).any() else " to ".join(words)


def _decades_above_limit(model: Evolution, scale: str) -> np.ndarray:
    value, limit = model.rows[:2]
    with np.errstate(all="ignore"):
        gap = (
            np.log10(value / limit)
            if scale == "luminosity"
            else (value - limit) / _PER_DECADE[scale]
        )
    return np.where(np.isfinite(gap), gap, np.inf)


def _steps(factors: Any, room: np.ndarray, count: np.ndarray) -> np.ndarray:
    """How far to raise the limit at each step, in powers of ten."""
    if factors is not None:
        given = as_times(factors, "factors")
        if (
            given.ndim != 1
            or len(given) < _SHORTEST
            or not 1 <= given[0] <= given[-1] < np.inf
            or (np.diff(given) <= 0).any()
        ):
            raise InputError(f"factors must be {_SHORTEST} or more rising numbers, from 1 up.")
        return np.log10(given)
    left = max(_LAST_SHARE, _FEWEST / count.sum())
    last = np.quantile(room, 1 - left, weights=count, method="inverted_cdf") if left < 0.75 else 0
    if not 0 < last < np.inf:
        raise InputError(
            f"A scan needs over {_FEWEST * 4 // 3} sources, most of them above a finite limit. To "
            "try it all the same, pass factors=."
        )
    return np.linspace(0, last, _STEPS)


def _plateau(searches: list[RootSearch]) -> int | None:
    """The first step whose k is consistent with every later step.

    Each later step tests that k, so one that has no estimate of its own still counts.
    """
    for start, first in enumerate(searches):
        if len(first.roots) == 1:
            z = np.array([later.z(first.estimate) for later in searches[start + 1 :]])
            if np.isfinite(z).sum() >= _SHORTEST - 1 and np.nanmax(np.abs(z)) <= _CRITICAL:
                return start
    return None


def _fullest(steps: np.ndarray, n: np.ndarray) -> int:
    """The step at which sources are densest, or 0 unless they are clearly rarer at the first.

    In a complete survey, sources grow commoner all the way down to the limit.
    """
    sources, widths = -np.diff(n), np.diff(steps)
    best = int(np.argmax(sources / widths))
    share = widths[0] / (widths[0] + widths[best])
    is_sparse = bdtr(sources[0], round(sources[0] + sources[best]), share) < _SPARSE
    is_far_fewer = sources[0] / widths[0] < _FAR_FEWER * sources[best] / widths[best]
    return best if is_sparse and is_far_fewer else 0


def scan_limit(
    search: RootSearch,
    scale: str | None,
    flux_limit: float | None,
    factors: Any,
    max_work: float | None,
) -> LimitScan:
    """``SurveyFit.limit_scan``. ``scale`` is that of the values."""
    model, findings = search.model, Findings("the flux limit")
    assert isinstance(model, Evolution)
    if scale is None or model.sign != (-1 if scale == "magnitude" else 1):
        raise InputError(
            "A scan needs a faint limit on a known scale. Fit with a named transform and its usual "
            "side, or with fit_flux_survey."
        )
    rows: Any = on_host(model.rows)
    room = _decades_above_limit(on_host(model), scale)
    steps, critical = _steps(factors, room, rows.count), critical_value(0.95)

    def fit(step: float) -> RootSearch:
        count = rows.count * (room > step if step else 1)
        limit = (
            rows.limit * 10**step
            if scale == "luminosity"
            else rows.limit + step * _PER_DECADE[scale]
        )
        # A row that is cut must still lie within its limit.
        raised = rows._replace(limit=np.where(count > 0, limit, rows.value), count=count)
        found = (
            RootSearch(
                replace(model, rows=jax.device_put(raised)),
                search.bounds,
                search.closed,
                budget,
            )
            if step
            else search
        )
        found.interval(critical)
        return found

    with Budget("The scan of the limit", max_work, "Fewer factors are cheaper.") as budget:
        budget.check(usual_work(len(room)) * np.count_nonzero(steps))
        searches = list(host.in_threads(fit, steps, len(room) <= host.SMALL))
        plateau = _plateau(searches)
    n, k, lower, upper = np.transpose(
        [
            [np.asarray(x.model.rows.count).sum(), x.estimate, *x.interval(critical)]
            for x in searches
        ]
    )

    def limit_at(step: int) -> str:
        factor = 10 ** steps[step]
        return f"{factor * flux_limit:.3g}" if flux_limit else f"{factor:.3g} times the given one"

    if plateau is None:
        findings.add(
            Code.NO_PLATEAU,
            "k does not settle as the limit is raised, or too few steps have an estimate to tell. "
            "The survey may be incomplete well above its limit, or the law of evolution wrong. Do "
            "not quote k from any one limit.",
        )
    elif plateau:
        findings.add(
            Code.LIMIT_TOO_FAINT,
            "k moves as the limit is raised, and holds still only from a limit of "
            f"{limit_at(plateau)}, where it is {k[plateau]:.3g}. The survey is probably incomplete "
            "below that, which biases k. Fit again with that limit.",
            factor=float(10 ** steps[plateau]),
        )
    elif fullest := _fullest(steps, n):
        findings.add(
            Code.LIMIT_TOO_FAINT,
            f"Sources grow rarer below a limit of {limit_at(fullest)}. Unless the survey reaches "
            "nearly all the sources that exist, it is incomplete there, and k is biased even "
            "though the scan is too noisy to show that. Compare with k at that limit.",
            factor=float(10 ** steps[fullest]),
        )
    return LimitScan(
        factors=10**steps,
        flux_limits=flux_limit * 10**steps if flux_limit else None,
        n=n.round().astype(int),
        k=k,
        lower=lower,
        upper=upper,
        plateau=plateau,
        **findings.fields(),
    )
