"""The test that doubly truncated times are independent of their limits, or of a covariate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.ranking import dense_ranks, on_one_axis, subjects_rows
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import marked, sums_by, take
from jaxsurv._double_truncation.calls.sample import (
    CheckedWindows,
    Limit,
    check_rounding,
    traced_windows,
)
from jaxsurv._double_truncation.taus import WORK_FOR_LIMITS, WORK_PER_BIT, Taus, window_taus
from jaxsurv._double_truncation.windows import Windows, open_windows
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import check_categories
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, traced_codes, traced_columns
from jaxsurv._options import MAX_WORK, Association, Boundary, DoubleVariance, Missing, check_option
from jaxsurv._results.display import Line, with_interval
from jaxsurv._results.hypothesis_tests import ChiSquareResult, chi_square_fields, z_test
from jaxsurv._results.inference import chi_square_pvalue, tau_interval
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twin, which has no use for the last two."""

    variance: DoubleVariance = "unbiased"
    boundary: Boundary | None = None
    alternative: Association = "two-sided"
    has_covariate: bool = False
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("variance", self.variance, DoubleVariance)
        check_option("boundary", self.boundary, Boundary | None)
        check_option("alternative", self.alternative, Association)


@dataclass(frozen=True, repr=False, kw_only=True)
class DoubleTruncationResult(ChiSquareResult):
    """A chi-square test, with each Kendall's tau of the time.

    The keys of ``tau`` are "lower" and "upper", or "covariate", or the covariate's categories.
    """

    tau: Mapping[str, float]
    tau_stderr: Mapping[str, float]

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The normal interval for each tau, cut at -1 and 1."""
        return {name: tau_interval(x, self.tau_stderr[name], level) for name, x in self.tau.items()}

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw each tau with its interval, and return the axes."""
        from jaxsurv._results.plots.effects import plot_taus

        return plot_taus(self.tau, self.confidence_interval(level), ax, level)

    def _why_excluded(self) -> str:
        return "on a limit"

    def _effect_lines(self) -> list[Line]:
        intervals = self.confidence_interval()
        return [(f"tau, {name}", with_interval(x, intervals[name])) for name, x in self.tau.items()]


