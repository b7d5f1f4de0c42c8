"""The copula fit for dependently truncated data (Emura, Wang and Hung, 2011)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import newton
from jaxsurv._core.drivers import HostDriver, Meter
from jaxsurv._core.minimise import Minimum
from jaxsurv._core.stages import stage, xp
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.doubts import ThinStart, check_weights, thin_signs
from jaxsurv._data.prepared import ByRow, RankedCohort
from jaxsurv._data.timeline import timeline
from jaxsurv._data.twin_cohort import stated_censoring, truncated_data
from jaxsurv._errors import FitWarning
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._options import (
    Boundary,
    Censoring,
    CopulaName,
    FitMethod,
    Missing,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.display import option_name
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.calls import copula_model
from jaxsurv._truncation.calls.copula_curves import EquationCurves, LikelihoodCurves
from jaxsurv._truncation.calls.copula_model import (
    DEFAULT_COPULA,
    HostLikelihood,
    Options,
    compiled_twin,
    traced_fit,
)
from jaxsurv._truncation.calls.copula_result import (
    CopulaFit,
    Fitted,
    assemble_fit,
    estimates_and_errors,
    note_edge,
    taus_around,
)
from jaxsurv._truncation.copula_fit.equations.fit import fit, moves_and_covariance
from jaxsurv._truncation.copula_fit.equations.refits import order_for
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv._wording import option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._family import Family

# In simulations of Frank's copula, intervals for S covered 91% with 70 events, and 96% with 300.
_FEW_EVENTS = 100


@everyday
def fit_truncation_copula(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    copula: CopulaName | Copula = DEFAULT_COPULA,
    censoring: Censoring | None = None,
    method: FitMethod | FitWeight = Options.method,
    variance: TruncationVariance | None = Options.variance,
    start: float | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    floor_exponent: float = Options.floor_exponent,
    floor_scale: float = Options.floor_scale,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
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
        "residual", if censoring is entry plus a follow-up, as in most cohorts: our fit by full
        likelihood, with smooth margins. That is the default if anybody is censored, and has no
        ``method``, ``ties`` or floor. Or "independent" of entry: the paper's estimating equations.
    method
        "likelihood", "concordance" (Chaieb, Rivest and Abdous, 2006), or your own weight for the
        estimating equation: a ``jax.numpy`` function of (c v, R, theta).
    variance
        "jackknife", "analytic" (the infinitesimal jackknife), or None for no errors. For the full
        likelihood, "analytic" is the inverse of the observed information, and "jackknife" is the
        larger of that and the variance of one Newton step without each subject (the sandwich).
    start
        Use only those alive at this time, and condition on that; by default as in ``lynden_bell``.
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
    options = Options(
        copula=copula,
        censoring=censoring,
        method=method,
        variance=variance,
        start=start,
        ties=ties,
        boundary=boundary,
        floor_exponent=floor_exponent,
        floor_scale=floor_scale,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        handling,
        bytes_per_row=options.bytes_per_row,
        case_weights=case_weights,
        id=id,
    )
    return run(cohort, options)


def run(cohort: Cohort, asked: Options, stepped_over: ThinStart | None = None) -> CopulaFit:
    """Fit the copula, and check what the fit assumes."""

    def tau_under(rule: Boundary) -> str:
        return f"tau is {run(cohort, replace(asked, boundary=rule, variance=None)).tau:.3f}"

    sample, options, rule = copula_model.settled(cohort, asked, tau_under)
    family, ranked = options.model.family, sample.strata[0]
    findings = cohort.findings(f"the {family.name.capitalize()} fit")
    signs = sample.once("thin start", lambda: thin_signs(ranked.order, timeline(ranked.rows)))
    with Budget("The copula fit", options.max_work, options.cheaper(sample)) as budget:
        if not copula_model.can_identify(sample, family):
            findings.fail(Code.NOT_IDENTIFIED, copula_model.NOT_IDENTIFIED)
            fitted = Fitted.failed(family)
        elif options.is_residual:
            fitted = _by_likelihood(sample, options, budget, findings)
        else:
            factor = cohort.seen_per_kept(rule.boundary, options.start)
            fitted = _by_equations(sample, options, factor, budget, findings)
    fields = copula_model.check_assumptions(sample, asked, options, rule, findings)
    if stepped_over is not None:
        stepped_over.note_later_start(findings)
    make_curve, thin = fitted.make_curve, signs.read()
    if make_curve and thin.spoils(lambda time: make_curve("survival")(time)):
        if thin.is_stepped_over(asked.start, findings):
            return run(cohort, replace(asked, start=thin.start), thin)
        thin.note(findings, is_reason=False)
    fields |= dict(method=option_name(options.method), boundary=rule.boundary, _sample=sample)
    return assemble_fit(family, fitted, options.variance, findings, **fields)


@stage(4)
def _mean_fit(
    points: list[Array], effects: list[Array], count: Array, factor: ArrayLike, variance: str
) -> tuple[Array, ...]:
    """The means over the orders, and how many subjects have a refit without a solution."""
    point, effect = (xp.stack(x).mean(axis=0) for x in (points, effects))
    point, effect = copula_model.counting_all(point, effect, variance, factor)
    return point, effect, count.sum(where=xp.isnan(effect).any(axis=0))


def _by_equations(
    sample: RankedCohort, options: Options, factor: Any, budget: Budget, findings: Findings
) -> Fitted:
    """The estimates of the published equations. What is wrong with them goes into ``findings``."""
    model, variance, driver = options.model, options.variance, HostDriver(budget)
    family, orders = model.family, sample.strata[0].orders(sample.boundary)
    plans = [options.plans(ranked.rows, ranked.summary) for ranked in orders]
    budget.check(sum(plan.cost(model, variance) for plan in plans))
    fits = [
        fit(x.rows, model, variance, plan, driver) for x, plan in zip(orders, plans, strict=True)
    ]
    points, effects = driver.hand_on([x.point for x in fits]), [x.effects for x in fits]
    count, taus = (
        orders[0].rows.count,
        taus_around(family, sum(x[:-1] for x in points) / len(points)),
    )
    by_row = failed = None
    covariance: Any = None
    if all(x is not None for x in effects):
        point, effect, failed = _mean_fit(points, effects, count, factor, variance)
        by_row, covariance = moves_and_covariance(point, effect, count, variance, False)
    points, statuses, covariance, taus, failed, factor = driver.fetch(
        (points, [x.status for x in fits], covariance, taus, failed, factor)
    )
    if not all(map(model.is_estimate, points, statuses)):
        findings.fail(
            Code.NO_SOLUTION,
            f"The {family.name} fit has no solution: no alpha and c satisfy both equations. "
            "This happens when early risk sets are small, or when the comparable pairs are few "
            f"or all agree. Try another family, a higher {option('floor_scale')}, or leave out "
            "the earliest exits.",
        )
        return Fitted.failed(family)
    at_edge = [x for x, status in zip(points, statuses, strict=True) if status != newton.SOLVED]
    if at_edge:
        note_edge(family, at_edge[0][:-1], findings)
    elif failed:
        covariance = None
        findings.fail(
            Code.FAILED_REPLICATES,
            f"The jackknife errors are undefined, because {failed:.0f} of the delete-one "
            f"samples have no solution. Use {option('variance', 'analytic')}, with caution.",
            warning=FitWarning,
            failed=int(failed),
        )
    curves = EquationCurves(
        sample=sample,
        model=replace(model, own_weight=None),  # which they do not use, and could not be pickled
        fits=fits,
        variance=None if covariance is None else variance,
        nodes=order_for(model, plans[0].plain),
    )
    moves = None if by_row is None else ByRow(sample, [by_row])
    mean = np.mean(points, axis=0)
    mean[-1] += np.log(factor)
    return Fitted(mean, covariance, taus, not at_edge, curves, moves)


def _by_likelihood(
    sample: RankedCohort, options: Options, budget: Budget, findings: Findings
) -> Fitted:
    """The estimates of the full likelihood. What is wrong with them goes into ``findings``."""
    family = options.model.family
    budget.check(copula_model.likelihood_work(family, sample))
    full = HostLikelihood(sample, budget)
    found = full.maximum(family)
    converged, at_edge = map(bool, likelihood.outcome(family, found))
    if not (converged or at_edge):
        findings.fail(
            Code.NO_SOLUTION,
            f"The {family.name} fit has no solution: its likelihood has no maximum inside the "
            "family's range. This happens when events are few, when the comparable pairs all "
            "agree, or when the family rules out some of the rows. Try another family.",
        )
        return Fitted.failed(family)
    estimate = full.live.estimate(family, found, options.variance)
    taus = taus_around(family, HostDriver().hand_on(estimate.point)[:-1])
    point, covariance, taus, effective_rows = jax.device_get(
        (*estimate[:2], taus, estimate.effective_rows)
    )
    if at_edge:
        note_edge(family, point[:-1], findings)
    check_weights(effective_rows, sample.n, findings, is_reason=True, warning=FitWarning)
    if (events := sample.n_events) < _FEW_EVENTS:
        findings.fail(
            Code.FEW_EVENTS,
            f"A few rows carry the estimate: there are only {events} events, and with under "
            f"{_FEW_EVENTS} the intervals can be too short.",
            warning=FitWarning,
            events=events,
        )
    has_errors = converged and options.variance is not None
    return Fitted(
        point=point,
        covariance=covariance if has_errors else None,
        taus=taus,
        converged=converged,
        make_curve=LikelihoodCurves(sample, family, estimate, has_errors),
        moves=partial(_moves, sample, family, found) if has_errors else None,
    )


@everyday
def _moves(sample: RankedCohort, family: Family, found: Minimum) -> np.ndarray:
    """Each row's effect on the estimates. It takes two more passes, so it waits until asked."""
    return ByRow(sample, [HostLikelihood(sample, Meter()).live.moves(family, found)])()


