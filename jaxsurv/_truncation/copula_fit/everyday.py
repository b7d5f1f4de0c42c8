"""The everyday copula fit for dependently truncated data, and the choice among families."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxsurv._data import rounding
from jaxsurv._data.cohort import (
    Cohort,
    RankedCohort,
)
from jaxsurv._data.doubts import thin_start
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._options import (
    MAX_WORK,
    Boundary,
    Censoring,
    CopulaName,
    FitMethod,
    Missing,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.copula_fit.assembly import Fitted, assemble_fit
from jaxsurv._truncation.copula_fit.equations.everyday import (
    conditional_log_likelihood,
    fit_equations,
)
from jaxsurv._truncation.copula_fit.equations.model import (
    Model,
    check_ties,
    is_identified,
    model_from,
)
from jaxsurv._truncation.copula_fit.likelihood import everyday as likelihood_fit
from jaxsurv._truncation.copula_fit.likelihood.estimate import handicap, with_independence
from jaxsurv._truncation.copula_fit.likelihood.sieve import ranked_as
from jaxsurv._truncation.copula_fit.result import CopulaFit, CopulaSelection
from jaxsurv._truncation.kendall.everyday import check_censoring
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv._wording import either, option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from, family_from

_CHEAPER_LIKELIHOOD = "It grows with the distinct rows, and a built-in family is the cheapest."
_NO_MAXIMUM = (
    "No candidate has a maximum likelihood: the sample has too few comparable pairs, or early risk "
    "sets that are too small. Try other candidates, or more data."
)
_NOT_IDENTIFIED = (
    "alpha is not identified: everyone enters at the same time, so entry cannot be related to "
    "anything. There is no truncation to correct; use the product-limit curve."
)


@everyday
def fit_truncation_copula(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    copula: CopulaName | Copula = "clayton",
    censoring: Censoring = "independent",
    method: FitMethod | FitWeight = "likelihood",
    variance: TruncationVariance | None = "jackknife",
    start: float | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    max_work: float | None = MAX_WORK,
) -> CopulaFit:
    """Correct a survival curve for dependence on entry, by a copula (Emura, Wang and Hung, 2011).

    The copula joins the distribution function F of the entry X to the survival function S of the
    event time Y. With its generator phi, and the chance c of living to enter, the model is
    ``P(X <= x, Y > y | X <= Y) = phi^-1(phi(F(x)) + phi(S(y))) / c``.

    Parameters
    ----------
    copula
        "clayton", "frank", "gumbel", "independence", or a ``Copula``.
    censoring
        "independent" of entry: the paper's estimating equations. Or "residual", if censoring is
        entry plus a follow-up, as in most cohorts: our fit by full likelihood, with smooth margins.
        That has no ``method`` and no floor. ``censoring_test`` tells which you have.
    method
        "likelihood", "concordance" (Chaieb, Rivest and Abdous, 2006), or your own weight for the
        estimating equation: a ``jax.numpy`` function of (c v, R, theta).
    variance
        "jackknife", "analytic" (the infinitesimal jackknife), or None for no errors. For the full
        likelihood, "analytic" is the inverse of the observed information, and "jackknife" is the
        larger of that and the variance of one Newton step without each subject (the sandwich).
    start
        Use only those alive at this time, and condition on that.
    floor_exponent, floor_scale
        The a and b of Lai and Ying's floor: risk sets below ``b n^a`` add no step to a curve.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> fitted = fit_truncation_copula("incubation", "lapse", data=load_aids(), boundary="rounded")
    >>> fitted.converged, fitted.tau > 0
    (True, True)
    """
    cohort = Cohort.check(entry, time, event, data, missing, case_weights=case_weights, id=id)
    return copula_fit_of(
        cohort,
        copula,
        censoring,
        variance,
        start,
        ties,
        boundary,
        max_work,
        method,
        floor_exponent,
        floor_scale,
    )


def copula_fit_of(
    cohort: Cohort,
    copula: CopulaName | Copula,
    censoring: Censoring,
    variance: TruncationVariance | None,
    start: float | None,
    ties: Ties,
    boundary: Boundary,
    max_work: float | None,
    method: FitMethod | FitWeight,
    floor_exponent: float,
    floor_scale: float,
) -> CopulaFit:
    """``fit_truncation_copula`` of a checked sample."""
    check_option("variance", variance, TruncationVariance | None)
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    family, residual = model.family, censoring == "residual"
    sample = _ranked(cohort, censoring, start, boundary)
    findings = cohort.findings(f"the {family.name.capitalize()} fit")
    cheaper = _cheaper_option(sample, model.method == "own", ties, variance)
    with Budget("The copula fit", max_work, _CHEAPER_LIKELIHOOD if residual else cheaper) as budget:
        if not is_identified(family, sample.strata[0].rows):
            findings.fail(Code.NOT_IDENTIFIED, _NOT_IDENTIFIED)
            fitted = Fitted.failed(family)
        elif residual:
            budget.check(likelihood_fit.usual_work(family, sample))
            fitted = likelihood_fit.Likelihood(sample, budget).fit(family, variance, findings)
        else:
            fitted = fit_equations(sample, model, variance, ties, budget, findings)
    fields = _check_assumptions(sample, censoring, "alpha, c and the curves", findings)
    if isinstance(survival := fitted.curves.get("survival"), Curve):
        thin_start(sample.strata[0]).check_fit(survival, findings)
    fields |= dict(method=option_name(method), ties=ties, boundary=boundary, _sample=sample)
    return assemble_fit(family, fitted, variance, findings, **fields)


@everyday
def select_copula(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    candidates: Sequence[CopulaName | Copula] = ("clayton", "frank", "gumbel"),
    censoring: Censoring = "independent",
    start: float | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    max_work: float | None = MAX_WORK,
) -> CopulaSelection:
    """Choose the family with the highest likelihood. This is a heuristic, not a test of fit.

    With ``censoring="independent"`` it is the conditional likelihood of Emura and Wang (2010, 3.2),
    and extra parameters are not penalised. With "residual" it is the full likelihood. Independence
    is then always a candidate, and a family must beat it by a likelihood-ratio test at 5%: by 1.92
    for one parameter.

    Parameters
    ----------
    candidates
        The families to compare: names, or instances of ``Copula``.

    The other arguments are those of ``fit_truncation_copula``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> select_copula("incubation", "lapse", data=load_aids(), boundary="rounded").best
    'clayton'
    """
    cohort = Cohort.check(entry, time, event, data, missing, case_weights=case_weights, id=id)
    return copula_choice_of(cohort, candidates, censoring, start, ties, boundary, max_work)


def copula_choice_of(
    cohort: Cohort,
    candidates: Sequence[CopulaName | Copula],
    censoring: Censoring,
    start: float | None,
    ties: Ties,
    boundary: Boundary,
    max_work: float | None,
) -> CopulaSelection:
    """``select_copula`` of a checked sample."""
    check_option("censoring", censoring, Censoring)
    check_ties(ties, censoring)
    families, residual = families_from(candidates), censoring == "residual"
    families = with_independence(families) if residual else families
    sample = _ranked(cohort, censoring, start, boundary)
    findings = cohort.findings("the choice of copula")
    loglik: dict[str, float] = {}
    reasons = {}
    cheaper = _CHEAPER_LIKELIHOOD if residual else _cheaper_option(sample, False, ties, None)
    with Budget("The choice of copula", max_work, cheaper) as budget:
        if residual:
            budget.check(sum(likelihood_fit.usual_work(x, sample) for x in families.values()))
            likelihood = likelihood_fit.Likelihood(sample, budget)
        for name, family in families.items():
            value, code = None, Code.NO_SOLUTION
            if not is_identified(family, sample.strata[0].rows):
                code = Code.NOT_IDENTIFIED
            elif residual:
                value = likelihood.log_likelihood(family)
            else:
                left = len(families) - len(loglik)
                value = conditional_log_likelihood(sample, Model(family), ties, budget, left)
            loglik[name] = math.nan if value is None else value
            if value is None:
                unsolved = f"The {name} fit has no solution, so it was left out of the choice."
                reasons[name] = unsolved if code is Code.NO_SOLUTION else _NOT_IDENTIFIED
                findings.fail(code, reasons[name])
    if len(reasons) == len(families):
        raise InputError(_NOT_IDENTIFIED if findings.has(Code.NOT_IDENTIFIED) else _NO_MAXIMUM)
    merit = {name: loglik[name] - residual * handicap(families[name]) for name in loglik}
    return CopulaSelection(
        best=max((name for name in loglik if name not in reasons), key=merit.__getitem__),
        loglik=loglik,
        reasons=reasons,
        ties=ties,
        **_check_assumptions(sample, censoring, "the likelihoods of the families", findings),
        **findings.fields(),
    )


def _cheaper_option(
    sample: RankedCohort, own_weight: bool, ties: Ties, variance: TruncationVariance | None
) -> str:
    average = option("ties", "average")
    if own_weight:
        return "method='likelihood' and 'concordance' are far cheaper than a function."
    is_untied = len(sample.strata[0].entry_times) == sample.n and variance != "analytic"
    if ties == "average" or is_untied:
        without_errors = either(", and variance=None is cheaper", "") if variance else ""
        return f"Clayton's family is the cheapest{without_errors}."
    if variance == "analytic":
        return f"{option('variance', 'jackknife')}, or {average}, is far cheaper."
    return f"Tied entries make it costly; {average} is fast with any ties."


def _ranked(
    cohort: Cohort, censoring: Censoring, start: float | None, boundary: Boundary
) -> RankedCohort:
    check_option("boundary", boundary, Boundary)
    cohort.require_no_gaps()
    if censoring == "independent":
        return cohort.ranked(boundary, start)
    cohort.require_finite_entries(f"the fit with {option('censoring', 'residual')}")
    sample = cohort.ranked(ranked_as(boundary), start)
    if sample.boundary == boundary:
        return sample
    return sample.once(("taken as", boundary), lambda: replace(sample, boundary=boundary))


def _check_assumptions(
    sample: RankedCohort, censoring: Censoring, affected: str, findings: Findings
) -> dict[str, Any]:
    """Check censoring and rounding, and return the fields that both results have."""
    if censoring == "independent":
        check_censoring(sample, affected, findings)
    rounding.check_association(sample, findings)
    return dict(censoring=censoring, start=sample.start, **sample.counts())
