"""The everyday functions for current-status data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv._arrays.drivers import HostDriver
from jaxsurv._current_status.intervals import LikelihoodRatio
from jaxsurv._current_status.options import check_options, check_shapes, read_weight
from jaxsurv._current_status.panel import Panel, rank_on_host
from jaxsurv._current_status.result import CurrentStatusCurve
from jaxsurv._current_status.stratum import (
    WORK_PER_STATUS,
    Options,
    Sums,
    fit_margins,
    stratum_sums,
)
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import Columns, require_events, require_rows
from jaxsurv._options import (
    MATTERS,
    MAX_WORK,
    Association,
    CurrentStatusMethod,
    CurrentStatusWeight,
    Missing,
    Monitoring,
)
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import TestResult, normal_fields
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import either, option

DEFAULT_RESAMPLES = 500
# Each interval of the curve takes about a millisecond.
_MOST_INTERVALS = 3000
_NO_INFORMATION = (
    "The statistic has zero variance: an outcome is constant, or perfectly ordered by time, "
    "wherever the others vary. The sample holds no information on their association."
)


@everyday
def current_status_test(
    time: Any,
    status: Any,
    *,
    method: CurrentStatusMethod = "residual",
    weight: Any = None,
    n_resamples: int = DEFAULT_RESAMPLES,
    seed: int | None = None,
    bias_adjust: bool = True,
    monitoring: Monitoring | None = None,
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    batch_size: int | None = None,
    max_work: float | None = MAX_WORK,
) -> TestResult:
    """Test that outcomes seen only as current status are independent (Ding and Wang, 2004).

    ``z`` is positive under positive association, and ``chi_square`` is the paper's Q.

    Parameters
    ----------
    time, status
        Monitoring times, (n,) or (n, k), and whether each of k >= 2 events had happened by then.
        With ``data``, a column name or a list of them.
    method
        "residual" is our variant of the paper's covariance form:
        ``sum w (d1 - F1)(d2 - F2)`` over the root of ``sum w^2 F1 S1 F2 S2``. It needs no
        resampling. "bootstrap" is the paper's Qb, and "analytic" its Qp.
    weight
        None, "clayton", "frank", a ``jax.numpy`` function of the k fitted survivals, or one
        number per subject.
    n_resamples, seed, batch_size
        For the bootstrap and the bias adjustment. The result records the seed used.
    bias_adjust
        Whether Qb and Qp are corrected by the bootstrap. Without it they reject too often.
    monitoring
        For Qp: the outcomes' times are "common", "independent", or "general" (a kernel
        estimate). By default "common" if they are in the same order, else "general".
    case_weights
        How many subjects each row stands for: whole numbers, or a column name. The bootstrap and Qp
        still visit every subject.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_coal_miners
    >>> miners = load_coal_miners()
    >>> result = current_status_test("age", ["breathlessness", "wheeze"], data=miners)
    >>> round(result.chi_square, 3)
    3311.405
    """
    is_column = not (weight is None or isinstance(weight, str) or callable(weight))
    columns = check_panel(
        time, status, data, missing, case_weights, strata, weight if is_column else None
    )
    named = None if is_column else weight
    return status_test_of(
        columns,
        method,
        named,
        n_resamples,
        seed,
        bias_adjust,
        monitoring,
        alternative,
        batch_size,
        max_work,
    )


def check_panel(
    time: Any,
    status: Any,
    data: Any,
    missing: Missing,
    case_weights: Column | None,
    strata: Any = None,
    weight: Any = None,
) -> Columns:
    """The matrices "time" and "status", and any column of the test's "weight"."""
    columns = check_columns(
        {"time": time},
        {"status": status},
        numbers={"weight": weight},
        data=data,
        missing=missing,
        strata=strata,
        case_weights=case_weights,
        matrices=True,
    )
    check_shapes(require_rows(columns)["time"].shape, columns["status"].shape)
    require_events(columns, "status")
    if weight is not None and columns["weight"].ndim != 1:
        raise InputError("weight has several columns. Pass one number per subject.")
    return columns