@twin_result(Failure.NO_SOLUTION, "tau_stderr")
class CopulaEstimate(NamedTuple):
    """A copula fit, with curves as in ``ProductLimit``.

    The estimates are NaN unless ``converged`` or ``at_edge``; neither holds if the jackknife missed
    its tolerance. The errors are None without a ``variance``. They include ``tau_stderr``, which
    is an attribute and not an item.

    ``log_alpha`` is None for a family whose alpha may be negative, and
    ``censoring_survival`` with ``censoring="residual"``, which has no such curve on this clock.
    """

    log_alpha: Array | None
    c: Array
    converged: Array
    at_edge: Array
    alpha: Array
    tau: Array
    log_alpha_stderr: Array | None
    alpha_stderr: Array | None
    c_stderr: Array | None
    pvalue: Array | None
    exit_times: Array
    survival: Array
    censoring_survival: Array | None
    entry_times: Array
    entry_cdf: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here it is ``converged``."""
        return self.converged


@twin_result(Failure.NO_SOLUTION)
class CopulaReplicates(NamedTuple):
    """The fit with one subject of each row deleted, in the rows' own order.

    ``converged`` is False if the whole sample has no solution inside the family's range, and
    ``accurate`` if the jackknife missed its tolerance. The values are then NaN, as is a refit that
    has no solution.
    """

    log_alpha: Array | None
    alpha: Array
    c: Array
    converged: Array
    accurate: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here both ``converged`` and ``accurate``."""
        return self.converged & self.accurate


