"""Cox's model for times that are seen only within windows (Mandel et al., 2018)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import Kernel, kernel
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.ranking import inverse_of, positions_of
from jaxsurv._core.sums import take
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.rules import Recording, Rule
from jaxsurv._data.stays import Stays
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._double_truncation.calls.npmle import DoubleTruncationFit, traced_npmle
from jaxsurv._double_truncation.calls.npmle import Options as NpmleOptions
from jaxsurv._double_truncation.calls.npmle import run as estimate_npmle
from jaxsurv._double_truncation.calls.npmle_solution import NpmleSolution
from jaxsurv._double_truncation.calls.sample import CheckedWindows, Limit, traced_windows
from jaxsurv._double_truncation.cox import (
    NpmleRows,
    hazard_slopes,
    influence_on_score,
    may_go_on,
    through_offsets,
    window_hazard,
    window_offsets,
    windows_pvalue,
)
from jaxsurv._double_truncation.npmle import Masses, SlottedWindows
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings, with_code
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Covariates, read_covariates
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.terms import terms_of
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, Missing, check_option
from jaxsurv._regression.calls.cox import Cox, assemble_fit, check_estimates, require_covariates
from jaxsurv._regression.calls.cox_curve import place
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._regression.calls.model import HostModel, TracedModel, units_of
from jaxsurv._regression.calls.profiles import name_of
from jaxsurv._regression.calls.proportional import check_proportional_hazards
from jaxsurv._regression.cox.fit import EXACT_PARTS, CoxModel
from jaxsurv._regression.cox.hazard import Profile
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.score import ModelOptions, outcome, sums_with_time, time_scale
from jaxsurv._regression.cox.sums import CoxSums
from jaxsurv._regression.influence import Units
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import p_equals
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted

TASK = "Cox's model in windows"
# Each error of a curve takes a solve over all the rows, and those of this many take seconds.
_MOST_INTERVAL_ROWS = 5e5

_time_scale = Kernel(time_scale)
# The largest share of the subjects that is left out for sharing no window with the others.
_MOST_APART = 0.02


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twin, which has no limit on its work."""

    ties: CoxFitTies = "efron"
    boundary: Boundary | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("ties", self.ties, CoxFitTies)
        check_option("boundary", self.boundary, Boundary | None)

    @property
    def of_npmle(self) -> NpmleOptions:
        """The options of the estimate from which the offset comes."""
        return NpmleOptions(boundary=self.boundary, max_work=self.max_work)


@kernel()
def _covariance(units: Units, influences: Sequence[Array]) -> Array:
    return units.covariance(jnp.hstack(influences))


@kernel()
def _places(sample: SlottedWindows, at: Masses, order: Array) -> tuple[Array, Array]:
    """Where each row that counts stands among the NPMLE's, in the given order; and its offset."""
    position = inverse_of(order)
    position = take(position, positions_of(take(sample.count, position) > 0, len(order)))
    return position, take(window_offsets(sample, at), position)


