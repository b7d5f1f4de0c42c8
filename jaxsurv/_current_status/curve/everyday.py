"""``current_status_cdf``."""

from typing import Any

import numpy as np

from jaxsurv._core.drivers import HostDriver
from jaxsurv._current_status.curve.intervals import LikelihoodRatio
from jaxsurv._current_status.curve.result import CurrentStatusCurve
from jaxsurv._current_status.data import require_monitoring_times
from jaxsurv._current_status.panel import rank_on_host
from jaxsurv._current_status.stratum import (
    fit_margins,
)
from jaxsurv._findings import Accept
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import Columns, require_events, require_rows
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import (
    Missing,
)
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import everyday

# Each interval of the curve takes about a millisecond.
_MOST_INTERVALS = 3000


@everyday
def current_status_cdf(
    time: Any,
    status: Any,
    *,
    case_weights: Column | None = None,
    data: Any = None,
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
    columns = check_columns(
        {"time": time},
        {"status": status},
        data=data,
        handling=handling,
        case_weights=case_weights,
        may_count_events=True,
    )
    require_events(require_rows(columns, 1), "status")
    require_monitoring_times(columns)
    return status_cdf_of(columns, columns["time"], columns["status"])


def status_cdf_of(columns: Columns, time: np.ndarray, status: np.ndarray) -> Curve:
    """``current_status_cdf`` of one outcome of a checked sample."""
    panel = rank_on_host(time[:, None], status[:, None], None, columns.weights)
    used = int(np.isfinite(panel.times[0]).sum())
    fit = fit_margins(panel, HostDriver())[0][:used]
    events, total = (panel.host_tally(0, x)[:used] for x in (panel.status[0], 1))
    return CurrentStatusCurve(
        name="Current-status distribution function",
        times=np.asarray(panel.times[0][:used]),
        values=fit,
        n=columns.subjects(),
        n_events=columns.subjects(status),
        findings=tuple(columns.findings),
        n_dropped=columns.n_dropped,
        _initial=0.0,
        _why_no_stderr="the NPMLE is not normal in large samples. Use confidence_interval.",
        _most_intervals=_MOST_INTERVALS,
        _likelihood=LikelihoodRatio(events, total, fit),
    )
