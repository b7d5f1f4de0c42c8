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
    rule_for,
    strictly_inside,
    without_origins,
)
from jaxsurv._double_truncation.npmle.assembly import Fitted
from jaxsurv._double_truncation.npmle.existence import Reach, connected
from jaxsurv._double_truncation.npmle.likelihood import (
    WORK_PER_ROW,
    in_slots,
    maximise,
)
from jaxsurv._double_truncation.npmle.limits import with_limits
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
# By default the rounded rule may lose the extreme times of up to this share of the subjects.
_LOST_SHARE = 0.02


@everyday
def double_truncation_npmle(
    lower: Any,
    time: Column,
    upper: Any,
    *,
    boundary: Boundary | None = None,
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
        rows out. So does "rounded", but its c counts them as seen. That holds for rounded and for
        discrete times, and is the default if any time is on a limit.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> fit = double_truncation_npmle([0, 0, 15, 15], [10, 20, 20, 30], [25, 25, 40, 40])
    >>> round(fit.cdf(20), 3), round(fit.c, 3)
    (0.667, 0.667)
    """
    handling = Handling(missing, missing_values, accept)
    given = check_windows(
        lower, time, upper, data=data, handling=handling, case_weights=case_weights
    )
    return npmle_of(given, boundary, max_work)


def npmle_of(
    given: Columns, stated: Boundary | None, max_work: float | None
) -> DoubleTruncationFit:
    """``double_truncation_npmle`` of a checked sample."""
    given = without_origins(given, stated)
    if stated is None and (rule := rule_for(given)) != "closed":
        kept, time = strictly_inside(given, rule)["time"], given["time"]
        if (
            given.subjects((time < kept.min()) | (time > kept.max()))
            <= _LOST_SHARE * given.subjects()
        ):
            found = _estimate(given, rule, False, max_work)
            if found.converged:
                return found
    return _estimate(given, stated or "closed", stated is not None, max_work)


def _estimate(
    given: Columns, boundary: Boundary, is_stated: bool, max_work: float | None
) -> DoubleTruncationFit:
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
            if boundary == "rounded" and len(columns) < len(given):
                fitted.c, fitted.further_variance = _c_with_limits(given, fitted)
            fitted.check_masses(findings)
            fitted.check_c(findings)
            is_on_limit = (windows.time == windows.lower) | (windows.time == windows.upper)
            compares = (
                has_ties_at_limits(windows) if is_stated else (is_on_limit & windows.used).any()
            )
            if boundary == "closed" and compares:
                shift = fitted.shift(windows, log_mass, driver)
                check_rounding("the curve", shift, is_stated, findings)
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


def _c_with_limits(given: Columns, fitted: Fitted) -> tuple[float, float]:
    """``with_limits``, with the fitted rows put back among all that were given."""
    windows, time = host_windows(given, np.arange(len(given))), given["time"]
    inside = np.flatnonzero((given["lower"] < time) & (time < given["upper"]))[fitted.rows]

    def among_all(values: Any) -> Any:
        spread = np.zeros(len(windows.used), values.dtype)
        spread[inside] = values[: len(inside)]
        return spread

    sample = fitted.sample._replace(
        slot=among_all(fitted.sample.slot), count=among_all(fitted.sample.count)
    )
    count = host.pad(
        np.ones(len(given)) if given.weights is None else given.weights, len(windows.used)
    )
    c, variance = with_limits(
        windows, count, sample, fitted.at._replace(within=among_all(fitted.at.within))
    )
    return float(c), float(variance)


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