class WindowModel(HostModel):
    """Cox's model with the offset of an NPMLE, and with robust errors that allow for it."""

    def __init__(
        self,
        sample: CheckedWindows,
        columns: Columns,
        npmle: NpmleSolution,
        covariates: Covariates,
        options: Options,
    ) -> None:
        """``columns`` are the rows of the sample that the NPMLE uses."""
        n, self._max_work = len(columns), options.max_work
        position, offset = (
            x[:n] for x in HostDriver().hand_on(_places(npmle.sample, npmle.at, npmle.rows.order))
        )
        always = {"entry": np.broadcast_to(-np.inf, n), "event": np.broadcast_to(True, n)}
        untruncated = replace(columns, values=columns.values | always)
        cohort = Cohort(replace(columns, values=untruncated.values | {"offset": offset}))  # type: ignore[arg-type]
        if columns is sample.columns:
            cohort.take_over(sample, "time", *covariates.names)
        model = ModelOptions(0, "rank", options.ties, False)
        super().__init__(cohort, covariates, model, "closed", TASK, options.max_work)
        # The offset is not the user's, so no profile gives a value for it.
        self.columns, self.options = untruncated, model._replace(robust=True)
        self._windows = NpmleRows(npmle.sample, npmle.at, self.arranged(position))
        self._units, self.n_clusters = units_of(columns, self.model.stays.count, self.arranged)
        self._on_score, bread = self._influence_on_score(), self.found.bread
        self.found = self.found._replace(covariance=bread @ self._variance(self._on_score) @ bread)

    def _influence_on_score(self, emphasis: Array | None = None) -> Array:
        fitted = (self.model, self.search.trial, self.method, jax.device_put(self._windows))
        with Budget(TASK, self._max_work, "Narrow windows take many passes.") as budget:
            return influence_on_score(*fitted, HostDriver(budget), emphasis)

    def _variance(self, *influences: Array) -> np.ndarray:
        return np.asarray(_covariance(self._units, influences))

    def sums_with_time(self, model: CoxModel, pooled: Stays, *fitted: Any) -> CoxSums:
        """The sums for the test of proportional hazards, with the variance from the NPMLE."""
        timed = self._influence_on_score(_time_scale(model.stays, pooled))
        meat: Any = self._variance(self._on_score, timed)
        return sums_with_time(model, pooled, *fitted)._replace(meat=meat)

    def curve(self, profile: Mapping[str, Any], start: float | None) -> Curve:
        """The survival of a profile in the population."""
        findings = Findings("the profile's curve")
        placed, times, own = place(self, profile, start, findings)
        hazard = window_hazard(self.model, self.search.trial, placed, self.method)
        survival = np.exp(-np.asarray(hazard)[placed.slots])
        of_sum = partial(self._stderr_of_sum, placed, survival)
        return Curve(
            name=name_of(profile),
            times=times,
            values=survival,
            n=own.subjects(),
            conditional_on=start,
            findings=tuple(findings),
            _initial=1.0,
            _stderr=partial(_each, of_sum, len(times)),
            _stderr_of_sum=of_sum,
            _most_intervals=_MOST_INTERVAL_ROWS / max(len(self.columns), host.SMALL),
        )

    @everyday
    def _stderr_of_sum(self, profile: Profile, survival: np.ndarray, weights: np.ndarray) -> float:
        by_slot = np.zeros(len(profile.slots))
        by_slot[profile.slots] = weights * survival
        driver = HostDriver()
        own, in_offsets, in_coefficients = driver.hand_on(
            hazard_slopes(self.model, self.search.trial, profile, by_slot, self.method)
        )
        total = own + self._on_score @ (self.found.bread @ in_coefficients)
        windows = jax.device_put(self._windows)
        total = total[:, None] + through_offsets(windows, in_offsets[:, None], driver)
        return float(np.sqrt(self._variance(total)[0, 0]))


def _each(stderr_of_sum: Callable[[np.ndarray], float], size: int, steps: np.ndarray) -> np.ndarray:
    return np.array([stderr_of_sum(1.0 * (np.arange(size) == step)) for step in steps])


