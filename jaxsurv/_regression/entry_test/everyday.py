"""The everyday test of smooth terms in entry, given covariates."""

from typing import Any

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.permutation.everyday import Permutations
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import require_rows
from jaxsurv._inputs.covariates import Given, read_covariates
from jaxsurv._options import (
    MAX_WORK,
    Association,
    Boundary,
    CoxTies,
    CoxVariance,
    EntryBasis,
    Missing,
)
from jaxsurv._regression.data import check_regression
from jaxsurv._regression.entry_test.assembly import entry_result, examined
from jaxsurv._regression.entry_test.options import (
    DEFAULT_DF,
    check_exchangeable,
    check_sides,
    resolve,
)
from jaxsurv._regression.entry_test.permuted import smooth
from jaxsurv._regression.entry_test.result import EntryScoreResult
from jaxsurv._regression.model.assembly import HostModel
from jaxsurv._regression.model.score import Options
from jaxsurv._runtime import everyday


@everyday
def entry_score_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    covariates: Any = None,
    df: int = DEFAULT_DF,
    basis: EntryBasis = "rank",
    ties: CoxTies | None = None,
    variance: CoxVariance | None = None,
    cluster: Column | None = None,
    n_resamples: int | None = None,
    seed: int | None = None,
    boundary: Boundary = "closed",
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    batch_size: int | None = None,
    max_work: float | None = MAX_WORK,
) -> EntryScoreResult:
    """Test quasi-independence given covariates, against any smooth shape (Jones and Crowley, 1992).

    It is the score test of ``gamma = 0`` in the hazard ``h(t) exp(beta' W + gamma' g(entry))``. The
    covariates' part must be right: one that is misspecified looks like dependence on entry.

    Parameters
    ----------
    covariates
        Column names, a table, a column or a matrix. Text and categorical types are categories.
        With ``id``, they may change along a subject's rows.
    df, basis
        g is the Legendre polynomials of degree 1 to ``df`` in the "rank" of entry, or entry itself
        ("linear"). With one term the result has a z, and ``alternative`` may be one-sided.
    ties
        For tied events: "efron", "breslow", or "exact" (as in the log-rank test). By default
        "exact" without covariates, and "efron" with them or with the robust variance.
    variance
        "model", or "robust" (Lin and Wei, 1989), which is the default with clusters.
    cluster
        Labels of subjects who are not independent, such as families. Clusters may span strata.
    n_resamples, seed, batch_size
        Take the p-value from so many permutations of the entries; only without covariates and
        clusters. Do so below about 100 rows, where the chi-square rejects too often.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), boundary="open")
    >>> result = entry_score_test("entry", "time", "event", covariates="sex", **homes)
    >>> round(result.chi_square, 3), round(result.hazard_ratios["sex = male"].ratio, 3)
    (3.172, 1.372)
    """
    given = read_covariates(covariates, data)
    options = resolve(df, basis, ties, variance, bool(given.names), cluster is not None)
    permutations = Permutations.asked(n_resamples, seed, batch_size)
    cohort = check_regression(
        entry,
        time,
        event,
        data,
        missing,
        covariates,
        given,
        strata=strata,
        case_weights=case_weights,
        id=id,
        cluster=cluster,
    )
    return entry_score_of(cohort, given, options, boundary, alternative, permutations, max_work)


def entry_score_of(
    cohort: Cohort,
    covariates: Given,
    options: Options,
    boundary: Boundary,
    alternative: Association,
    permutations: Permutations | None,
    max_work: float | None,
) -> EntryScoreResult:
    """``entry_score_test`` of a checked sample, which holds the values of the covariates."""
    check_sides(alternative, options)
    adjusts = bool(covariates.names)
    if permutations:
        check_exchangeable(adjusts, "cluster" in cohort.columns.values)
        cohort.require_no_gaps()
        require_rows(cohort.columns)
    if options.basis == "linear":
        cohort.require_finite_entries("basis='linear'")
    findings = cohort.findings(f"the {'adjusted' if adjusts or options.robust else 'smooth'} test")
    sample = HostModel.of(cohort, covariates, options, boundary, "The test of entry", max_work)
    fields = examined(sample, alternative, findings)
    if permutations:
        fields["details"]["asymptotic_pvalue"] = fields["pvalue"]
        fields |= permutations.fields(
            sample.columns,
            boundary,
            lambda x: smooth(x, boundary, options, alternative),
            alternative,
            max_work,
            findings,
        )
    return entry_result(sample, fields, findings)
