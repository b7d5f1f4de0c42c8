"""The everyday estimate of the population's survival."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort, from_start
from jaxsurv._data.curves import CurveMaker
from jaxsurv._data.doubts import thin_start
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given, read_covariates
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, Missing
from jaxsurv._regression.calls.model import HostModel, check_regression, units_of
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._regression.population import alive, assembly
from jaxsurv._regression.population.curve import half_curve
from jaxsurv._regression.population.options import resolve
from jaxsurv._regression.population.result import PopulationSurvival
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday
from jaxsurv._wording import option

ABOUT = "the population's curve"
# Eight times cost little more than one, since a pass waits mostly for memory.
_TIMES_AT_ONCE = 8
# The rows, times the intervals, that take a few seconds.
_AFFORDABLE = 5e7


@everyday
def population_survival(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    covariates: Any = None,
    before_entry: float = 1.0,
    start: float | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    sampling_weights: Column | None = None,
    ties: CoxFitTies | None = None,
    boundary: Boundary = "closed",
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> PopulationSurvival:
    """Estimate everybody's survival, when entry and survival are independent given covariates.

    The sample then has too many of the long-lived kinds, which biases the product-limit curve. This
    averages the curves of Cox's model, and weights each subject by the inverse of its chance of
    having lived to enter (Mackenzie, 2012; Vakulenko-Lagun et al., 2022). The errors are the
    infinitesimal jackknife's. There are no strata: pass such a factor among the covariates.

    Parameters
    ----------
    covariates
        As for ``fit_cox``, but they must hold from time 0 on, as sex does. Without any, the curve
        is that of Nelson and Aalen if ``before_entry`` is 1.
    before_entry
        The hazard before entry over the hazard after it. No data can tell this, so try several: it
        is below 1 if people enter when they worsen, as when a tumour is sequenced at progression.
    start
        Use only those alive at this time, and condition on that.
    ties
        For tied events: "breslow" or "efron". By default Breslow's rule, which the papers use, or
        Efron's if ``boundary`` is "rounded".

    The other arguments are those of ``fit_cox``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), covariates="sex", start=816)
    >>> found = population_survival("entry", "time", "event", **homes)
    >>> round(found.c, 3), found.survival.median, found.with_before_entry(0.5).survival.median
    (0.758, 1019.0, 1036.0)
    """
    given = read_covariates(covariates, data)
    options = resolve(ties, boundary, cluster is not None, sampling_weights is not None)
    _check_ratio(before_entry)
    others: dict[str, Any] = dict(
        cluster=cluster, sampling_weights=sampling_weights, case_weights=case_weights, id=id
    )
    cohort = check_regression(
        entry,
        time,
        event,
        data,
        Handling(missing, missing_values, accept),
        covariates,
        given,
        **others,
    )
    return population_survival_of(cohort, given, options, boundary, start, max_work, before_entry)


def population_survival_of(
    cohort: Cohort,
    covariates: Given,
    options: ModelOptions,
    boundary: Boundary,
    start: float | None,
    max_work: float | None,
    before_entry: float = 1.0,
) -> PopulationSurvival:
    """``population_survival`` of a checked sample, which holds the values of the covariates."""
    assembly.require_fixed(cohort.columns, covariates)
    columns = from_start(cohort.columns, start)
    used = cohort if columns is cohort.columns else Cohort(columns)
    options = options._replace(df=0) if used.has_one_entry else options
    sample = HostModel.of(used, covariates, options, boundary, "The population's curve", max_work)
    return _Fit(cohort, sample, start)(before_entry)


def _check_ratio(before_entry: Any) -> None:
    is_number = isinstance(before_entry, int | float | np.number) and before_entry is not True
    if not (is_number and 0 <= before_entry < math.inf):
        raise InputError(
            f"{option('before_entry', before_entry)} must be one number, 0 or more: the hazard "
            "before entry over the hazard after it."
        )


def _first_rows(columns: Columns) -> np.ndarray:
    """Which rows are their subject's earliest."""
    opens = np.full(len(columns), "id" not in columns.values)
    if "id" in columns.values:
        order = np.argsort(columns["entry"], kind="stable")
        opens[order[np.unique(columns["id"][order], return_index=True)[1]]] = True
    return opens


