"""The survival of the whole population, when entry is independent only given covariates."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort, from_start
from jaxsurv._data.curves import CurveMaker, halfway
from jaxsurv._data.doubts import ThinStart, check_inclusion, thin_start
from jaxsurv._data.rules import Rule
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, with_code
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import NO_COVARIATES, Covariates, read_covariates
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, Missing, check_option
from jaxsurv._regression.calls import cox
from jaxsurv._regression.calls.entry_test import EntryScoreResult
from jaxsurv._regression.calls.model import HostModel, TracedModel, check_clusters, check_regression
from jaxsurv._regression.calls.population_groups import (
    Group,
    Mixture,
    check_carriers,
    check_early_censoring,
    check_entry_given_covariates,
    crossing_groups,
    require_fixed,
)
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._regression.population import population_of, survival_at
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Line, Result, number, p_equals, with_interval
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._results.inference import probability_interval, root_of
from jaxsurv._runtime import everyday
from jaxsurv._wording import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNTESTABLE = (
    "No data can decide how the hazard before entry compares with that after it, since nobody is "
    "seen before entry. with_before_entry() shows what other values would mean."
)
ABOUT = "the population's curve"
# The number of rows times the number of intervals that can be computed in a few seconds.
_AFFORDABLE = 5e7


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twin, which has no use for the last two."""

    start: float | None = None
    ties: CoxFitTies | None = None
    boundary: Boundary | None = None
    max_work: float | None = MAX_WORK
    tests_entry: bool = True  # False for a caller that has its own test

    def __post_init__(self) -> None:
        check_option("ties", self.ties, CoxFitTies | None)

    def of_model(self, clustered: bool, weighted: bool) -> ModelOptions:
        """The options of Cox's model, with the defaults resolved."""
        ties = self.ties or ("breslow" if self.boundary in ("closed", "open") else "efron")
        return cox.Options(
            ties=ties, has_clusters=clustered, has_sampling_weights=weighted
        ).of_model


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class PopulationSurvival(Result):
    """The survival of everybody, including those who did not live to enter.

    ``c`` is the share of them who lived to enter, and ``hazard_ratios`` are those of Cox's model.
    ``entry_test`` tests the assumption that entry is unrelated to the hazard given the covariates.
    It is None if everybody enters at the same time.
    """

    _derived: ClassVar = {"median": "_median"}

    c: float
    c_stderr: float
    before_entry: float
    hazard_ratios: Mapping[str, HazardRatio]
    entry_test: EntryScoreResult | None
    ties: str
    boundary: Boundary
    start: float | None
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    _survival: Curve | None
    _evaluate: Callable[[float], "PopulationSurvival"]

    @property
    def survival(self) -> Curve:
        """The population's curve. Its errors cost a pass over the rows for every eight times."""
        return self._require(self._survival, "There is no curve")

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval for c: normal on the log(-log) scale, so it stays in [0, 1]."""
        lower, upper = probability_interval(self.c, self.c_stderr * (0 < self.c < 1), level)
        return float(lower), float(upper)

    @everyday
    def with_before_entry(self, before_entry: float) -> "PopulationSurvival":
        """The same result for another value of ``before_entry``, without a new fit."""
        return self._evaluate(before_entry)

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":
        """Draw the curve with its band and the numbers at risk, and return the axes."""
        return self.survival.plot(ax, level=level)

    @property
    def _median(self) -> float | None:
        return None if self._survival is None else self._survival.median

    def _heading(self) -> str:
        return f"The population's survival ({self.boundary} rule)"

    def _lines(self) -> list[Line]:
        lines = [("hazard before entry, over that after", number(self.before_entry))]
        if self._survival is not None:
            c = with_interval(self.c, self.confidence_interval())
            lines += [("c (inclusion probability)", c), *self._survival._survival_lines()]
        if self.entry_test is not None and not self.entry_test.reason:
            lines.append(("test of entry, given the covariates", p_equals(self.entry_test.pvalue)))
        return lines

    def _notes(self) -> Sequence[str | None]:
        return [self.reason or _UNTESTABLE, *self.cautions]


@everyday
def population_survival(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    covariates: ColumnSet = None,
    formula: str | None = None,
    before_entry: float = 1.0,
    start: float | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    sampling_weights: Column | None = None,
    ties: CoxFitTies | None = None,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> PopulationSurvival:
    """Estimate everybody's survival, when entry and survival are independent given covariates.

    The sample then has too many of the long-lived kinds, which biases the product-limit curve. This
    averages the curves of Cox's model, and weights each subject by the inverse of its chance of
    having lived to enter (Mackenzie, 2012; Vakulenko-Lagun et al., 2022). The errors are the
    infinitesimal jackknife's. There are no strata: pass such a factor among the covariates. If they
    form a few groups whose hazards are clearly not proportional, each group gets its own curve.

    Parameters
    ----------
    covariates
        As for ``fit_cox``, but they must hold from time 0 on, as sex does and a marker measured at
        entry does not. Without any, the curve is Nelson and Aalen's if ``before_entry`` is 1.
    formula
        In place of those, as for ``fit_cox``.
    before_entry
        The hazard before entry over the hazard after it. No data can tell this, so try several: it
        is below 1 if people enter when they worsen, as when a tumour is sequenced at progression.
    start
        Use only those alive at this time, and condition on that; by default as in ``lynden_bell``.
    ties
        For tied events: "efron" or "breslow". By default Efron's rule; or Breslow's, which the
        papers use, if you state the closed or the open ``boundary``.

    The other arguments are those of ``fit_cox``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), covariates="sex", start=816, boundary="closed")
    >>> found = population_survival("entry", "time", "event", **homes)
    >>> round(found.c, 3), found.survival.median, found.with_before_entry(0.5).survival.median
    (0.758, 1019.0, 1036.0)
    """
    given = read_covariates(covariates, data, formula)
    options = Options(start=start, ties=ties, boundary=boundary, max_work=max_work)
    _check_ratio(before_entry)
    others: dict[str, Any] = dict(
        cluster=cluster, sampling_weights=sampling_weights, case_weights=case_weights, id=id
    )
    handling = Handling(missing, missing_values, accept)
    cohort = check_regression(entry, time, event, data, handling, given, **others)
    return run(cohort, given, options, before_entry)


def run(
    cohort: Cohort,
    covariates: Covariates,
    options: Options,
    before_entry: float = 1.0,
    stepped_over: ThinStart | None = None,
) -> PopulationSurvival:
    """Estimate the curve. The cohort holds the values of the covariates."""
    require_fixed(cohort.columns, covariates.names, "The population's curve")
    cohort.require_true_entries()

    def curve_under(rule: Boundary) -> str:
        found = run(cohort, covariates, replace(options, boundary=rule))
        return halfway(found.survival, cohort)

    rule = cohort.rule(options.boundary, "estimate", curve_under)
    fit = _FittedPopulation(cohort, covariates, options, rule, stepped_over)
    found = fit(before_entry)
    thin, findings = fit.thin, cohort.columns.findings
    if thin.is_stepped_over(options.start, findings) and with_code(found.findings, Code.THIN_START):
        later = replace(options, start=thin.start)
        return run(cohort, covariates, later, before_entry, thin)
    return found


def _check_ratio(before_entry: Any) -> None:
    is_number = isinstance(before_entry, int | float | np.number) and before_entry is not True
    if not (is_number and 0 <= before_entry < math.inf):
        raise InputError(
            f"{option('before_entry', before_entry)} must be one number, 0 or more: the hazard "
            "before entry over the hazard after it."
        )


class _FittedPopulation:
    """Cox's model, or a curve for each group, ready to give the result for any ``before_entry``."""

    def __init__(
        self,
        cohort: Cohort,
        covariates: Covariates,
        options: Options,
        rule: Rule,
        stepped_over: ThinStart | None,
    ) -> None:
        start, given = options.start, cohort.columns.values
        used = cohort.part(from_start(cohort.columns, start))
        model = options.of_model("cluster" in given, "sampling_weights" in given)
        model = model._replace(df=0) if used.has_one_entry or not options.tests_entry else model
        how = (rule.boundary, "The population's curve", options.max_work)
        sample = self._sample = HostModel.of(used, covariates, model, *how)
        self._ranked = cohort.ranked(rule.boundary, start, min_rows=1)
        self._factor = float(cohort.seen_per_kept(rule.boundary, start))
        self.thin, findings = thin_start(self._ranked.strata[0]), cohort.findings(ABOUT)
        self._findings, self._entry_test, self._groups = findings, None, [Group(sample)]
        sample.diagnose(findings, "curve", "The curve is that at this limit.")
        if findings.reason is None:
            remedy = "Leave out the clusters."
            check_clusters(sample.n_clusters, len(sample.names), True, "curve", remedy, findings)
        if findings.reason is None and model.df:
            self._entry_test = check_entry_given_covariates(sample, rule, findings)
        if findings.reason is None and (groups := crossing_groups(sample, findings)):
            plain = model._replace(df=0)
            self._groups = [Group(HostModel(Cohort(x), NO_COVARIATES, plain, *how)) for x in groups]
        if rule.compares:
            rule.judge("the curve", *rounding.of_curves(self._ranked, False, False), findings)
        if stepped_over is not None:
            stepped_over.note_later_start(findings)
        check_early_censoring(cohort.columns, start, sample, findings)

    def __call__(self, before_entry: float) -> PopulationSurvival:
        _check_ratio(before_entry)
        sample, findings = self._sample, copy.deepcopy(self._findings)
        c, stderr, curve = math.nan, math.nan, None
        if findings.reason is None:
            mixture = Mixture(self._groups, before_entry)
            curve = CurveMaker(self._ranked)(
                "survival",
                name="The population's survival",
                times=mixture.times,
                values=mixture.values,
                _stderr=mixture.stderr,
                _most_intervals=_AFFORDABLE / sample.rows.n,
            )
            curve = replace(curve, end=min(curve.end or np.inf, mixture.end))
            c = min(mixture.c * self._factor, 1.0)
            stderr = c * mixture.relative_stderr_of_c
            if self.thin.spoils(curve._at):
                self.thin.note(findings, is_reason=False)
            check_inclusion(c, findings)
            for group, inclusion in zip(self._groups, mixture.inclusions, strict=True):
                check_carriers(inclusion, group.sample, findings)
        return PopulationSurvival(
            c=c,
            c_stderr=stderr,
            before_entry=float(before_entry),
            hazard_ratios=sample.hazard_ratios(),
            entry_test=self._entry_test,
            ties=sample.options.ties,
            boundary=sample.boundary,
            start=self._ranked.start,
            _survival=curve and replace(curve, findings=tuple(findings)),
            _evaluate=self,
            **self._ranked.counts(),
            **findings.fields(),
        )


