"""``current_status_test``."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._core.drivers import HostDriver
from jaxsurv._current_status.data import check_coarseness, check_panel, in_bands, panels_of
from jaxsurv._current_status.hazards.assembly import adjust
from jaxsurv._current_status.hazards.fit import WORK_PER_TERM
from jaxsurv._current_status.options import check_options, read_weight
from jaxsurv._current_status.panel import Panel
from jaxsurv._current_status.result import AdjustedStatusResult
from jaxsurv._current_status.stratum import (
    WORK_PER_STATUS,
    Options,
    Sums,
    stratum_sums,
)
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed, seeded_key
from jaxsurv._inputs.checking import Column, names_columns
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import NO_COVARIATES, Given, read_covariates
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import (
    MAX_WORK,
    Association,
    CurrentStatusMethod,
    CurrentStatusWeight,
    Missing,
    Monitoring,
)
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import (
    FEW_DOUBLE_EVENTS,
    TestResult,
    check_double_events,
    normal_fields,
)
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import either, option

DEFAULT_RESAMPLES = 500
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
    bands: ArrayLike | None = None,
    covariates: Any = None,
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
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
        "residual" is our variant of the paper's test. It sums the products of the outcomes'
        residuals, each a status less its fitted prevalence at that time, and needs no
        resampling. The paper's own test compares the number who have had no event with that
        expected. Its variance is from a "bootstrap" (their Qb), or is "analytic" (their Qp).
    weight
        None, "clayton", "frank", a ``jax.numpy`` function of the k fitted survivals, or one
        number per subject.
    n_resamples, seed, batch_size
        For the bootstrap and the bias adjustment. The result records the seed used.
    bias_adjust
        Whether the paper's tests are corrected by the bootstrap. Without it they reject too often.
    monitoring
        For the analytic method: the outcomes' times are "common", "independent", or "general" (a
        kernel estimate). By default "common" if they are in one order, else "general".
    bands
        If the times are known only to a band, such as an age group: the edges of all the bands. A
        time belongs to the band from the last edge at or below it. The test then allows for the
        outcomes' growing commoner together within each band, over which it takes times to be spread
        evenly. If coarse times could matter, the call refuses until it has the edges, or "exact".
    covariates
        As for ``fit_cox``. The test is then of independence given these, under proportional
        hazards for each outcome (their Section 5), and the result is an ``AdjustedStatusResult``
        with the hazard ratios. It needs the residual method.
    case_weights
        How many subjects each row stands for: whole numbers, or a column name. The paper's tests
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
    given = read_covariates(covariates, data)
    column = weight if is_column else None
    if names_columns(covariates) and not any(
        map(names_columns, (time, status, strata, case_weights))
    ):
        data = None  # it has served
    handling = Handling(missing, missing_values, accept)
    columns = check_panel(time, status, data, handling, case_weights, strata, column, given)
    options = (n_resamples, seed, bias_adjust, monitoring, alternative, batch_size, max_work)
    return status_test_of(columns, method, None if is_column else weight, *options, bands, given)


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
    bands: ArrayLike | None = None,
    covariates: Given = NO_COVARIATES,
) -> TestResult:
    """``current_status_test`` of a checked sample. ``named`` is any weight that is no column."""
    per_row, findings = columns.values.get("weight"), Findings("the test", columns.findings)
    weight = named if per_row is None else per_row
    is_adjusted = bool(covariates.names)
    resamples = check_options(method, weight, monitoring, bias_adjust, alternative, is_adjusted)
    time, edges = in_bands(columns, bands)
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
        key = None if seed is None else jax.random.fold_in(seeded_key(seed), number)
        own = options._replace(
            weight=read_weight(named, len(panel.count), outcomes), monitoring=monitoring
        )
        return stratum_sums(panel, own, key, HostDriver(budget, batch_size))

    cheaper = f"{option('method', 'residual')} is far cheaper."
    with Budget("The current-status test", max_work, cheaper) as budget:
        visited = len(columns) if method == "residual" else n
        budget.check(WORK_PER_STATUS * visited * outcomes * max(options.n_resamples, 1))
        adjusted, effects = None, dict[str, Any]()
        if is_adjusted:
            budget.check(WORK_PER_TERM * visited * outcomes * len(covariates.names))
            adjusted, effects = adjust(columns, time, covariates, HostDriver(budget), findings)
        panels = panels_of(columns, time, edges, method != "residual", adjusted)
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
    if defined := defined and findings.reason is None:
        check_coarseness(float(abs(bias) / np.sqrt(variance)), bands, "z", findings)
    fields = normal_fields(statistic, variance, alternative, defined, "positive")
    if defined:
        _check_rarity(columns, float(sums.residual_variance) * (weight is None), fields, findings)
    details = {"observed": sums.observed, "expected": sums.expected, "variance": variance}
    details |= {"bootstrap_variance": spread} if resamples else {}
    details |= {} if edges is None else {"band_correction": bias}
    shown: dict[str, Any] = {} if edges is None else {"bands": edges.tolist()}
    shown |= {"covariates": list(covariates.names.values())} if is_adjusted else {}
    return (AdjustedStatusResult if is_adjusted else TestResult)(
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
            **shown,
        },
        details={name: float(value) for name, value in details.items()},
        n_resamples=n_resamples if resamples else None,
        seed=seed,
        **effects,
        **findings.fields(),
        **fields,
    )


def _check_rarity(
    columns: Columns, variance: float, fields: dict[str, Any], findings: Findings
) -> None:
    """Check the number who have two events. For rare outcomes its mean is about the variance."""
    events, n = np.array(columns.events("status"), float), columns.subjects()
    expected = max((events.sum() ** 2 - events @ events) / 2 / n, variance)
    if expected < FEW_DOUBLE_EVENTS:
        seen = columns.subjects(columns["status"].sum(axis=1) > 1)
        check_double_events(expected, seen, "subjects", fields, findings)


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
