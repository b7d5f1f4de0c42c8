"""The NPMLE of one outcome's distribution, with intervals by Banerjee and Wellner (2001)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import xlog1py, xlogy

from jaxsurv._core import host
from jaxsurv._core.stages import stage
from jaxsurv._current_status.calls.sample import CheckedStatus
from jaxsurv._current_status.panel import Panel, fit_margins, rank_panel
from jaxsurv._findings import Accept
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, moving_with, traced_columns
from jaxsurv._options import Missing
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import critical_value
from jaxsurv._results.steps import like_times
from jaxsurv._runtime import everyday

# Each interval of the curve takes about a millisecond.
_MOST_INTERVALS = 3000


@dataclass(frozen=True)
class LikelihoodRatio:
    """The counts at each distinct monitoring time, and the fit to them."""

    events: np.ndarray
    total: np.ndarray
    fit: np.ndarray

    def interval(self, step: int, cutoff: float) -> tuple[float, float]:
        """The values of F at a monitoring time whose likelihood ratio stays under the cutoff."""
        from scipy.optimize import brentq

        if step < 0:
            return 0.0, self.interval(0, cutoff)[1]
        # With F fixed here, each side is fitted alone and then clipped at that value.
        sides = [self._blocks(part) for part in (slice(step), slice(step + 1, None))]
        best = _log_likelihood(self.events, self.total, self.fit)

        def excess(value: float) -> float:
            (events, total, fit), (later_events, later_total, later_fit) = sides
            constrained = (
                _log_likelihood(events, total, np.minimum(fit, value))
                + _log_likelihood(self.events[step], self.total[step], value)
                + _log_likelihood(later_events, later_total, np.maximum(later_fit, value))
            )
            return min(2 * (best - constrained) - cutoff, 1e300)

        lower, upper = (
            end if excess(end) <= 0 else brentq(excess, end, self.fit[step]) for end in (0.0, 1.0)
        )
        return lower, upper

    def _blocks(self, part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        events, total = self.events[part], self.total[part]
        if not len(total):
            return events, total, total
        levels, block = np.unique(host.isotonic_fit(events / total, total), return_inverse=True)
        return np.bincount(block, events), np.bincount(block, total), levels


def _log_likelihood(events: np.ndarray, total: np.ndarray, chance: np.ndarray | float) -> float:
    return float(np.sum(xlogy(events, chance) + xlog1py(total - events, -chance)))


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CurrentStatusCurve(Curve):
    """The NPMLE of a distribution function, at the monitoring times."""

    _likelihood: LikelihoodRatio

    def _interval(self, t: ArrayLike, level: float) -> tuple[Any, Any]:
        """Pointwise likelihood-ratio (lower, upper), at the last monitoring time up to t.

        The chi-square cutoff is right for a coarse grid of times, and conservative for a fine one.
        """
        steps, inverse = np.unique(self._steps(t), return_inverse=True)
        ends = [self._likelihood.interval(step, critical_value(level) ** 2) for step in steps]
        lower, upper = (x[inverse].reshape(np.shape(t)) for x in np.reshape(ends, (-1, 2)).T)
        return like_times(lower), like_times(upper)

    def _has_intervals(self) -> bool:
        return True


@everyday
def current_status_cdf(
    time: Any,
    status: Any,
    *,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> Curve:
    """Estimate the share who have had an event by each time, from one examination of each subject.

    This is the nonparametric maximum likelihood estimate: the rising curve that is closest to the
    share with the event at each time. Its ``confidence_interval`` inverts the likelihood ratio.

    Parameters
    ----------
    time, status
        The monitoring time, and whether the event had happened by then. Arrays, or column names of
        ``data``. With ``case_weights``, the status may be how many of a row's subjects have had it.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> current_status_cdf([1, 2, 3, 4], [0, 1, 0, 1])([1, 2.5, 4]).tolist()
    [0.0, 0.5, 1.0]
    """
    handling = Handling(missing, missing_values, accept)
    others: dict[str, Any] = dict(case_weights=case_weights, may_count_events=True)
    return run(CheckedStatus.check(time, status, data, handling, **others))


@stage()
def _by_group(panel: Panel) -> tuple[Array, Array, Array, Array]:
    return panel.times[0], panel.tally(0, panel.status[0]), panel.totals(0), fit_margins(panel)[0]


def run(sample: CheckedStatus) -> Curve:
    """Estimate the distribution of a sample's one outcome."""
    columns, ranked = sample.columns, sample.ranked()
    summary, each = ranked.summary, jax.device_get(_by_group(ranked.cut()))
    times, events, total, fit = (x[: summary.groups[0]] for x in each)
    return CurrentStatusCurve(
        name="Current-status distribution function",
        times=times,
        values=fit,
        n=summary.n,
        n_events=summary.events[0],
        findings=tuple(columns.findings),
        n_dropped=columns.n_dropped,
        _initial=0.0,
        _why_no_stderr="the NPMLE is not normal in large samples. Use confidence_interval.",
        _most_intervals=_MOST_INTERVALS,
        _likelihood=LikelihoodRatio(events, total, fit),
    )


@twin_result(Failure.INVALID_DATA)
class Distribution(NamedTuple):
    """The NPMLE at the ascending distinct times, which are padded with infinity."""

    times: Array
    cdf: Array
    ok: Array


@compiled
def current_status_cdf_twin(
    time: ArrayLike, status: ArrayLike, *, mask: ArrayLike | None = None
) -> Distribution:
    """The twin of ``jaxsurv.current_status_cdf``."""
    data = traced_columns({"time": time}, {"status": status}, mask)
    panel = rank_panel(*data.times, *data.flags, data.mask, None, None, None, 1)[0]
    ok = data.valid & data.mask.any()
    times = moving_with(panel.times[0][:-1], jnp.asarray(time, float), data.mask)
    return Distribution(times, jnp.where(ok, fit_margins(panel)[0][:-1], jnp.nan), ok)
