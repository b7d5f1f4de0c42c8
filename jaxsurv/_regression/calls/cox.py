"""The fit of Cox's (1972) model: hazard ratios, and the checks of its assumptions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.sums import take
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.rules import Rule
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings, with_code
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Covariates, read_covariates
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.messages import listed
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, CoxVariance, Missing, check_option
from jaxsurv._regression.calls.cox_curve import profile_curve
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._regression.calls.entry_test import DEFAULT_DF, EntryScoreResult, unasked_test
from jaxsurv._regression.calls.model import (
    ChiSquare,
    HostModel,
    TracedModel,
    check_clusters,
    check_regression,
    chi_square,
)
from jaxsurv._regression.calls.proportional import TermTest, check_proportional_hazards
from jaxsurv._regression.calls.standardised import standardised_curve
from jaxsurv._regression.cox.fit import EXACT_PARTS
from jaxsurv._regression.cox.hazard import Profile, cumulative_hazard
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.score import ModelOptions, Outcome, outcome, sums_with_time
from jaxsurv._results.display import p_equals
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._results.inference import root_of, wald_test
from jaxsurv._runtime import everyday
from jaxsurv._wording import counted, option

# With fewer events for each coefficient, intervals miss (Vittinghoff and McCulloch, 2007).
_EVENTS_PER_TERM = 5
# Sampling weights are too uneven if the events count as fewer than both of these.
_FEW_EVENTS, _FEW_SHARE = 100, 0.5
# Efron's rule is biased in strata of up to this size, with over this many events at a time.
_SMALL_SET, _TIED_EVENTS = 20, 1.2


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twin, which has no limit on its work."""

    ties: CoxFitTies = "efron"
    variance: CoxVariance | None = None
    boundary: Boundary | None = None
    has_clusters: bool = False
    has_sampling_weights: bool = False
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("ties", self.ties, CoxFitTies)
        check_option("variance", self.variance, CoxVariance | None)
        if self.variance == "model" and self.of_model.robust:
            other = option("cluster" if self.has_clusters else "sampling_weights")
            raise InputError(
                f"{option('variance', 'model')} is wrong with {other}. Leave out one of the two."
            )

    @property
    def of_model(self) -> ModelOptions:
        """The model's options, with the defaults resolved."""
        robust = self.has_clusters or self.has_sampling_weights or self.variance == "robust"
        return ModelOptions(DEFAULT_DF, "rank", self.ties, robust)