@everyday
def double_truncation_test(
    lower: Limit,
    time: Column,
    upper: Limit,
    *,
    covariate: Any = None,
    variance: DoubleVariance = Options.variance,
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> DoubleTruncationResult:
    """Test that doubly truncated times are independent of their limits (Martin and Betensky, 2005).

    Kendall's tau is taken over the pairs in which each time lies within the other's limits, against
    the lower limit and against the upper. If those are one tau, as with windows of one width or
    limits on one side, the test has one degree of freedom, and a z.

    Parameters
    ----------
    covariate
        Test the time against this instead of its limits (Efron and Petrosian, 1999), in n log^2 n.
        Text stands for categories. Each then has its tau against all the others,
        and the test has one degree of freedom fewer than there are categories.
    variance
        "unbiased"; or "martin-betensky", as published, which rejects too often if rows have few
        comparable partners.

    The other arguments are those of ``double_truncation_npmle``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> found = double_truncation_test(None, "incubation", "lapse", data=load_aids())
    >>> found.df, found.direction
    (1, 'positive')
    """
    options = Options(
        variance=variance,
        boundary=boundary,
        alternative=alternative,
        has_covariate=covariate is not None,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    others: dict[str, Any] = dict(covariate=covariate, strata=strata, case_weights=case_weights)
    return run(CheckedWindows.check(lower, time, upper, data, handling, **others), options)


@stage(4)
def _subjects(
    windows: Windows, count: Array, strata: Array | None, covariate: Array | None, size: int
) -> tuple[Windows, Array, Array | None]:
    """The windows with one row for each subject, and with the strata's sizes and the ranks."""
    rows, used = subjects_rows(count * windows.used, size)
    keys = [take(x, rows) for x in windows[:3]]
    codes = xp.zeros(size, np.int32) if strata is None else take(strata, rows)
    keys = keys if strata is None else on_one_axis(keys, codes).slots
    lower, time, upper = (xp.where(used, x, 3 * size + 1).astype(np.int32) for x in keys)
    if covariate is not None:
        values = take(covariate, rows)
        (covariate,) = on_one_axis([xp.where(used, values, values[0])], None).slots
    sizes = take(sums_by(codes, 1.0 * used, size), codes)
    return Windows(lower, time, upper, used), sizes, covariate


@stage(2)
def _categories_present(windows: Windows, codes: Array, count: int) -> Array:
    return marked(codes.astype(np.int32), windows.used[: len(codes)], count)


def run(given: CheckedWindows, options: Options) -> DoubleTruncationResult:
    """Test the times against their limits, or against the sample's "covariate"."""
    given, variance, alternative = (
        given.without_origins(options.boundary),
        options.variance,
        options.alternative,
    )
    fields = given.fields(boundary := options.boundary or given.rule())
    columns, (windows, count, _, summary), n = given.columns, given.ranked, fields["n"]
    findings = given.findings(
        f"the test against the {'covariate' if options.has_covariate else 'limits'}"
    )
    windows = windows if boundary == "closed" else open_windows(windows)
    covariate = given.on_device("covariate") if options.has_covariate else None
    names = ["lower", "upper"] if covariate is None else ["covariate"]
    if is_labels := covariate is not None and "covariate" in columns.levels:
        levels = columns.levels["covariate"]
        present = np.flatnonzero(_categories_present(windows, covariate, len(levels)))
        check_categories(columns.labels["covariate"], len(present), columns)
        names = [str(levels[code]) for code in present]
    cheaper = "It visits every subject, and for each category."
    with Budget("The double-truncation test", options.max_work, cheaper) as budget:
        bits = 2 * len(names) if is_labels else n.bit_length()
        budget.check(n * (WORK_FOR_LIMITS if covariate is None else WORK_PER_BIT * bits))
        size = max(host.padded_size(n), len(count))
        windows, sizes, ranks = _subjects(windows, count, given.strata, covariate, size)

        def test(windows: Windows) -> Taus:
            categories = len(names) if is_labels else None
            return window_taus(windows, ranks, categories, sizes, variance, HostDriver(budget))

        found, shift = test(windows), 0.0
        if options.boundary == "closed" and found.defined and summary.tied_limits:
            moved = np.abs(test(open_windows(windows)).tau - found.tau)
            gaps = moved / np.where(found.stderr > 0, found.stderr, np.nan)
            shift = float(np.fmax.reduce(gaps[found.tested], initial=0))
            check_rounding("tau", shift, True, findings)
    df = int(found.tested.sum())
    _check_defined(found, variance, findings)
    if df > 1 and alternative != "two-sided":
        raise InputError(
            f"alternative={alternative!r} needs one tau, but there is one for each "
            f"{'category' if is_labels else 'limit'}. Pass the one of interest, as numbers, for "
            "the covariate."
        )
    tau, stderr, score = (dict(zip(names, x.tolist(), strict=True)) for x in found[:3])
    return DoubleTruncationResult(
        test="Double-truncation test ("
        + ("Martin and Betensky, 2005)" if covariate is None else "Efron and Petrosian, 1999)"),
        tau=tau,
        tau_stderr=stderr,
        n_strata=columns.n_strata,
        options={"variance": variance, "boundary": boundary},
        details={"score": score, "pairs": float(found.pairs), "boundary_shift": shift},
        **fields,
        **findings.fields(),
        **chi_square_fields(
            found.chi_square,
            df,
            None if df > 1 else float(found.z),
            alternative,
            findings.reason is None,
            "positive",
        ),
    )


def _check_defined(found: Taus, variance: DoubleVariance, findings: Findings) -> None:
    if not found.tested.any():
        findings.fail(
            Code.NO_PAIRS,
            "No comparable pair differs both in time and in what it is tested against, so there "
            "is no test. It needs overlapping windows that are not all alike.",
        )
    elif not found.defined:
        other = "" if variance == "unbiased" else f" {option('variance', 'unbiased')} may still be."
        findings.fail(
            Code.NO_VARIANCE,
            f"With so few comparable pairs the variance is not positive: there is no test.{other}",
        )


@twin_result(Failure.NO_VARIANCE)
class DoubleTruncationTest(NamedTuple):
    """A chi-square test, with the taus against the two limits, or against the covariate.

    ``z`` is that of the first tau that is tested. ``ok`` is False, and the test NaN, for invalid
    data, a variance that is not positive, or one side asked of several degrees of freedom.
    """

    chi_square: Array
    df: Array
    z: Array
    pvalue: Array
    tau: Array
    stderr: Array
    ok: Array


@compiled
def double_truncation(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    *,
    covariate: ArrayLike | None = None,
    n_categories: int | None = None,
    variance: DoubleVariance = Options.variance,
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> DoubleTruncationTest:
    """The twin of ``jaxsurv.double_truncation_test``.

    Parameters
    ----------
    n_categories
        Take the covariate as integer codes of so many categories, from 0.
    """
    options = Options(variance=variance, boundary=boundary, alternative=alternative)
    windows, valid = traced_windows(lower, time, upper, mask, boundary, strata, n_strata)
    ranks = None
    if n_categories is not None:
        if covariate is None:
            raise InputError("n_categories describes a covariate. Pass that too.")
        ranks, in_range = traced_codes(
            "covariate", covariate, n_categories, "n_categories - 1", windows.used
        )
        valid &= in_range
    elif covariate is not None:
        (values,), _, _, finite = traced_columns({"covariate": covariate}, {}, windows.used)
        ranks, valid = dense_ranks(values).rank, valid & finite
    codes = jnp.zeros_like(windows.time) if strata is None else jnp.asarray(strata, jnp.int32)
    size = take(sums_by(codes, windows.used * 1, n_strata or 1), codes)
    found = window_taus(windows, ranks, n_categories, size, options.variance, Driver())
    df = found.tested.sum()
    ok = valid & found.defined & ((df == 1) | (alternative == "two-sided"))
    single = z_test(found.z, jnp.ones(()), ok, alternative, "positive")
    chi_square = jnp.where(ok, found.chi_square, jnp.nan)
    pvalue = jnp.where(df > 1, chi_square_pvalue(chi_square, df, jnp), single.pvalue)
    tau, stderr = (jnp.where(valid, x, jnp.nan) for x in found[:2])
    return DoubleTruncationTest(chi_square, df, single.z, pvalue, tau, stderr, ok)
