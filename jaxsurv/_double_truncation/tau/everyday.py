"""The everyday test of quasi-independence under double truncation."""

from functools import partial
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
from jaxsurv._double_truncation.tau.covariate import WORK_PER_BIT
from jaxsurv._double_truncation.tau.limits import WORK_PER_ROW
from jaxsurv._double_truncation.tau.result import DoubleTruncationResult
from jaxsurv._double_truncation.tau.statistic import Taus, category_taus, taus
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import check_categories
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, Association, Boundary, DoubleVariance, Missing, check_option
from jaxsurv._results.hypothesis_tests import chi_square_fields
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import option


@everyday
def double_truncation_test(
    lower: Any,
    time: Column,
    upper: Any,
    *,
    covariate: Any = None,
    variance: DoubleVariance = "unbiased",
    boundary: Boundary | None = None,
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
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
    handling = Handling(missing, missing_values, accept)
    given = check_windows(
        lower,
        time,
        upper,
        covariate,
        data=data,
        handling=handling,
        strata=strata,
        case_weights=case_weights,
    )
    return taus_of(given, covariate is not None, variance, boundary, alternative, max_work)


def taus_of(
    given: Columns,
    against_covariate: bool,
    variance: DoubleVariance,
    stated: Boundary | None,
    alternative: Association,
    max_work: float | None,
) -> DoubleTruncationResult:
    """``double_truncation_test`` of a checked sample."""
    check_option("variance", variance, DoubleVariance)
    check_option("alternative", alternative, Association)
    given = without_origins(given, stated)
    columns = strictly_inside(given, boundary := stated or rule_for(given))
    n, covariate = columns.subjects(), columns["covariate"] if against_covariate else None
    about = f"the test against the {'covariate' if against_covariate else 'limits'}"
    findings = Findings(about, given.findings)
    names = ["lower", "upper"] if covariate is None else ["covariate"]
    if is_labels := covariate is not None and "covariate" in columns.levels:
        present = np.unique(columns["covariate"]).astype(int)
        check_categories(columns.labels["covariate"], len(present), columns)
        names = [str(columns.levels["covariate"][code]) for code in present]
    with Budget(
        "The double-truncation test", max_work, "It visits every subject, and for each category."
    ) as budget:
        bits = 2 * len(names) if is_labels else n.bit_length()
        budget.check(n * (WORK_PER_ROW if covariate is None else WORK_PER_BIT * bits))
        rows = np.arange(len(columns)).repeat(
            1 if columns.weights is None else columns.weights.astype(int)
        )
        windows, driver = host_windows(columns, rows), HostDriver(budget)
        numbers, padded = columns.stratum_numbers()[rows], len(windows.used)
        size = host.pad(np.bincount(numbers)[numbers], padded)
        ranks = None if covariate is None else host.pad(driver.ranks(covariate)[rows], padded)
        test = (
            partial(category_taus, codes=ranks, count=len(names))
            if is_labels
            else partial(taus, covariate=ranks)
        )
        test = partial(test, size=size, variance=variance, driver=driver)
        found = test(windows if boundary == "closed" else windows.opened(np))
        shift = 0.0
        if stated == "closed" and found.defined and has_ties_at_limits(windows):
            moved = np.abs(test(windows.opened(np)).tau - found.tau)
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
        n=n,
        n_dropped=columns.n_dropped,
        n_excluded=given.subjects() - n,
        n_strata=len(columns.groups()),
        options={"variance": variance, "boundary": boundary},
        details={"score": score, "pairs": float(found.pairs), "boundary_shift": shift},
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
