"""The everyday test of smooth terms in entry, given covariates."""

import math
from typing import Any

from jaxsurv._arrays.drivers import HostDriver
from jaxsurv._inputs.checking import Column, names_columns
from jaxsurv._inputs.covariates import Given, read_covariates, terms_of
from jaxsurv._options import (
    MAX_WORK,
    Association,
    Boundary,
    CoxTies,
    CoxVariance,
    EntryBasis,
    Missing,
)
from jaxsurv._regression.cox import fit
from jaxsurv._regression.entry_test.assembly import HostModel
from jaxsurv._regression.entry_test.options import (
    DEFAULT_DF,
    Options,
    check_exchangeable,
    check_sides,
    resolve,
)
from jaxsurv._regression.entry_test.permuted import smooth
from jaxsurv._regression.entry_test.result import EntryScoreResult
from jaxsurv._results.hypothesis_tests import chi_square_fields
from jaxsurv._runtime import Budget, everyday
from jaxsurv._samples.cohort import Cohort
from jaxsurv._samples.permutation.everyday import Permutations
from jaxsurv._wording import either

# The search takes four or five passes.
_USUAL_PASSES = 6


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
    others = (entry, time, event, strata, case_weights, id, cluster)
    if names_columns(covariates) and not any(map(names_columns, others)):
        data = None  # it has served
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        missing,
        strata=strata,
        case_weights=case_weights,
        id=id,
        numbers=given.numbers,
        labels={"cluster": cluster, **given.labels},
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
    if options.basis == "linear":
        cohort.require_finite_entries("basis='linear'")
    columns = cohort.ever_at_risk(boundary)
    terms, references = terms_of(covariates, columns)
    findings = cohort.findings(f"the {'adjusted' if adjusts or options.robust else 'smooth'} test")
    cheaper = f"Pass a covariate of many categories as {either('strata', '--by')}."
    with Budget("The test of entry", max_work, cheaper) as budget:
        budget.check(_USUAL_PASSES * fit.pass_work(len(columns), len(terms) + options.df))
        sample = HostModel(columns, terms, options, boundary, HostDriver(budget))
        search = fit.maximise(sample.model, len(terms), sample.method.ties, sample.driver)
        found = sample.outcome(sample.model, search)
        sample.diagnose(search, found, findings)
        if defined := findings.reason is None:
            sample.compare_rules(search, found, findings)
    df, z = int(found.tested.sum()), float(found.z) if defined else math.nan
    fields = chi_square_fields(
        found.chi_square, df, z if options.df == 1 else None, alternative, defined, "negative"
    )
    fitted = (covariates.names[term.key] for term, x in zip(terms, search.kept, strict=True) if x)
    fields["details"] = dict(
        z_trend=z, clusters=sample.n_clusters, covariates=[*dict.fromkeys(fitted)]
    )
    if permutations:
        fields["details"]["asymptotic_pvalue"] = fields["pvalue"]
        fields |= permutations.fields(
            columns,
            boundary,
            lambda x: smooth(x, boundary, options, alternative),
            alternative,
            max_work,
            findings,
        )
    return EntryScoreResult(
        test="Smooth test of entry (Jones and Crowley, 1992)",
        n=columns.subjects(),
        n_events=columns.events("event")[0],
        n_dropped=columns.n_dropped,
        n_excluded=cohort.columns.subjects() - columns.subjects(),
        n_strata=len(columns.groups()),
        options=dict(
            basis=options.basis,
            ties=options.ties,
            variance="robust" if options.robust else "model",
            boundary=boundary,
        ),
        hazard_ratios=sample.hazard_ratios(search, found),
        references=references,
        _effect=sample.effect,
        **fields,
        **findings.fields(),
    )
