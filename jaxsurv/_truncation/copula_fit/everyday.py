"""The everyday copula fit for dependently truncated data, and the choice among families."""

import math
from collections.abc import Sequence
from typing import Any

from jaxsurv._errors import DegenerateWarning, FitWarning, InputError
from jaxsurv._inputs.columns import Columns
from jaxsurv._options import (
    BOUNDARIES,
    CENSORING_ASSUMPTIONS,
    MAX_WORK,
    TRUNCATION_VARIANCES,
    check_option,
)
from jaxsurv._results.display import option_name
from jaxsurv._runtime import Budget, Cautions, everyday, warn
from jaxsurv._samples import rounding
from jaxsurv._samples.cohort import (
    Truncated,
    check_truncated,
    rank_truncated,
    require_finite_entries,
)
from jaxsurv._samples.doubts import thin_start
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
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    copula: str | Copula = "clayton",
    censoring: str = "independent",
    method: str | FitWeight = "likelihood",
    variance: str | None = "jackknife",
    start: float | None = None,
    ties: str = "table",
    boundary: str = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
    max_work: float | None = MAX_WORK,
) -> CopulaFit:
    """Fit a semi-survival Archimedean copula (Emura, Wang and Hung, 2011).

    The model is ``P(X <= x, Y > y | X <= Y) = phi^-1(phi(F_X(x)) + phi(S_Y(y))) / c``.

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
    check_option("variance", variance, (*TRUNCATION_VARIANCES, None))
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    columns = check_truncated(entry, time, event, data, missing, case_weights=case_weights, id=id)
    sample = _ranked(columns, censoring, start, boundary)
    family, residual = model.family, censoring == "residual"
    cheaper = _cheaper_option(model.method == "own", ties, variance)
    with Budget("The copula fit", max_work, _CHEAPER_LIKELIHOOD if residual else cheaper) as budget:
        if not is_identified(family, sample.strata[0].rows):
            fitted = Fitted.failed(family, _NOT_IDENTIFIED)
        elif residual:
            budget.check(likelihood_fit.usual_work(family, sample))
            fitted = likelihood_fit.Likelihood(sample, budget).fit(family, variance)
        else:
            fitted = fit_equations(sample, model, variance, ties, budget)
    fields = _shared_fields(
        sample, censoring, "alpha, c and the curves", fitted.curves.get("survival")
    )
    result = assemble_fit(
        family, fitted, variance, method=option_name(method), ties=ties, boundary=boundary, **fields
    )
    if result.reason:
        warn(result.reason, FitWarning)
    return result


@everyday
def select_copula(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    candidates: Sequence[str | Copula] = ("clayton", "frank", "gumbel"),
    censoring: str = "independent",
    start: float | None = None,
    ties: str = "table",
    boundary: str = "closed",
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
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
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    check_ties(ties, censoring)
    families, residual = families_from(candidates), censoring == "residual"
    families = with_independence(families) if residual else families
    columns = check_truncated(entry, time, event, data, missing, case_weights=case_weights, id=id)
    sample = _ranked(columns, censoring, start, boundary)
    loglik: dict[str, float] = {}
    reasons = {}
    cheaper = _CHEAPER_LIKELIHOOD if residual else _cheaper_option(False, ties, None)
    with Budget("The choice of copula", max_work, cheaper) as budget:
        if residual:
            budget.check(sum(likelihood_fit.usual_work(x, sample) for x in families.values()))
            likelihood = likelihood_fit.Likelihood(sample, budget)
        for name, family in families.items():
            value, reason = (
                None,
                f"The {name} fit has no solution, so it was left out of the choice.",
            )
            if not is_identified(family, sample.strata[0].rows):
                reason = _NOT_IDENTIFIED
            elif residual:
                value = likelihood.log_likelihood(family)
            else:
                left = len(families) - len(loglik)
                value = conditional_log_likelihood(sample, Model(family), ties, budget, left)
            loglik[name] = math.nan if value is None else value
            if value is None:
                reasons[name] = reason
    for reason in dict.fromkeys(reasons.values()):
        if len(reasons) == len(families):
            raise InputError(reason if reason == _NOT_IDENTIFIED else _NO_MAXIMUM)
        warn(reason, FitWarning)
    merit = {name: loglik[name] - residual * handicap(families[name]) for name in loglik}
    return CopulaSelection(
        best=max((name for name in loglik if name not in reasons), key=merit.__getitem__),
        loglik=loglik,
        reasons=reasons,
        ties=ties,
        **_shared_fields(sample, censoring, "the likelihoods of the families"),
    )


def _cheaper_option(own_weight: bool, ties: str, variance: str | None) -> str:
    if own_weight:
        return "method='likelihood' and 'concordance' are far cheaper than a function."
    if ties == "average":
        return (
            "Clayton's family is the cheapest"
            + ", and variance=None is cheaper" * bool(variance)
            + "."
        )
    if variance == "analytic":
        return "variance='jackknife', or ties='average', is far cheaper."
    return "Tied entries make it costly; ties='average' is fast with any ties."


def _ranked(columns: Columns, censoring: str, start: float | None, boundary: str) -> Truncated:
    check_option("boundary", boundary, BOUNDARIES)
    if censoring == "residual":
        require_finite_entries(columns, "the fit with censoring='residual'")
    rule = ranked_as(boundary) if censoring == "residual" else boundary
    return rank_truncated(columns, rule, start=start)._replace(boundary=boundary)


def _shared_fields(
    sample: Truncated, censoring: str, affected: str, survival: Any = None
) -> dict[str, Any]:
    """Check the data against what a fit assumes; ``affected`` is what related censoring biases."""
    cautions = Cautions(sample.cautions)
    if censoring == "independent":
        check_censoring(sample, affected, cautions)
    if survival is not None:
        cautions.add(thin_start(sample.strata[0]).for_fit(survival), DegenerateWarning)
    rounding.check_association(sample, cautions)
    rounding.check_precisions(sample, cautions)
    return dict(censoring=censoring, start=sample.start, cautions=cautions.given, **sample.counts())
