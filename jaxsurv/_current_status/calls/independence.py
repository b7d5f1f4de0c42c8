"""The test that outcomes seen as current status are independent (Ding and Wang, 2004)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import nan_slopes_in
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.snapshots import snapshot_of
from jaxsurv._core.sums import take
from jaxsurv._current_status.calls.covariates import AdjustedStatusResult, adjust
from jaxsurv._current_status.calls.sample import (
    Bands,
    CheckedStatus,
    PanelSummary,
    TracedStatus,
    check_bias_adjust,
    check_coarseness,
    check_shapes,
)
from jaxsurv._current_status.hazards import WORK_PER_TERM, differentiable_hazards, with_margins
from jaxsurv._current_status.independence import WORK_PER_STATUS, StatusSums, TestPlan, status_sums
from jaxsurv._current_status.panel import Panel, rank_panel
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arguments import check_batch_size, check_count, check_seed, seeded_key
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Covariates, read_covariates
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled_with, over_strata, require_key, traced_columns
from jaxsurv._options import (
    MATTERS,
    MAX_WORK,
    Association,
    CurrentStatusMethod,
    CurrentStatusWeight,
    Missing,
    Monitoring,
    check_option,
)
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import (
    Test,
    TestResult,
    check_double_events,
    normal_fields,
    z_test,
)
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import either, option

_NO_INFORMATION = (
    "The statistic has zero variance: an outcome is constant, or perfectly ordered by time, "
    "wherever the others vary. The sample holds no information on their association."
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call, and of the twin, which takes a key in place of a seed."""

    method: CurrentStatusMethod = "residual"
    weight: Any = None  # a name, a function, or one number per subject
    n_resamples: int = 500
    seed: int | None = None
    bias_adjust: bool = True
    monitoring: Monitoring | None = None
    alternative: Association = "two-sided"
    bands: Bands = None
    has_covariates: bool = False
    batch_size: int | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        method, weight, monitoring = self.method, self.weight, self.monitoring
        check_option("method", method, CurrentStatusMethod)
        check_option("monitoring", monitoring, Monitoring | None)
        check_option("alternative", self.alternative, Association)
        if isinstance(weight, str):
            also = "a function of the fitted survivals, or one number per subject"
            check_option("weight", weight, CurrentStatusWeight | None, also)
        if self.has_covariates and method != "residual":
            raise InputError(
                f"{option('covariates')} needs {option('method', 'residual')}, whose variance "
                "holds when the margins are fitted with covariates. Leave "
                f"{option('method', method)} out."
            )
        check_bias_adjust(self.bias_adjust)
        if monitoring is not None and method != "analytic":
            raise InputError(
                f"{option('monitoring')} applies to {option('method', 'analytic')} only; "
                f"{option('method', method)} holds for any monitoring times. Leave it out."
            )
        if not self.bias_adjust and method == "residual":
            unused = either("bias_adjust", "--no-bias-adjust")
            raise InputError(f"The residual method has no bias adjustment. Leave {unused} out.")
        if monitoring == "independent" and weight is not None:
            raise InputError(
                f"{option('monitoring', 'independent')} holds for the unweighted test only. Use "
                f"{option('monitoring', 'general')} with a weight."
            )
        if self.resamples:
            check_count("n_resamples", self.n_resamples, 2)
            check_batch_size(self.batch_size)

    @property
    def resamples(self) -> bool:
        """Whether the test draws from the fitted margins."""
        return self.method == "bootstrap" or (self.method == "analytic" and self.bias_adjust)

    @property
    def named_weight(self) -> Any:
        """The weight, unless it is one number per subject."""
        return self.weight if isinstance(self.weight, str) or callable(self.weight) else None

    def plan(self, has_common_times: bool) -> TestPlan:
        """The plan for a sample, whose outcomes may have been examined in one order."""
        usual = "common" if has_common_times else "general"
        monitoring = (self.monitoring or usual) if self.method == "analytic" else None
        draws = self.n_resamples * self.resamples
        return TestPlan(self.method, self.named_weight, self.bias_adjust, monitoring, draws)


def read_weight(weight: Any, rows: int, outcomes: int) -> Any:
    """Trace a user's weight function for a panel of this shape. Other weights pass as is."""
    survival = jax.ShapeDtypeStruct((rows,), float)
    return snapshot_of("weight", weight, [survival] * outcomes) if callable(weight) else weight