@everyday
def fit_cox(
    entry: Column | None,
    time: Column,
    event: Column | None = None,
    *,
    covariates: ColumnSet = None,
    formula: str | None = None,
    reference: Mapping[str, Any] | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    sampling_weights: Column | None = None,
    offset: Column | None = None,
    ties: CoxFitTies = Options.ties,
    variance: CoxVariance | None = None,
    boundary: Boundary | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> CoxFit:
    """Fit Cox's (1972) model with delayed entry, and check that entry is unrelated to the hazard.

    The hazard of a subject with covariates W is ``h(t) exp(beta' W + offset)``, with a baseline h
    for each stratum. On (entry, exit] rows this is ``coxph`` of R's survival.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.
    covariates
        Column names, a table, a column or a matrix. Text and categorical types are categories,
        which are compared with the first that has an event.
    formula
        In place of those, terms in the columns of ``data``, as in ``"sex * bs(bmi, df=4)"``. It may
        hold interactions, splines, transformations, and categories such as ``C(arm, "placebo")``.
    reference
        The category to compare with instead, by covariate, as in ``{"arm": "placebo"}``.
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
    >>> fit = fit_cox("entry", "time", "event", covariates="sex", data=load_channing())
    >>> round(fit.hazard_ratios["sex = male"].ratio, 3), round(fit.entry_test.pvalue, 3)
    (1.372, 0.366)
    >>> fit.survival({"sex": "female"}, start=816).median
    1023.0
    """
    given = read_covariates(covariates, data, formula).against(reference)
    options = Options(
        ties=ties,
        variance=variance,
        boundary=boundary,
        has_clusters=cluster is not None,
        has_sampling_weights=sampling_weights is not None,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    cohort = check_regression(
        entry,
        time,
        event,
        data,
        handling,
        given,
        cluster=cluster,
        sampling_weights=sampling_weights,
        offset=offset,
        strata=strata,
        case_weights=case_weights,
        id=id,
    )
    return run(cohort, given, options)


def require_covariates(covariates: Covariates) -> None:
    """Refuse a model without any."""
    if not covariates.names:
        remedy = f"Name one with {option('covariates')}, or give a {option('formula')}."
        raise InputError(f"Cox's model needs a covariate. {remedy}")


def run(cohort: Cohort, covariates: Covariates, options: Options) -> CoxFit:
    """Fit the model. The cohort holds the values of the covariates."""
    require_covariates(covariates)

    def ratios_under(rule: Boundary) -> str:
        ratios = run(cohort, covariates, replace(options, boundary=rule)).hazard_ratios
        return listed([f"{name!r} has {x.ratio:.4g}" for name, x in ratios.items()])

    return fitted(
        cohort, covariates, options, cohort.rule(options.boundary, "estimate", ratios_under)
    )[0]


def fitted(
    cohort: Cohort, covariates: Covariates, options: Options, rule: Rule
) -> tuple[CoxFit, HostModel]:
    """The result under one rule, and its model."""
    if options.of_model.robust and not options.has_clusters:  # which takes each row as a subject
        cohort.require_true_entries()
    of_model = options.of_model._replace(df=0) if cohort.has_one_entry else options.of_model
    sample = HostModel(cohort, covariates, of_model, rule.boundary, "Cox's model", options.max_work)
    findings = cohort.findings("Cox's model")
    check_estimates(sample, rule, findings)
    entry_test = check_entry(sample, rule, findings) if of_model.df else None
    known = (sample, rule._replace(answer=None), tuple(findings))
    lazy: dict[str, Any] = dict(
        _survival=partial(profile_curve, *known),
        _standardised=partial(standardised_curve, *known),
        _test_proportional=partial(check_proportional_hazards, sample),
    )
    return assemble_fit(sample, findings, entry_test=entry_test, **lazy), sample


def _term_tests(sample: HostModel, finite: np.ndarray) -> dict[str, TermTest]:
    """Wald's test of each covariate or term of a formula, in the model's own scaled columns."""
    back = np.diag(1 / sample.scales.scale[: len(finite)])
    back = np.eye(len(finite)) if sample.mixing is None else sample.mixing @ back
    tests = {}
    for name in dict.fromkeys(term.group for term in sample.terms):
        if (own := finite & [term.group == name for term in sample.terms]).any():
            rows = back[own] / np.abs(back[own]).max(axis=1, keepdims=True)
            found = wald_test(rows @ sample.search.trial, rows @ sample.found.covariance @ rows.T)
            tests[name] = TermTest(float(found[0]), int(own.sum()), float(found[1]))
    return tests


def assemble_fit(sample: HostModel, findings: Findings, **fields: Any) -> CoxFit:
    """The result of a fitted model, with some ``fields`` given."""
    options = sample.options
    ratios = dict.fromkeys(sample.names, HazardRatio(math.nan, math.nan)) | sample.hazard_ratios()
    if findings.reason:
        ratios = {name: replace(x, stderr=math.nan) for name, x in ratios.items()}
    finite = np.isfinite([x.stderr for x in ratios.values()])
    chi_square = pvalue = math.nan
    if finite.any():
        covariance = sample.found.covariance[np.ix_(finite, finite)]
        chi_square, pvalue = map(float, wald_test(sample.search.trial[finite], covariance))
    has_likelihood = sample.search.settled and sample.effective_events is None
    own: dict[str, Any] = dict(
        hazard_ratios=ratios,
        references=sample.references,
        term_tests=_term_tests(sample, finite),
        _sample=sample,
        covariance=np.where(np.outer(finite, finite), sample.covariance(), np.nan),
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


def _finite(sample: HostModel) -> np.ndarray:
    return np.asarray(sample.search.kept & ~sample.diverging)


def _in_errors(sample: HostModel, change: np.ndarray) -> np.ndarray:
    """A change in the scaled coefficients, over their standard errors."""
    errors = np.sqrt(np.maximum(np.diag(sample.found.covariance), 0))
    return np.divide(
        change, errors, out=np.zeros(len(change)), where=_finite(sample) & (errors > 0)
    )


def check_estimates(sample: HostModel, rule: Rule, findings: Findings) -> None:
    """Note what makes the hazard ratios or their intervals doubtful."""
    sample.diagnose(
        findings,
        "estimate",
        "The other ratios are those at that limit. Merge it with another category, or leave it "
        "out.",
    )
    if findings.reason:
        return
    if not sample.search.kept.any():
        findings.fail(Code.NO_VARIANCE, "No covariate varies among those at risk together.")
        return
    finite, found = _finite(sample), sample.found
    size, rank = int(finite.sum()), np.linalg.matrix_rank(found.covariance[np.ix_(finite, finite)])
    check_clusters(
        sample.n_clusters, size, rank == size, "interval", "Use fewer covariates.", findings
    )
    if findings.reason:
        return
    if sample.n_events < _EVENTS_PER_TERM * size:
        findings.add(
            Code.FEW_EVENTS,
            f"There are only {counted(round(sample.n_events), 'event')} for "
            f"{counted(size, 'coefficient')}. With under {_EVENTS_PER_TERM} for each, the ratios "
            "are biased away from 1 and their intervals are rough. Use fewer covariates.",
            events=round(sample.n_events),
        )
    _check_weights(sample, findings)
    _check_ties(sample, findings)
    if rule.compares:
        opened, rounded = (x[: len(finite)] for x in sample.other_scores)
        shift, gap = (
            float(np.abs(_in_errors(sample, np.asarray(found.bread) @ x)).max())
            for x in (rounded, opened - rounded)
        )
        rule.judge("a hazard ratio", shift, gap, findings)


def _check_ties(sample: HostModel, findings: Findings) -> None:
    if sample.model_rows is None or sample.n_events <= _TIED_EVENTS * sample.rows.summary.slots:
        return
    counts = sample.counts()
    if counts["n"] <= _SMALL_SET * counts["n_strata"]:
        findings.add(
            Code.HEAVY_TIES,
            "Events tie within very small strata, as in matched sets with several cases. Efron's "
            "and Breslow's rules then pull the ratios towards 1. Sets so small call for exact "
            "ties, which is conditional logistic regression, and is not offered here.",
        )


def _check_weights(sample: HostModel, findings: Findings) -> None:
    effective = sample.effective_events
    if effective is not None and effective < min(_FEW_EVENTS, _FEW_SHARE * sample.n_events):
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"A few rows carry the fit: {sample.shown_as['sampling_weights']} is so uneven that "
            f"the {sample.n_events:,.0f} events count as only {effective:.0f}, and the intervals "
            "may be too narrow. See whether the ratios hold when the largest weights are capped.",
            effective_rows=float(effective),
        )


def check_entry(sample: HostModel, rule: Rule, findings: Findings) -> EntryScoreResult:
    """Test that entry is unrelated to the hazard given the covariates, and note if it is not."""
    test, is_related = unasked_test(sample, rule)
    if not is_related:
        return test
    shifts = np.abs(_in_errors(sample, np.asarray(sample.found.moves)))
    term, shift = sample.names[int(shifts.argmax())], float(shifts.max())
    coarse = "times that are too coarse, " if with_code(test.findings, Code.TOO_COARSE) else ""
    findings.add(
        Code.ENTRY_RELATED,
        f"The hazard depends on entry, given the covariates ({p_equals(test.pvalue)}), which the "
        "model assumes it does not. Its curves are then biased, and its hazard ratios may be: "
        f"allowing for entry would move that of {term!r} the most, by about {shift:.1f} standard "
        f"errors. The cause may be {coarse}a missing covariate, an effect that is not linear, or "
        f"selection at entry. Compare with a fit that has bands of entry as {option('strata')}.",
        pvalue=test.pvalue,
        term=term,
        shift=shift,
    )
    return test


@twin_result(Failure.OUT_OF_RANGE)
class ProfileCurve(NamedTuple):
    """A survival curve at ascending times, which may repeat and are padded with infinity.

    Its value at t is that at the last of ``times`` which is at most t.
    """

    times: Array
    survival: Array
    stderr: Array
    ok: Array


@twin_result(Failure.NO_SOLUTION)
class Cox(NamedTuple):
    """The log hazard ratios with their errors, and whatever else was asked for.

    A covariate that was left out, as constant or collinear, has NaN; one whose ratio is 0 or
    infinite has an infinite error. ``ok`` is False, and the rest NaN, for invalid data or if the
    fit does not converge. ``entry_test`` is None without entries.
    """

    coef: Array
    stderr: Array
    covariance: Array
    loglik: Array
    ok: Array
    entry_test: ChiSquare | None
    proportional_hazards: ChiSquare | None
    curve: ProfileCurve | None


@compiled
def cox(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike,
    cluster: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    ties: CoxFitTies = Options.ties,
    variance: CoxVariance | None = None,
    test_proportional: bool = False,
    profile: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    start: ArrayLike | None = None,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Cox:
    """The twin of ``jaxsurv.fit_cox``, with derivatives in covariates, offsets and weights.

    ``covariates`` is a column or a matrix of numbers, and ``cluster`` any integer codes. For split
    follow-up, pass the subjects as ``cluster`` if you want robust errors, and ignore
    ``entry_test``, which takes the start of each row as an entry.

    Parameters
    ----------
    test_proportional
        Whether to add the test of ``proportional_hazards``.
    profile, stratum, start
        Add the ``curve`` for these values of the covariates and an offset of 0, in the stratum with
        this code, for somebody alive at this time.
    """
    options = Options(
        ties=ties,
        variance=variance,
        boundary=boundary,
        has_clusters=cluster is not None,
        has_sampling_weights=sampling_weights is not None,
    )
    if profile is None and not (stratum is None and start is None):
        raise InputError("stratum and start are those of a curve. Pass profile too.")
    if profile is not None and (stratum is None) != (strata is None):
        raise InputError(
            "A profile has a stratum just when the model has strata. Pass both or neither."
        )
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    numbers = dict(covariates=covariates, sampling_weights=sampling_weights, offset=offset)
    traced = TracedModel(data, numbers, cluster, (strata, n_strata), options.of_model)
    model, search, method = traced.model, traced.search, Method(ties, EXACT_PARTS)
    if not len(search.trial):
        raise InputError("Cox's model needs a covariate, but covariates has no column.")
    sums = traced.sums()
    found = outcome(sums, search.kept, model.stays.failures.sum())
    ok = traced.has_variance(search.kept.sum()) & search.kept.any()
    coef, stderr = traced.coefficients(found.covariance, ok)
    finite, scale = jnp.isfinite(stderr), model.scaled.scale
    proportional = curve = None
    if test_proportional:
        pooled = model.stays if strata is None else data.stays(None, traced.ranks)
        proportional = chi_square(*traced.test(sums_with_time(model, pooled, search.trial, method)))
    if profile is not None:
        among = data.time >= (-jnp.inf if start is None else start)
        among &= True if stratum is None else traced.strata == stratum
        values = jnp.atleast_1d(jnp.asarray(profile, float))
        if values.shape != coef.shape:
            raise InputError(
                f"profile has shape {values.shape}; give one value for each covariate."
            )
        if stratum is not None:
            row = take(traced.model_rows, jnp.asarray(stratum, int))
            values -= lax.stop_gradient(traced.covariates[row])
        curve = _curve(traced, found, values, among, method, ok)
    return Cox(
        coef=coef,
        stderr=stderr,
        covariance=jnp.where(
            jnp.outer(finite, finite), found.covariance / jnp.outer(scale, scale), jnp.nan
        ),
        loglik=jnp.where(ok, sums.loglik, jnp.nan),
        ok=ok,
        entry_test=None if entry is None else chi_square(*traced.test_entry()),
        proportional_hazards=proportional,
        curve=curve,
    )


def _curve(
    traced: TracedModel, found: Outcome, profile: Array, among: Array, method: Method, ok: Array
) -> ProfileCurve:
    """The profile's curve. ``among`` marks the rows whose events are its steps."""
    stays, beta = traced.model.stays, traced.search.trial
    slots = jnp.zeros(len(stays.failures), bool).at[stays.own_slot()].set(among, mode="drop")
    whose = Profile(profile, jnp.zeros(()), slots)
    hazard, variance = cumulative_hazard(traced.model, beta, found, whose, None, method)
    ok, survival = ok & slots.any() & jnp.isfinite(profile).all(), jnp.exp(-hazard)
    times = traced.data.among(among & stays.event).at_exits(
        stays.slot_times(traced.data.time, among)
    )
    values = (jnp.where(ok, x, jnp.nan) for x in (survival, survival * root_of(variance, jnp)))
    return ProfileCurve(times, *values, ok)  # type: ignore[call-arg]