@twin_result(Failure.OUT_OF_RANGE)
class PopulationEstimate(NamedTuple):
    """The population's survival at the times asked for, and its inclusion probability.

    ``ok`` is False, and the rest NaN, for invalid data or if Cox's model does not converge.
    """

    survival: Array
    stderr: Array
    c: Array
    c_stderr: Array
    ok: Array


@compiled
def population_survival_twin(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    t: ArrayLike,
    covariates: ArrayLike | None = None,
    before_entry: ArrayLike = 1.0,
    start: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    ties: CoxFitTies | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> PopulationEstimate:
    """The twin of ``jaxsurv.population_survival``.

    It has derivatives in ``before_entry``, the covariates and the weights.

    Parameters
    ----------
    t
        The times at which to give the curve. Each costs a pass over the rows.
    """
    options = Options(ties=ties, boundary=boundary).of_model(
        cluster is not None, sampling_weights is not None
    )
    if jnp.ndim(before_entry):
        raise InputError("before_entry must be one number. Use jax.vmap for several.")
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    numbers = dict(covariates=covariates, sampling_weights=sampling_weights)
    fitted_cox = TracedModel(data, numbers, cluster, (None, None), options)
    search, stays, fitted = fitted_cox.search, fitted_cox.model.stays, fitted_cox.influences()
    ratio, times = jnp.asarray(before_entry, float), jnp.asarray(t, float)
    population, inclusion = population_of(fitted, ratio)
    places = jnp.searchsorted(stays.slot_times(data.time), times.ravel(), side="right")
    survival, variance = (x.reshape(times.shape) for x in survival_at(fitted, population, places))
    ok = fitted_cox.has_variance(search.kept.sum()) & stays.event.any() & ~jnp.isnan(times).any()
    ok &= (ratio >= 0) & (ratio < jnp.inf)
    weights = data.weights * (1 if sampling_weights is None else jnp.asarray(sampling_weights))
    c = inclusion.c * data._replace(weights=weights).seen_per_kept()
    values = (survival, root_of(variance, jnp), c, c * root_of(inclusion.variance, jnp))
    return PopulationEstimate(*(jnp.where(ok, x, jnp.nan) for x in values), ok)  # type: ignore[call-arg]
