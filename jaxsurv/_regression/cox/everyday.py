"""The everyday fit of Cox's model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Given, read_covariates
from jaxsurv._inputs.messages import quoted
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, CoxVariance, Missing
from jaxsurv._regression.cox.assembly import check_entry, check_estimates
from jaxsurv._regression.cox.options import resolve
from jaxsurv._regression.cox.profile import profile_curve
from jaxsurv._regression.cox.proportional import sums_with_time
from jaxsurv._regression.cox.result import CoxFit, ProportionalHazardsResult, TermTest
from jaxsurv._regression.data import check_regression
from jaxsurv._regression.model.assembly import HostModel
from jaxsurv._regression.model.score import Options, outcome
from jaxsurv._regression.model.sums import Sums
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._results.hypothesis_tests import chi_square_fields
from jaxsurv._results.inference import wald_test
from jaxsurv._runtime import everyday
from jaxsurv._wording import option


@everyday
def fit_cox(
    entry: Column | None,
    time: Column,
    event: Column | None = None,
    *,
    covariates: Any,
    cluster: Column | None = None,
    id: Column | None = None,
    sampling_weights: Column | None = None,
    offset: Column | None = None,
    ties: CoxFitTies = "efron",
    variance: CoxVariance | None = None,
    boundary: Boundary = "closed",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    max_work: float | None = MAX_WORK,
) -> CoxFit:
    """Fit Cox's (1972) model with delayed entry, and check that entry is unrelated to the hazard.

    The hazard of a subject with covariates W is ``h(t) exp(beta' W + offset)``, with a baseline h
    for each stratum. With ``boundary="open"`` this is ``coxph`` of R's survival.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.
    covariates
        Column names, a table, a column or a matrix. Text and categorical types are categories,
        which are compared with the first that has an event.
    cluster
        Labels of subjects who are not independent, such as families. Clusters may span strata.
    id
        The subject of each row, if follow-up is split into (start, stop] rows. Covariates may
        change from row to row, and a gap between rows is time not at risk.
    sampling_weights
        The inverse of each subject's chance of being sampled, on any scale (Binder, 1992). They
        are not ``case_weights``, which count identical subjects.
    offset
        A known part of the log hazard.
    ties
        For tied events: "efron" or "breslow".
    variance
        "model", or "robust" (Lin and Wei, 1989), which is the default with clusters or sampling
        weights. Without clusters, the robust variance takes each subject as one.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), boundary="open")
    >>> fit = fit_cox("entry", "time", "event", covariates="sex", **homes)
    >>> round(fit.hazard_ratios["sex = male"].ratio, 3), round(fit.entry_test.pvalue, 3)
    (1.372, 0.366)
    >>> fit.survival({"sex": "female"}, start=816).median
    1023.0
    """
    given = read_covariates(covariates, data)
    options = resolve(ties, variance, cluster is not None, sampling_weights is not None)
    cohort = check_regression(
        entry,
        time,
        event,
        data,
        missing,
        covariates,
        given,
        cluster=cluster,
        sampling_weights=sampling_weights,
        offset=offset,
        strata=strata,
        case_weights=case_weights,
        id=id,
    )
    return cox_fit_of(cohort, given, options, boundary, max_work)


def cox_fit_of(
    cohort: Cohort, covariates: Given, options: Options, boundary: Boundary, max_work: float | None
) -> CoxFit:
    """``fit_cox`` of a checked sample, which holds the values of the covariates."""
    if not covariates.names:
        raise InputError(f"Cox's model needs a covariate. Name one with {option('covariates')}.")
    entries = cohort.columns.values.get("first_entry", cohort.columns["entry"])
    if entries.min() == entries.max():
        options = options._replace(df=0)
    sample = HostModel(cohort, covariates, options, boundary, "Cox's model", max_work)
    findings = cohort.findings("Cox's model")
    check_estimates(sample, findings)
    entry_test = check_entry(sample, findings) if options.df else None
    curves, test = partial(profile_curve, sample), partial(proportional_hazards_of, sample)
    return result_of(
        sample, findings, entry_test=entry_test, _survival=curves, _test_proportional=test
    )


def result_of(sample: HostModel, findings: Findings, **fields: Any) -> CoxFit:
    """The result of a fitted model, with some ``fields`` given."""
    options = sample.options
    ratios = dict.fromkeys(sample.names, HazardRatio(math.nan, math.nan)) | sample.hazard_ratios()
    if findings.reason:
        ratios = {name: HazardRatio(x.log_ratio, math.nan) for name, x in ratios.items()}
    finite = np.isfinite([x.stderr for x in ratios.values()])
    both, scale = np.outer(finite, finite), sample.scales.scale[: len(ratios)]
    chi_square = pvalue = math.nan
    if finite.any():
        covariance = sample.found.covariance[np.ix_(finite, finite)]
        chi_square, pvalue = map(float, wald_test(sample.search.trial[finite], covariance))
    has_likelihood = sample.search.settled and "sampling_weights" not in sample.columns.values
    own: dict[str, Any] = dict(
        hazard_ratios=ratios,
        references=sample.references,
        covariance=np.where(both, sample.found.covariance / np.outer(scale, scale), np.nan),
        loglik=sample.loglik if has_likelihood else None,
        chi_square=chi_square,
        df=int(finite.sum()),
        pvalue=pvalue,
        ties=options.ties,
        variance="robust" if options.robust else "model",
        boundary=sample.boundary,
        n_clusters=sample.n_clusters,
    )
    return CoxFit(**own | sample.counts() | findings.fields() | fields)


def proportional_hazards_of(
    sample: HostModel, sums_of: Callable[..., Sums] = sums_with_time
) -> ProportionalHazardsResult:
    """Test proportional hazards in a fitted model, overall and by covariate."""
    pooled, search = sample.ranks.stays(sample.boundary, pooled=True), sample.search
    sums = sums_of(sample.model, pooled, search.trial, sample.method)
    found = jax.device_get(outcome(sums, search.kept, sample.n_events))
    findings, df = Findings("the test of proportional hazards"), int(found.tested.sum())
    by_covariate, untested = {}, []
    for key, name in sample.covariates.names.items():
        own = np.array([term.key == key for term in sample.terms]) & found.tested
        if own.any() and found.full_rank:
            chi_square, pvalue = wald_test(found.score[own], found.variance[np.ix_(own, own)])
            by_covariate[name] = TermTest(float(chi_square), int(own.sum()), float(pvalue))
        else:
            untested.append(name)
    if not df:
        findings.fail(
            Code.NO_VARIANCE,
            "No covariate varies at enough different event times, so there is nothing to test.",
        )
    else:
        sample.check_clusters(df, bool(found.full_rank), "test", "Use fewer covariates.", findings)
    if untested and findings.reason is None:
        findings.add(
            Code.FEWER_TERMS,
            "Not tested, as left out of the fit or without events at enough times: "
            f"{quoted(untested)}.",
            df=df,
        )
    defined = findings.reason is None
    return ProportionalHazardsResult(
        test="Test of proportional hazards (Grambsch and Therneau, 1994)",
        by_covariate=by_covariate if defined else {},
        options=dict(variance="robust" if sample.options.robust else "model"),
        **chi_square_fields(found.chi_square, df, None, "two-sided", defined, ""),
        **sample.counts(),
        **findings.fields(),
    )
