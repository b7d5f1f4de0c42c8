"""The tests of the truncation report: their table and their verdict."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.permutations import Permutations
from jaxsurv._errors import DoubtError
from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._options import Censoring, KendallVariance, Ties, TruncationWeight, choices
from jaxsurv._results.display import Table, option_name, p_equals, pvalue_text, z_text
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._truncation.calls import kendall, score_test
from jaxsurv._wording import either
from jaxsurv.reports._section import LEVEL, association_sentence, own_findings, run_all
from jaxsurv.reports._truncation.plan import ReportPlan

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


def _jobs(cohort: Cohort, plan: ReportPlan) -> dict[str, Callable[[], Any]]:
    def weighted(weight: Any, censoring: Censoring, ties: Ties) -> Callable[[], Any]:
        options = score_test.Options(
            weight=weight,
            censoring=censoring,
            variance=plan.variance,
            ties=ties,
            boundary=plan.boundary,
            alternative=plan.alternative,
            max_work=plan.max_work,
        )
        return partial(score_test.run, cohort, options)

    def by_tau(
        variance: KendallVariance, permutations: Permutations | None = None
    ) -> Callable[[], Any]:
        options = kendall.Options(
            variance=variance,
            boundary=plan.boundary,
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
    """The tests. The first decides, so that no p-value is picked from many."""

    results: Mapping[str, Any]  # empty if follow-up has gaps, or the first test refuses
    skipped: Mapping[str, str]
    is_refused: bool = False

    @classmethod
    def run(cls, cohort: Cohort, plan: ReportPlan) -> "Tests":
        """Run them all. If the first refuses over a doubt, no other takes its place."""
        jobs, refusals = _jobs(cohort, plan), {}
        name, first = next(iter(jobs.items()))

        def deciding() -> Any:
            try:
                return first()
            except DoubtError as error:
                refusals["the tests of entry"] = str(error)
                raise

        results, skipped = run_all(jobs | {name: deciding}, len(cohort.columns))
        return cls({}, refusals, True) if refusals else cls(results, skipped)

    @property
    def first(self) -> Any:
        """The deciding test."""
        return next(iter(self.results.values()))

    def _may_be_rounding(self) -> bool:
        """Whether what the rounded rule leaves uncorrected could explain the rejection."""
        return any(x.values["may_explain"] for x in with_code(self.first.findings, Code.TOO_COARSE))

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
        return {"tests": self.results}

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
        if self.first.options.get("ties") == "average":
            title += ", tied entries averaged"
        return [
            Table(
                f"{title} ({self.first.options['boundary']} rule)", rows, ("", *self.results), notes
            )
        ]

    def verdict(self, plan: ReportPlan, has_cause: bool) -> str:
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
        if with_code(first.findings, Code.BOUNDARY_MATTERS):
            sentences.append("This depends on the rule for tied times: see the findings.")
        return " ".join(sentences)
