"""The everyday estimate of the population's survival."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort, from_start
from jaxsurv._data.curves import CurveMaker, halfway
from jaxsurv._data.doubts import ThinStart, check_inclusion, thin_start
from jaxsurv._data.rules import Rule
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, with_code
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import NO_COVARIATES, Given, read_covariates
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, Missing, check_option
from jaxsurv._regression.calls.model import HostModel, check_regression
from jaxsurv._regression.population import assembly
from jaxsurv._regression.population.groups import Group, Mixture
from jaxsurv._regression.population.options import Options, resolve
from jaxsurv._regression.population.result import PopulationSurvival
from jaxsurv._runtime import everyday
from jaxsurv._wording import option

ABOUT = "the population's curve"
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
    boundary: Boundary | None = None,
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
    infinitesimal jackknife's. There are no strata: pass such a factor among the covariates. If they
    form a few groups whose hazards are clearly not proportional, each group gets its own curve.

    Parameters
    ----------
    covariates
        As for ``fit_cox``, but they must hold from time 0 on, as sex does and a marker measured at
        entry does not. Without any, the curve is Nelson and Aalen's if ``before_entry`` is 1.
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
    given = read_covariates(covariates, data)
    check_option("ties", ties, CoxFitTies | None)
    _check_ratio(before_entry)
    others: dict[str, Any] = dict(
        cluster=cluster, sampling_weights=sampling_weights, case_weights=case_weights, id=id
    )
    handling = Handling(missing, missing_values, accept)
    cohort = check_regression(entry, time, event, data, handling, covariates, given, **others)
    options = Options(start=start, ties=ties, boundary=boundary, max_work=max_work)
    return population_survival_of(cohort, given, options, before_entry)


def population_survival_of(
    cohort: Cohort,
    covariates: Given,
    options: Options,
    before_entry: float = 1.0,
    stepped_over: ThinStart | None = None,
) -> PopulationSurvival:
    """``population_survival`` of a checked sample, which holds the values of the covariates."""
    assembly.require_fixed(cohort.columns, covariates)
    cohort.require_true_entries()

    def curve_under(rule: Boundary) -> str:
        found = population_survival_of(cohort, covariates, replace(options, boundary=rule))
        return halfway(found.survival, cohort)

    rule = cohort.rule(options.boundary, "estimate", curve_under)
    fit = _Fit(cohort, covariates, options, rule, stepped_over)
    found = fit(before_entry)
    thin, findings = fit.thin, cohort.columns.findings
    if thin.is_stepped_over(options.start, findings) and with_code(found.findings, Code.THIN_START):
        later = replace(options, start=thin.start)
        return population_survival_of(cohort, covariates, later, before_entry, thin)
    return found


def _check_ratio(before_entry: Any) -> None:
    is_number = isinstance(before_entry, int | float | np.number) and before_entry is not True
    if not (is_number and 0 <= before_entry < math.inf):
        raise InputError(
            f"{option('before_entry', before_entry)} must be one number, 0 or more: the hazard "
            "before entry over the hazard after it."
        )


class _Fit:
    """Cox's model, or a curve for each group, ready to give the result for any ``before_entry``."""

    def __init__(
        self,
        cohort: Cohort,
        covariates: Given,
        options: Options,
        rule: Rule,
        stepped_over: ThinStart | None,
    ) -> None:
        start, given = options.start, cohort.columns.values
        used = cohort.part(from_start(cohort.columns, start))
        model = resolve(
            options.ties, options.boundary, "cluster" in given, "sampling_weights" in given
        )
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
            sample.check_clusters(len(sample.names), True, "curve", remedy, findings)
        if findings.reason is None and model.df:
            self._entry_test = assembly.check_entry(sample, rule, findings)
        if findings.reason is None and (groups := assembly.crossing_groups(sample, findings)):
            plain = model._replace(df=0)
            self._groups = [Group(HostModel(Cohort(x), NO_COVARIATES, plain, *how)) for x in groups]
        if rule.compares:
            rule.judge("the curve", *rounding.of_curves(self._ranked, False, False), findings)
        if stepped_over is not None:
            stepped_over.note_later_start(findings)
        assembly.check_early_censoring(cohort.columns, start, sample, findings)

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
                _most_intervals=_AFFORDABLE / len(sample.columns),
            )
            curve = replace(curve, end=min(curve.end or np.inf, mixture.end))
            c = min(mixture.c * self._factor, 1.0)
            stderr = c * mixture.relative_stderr_of_c
            if self.thin.spoils(curve._at):
                self.thin.note(findings, is_reason=False)
            check_inclusion(c, findings)
            for group, inclusion in zip(self._groups, mixture.inclusions, strict=True):
                assembly.check_carriers(inclusion, group.sample, findings)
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