@everyday
def current_status_test(
    time: Any,
    status: Any,
    *,
    method: CurrentStatusMethod = Options.method,
    weight: Any = None,
    n_resamples: int = Options.n_resamples,
    seed: int | None = None,
    bias_adjust: bool = Options.bias_adjust,
    monitoring: Monitoring | None = None,
    alternative: Association = Options.alternative,
    bands: Bands = None,
    covariates: ColumnSet = None,
    formula: str | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    batch_size: int | None = None,
    max_work: float | None = Options.max_work,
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
    formula
        In place of those, as for ``fit_cox``.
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
    given = read_covariates(covariates, data, formula)
    options = Options(
        method=method,
        weight=weight,
        n_resamples=n_resamples,
        seed=seed,
        bias_adjust=bias_adjust,
        monitoring=monitoring,
        alternative=alternative,
        bands=bands,
        has_covariates=bool(given.names),
        batch_size=batch_size,
        max_work=max_work,
    )
    sample = CheckedStatus.check(
        time,
        status,
        data,
        Handling(missing, missing_values, accept),
        matrices=True,
        numbers={"weight": None if options.named_weight is weight else weight},
        covariates=given,
        strata=strata,
        case_weights=case_weights,
    )
    return run(sample, given, options)


def run(sample: CheckedStatus, covariates: Covariates, options: Options) -> TestResult:
    """Make the test. The sample holds any covariates, and any weight for each row."""
    findings, ranked = sample.findings("the test"), sample.ranked(options.bands)
    seed = check_seed(options.seed) if options.resamples else None
    resampling = options.n_resamples, options.seed, options.batch_size
    if not options.resamples and resampling != (Options.n_resamples, None, None):
        unused = either("n_resamples, seed and batch_size", "--n-resamples and --seed")
        findings.add(
            Code.UNUSED_OPTION,
            f"{unused} have no effect, since this test does not resample. Leave them out, or pass "
            f"{option('method', 'bootstrap')}.",
        )
    if options.monitoring == "common" and not ranked.summary.are_in_one_order:
        raise InputError(
            f"{option('monitoring', 'common')} needs the columns of time to be in the same order, "
            f"and they are not. Use {option('monitoring', 'general')}."
        )
    plan, effects = options.plan(ranked.summary.are_in_one_order), dict[str, Any]()

    def sums_of(number: int, panel: Panel) -> StatusSums:
        key = None if seed is None else jax.random.fold_in(seeded_key(seed), number)
        weight = read_weight(plan.weight, len(panel.count), sample.n_outcomes)
        driver = HostDriver(budget, options.batch_size)
        return status_sums(panel, plan._replace(weight=weight), key, driver)

    cheaper = f"{option('method', 'residual')} is far cheaper."
    with Budget("The current-status test", options.max_work, cheaper) as budget:
        visits = sample.n_outcomes * (
            ranked.rows if plan.method == "residual" else ranked.summary.n
        )
        budget.check(WORK_PER_STATUS * visits * max(plan.n_resamples, 1))
        if options.has_covariates:
            budget.check(WORK_PER_TERM * visits * len(covariates.names))
            panel, effects = adjust(sample, ranked, covariates, findings)
            panels = [panel]
        elif plan.method == "residual":
            panels = [ranked.cut()]
        else:
            panels = [x.cut(one_to_a_row=True) for x in sample.each_stratum(ranked)]
        found = jax.tree.map(lambda *x: sum(x), *(sums_of(*x) for x in enumerate(panels)))
    (statistic, variance, sums, spread, bias), edges = found, ranked.whole.bands
    if not np.isfinite(sums).all():
        raise InputError("weight is not finite for some subject. Check its formula on (0, 1].")
    is_informative = sums.above_rounding(sums.residual_variance)
    defined = bool(is_informative and sums.above_rounding(variance))
    if not defined and is_informative and options.method == "analytic":
        findings.fail(
            Code.NO_VARIANCE,
            "The analytic variance is not positive, which is common under strong association or a "
            f"weight. Use {option('method', 'residual')} or {option('method', 'bootstrap')}.",
        )
    elif not defined:
        findings.fail(Code.NO_VARIANCE, _NO_INFORMATION)
    if defined := defined and findings.reason is None:
        check_coarseness(float(abs(bias) / np.sqrt(variance)), options.bands, "z", findings)
    fields = normal_fields(statistic, variance, options.alternative, defined, "positive")
    if defined:
        rare = float(sums.residual_variance) * (options.weight is None)
        _check_rarity(ranked.summary, rare, fields, findings)
    details = {"observed": sums.observed, "expected": sums.expected, "variance": variance}
    details |= {"bootstrap_variance": spread} if options.resamples else {}
    details |= {} if edges is None else {"band_correction": bias}
    shown: dict[str, Any] = {} if edges is None else {"bands": edges.tolist()}
    shown |= {"covariates": list(covariates.names.values())} if options.has_covariates else {}
    return (AdjustedStatusResult if options.has_covariates else TestResult)(
        test="Current-status independence test (Ding and Wang, 2004)",
        options={
            "method": options.method,
            "weight": option_name(options.weight)
            if "weight" not in sample.columns.values
            else "per subject",
            "bias_adjust": None if options.method == "residual" else options.bias_adjust,
            "monitoring": plan.monitoring,
            **shown,
        },
        details={name: float(value) for name, value in details.items()},
        n_resamples=plan.n_resamples or None,
        seed=seed,
        **sample.fields(ranked.summary),
        **effects,
        **findings.fields(),
        **fields,
    )


def _check_rarity(
    summary: PanelSummary, variance: float, fields: dict[str, Any], findings: Findings
) -> None:
    """Check the number who have two events. For rare outcomes its mean is about the variance."""
    events, n = np.array(summary.events, float), summary.n
    expected = max((events.sum() ** 2 - events @ events) / 2 / n, variance)
    check_double_events(expected, summary.several_events, "subjects", fields, findings)


def _read_weight(given: Mapping[str, Any]) -> Any:
    time, status = (jnp.shape(jnp.asarray(given[name])) for name in ("time", "status"))
    check_shapes(time, status)
    return read_weight(given["weight"], *status)


@compiled_with(weight=_read_weight)
def current_status(
    time: ArrayLike,
    status: ArrayLike,
    *,
    method: CurrentStatusMethod = Options.method,
    weight: Any = None,
    n_resamples: int = Options.n_resamples,
    key: Array | None = None,
    bias_adjust: bool = Options.bias_adjust,
    monitoring: Monitoring | None = None,
    alternative: Association = Options.alternative,
    bands: Bands = None,
    covariates: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    max_stratum_size: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.current_status_test``, differentiable in its weight and covariates.

    ``key=jax.random.key(seed)`` gives the everyday result for that seed. By default
    ``monitoring`` is "common" for one column of times, else "general". The analytic method costs
    n ** 2 here. ``covariates`` is a column or a matrix of numbers. Without ``bands``, ``ok`` is
    False if the times are so coarse that bands would matter.
    """
    options = Options(
        method=method,
        weight=weight,
        n_resamples=n_resamples,
        bias_adjust=bias_adjust,
        monitoring=monitoring,
        alternative=alternative,
        bands=bands,
        has_covariates=covariates is not None,
    )
    require_key(key, options.resamples, n_resamples, default=Options.n_resamples)
    data = TracedStatus.check(time, status, mask, bands, strata, n_strata)
    given = None if options.named_weight is weight else jnp.asarray(weight, float)
    if given is not None and given.shape != data.mask.shape:
        raise InputError(f"weight has shape {given.shape}; give one number per subject.")
    plan, (panel, order) = options.plan(data.time.shape[1] == 1), data.ranked(n_strata, given)
    ok = data.valid
    if monitoring == "common":
        ok &= note((jnp.stack(panel.group) == panel.group[0][None]).all(), Failure.INVALID_DATA)
    if covariates is not None:
        (terms,), _, _, finite = traced_columns(
            {"covariates": covariates}, {}, data.mask, True, differentiable=True
        )
        terms = take(terms.reshape(len(order), -1), order).T
        fits = [differentiable_hazards(panel, terms, j) for j in range(len(panel.status))]
        panel = with_margins(panel, fits)
        ok &= finite & note(jnp.stack([x.converged for x in fits]).all(), Failure.NO_SOLUTION)

    def sums_of(panel: Panel, number: ArrayLike) -> StatusSums:
        own_key = None if key is None else jax.random.fold_in(key, number)
        weight = read_weight(plan.weight, len(panel.count), len(panel.status))
        return status_sums(panel, plan._replace(weight=weight), own_key, Driver())

    def of_stratum(columns: list[Any], mask: Array, number: Array) -> tuple[StatusSums, None]:
        time, status, weight = columns
        return sums_of(rank_panel(time, status, mask, weight, data.bands, None, 1)[0], number), None

    if method != "residual":
        slices = data.mask, data.strata, n_strata, max_stratum_size
        sums, _, fits_slices = over_strata(of_stratum, [data.time, data.status, given], *slices)
        ok &= fits_slices
    elif max_stratum_size is not None and strata is None:
        raise InputError("max_stratum_size was given without strata. Pass both, or neither.")
    else:
        sums = sums_of(panel, 0)
    ok &= sums.observed.above_rounding(jnp.minimum(sums.variance, sums.observed.residual_variance))
    if bands is None:
        is_small = sums.banding_bias**2 <= MATTERS**2 * sums.variance
        ok &= note(is_small | (sums.variance < 0), Failure.TIED_TIMES)
    if plan.monitoring == "general":  # whose variance smooths over the times themselves
        sums = sums._replace(variance=nan_slopes_in(sums.variance, time))
    return z_test(sums.statistic, sums.variance, ok, alternative, "positive")
