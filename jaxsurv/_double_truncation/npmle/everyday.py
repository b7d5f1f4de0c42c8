"""The everyday estimate for doubly truncated data."""

from typing import Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._double_truncation.data import (
    check_rounding,
    check_windows,
    has_ties_at_limits,
    host_windows,
    strictly_inside,
)
from jaxsurv._double_truncation.npmle.assembly import Fitted
from jaxsurv._double_truncation.npmle.existence import Reach, connected
from jaxsurv._double_truncation.npmle.likelihood import (
    WORK_PER_ROW,
    in_slots,
    maximise,
)
from jaxsurv._double_truncation.npmle.result import DoubleTruncationFit
from jaxsurv._double_truncation.windows import Windows
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._inputs.messages import listed
from jaxsurv._options import MAX_WORK, Boundary, Missing
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted

# With windows a quarter of the range; narrower ones take many more.
_USUAL_PASSES = 35


@everyday
def double_truncation_npmle(
    lower: Any,
    time: Column,
    upper: Any,
    *,
    boundary: Boundary = "closed",
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> DoubleTruncationFit:
    """Estimate the distribution of times seen only within limits (Efron and Petrosian, 1999).

    It maximises the product over rows of the mass at the time, over the mass within the limits.
    Times and limits must be quasi-independent, which ``double_truncation_test`` checks. With one
    limit infinite it is Lynden-Bell's estimate.

    Parameters
    ----------
    lower, time, upper
        Arrays, or column names of ``data``. A limit may be infinite, or one number for all rows.
    boundary
        "closed" counts a time that equals a limit as within it. "open" does not, and leaves such
        rows out, which suits rounded times; without censoring, "rounded" is the same.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> fit = double_truncation_npmle([0, 0, 15, 15], [10, 20, 20, 30], [25, 25, 40, 40])
    >>> round(fit.cdf(20), 3), round(fit.c, 3)
    (0.667, 0.667)
    """
    given = check_windows(
        lower,
        time,
        upper,
        data=data,
        handling=Handling(missing, missing_values, accept),
        case_weights=case_weights,
    )
    return npmle_of(given, boundary, max_work)


def npmle_of(given: Columns, boundary: Boundary, max_work: float | None) -> DoubleTruncationFit:
    """``double_truncation_npmle`` of a checked sample."""
    columns = strictly_inside(given, boundary)
    findings = Findings(f"the distribution under the {boundary} rule", given.findings)
    windows = host_windows(columns, np.arange(len(columns)))
    # In order of lower limit, half of each pass reads memory in order.
    order = host.stable_order(windows.lower)
    windows, rows = Windows(*(x[order] for x in windows)), order[: len(columns)]
    count = host.pad(
        np.ones(len(rows)) if columns.weights is None else columns.weights[rows], len(order)
    )
    by_key = np.full(windows.span, np.nan)
    by_key[windows.time[: len(rows)]] = columns["time"][rows]
    times = by_key[~np.isnan(by_key)]
    slots = len(order) if len(order) <= host.SMALL else host.padded_size(len(times))
    sample = in_slots(windows if boundary == "closed" else windows.opened(np), count, slots)
    fitted, shift, components, apart = None, 0.0, (), None
    with Budget(
        "The double-truncation estimate", max_work, "Narrow windows take many passes."
    ) as budget:
        budget.check(_USUAL_PASSES * WORK_PER_ROW * len(order))
        driver = HostDriver(budget)
        exists, reach = connected(sample, driver)
        if not exists:
            components, apart = _groups(reach, times, np.asarray(sample.seen), columns, findings)
        else:
            log_mass, at, converged = maximise(sample, driver)
            if not converged:
                findings.fail(
                    Code.NO_SOLUTION,
                    "The search did not converge: the windows overlap too little for the masses "
                    "to be compared.",
                )
        if not findings.reason:
            fitted = Fitted(sample, at, times, columns, rows, boundary == "closed")
            fitted.check_masses(findings)
            fitted.check_c(findings)
            if boundary == "closed" and has_ties_at_limits(windows):
                shift = fitted.shift(windows, log_mass, driver)
                check_rounding("the curve", shift, findings)
    return DoubleTruncationFit(
        c=np.nan if fitted is None else fitted.c,
        loglik=np.nan if fitted is None else float(at.loglik),
        converged=fitted is not None,
        components=components,
        boundary=boundary,
        boundary_shift=shift,
        n=columns.subjects(),
        n_dropped=columns.n_dropped,
        n_excluded=given.subjects() - columns.subjects(),
        _fitted=fitted,
        _apart=apart,
        **findings.fields(),
    )


def _groups(
    reach: Reach, times: np.ndarray, seen: np.ndarray, columns: Columns, findings: Findings
) -> tuple[Any, np.ndarray]:
    """The groups of times that do not reach one another, and the rows outside the largest."""
    m = len(times)
    _, first, group = np.unique(
        reach.first[:m] * np.int64(m) + reach.last[:m], return_index=True, return_inverse=True
    )
    last, sizes = np.zeros(len(first), int), np.bincount(group, seen[:m])
    last[group] = np.arange(m)
    found = tuple(
        sorted(zip(times[first].tolist(), times[last].tolist(), map(round, sizes), strict=True))
    )
    names = [
        f"{a:g}{f' to {b:g}' if b > a else ''} ({counted(size, 'row')})" for a, b, size in found
    ]
    apart = group[np.searchsorted(times, columns["time"])] != sizes.argmax()
    findings.fail(
        Code.NO_SOLUTION,
        f"No estimate exists: the times fall into {len(found):,} groups whose windows do not each "
        "cover a time of the other, so their masses cannot be compared. They are "
        f"{listed(names)}. Estimate within one group, such as the largest, by leaving out "
        f"{columns.where(apart)}.",
        groups=len(found),
    )
    return found, apart