@everyday
def fit_double_truncation_cox(
    lower: Limit,
    time: Column,
    upper: Limit,
    *,
    covariates: ColumnSet = None,
    formula: str | None = None,
    cluster: Column | None = None,
    ties: CoxFitTies = Options.ties,
    boundary: Boundary | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> CoxFit:
    """Fit Cox's model to times that are seen only within limits (Mandel et al., 2018).

    The hazard ratios are those in the population, and their errors allow for estimating each
    time's chance of being seen. There must be no censoring. The limits must be independent of the
    time, which ``double_truncation_test`` checks, and of the covariates; and every time must have
    had some chance of being seen. The call refuses if either of the last two is in doubt.

    The most extreme times may share no window with the others, and then cannot be compared with
    them. Up to 2% of the subjects are left out for that, and a finding names their rows.

    Parameters
    ----------
    lower, time, upper
        Arrays, or column names of ``data``. For right truncation, pass None as ``lower``.
    boundary
        As for ``double_truncation_npmle``.
    strata
        Labels of groups that each have their own baseline hazard.

    The other arguments are those of ``fit_cox``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> cases = dict(covariates="group", data=load_aids(), ties="breslow", boundary="closed")
    >>> doubts = ["not_identified"]  # nobody with a long incubation could be seen
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = fit_double_truncation_cox(None, "incubation", "lapse", accept=doubts, **cases)
    >>> round(fit.coef["group = child"], 3)
    1.533
    """
    given, options = (
        read_covariates(covariates, data, formula),
        Options(ties=ties, boundary=boundary, max_work=max_work),
    )
    handling = Handling(missing, missing_values, accept)
    others: dict[str, Any] = dict(cluster=cluster, strata=strata, case_weights=case_weights)
    sample = CheckedWindows.check(lower, time, upper, data, handling, covariates=given, **others)
    return run(sample, given, options)


def run(
    sample: CheckedWindows,
    covariates: Covariates,
    options: Options,
    npmle: DoubleTruncationFit | None = None,
) -> CoxFit:
    """Fit the model. The caller may have the sample's NPMLE already.

    Strata have their own baselines, but share one distribution of the limits, and so one NPMLE.
    """
    require_covariates(covariates)
    sample, of_npmle = sample.without_origins(options.boundary), options.of_npmle
    npmle = npmle or estimate_npmle(sample, of_npmle)
    boundary, findings, given = npmle.boundary, sample.findings(TASK), npmle.n + npmle.n_excluded
    columns, causes = sample.used_columns(boundary), ["on a limit"] if npmle.n_excluded else []
    if (apart := npmle._apart) is not None and columns.subjects(apart) <= _MOST_APART * npmle.n:
        sample = CheckedWindows(columns := _without_outliers(columns, apart, findings))
        npmle = estimate_npmle(sample, replace(of_npmle, boundary=boundary))
        causes.append("with outlying times")
    for doubt in with_code(npmle.findings, Code.BOUNDARY_MATTERS):
        findings.add(Code.BOUNDARY_MATTERS, doubt.message, about=doubt.about, **doubt.values)
    fields: dict[str, Any] = dict(
        loglik=None,
        entry_test=None,
        boundary=boundary,
        n_excluded=given - npmle.n,
        _title=f"{TASK} (Mandel et al., 2018)",
        _exclusion=" or ".join(causes),
    )
    if (solution := npmle._fitted) is None:
        findings.fail(Code.NO_SOLUTION, f"The chance of being seen is unknown. {npmle.reason}")
        return _without_estimate(columns, covariates, options.ties, fields | findings.fields())
    model = WindowModel(sample, columns, solution, covariates, options)
    check_estimates(model, Rule("closed", Recording.EXACT), findings)
    for uneven in with_code(npmle.findings, Code.UNEVEN_WEIGHTS):
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"Few windows cover the time {uneven.values['time']:g}, so one subject there stands "
            f"for {uneven.values['mass']:.0%} of the population. A few such rows carry the hazard "
            "ratios, and their intervals may be too narrow. See whether they hold without them.",
            **uneven.values,
        )
    _check_assumptions(model, solution, findings)
    test = partial(check_proportional_hazards, model, model.sums_with_time)
    return assemble_fit(model, findings, _survival=model.curve, _test_proportional=test, **fields)


def _without_outliers(columns: Columns, apart: np.ndarray, findings: Findings) -> Columns:
    """Leave out the rows whose chance of being seen cannot be estimated, and say so."""
    rest, subjects = columns.subset(np.flatnonzero(~apart)), columns.subjects(apart)
    findings.add(
        Code.OUTLYING_TIMES,
        f"The fit leaves out {counted(subjects, 'subject')}, {columns.at(apart)}. The windows do "
        "not link those times with the others, so their chance of being seen is unknown. The fit "
        f"is for times from {rest['time'].min():g} to {rest['time'].max():g}, and holds if few in "
        "the population lie beyond them.",
        subjects=subjects,
    )
    return rest


def _without_estimate(
    columns: Columns, covariates: Covariates, ties: str, fields: dict[str, Any]
) -> CoxFit:
    terms, references = terms_of(covariates, columns, np.ones(len(columns)))
    unused: dict[str, Any] = dict(
        _sample=None, _survival=None, _test_proportional=None, n_clusters=None
    )
    return CoxFit(
        hazard_ratios={term.name: HazardRatio(math.nan, math.nan) for term in terms},
        references=references,
        term_tests={},
        covariance=np.full((len(terms),) * 2, np.nan),
        chi_square=math.nan,
        df=0,
        pvalue=math.nan,
        ties=ties,
        variance="robust",
        n=columns.subjects(),
        n_events=columns.subjects(),
        n_dropped=columns.n_dropped,
        n_strata=columns.n_strata,
        **unused | fields,
    )