def status_test_of(
    columns: Columns,
    method: CurrentStatusMethod,
    named: CurrentStatusWeight | Callable[..., Any] | None,
    n_resamples: int,
    seed: int | None,
    bias_adjust: bool,
    monitoring: Monitoring | None,
    alternative: Association,
    batch_size: int | None,
    max_work: float | None,
) -> TestResult:
    """``current_status_test`` of a checked sample. ``named`` is any weight that is no column."""
    per_row, findings = columns.values.get("weight"), Findings("the test", columns.findings)
    weight = named if per_row is None else per_row
    resamples = check_options(method, weight, monitoring, bias_adjust, alternative)
    if resamples:
        check_count("n_resamples", n_resamples, 2)
        seed = check_seed(seed)
        batch_size = None if batch_size is None else check_count("batch_size", batch_size, 1)
    elif (n_resamples, seed, batch_size) != (DEFAULT_RESAMPLES, None, None):
        unused = either("n_resamples, seed and batch_size", "--n-resamples and --seed")
        findings.add(
            Code.UNUSED_OPTION,
            f"{unused} have no effect, since this test does not resample. Leave them out, or pass "
            f"{option('method', 'bootstrap')}.",
        )
        seed = None
    n, outcomes = columns.subjects(), columns["status"].shape[1]
    options = Options(method, None, bias_adjust, monitoring, n_resamples * resamples)

    def stratum(number: int, panel: Panel) -> Sums:
        key = None if seed is None else jax.random.fold_in(jax.random.key(seed), number)
        own = options._replace(
            weight=read_weight(named, len(panel.count), outcomes), monitoring=monitoring
        )
        return stratum_sums(panel, own, key, HostDriver(budget, batch_size))

    cheaper = f"{option('method', 'residual')} is far cheaper."
    with Budget("The current-status test", max_work, cheaper) as budget:
        visited = len(columns) if method == "residual" else n
        budget.check(WORK_PER_STATUS * visited * outcomes * max(options.n_resamples, 1))
        panels = _panels(columns, one_to_a_row=method != "residual")
        if method == "analytic":
            monitoring = _resolve_monitoring(monitoring, panels)
        found = jax.tree.map(lambda *x: sum(x), *(stratum(*x) for x in enumerate(panels)))
    statistic, variance, sums, spread, bias = found
    if not np.isfinite(sums).all():
        raise InputError("weight is not finite for some subject. Check its formula on (0, 1].")
    is_informative = sums.above_rounding(sums.residual_variance)
    defined = bool(is_informative and sums.above_rounding(variance))
    if not defined and is_informative and method == "analytic":
        findings.fail(
            Code.NO_VARIANCE,
            "The analytic variance is not positive, which is common under strong association or a "
            f"weight. Use {option('method', 'residual')} or {option('method', 'bootstrap')}.",
        )
    elif not defined:
        findings.fail(Code.NO_VARIANCE, _NO_INFORMATION)
    if defined and (shift := float(abs(bias) / np.sqrt(variance))) > MATTERS:
        findings.add(
            Code.TOO_COARSE,
            f"The times are coarse. If they are bands, as of age, the outcomes grow commoner "
            f"together within each band, which alone moves z by about {shift:.1f} towards positive "
            "association. Use finer times. If everyone was examined exactly at these times, the "
            "test is right.",
            shift=shift,
        )
    details = {"observed": sums.observed, "expected": sums.expected, "variance": variance}
    details |= {"bootstrap_variance": spread} if resamples else {}
    return TestResult(
        test="Current-status independence test (Ding and Wang, 2004)",
        n=n,
        n_events=columns.events("status"),
        n_dropped=columns.n_dropped,
        n_strata=len(panels),
        options={
            "method": method,
            "weight": option_name(named) if per_row is None else "per subject",
            "bias_adjust": None if method == "residual" else bias_adjust,
            "monitoring": monitoring,
        },
        details={name: float(value) for name, value in details.items()},
        n_resamples=n_resamples if resamples else None,
        seed=seed,
        **findings.fields(),
        **normal_fields(statistic, variance, alternative, defined, "positive"),
    )


def _panels(columns: Columns, one_to_a_row: bool) -> list[Panel]:
    panels = []
    for *own, count in columns.by_stratum("time", "status", "weight", "case_weights"):
        if one_to_a_row and count is not None:
            own, count = [x if x is None else x.repeat(count.astype(int), 0) for x in own], None
        time, status, weight = own
        panels.append(rank_on_host(time.reshape(len(time), -1), status, weight, count))
    return panels


def _in_one_order(panel: Panel) -> bool:
    return all(np.array_equal(group, panel.group[0]) for group in panel.group)


def _resolve_monitoring(monitoring: Monitoring | None, panels: list[Panel]) -> Monitoring:
    common = all(map(_in_one_order, panels))
    if monitoring == "common" and not common:
        raise InputError(
            f"{option('monitoring', 'common')} needs the columns of time to be in the same order, "
            f"and they are not. Use {option('monitoring', 'general')}."
        )
    return monitoring or ("common" if common else "general")


@everyday
def current_status_cdf(
    time: Any,
    status: Any,
    *,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
) -> Curve:
    """The NPMLE of an event time's distribution function, from current-status data.

    It is the isotonic regression of the share with the event on the monitoring time. Its
    ``confidence_interval`` inverts the likelihood ratio.

    Parameters
    ----------
    time, status
        The monitoring time, and whether the event had happened by then. Arrays, or column names of
        ``data``.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> current_status_cdf([1, 2, 3, 4], [0, 1, 0, 1])([1, 2.5, 4]).tolist()
    [0.0, 0.5, 1.0]
    """
    columns = check_columns(
        {"time": time},
        {"status": status},
        data=data,
        missing=missing,
        case_weights=case_weights,
    )
    require_events(require_rows(columns, 1), "status")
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
