"""The tests of the truncation report: the rule that they rest on, their table and their verdict."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.permutation.everyday import Permutations
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._options import (
    MATTERS,
    Boundary,
    Censoring,
    KendallVariance,
    Ties,
    TruncationWeight,
    choices,
    left_uncorrected,
)
from jaxsurv._results.display import Table, option_name, p_equals, pvalue_text, z_text
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._results.inference import critical_value
from jaxsurv._truncation.calls import kendall, lynden_bell, score_test
from jaxsurv._wording import either, option
from jaxsurv.reports._section import own_findings, run_all
from jaxsurv.reports._truncation.plan import Plan
from jaxsurv.reports._words import LEVEL, association_sentence

KENDALL: dict[KendallVariance, str] = {
    "tsai": "Tsai",
    "martin-betensky": "M & B",
    "jackknife": "tau (jackknife)",
}
# Frank's weight under assumption B is in the paper's Table 4. It is quadratic, so larger samples
# get it only on request.
_ROWS_FOR_ASSUMPTION_B = 1000
_KEY = (
    "Positive association means that later entry goes with later exit. It makes z negative for the "
    "weights, and positive for tau."
)


def _jobs(cohort: Cohort, plan: Plan, boundary: Boundary) -> dict[str, Callable[[], Any]]:
    def weighted(weight: Any, censoring: Censoring, ties: Ties) -> Callable[[], Any]:
        options = score_test.Options(
            weight=weight,
            censoring=censoring,
            variance=plan.variance,
            ties=ties,
            boundary=boundary,
            alternative=plan.alternative,
            max_work=plan.max_work,
        )
        return partial(score_test.run, cohort, options)

    def by_tau(
        variance: KendallVariance, permutations: Permutations | None = None
    ) -> Callable[[], Any]:
        options = kendall.Options(
            variance=variance,
            boundary=boundary,
            tied_censoring=plan.tied_censoring,
            alternative=plan.alternative,
            permutations=permutations,
            max_work=plan.max_work,
        )
        return partial(kendall.run, cohort, options)

    jobs = {}
    for weight in plan.weights or choices(TruncationWeight):
        name = option_name(weight)
        name = name.capitalize() if isinstance(name, str) else f"rho {weight}"
        with suppress(TypeError, ValueError):  # the command passes a number as it was typed
            name, weight = f"rho {weight}", float(weight)
        name += " (B)" if plan.censoring == "residual" else ""
        jobs[name] = weighted(weight, plan.censoring or "independent", plan.ties)
    is_cheap = len(cohort.columns) <= _ROWS_FOR_ASSUMPTION_B
    by_default = plan.weights is None and plan.censoring is None
    if (
        by_default
        and is_cheap
        and cohort.is_censored
        and np.isfinite(cohort.columns["entry"]).all()
    ):
        jobs["Frank (B)"] = weighted("frank", "residual", "table")
    for variance, name in KENDALL.items():
        if variance != "jackknife" or plan.kendall_variance == variance:
            jobs[name] = by_tau(variance)
    if plan.permutations:
        jobs["tau, permuted"] = by_tau("tsai", plan.permutations)
    return jobs


def _rejects(test: TestResult) -> bool:
    return test.pvalue < LEVEL


@dataclass(frozen=True)
class Tests:
    """The tests under one rule. The first decides, so that no p-value is picked from many."""

    boundary: Boundary
    results: Mapping[str, Any]  # empty if follow-up has gaps
    skipped: Mapping[str, str]
    published: "Tests | None" = None  # under the closed rule, if the report chose another

    @classmethod
    def choose(cls, cohort: Cohort, plan: Plan, inherited: Boundary | None) -> "Tests":
        """Use the rule asked for; or else the published one, unless the rounded one disagrees."""

        def run(boundary: Boundary) -> Tests:
            return cls(boundary, *run_all(_jobs(cohort, plan, boundary), len(cohort.columns)))

        tests = run(plan.boundary or "closed")
        # Putting tied censorings after the events declares time to be discrete.
        if plan.boundary is not None or plan.tied_censoring == "after":
            return tests
        if inherited == "rounded" or tests.rules_disagree() or _curves_disagree(cohort):
            with suppress(InputError):  # if that rule leaves too few rows
                return replace(run("rounded"), published=tests)
        return tests

    @property
    def first(self) -> Any:
        """The deciding test."""
        return next(iter(self.results.values()))

    def rules_disagree(self) -> bool:
        """Whether the rounded rule would move any z much, or change the deciding test's verdict."""

        def rounded_z(test: Any) -> float:
            return test.details.get("z_rounded", test.details.get("z_open", test.z))

        if not self.results:
            return False
        one_sided = self.first.alternative != "two-sided"
        critical = critical_value(1 - LEVEL * (1 + one_sided))
        flips = (abs(self.first.z) > critical) != (abs(rounded_z(self.first)) > critical)
        return flips or any(abs(rounded_z(x) - x.z) > MATTERS for x in self.results.values())

    def _may_be_rounding(self) -> bool:
        """Whether what the rounded rule leaves uncorrected could explain the rejection."""
        test = self.first
        slack = left_uncorrected(test.z - test.details.get("z_open", test.z))
        beyond = abs(test.z) - critical_value(1 - LEVEL)
        # Twice the usual remainder, which was up to 1.5 times as large with ages in 5-year bands.
        return self.boundary == "rounded" and _rejects(test) and slack > max(MATTERS, beyond / 2)

    @property
    def reject(self) -> bool:
        """Whether these tests find dependence."""
        return bool(self.results) and _rejects(self.first) and not self._may_be_rounding()

    def findings(self) -> list[Finding]:
        """The deciding test's doubts, and why any other is undefined; each cause is given once."""
        first, *others = list(self.results.values()) or [None]
        undefined = with_code(own_findings(*others), Code.NO_PAIRS, Code.NO_VARIANCE)
        by_cause = {(x.code, x.message): x for x in reversed([*own_findings(first), *undefined])}
        return list(reversed(by_cause.values()))

    def content(self) -> dict[str, Any]:
        """The tests, under their keys in the JSON."""
        return {
            "boundary": self.boundary,
            "tests": self.results,
            "published_tests": self.published and self.published.results,
        }

    def tables(
        self, title: str, loglik: Mapping[str, float] | None = None, key: bool = True
    ) -> list[Table]:
        """One table with a column for each test, unless there is no test."""
        if not self.results:
            return []
        tests = self.results.values()
        rows = [
            ("z", *(z_text(x.z) for x in tests)),
            ("p-value", *(pvalue_text(x.pvalue) for x in tests)),
            ("association", *(x.direction or "none" for x in tests)),
        ]
        if loglik is not None:
            values = [loglik.get(name.lower(), np.nan) for name in self.results]
            rows.append(("log-likelihood", *("" if np.isnan(x) else f"{x:.3f}" for x in values)))
        notes = [_KEY] if key else []
        if self.published is not None:
            closed = [self.published.results.get(name) for name in self.results]
            rows.append(("z, closed rule", *(z_text(x.z) if x else "" for x in closed)))
            rows.append(("p, closed rule", *(pvalue_text(x.pvalue) if x else "" for x in closed)))
            notes.append("The closed rule is the published one. It suits truly discrete time.")
        if self.first.options.get("ties") == "average":
            title += ", tied entries averaged"
        return [Table(f"{title} ({self.boundary} rule)", rows, ("", *self.results), notes)]

    def verdict(self, plan: Plan, has_cause: bool) -> str:
        """What the deciding test shows. ``has_cause`` says that the report goes on to name one."""
        (name, first), *others = self.results.items()
        if self._may_be_rounding():
            return (
                f"The times are too coarse to tell whether {plan.subject} are associated: the "
                f"{name} test gives {p_equals(first.pvalue)}, but with so many rows rounding alone "
                "can."
            )
        sentences = [association_sentence(first, plan.subject, f"{name} test")]
        if self.reject and not plan.right_truncated:
            when = "later" if first.direction == "positive" else "sooner"
            sentences.append(f"Of those at risk together, later entrants have the event {when}.")
        if self.reject and not has_cause:
            sentences.append(
                "The cause may be confounding: a factor such as calendar period, sex or stage that "
                "affects both."
            )
        if self.reject and not has_cause and not plan.covariates.names:
            sentences.append(f"Pass such factors as {either('covariates', '--covariates')}.")
        differ = [name for name, x in others if _rejects(x) != _rejects(first) and not x.reason]
        if differ and not first.reason:
            sentences.append(f"At the 5% level these tests disagree: {', '.join(differ)}.")
        if self.published is not None and name in self.published.results:
            sentences.append(
                "Tied times matter here, so this takes them as rounded; the published rule, which "
                f"suits truly discrete time ({option('boundary', 'closed')}), gives "
                f"{p_equals(self.published.results[name].pvalue)}."
            )
        elif self.boundary != "rounded" and plan.tied_censoring == "omit" and self.rules_disagree():
            rounded = option("boundary", "rounded")
            sentences.append(f"This depends on the boundary rule: for rounded times use {rounded}.")
        return " ".join(sentences)


def _curves_disagree(cohort: Cohort) -> bool:
    if cohort.columns.strata:  # the pooled curve has already had its say, through `inherited`
        return False
    return lynden_bell.run(cohort, lynden_bell.Options()).boundary_shift > MATTERS
