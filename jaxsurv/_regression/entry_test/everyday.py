"""The everyday test of smooth terms in entry, given covariates."""

import math
from typing import Any

from jaxsurv._arrays.drivers import HostDriver
from jaxsurv._errors import DegenerateWarning
from jaxsurv._inputs.columns import names_columns
from jaxsurv._inputs.covariates import read_covariates, terms_of
from jaxsurv._options import COX_VARIANCES, MAX_WORK
from jaxsurv._regression.cox import fit
from jaxsurv._regression.entry_test.assembly import HostModel
from jaxsurv._regression.entry_test.options import (
    DEFAULT_DF,
    check_exchangeable,
    check_sides,
    resolve,
)
from jaxsurv._regression.entry_test.permuted import smooth
from jaxsurv._regression.entry_test.result import EntryScoreResult
from jaxsurv._results.hypothesis_tests import chi_square_fields
from jaxsurv._runtime import Budget, Cautions, everyday, warn
from jaxsurv._samples import rounding
from jaxsurv._samples.cohort import check_truncated, ever_at_risk, require_finite_entries
from jaxsurv._samples.permutation.everyday import Permutations

# The search takes four or five passes.
_USUAL_PASSES = 6


@everyday
def entry_score_test(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    covariates: Any = None,
    df: int = DEFAULT_DF,
    basis: str = "rank",
    ties: str | None = None,
    variance: str | None = None,
    cluster: Any = None,
    n_resamples: int | None = None,
    seed: int | None = None,
    boundary: str = "closed",
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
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
    check_sides(alternative, options)
    permutations = Permutations.asked(n_resamples, seed, batch_size)
    if permutations:
        check_exchangeable(bool(given.names), cluster is not None)
    others = (entry, time, event, strata, case_weights, id, cluster)
    if names_columns(covariates) and not any(map(names_columns, others)):
        data = None  # it has served
    labels = {"cluster": cluster, **given.labels}
    columns = check_truncated(
        entry, time, event, data, missing, strata, case_weights, id, given.numbers, labels
    )
    if basis == "linear":
        require_finite_entries(columns, "basis='linear'")
    total, columns = columns.subjects(), ever_at_risk(columns, boundary)
    terms, references = terms_of(given, columns)
    cautions = Cautions(columns.cautions)
    with Budget(
        "The test of entry", max_work, "Pass a covariate of many categories as strata."
    ) as budget:
        budget.check(_USUAL_PASSES * fit.pass_work(len(columns), len(terms) + options.df))
        sample = HostModel(columns, terms, options, boundary, HostDriver(budget))
        search = fit.maximise(sample.model, len(terms), sample.method.ties, sample.driver)
        found = sample.outcome(sample.model, search)
        reason = sample.diagnose(search, found, cautions)
        if not reason:
            sample.compare_rules(search, found, cautions)
    rounding.check_precisions_of(sample.ranks.entries.distinct, columns["time"], cautions)
    df, z = int(found.tested.sum()), math.nan if reason else float(found.z)
    fields = chi_square_fields(
        found.chi_square, df, z if options.df == 1 else None, alternative, reason, "negative"
    )
    fields["details"] = {"z_trend": z, "clusters": sample.n_clusters}
    if permutations:
        fields["details"]["asymptotic_pvalue"] = fields["pvalue"]
        fields |= permutations.fields(
            columns,
            boundary,
            lambda x: smooth(x, boundary, options, alternative),
            alternative,
            max_work,
            cautions,
        )
    if reason:
        warn(reason, DegenerateWarning)
    return EntryScoreResult(
        test="Smooth test of entry (Jones and Crowley, 1992)",
        n=columns.subjects(),
        n_events=columns.events("event")[0],
        n_dropped=columns.n_dropped,
        n_excluded=total - columns.subjects(),
        n_strata=len(columns.groups()),
        options=dict(
            basis=basis,
            ties=options.ties,
            variance=COX_VARIANCES[options.robust],
            boundary=boundary,
        ),
        hazard_ratios=sample.hazard_ratios(search, found),
        references=references,
        cautions=cautions.given,
        _effect=sample.effect,
        **fields,
    )