def _whole_curve(fitted: alive.Fitted, population: alive.Population) -> np.ndarray:
    def half(which: int) -> np.ndarray:
        return np.asarray(half_curve(fitted, population, np.int64(which)))

    return np.add(*host.in_threads(half, (0, 1), len(fitted.rows.count) > host.SMALL))


@dataclass(frozen=True)
class _Errors:
    """The standard errors of one curve, at some of its steps."""

    fitted: alive.Fitted
    population: alive.Population
    slots: np.ndarray  # of the curve's steps

    @everyday
    def __call__(self, steps: np.ndarray) -> np.ndarray:
        places = host.pad(self.slots[steps] + 1, -(-len(steps) // _TIMES_AT_ONCE) * _TIMES_AT_ONCE)
        batches = places.astype(np.int32).reshape(-1, _TIMES_AT_ONCE)
        given = jax.device_put((self.fitted, self.population))
        each = host.in_threads(lambda x: np.asarray(alive.survival_at(*given, x)[1]), batches, True)
        return np.asarray(root_of(np.ravel([*each])[: len(steps)]))


class _Fit:
    """Cox's model, ready to give the result for any ``before_entry``."""

    def __init__(self, cohort: Cohort, sample: HostModel, start: float | None) -> None:
        self._sample, self._ranked = sample, cohort.ranked(sample.boundary, start, min_rows=1)
        self._findings = cohort.findings(ABOUT)
        sample.diagnose(self._findings, "curve", "The curve is that at this limit.")
        self._entry_test = None
        if self._findings.reason is None:
            remedy = "Leave out the clusters."
            sample.check_clusters(len(sample.names), True, "curve", remedy, self._findings)
        if self._findings.reason is None and sample.options.df:
            self._entry_test = assembly.check_entry(sample, self._findings)
        rounding.compare_curves(self._ranked, False, self._findings, of_entry_too=False)
        assembly.check_early_censoring(cohort.columns, start, sample, self._findings)

    @cached_property
    def _fitted(self) -> alive.Fitted:
        sample = self._sample
        model, arranged = sample.model, sample.arranged
        units = model.units or units_of(sample.columns, model.stays.count, arranged)[0]
        opens = arranged(_first_rows(sample.columns))
        fit = (model, sample.search.trial, sample.found.bread)
        # On the host, since a pickle of JAX's arrays would load in 32 bits.
        return jax.device_get(alive.fitted_rows(*fit, opens, units, sample.method))

    def __call__(self, before_entry: float) -> PopulationSurvival:
        _check_ratio(before_entry)
        sample, findings = self._sample, copy.deepcopy(self._findings)
        c, stderr, curve = math.nan, math.nan, None
        if findings.reason is None:
            fitted = jax.device_put(self._fitted)
            population, inclusion = alive.population_of(fitted, np.float64(before_entry))
            values, inclusion = _whole_curve(fitted, population), jax.device_get(inclusion)
            curve = self._curve(values, jax.device_get(population))
            c = min(float(inclusion.c), 1.0)
            stderr = c * float(root_of(inclusion.variance))
            thin_start(self._ranked.strata[0]).check_fit(curve, findings)
            assembly.check_carriers(inclusion, sample, findings)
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

    def _curve(self, values: np.ndarray, population: alive.Population) -> Curve:
        times = self._sample.rows.event_times(self._sample.model.stays)
        slots = np.flatnonzero(times < np.inf)
        # The interpolation's error must not make the curve rise, or leave [0, 1].
        values = np.clip(np.minimum.accumulate(values[slots]), 0, 1)
        return CurveMaker(self._ranked)(
            "survival",
            name="The population's survival",
            times=times[slots],
            values=values,
            _stderr=_Errors(self._fitted, population, slots),
            _most_intervals=_AFFORDABLE / len(self._sample.columns),
        )