@compiled_twin
def truncation_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = DEFAULT_COPULA,
    censoring: Censoring | None = None,
    method: FitMethod | FitWeight = Options.method,
    variance: TruncationVariance | None = None,
    start: ArrayLike | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    floor_exponent: float = Options.floor_exponent,
    floor_scale: float = Options.floor_scale,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaEstimate:
    """The twin of ``jaxsurv.fit_truncation_copula``, differentiable through the solve.

    Errors are left out by default. The fit and its jackknife cost n log n: with ``ties="average"``
    or ``censoring="residual"`` always, and otherwise without ``case_weights`` or many ties.

    The scale of ``case_weights`` moves the estimate, since a row's subjects tie with each other.
    For the same reason a bootstrap by weights is not safe here: use the jackknife. With
    ``censoring="residual"`` the derivatives in the times are NaN.
    """
    options = Options(
        copula=copula,
        censoring=stated_censoring(censoring, event),
        method=method,
        variance=variance,
        start=start,
        ties=ties,
        boundary=boundary,
        floor_exponent=floor_exponent,
        floor_scale=floor_scale,
    )
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, options.is_residual, True
    )
    found = traced_fit(data, options)
    family, n = options.model.family, len(data.time)
    converged, at_edge = found.converged & found.accurate, found.at_edge
    fields = estimates_and_errors(family, found.point, found.covariance, jnp)
    fields |= {"tau": 0.0 - family.tau(found.point[:-1]), "censoring_survival": None}
    fields |= {name: values[:n] for name, values in found.curves.items()}
    del fields["wald"]
    fields["tau_stderr"] = None
    if found.covariance is not None:
        slope = jax.jacfwd(family.tau)(found.point[:-1])
        fields["tau_stderr"] = root_of(slope @ found.covariance[:-1, :-1] @ slope, jnp)

    def where_defined(name: str, value: Array | None) -> Array | None:
        is_inference = name.endswith("_stderr") or name == "pvalue"
        defined = converged if is_inference else converged | at_edge
        return None if value is None else jnp.where(defined, value, jnp.nan)

    fields = {name: where_defined(name, value) for name, value in fields.items()}
    return CopulaEstimate(
        converged=converged,
        at_edge=at_edge,
        exit_times=data.at_exits(found.order.exit_times[:n]),
        entry_times=data.at_entries(found.order.entry_times[:n]),
        **fields,
    )


@compiled_twin
def truncation_copula_replicates(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = DEFAULT_COPULA,
    censoring: Censoring | None = None,
    method: FitMethod | FitWeight = Options.method,
    variance: TruncationVariance = "jackknife",
    start: ArrayLike | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    floor_exponent: float = Options.floor_exponent,
    floor_scale: float = Options.floor_scale,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaReplicates:
    """The refits behind the errors of ``truncation_copula``, as in ``CopulaFit.replicates``."""
    check_option("variance", variance, TruncationVariance)
    options = Options(
        copula=copula,
        censoring=stated_censoring(censoring, event),
        method=method,
        variance=variance,
        start=start,
        ties=ties,
        boundary=boundary,
        floor_exponent=floor_exponent,
        floor_scale=floor_scale,
    )
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, options.is_residual, True
    )
    found = traced_fit(data, options)
    assert found.moves is not None
    reported = found.point.at[-1].set(jnp.exp(found.point[-1]))
    values = reported[None] + found.order.as_given(found.moves).T
    values = jnp.where(found.converged & found.accurate, values, jnp.nan)
    family, params = options.model.family, values[:, :-1]
    return CopulaReplicates(
        log_alpha=(params if family.is_vector else params[:, 0]) if family.logged.all() else None,
        alpha=jax.vmap(family.alpha)(params),
        c=values[:, -1],
        converged=found.converged,
        accurate=jnp.asarray(found.accurate),
    )
