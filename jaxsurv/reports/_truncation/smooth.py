"""The truncation report's smooth test of entry, and the report's verdict on dependence."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.permutations import Permutations
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._inputs.covariates import NO_COVARIATES, Covariates
from jaxsurv._inputs.messages import quoted
from jaxsurv._regression.calls import entry_test
from jaxsurv._regression.calls.entry_test import EntryScoreResult
from jaxsurv._results.display import Table, chi_square_text, p_equals
from jaxsurv.reports._section import LEVEL, association_sentence, own_findings, qualified, run_all
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.tests import Tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLAIN, _ADJUSTED = "smooth", "smooth, adjusted"
_BACKWARDS = "reverse-time hazard ratio"


def _jobs(cohort: Cohort, plan: ReportPlan) -> dict[str, Callable[[], Any]]:
    cohort = cohort.mirrored() if plan.right_truncated else cohort

    def test(
        covariates: Covariates, clustered: bool, permutations: Permutations | None
    ) -> EntryScoreResult:
        options = entry_test.Options(
            boundary=plan.boundary,
            has_covariates=bool(covariates.names),
            has_clusters=clustered,
            permutations=permutations,
            max_work=plan.max_work,
        )
        return entry_test.run(cohort, covariates, options)

    permutations = None if cohort.has_gaps else plan.permutations
    jobs: dict[str, Callable[[], Any]] = {_PLAIN: partial(test, NO_COVARIATES, False, permutations)}
    if plan.is_adjusted:
        jobs[_ADJUSTED] = partial(test, plan.covariates, bool(plan.cluster), None)
    return jobs


@dataclass(frozen=True)
class SmoothTests:
    """The test by itself and, if there are covariates or clusters, adjusted for them."""

    plan: ReportPlan
    plain: EntryScoreResult | None
    adjusted: EntryScoreResult | None
    skipped: dict[str, str]

    @classmethod
    def run(cls, cohort: Cohort, plan: ReportPlan) -> "SmoothTests":
        """Run the tests."""
        found, skipped = run_all(_jobs(cohort, plan), len(cohort.columns))
        return cls(plan, found.get(_PLAIN), found.get(_ADJUSTED), skipped)

    @property
    def _adjustment(self) -> str:
        """What the adjusted test allowed for. It is empty if every covariate was left out."""
        test, cluster = self.adjusted, self.plan.cluster
        names = test.details["covariates"] if test else self.plan.covariates.names.values()
        given = f"given {', '.join(map(repr, names))}" if names else None
        return ", ".join(filter(None, [given, cluster and f"with clusters of {cluster!r}"]))

    @property
    def explains(self) -> bool:
        """Whether the test finds no dependence once it allows for something."""
        return bool(self.adjusted and self._adjustment and self.adjusted.pvalue >= LEVEL)

    @property
    def rejects(self) -> bool:
        """Whether the test that the verdict rests on finds dependence."""
        test = self.adjusted if self._adjustment else self.plain
        return test is not None and test.pvalue < LEVEL

    def findings(self, tests: Tests) -> list[Finding]:
        """The doubts about the tests that the verdict rests on, and why any is undefined."""
        plain = own_findings(self.plain)
        plain = with_code(plain, Code.NO_VARIANCE) if tests.results else plain
        adjusted = own_findings(self.adjusted)
        return [
            *plain,
            *(adjusted if self._adjustment else with_code(adjusted, Code.COVARIATE_LEFT_OUT)),
        ]

    def content(self) -> dict[str, Any]:
        """The tests, under their keys in the JSON."""
        return {"smooth_test": self.plain, "adjusted_test": self.adjusted}

    def table(self) -> Table:
        """The chi-squares, and the hazard ratios."""
        rows = [
            (label, chi_square_text(x.statistic, x.df, x.pvalue))
            for label, x in (("by itself", self.plain), (self._adjustment, self.adjusted))
            if x is not None and label
        ]
        note = None
        if self.adjusted is not None:
            rows += self.adjusted._effect_lines(
                _BACKWARDS if self.plan.right_truncated else "hazard ratio"
            )
            if self.plan.right_truncated and self.adjusted.hazard_ratios:
                note = "These hazards run backwards in time: a ratio above 1 means larger values."
        return Table("Smooth test, against any shape of dependence", rows, notes=[note])

    def panels(self) -> list[Callable[["Axes"], object]]:
        """The effect of entry on the hazard, if it has an estimate."""
        from jaxsurv._results.plots.effects import plot_effect

        test = self.adjusted or self.plain
        if test is None:
            return []
        try:
            effect, axis, ratio = test.effect(), self.plan.axes[0], test._ratio_name
        except InputError:
            return []
        if self.plan.right_truncated:
            effect, axis = effect.assign(entry=-effect.entry), self.plan.axes[1]
            ratio = ratio.replace("hazard ratio", _BACKWARDS)
        return [lambda ax: plot_effect(effect, ax, 0.95, axis, ratio)]

    def verdict(self, tests: Tests, has_cause: bool = False) -> str:
        """The adjusted test's finding if there is one, and else the first test's."""
        test, how = self.adjusted, self._adjustment
        if not how:
            return self._unadjusted(tests, has_cause)
        if test is None or test.reason:
            failed = f"The test {how} could not be made (see the findings)."
            return f"{failed} Unadjusted: {self._unadjusted(tests, has_cause)}"
        sentences = [association_sentence(test, self.plan.subject, "smooth test")]
        sentences[0] = f"{how[0].upper()}{how[1:]}, t{sentences[0][1:]}"
        for doubt in with_code(test.findings, Code.NOT_PROPORTIONAL):
            names = quoted(doubt.values["covariates"])
            sentences.append(
                f"The hazards for {names} are not proportional, and may cross, which that test "
                "allows for."
            )
        has_covariates = bool(test.details["covariates"])
        if self.explains and tests.reject:
            pooled = f"{next(iter(tests.results))} test, {p_equals(tests.first.pvalue)}"
            cause = "covariates" if has_covariates else "clusters"
            sentences.append(
                f"The unadjusted association ({pooled}) may be due to the {cause} alone."
            )
        elif not self.explains:
            if tests.results and not tests.reject:
                sentences.append("The unadjusted test of a steady trend does not reject.")
            sentences.append("The plot shows the shape.")
            if with_code(test.findings, Code.BOUNDARY_MATTERS, Code.TOO_COARSE):
                sentences.append("But rounded times alone may do that: see the findings.")
            if has_covariates and not has_cause:
                sentences.append(
                    "A covariate that is missing, or whose effect is not linear, can also look "
                    "like this."
                )
        return " ".join(sentences)

    def _unadjusted(self, tests: Tests, has_cause: bool) -> str:
        test = self.plain
        if not tests.results:
            if test is None or tests.is_refused:
                return (
                    f"These data cannot tell whether {self.plan.subject} are associated: see the "
                    "findings."
                )
            return qualified(association_sentence(test, self.plan.subject, "smooth test"), test)
        sentences = [tests.verdict(self.plan, has_cause)]
        if test and test.pvalue < LEVEL <= tests.first.pvalue:
            sentences.append(
                "The smooth test, which also sees a U shape, does reject "
                f"({p_equals(test.pvalue)}); the plot shows the shape."
            )
        tau = next((x for x in tests.results.values() if x.n_resamples), None)
        if test and test.n_resamples and tau:
            sentences.append(
                f"From {test.n_resamples:,} permutations (seed {test.seed}), Kendall's tau has "
                f"{p_equals(tau.pvalue)} and the smooth test {p_equals(test.pvalue)}."
            )
        return " ".join(sentences)