def _check_assumptions(model: WindowModel, npmle: NpmleSolution, findings: Findings) -> None:
    columns, end = model.columns, float(model.columns["upper"].max())
    if may_go_on(npmle.cdf.times, npmle.masses, npmle.seen, end):
        findings.refuse(
            Code.NOT_IDENTIFIED,
            f"No time beyond {end:g} could have been seen, and the times do not clearly end before "
            "that. If some subjects have later times, the hazard ratios are not identified: they "
            "are then for those whose time is at most that, and can be far from the population's. "
            "No data of this kind can tell.",
            end=end,
        )
    # Tied times are shuffled, or a file that is sorted by its limits would hide the relation.
    order = np.random.default_rng(0).permutation(len(columns))
    order = order[host.stable_order(host.sort_column(columns["time"]).rank[order])]
    finite = [np.isfinite(x) & (x.min() < x.max()) for x in (columns["lower"], columns["upper"])]
    span = npmle.cdf.times[[0, -1]]
    limits = [
        np.clip(columns[name][order], *span) / max(np.ptp(span), 1e-300)
        for name, varies in zip(("lower", "upper"), finite, strict=True)
        if varies.any()
    ]
    scale = model.scales.scale
    terms = np.array([x.values(columns)[order] / scale[k] for k, x in enumerate(model.terms)])
    count = columns.counts[order]
    if limits and (pvalue := windows_pvalue(np.array(limits), terms, count)) < 0.01:
        findings.refuse(
            Code.ENTRY_RELATED,
            f"Given the time, the limits are related to the covariates ({p_equals(pvalue)}), which "
            "the model assumes they are not. Its hazard ratios may be biased. Estimate each "
            "group's distribution by itself, which needs no such assumption.",
            pvalue=pvalue,
        )


@compiled
def double_truncation_cox(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    *,
    covariates: ArrayLike,
    cluster: ArrayLike | None = None,
    ties: CoxFitTies = Options.ties,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Cox:
    """The twin of ``jaxsurv.fit_double_truncation_cox``, without its tests and curves.

    A missing limit is infinite. It is differentiable in the covariates and in positive
    ``case_weights``. ``loglik`` is that of the model with its offset, and is no basis for a test.
    No row is left out: if an outlying time shares no window with the others, ``ok`` is False until
    ``mask`` excludes it.
    """
    options = Options(ties=ties, boundary=boundary)
    windows, valid = traced_windows(lower, time, upper, mask, boundary)
    sample, at, exists = traced_npmle(windows, valid, case_weights)
    data = truncated_data(
        entries_or_none(None, time), time, None, windows.used, case_weights, "closed"
    )
    numbers = dict(covariates=covariates, offset=jnp.where(exists, window_offsets(sample, at), 0))
    fitted = TracedModel(
        data, numbers, cluster, (strata, n_strata), ModelOptions(0, "rank", options.ties, True)
    )
    model, beta = fitted.model, fitted.search.trial
    if not len(beta) or model.units is None:
        raise InputError("Cox's model needs a covariate, but covariates has no column.")
    npmle = NpmleRows(sample, at, jnp.arange(len(windows.used)))
    driver = Driver(differentiable=True)
    on_score = influence_on_score(model, beta, Method(ties, EXACT_PARTS), npmle, driver)
    sums = fitted.sums()._replace(meat=model.units.covariance(on_score))
    covariance = outcome(sums, fitted.search.kept, model.stays.failures.sum()).covariance
    ok = exists & fitted.has_variance(fitted.search.kept.sum()) & fitted.search.kept.any()
    coef, stderr = fitted.coefficients(covariance, ok)
    finite, scale = jnp.isfinite(stderr), model.scaled.scale
    covariance = jnp.where(jnp.outer(finite, finite), covariance / jnp.outer(scale, scale), jnp.nan)
    return Cox(coef, stderr, covariance, jnp.where(ok, sums.loglik, jnp.nan), ok, None, None, None)
