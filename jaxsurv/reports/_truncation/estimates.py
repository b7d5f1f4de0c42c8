"""The estimates of the truncation report: which fit suits, and which medians may be quoted."""

import numpy as np

from jaxsurv._errors import InputError, WorkLimitError
from jaxsurv._findings import Code, Finding, Findings, with_code
from jaxsurv._options import CopulaName, Ties
from jaxsurv._results.display import option_name
from jaxsurv._samples.cohort import Cohort
from jaxsurv._samples.doubts import thin_start
from jaxsurv._truncation.copula_fit.everyday import copula_choice_of, copula_fit_of
from jaxsurv._truncation.copula_fit.result import CopulaFit, CopulaSelection
from jaxsurv._truncation.lynden_bell.everyday import ABOUT_C, lynden_bell_of
from jaxsurv._wording import option
from jaxsurv.copulas import Copula
from jaxsurv.reports._curves import Median
from jaxsurv.reports._section import own_findings
from jaxsurv.reports._truncation.censoring import CensoringChoice
from jaxsurv.reports._truncation.plan import Plan
from jaxsurv.reports._truncation.tests import Tests

_CHOICE = "copula choice"
# Families this close to the best, in log-likelihood, cannot be told from it.
_AS_GOOD = 2.0
# Faults in the data that make independent times look dependent.
_DISTORTIONS = (
    Code.DROPPED_BY_STATUS,
    Code.MIXED_UNITS,
    Code.PILED_ENTRIES,
    Code.SPLIT_ROWS,
    Code.REPEATED_ROWS,
)


class Estimates:
    """The product-limit curves, the choice of copula, and the corrections that hold up."""

    def __init__(
        self, cohort: Cohort, plan: Plan, tests: Tests, censoring: CensoringChoice, explained: bool
    ) -> None:
        """``explained`` says that an adjusted test finds no dependence."""
        self._cohort, self._boundary, self.plan, self.censoring = (
            cohort,
            tests.boundary,
            plan,
            censoring,
        )
        self.which = "entry_cdf" if plan.right_truncated else "survival"
        # The full likelihood has no tables, so `ties` then applies to the tests alone.
        self._ties: Ties = plan.ties if censoring.assumption == "independent" else "table"
        self.skipped: dict[str, str] = {}
        self.plain = lynden_bell_of(cohort, plan.start, censoring.assumption, tests.boundary)
        self.median = Median.of(getattr(self.plain, self.which))
        self._findings = self._doubts_about_the_curve()
        self.is_thin = bool(with_code(self._findings, Code.THIN_START, Code.THIN_EDGE))
        self.steadier = self._from_a_later_start()
        self.choice = self._choose()
        fits = self._fit_the_likeliest(with_rivals=tests.reject and not explained)
        self.fit = fits[0] if fits else None
        self.withheld = self._why_withheld(tests, explained)
        quoted = [] if self.withheld else fits
        self.fragile = [fit for fit in quoted if self._is_fragile(fit)]
        self.corrected = {
            fit.copula: Median.of(getattr(fit, self.which))
            for fit in quoted
            if fit not in self.fragile
        }

    def _doubts_about_the_curve(self) -> list[Finding]:
        found = own_findings(self.plain)
        if not self.plan.right_truncated:  # the report does not show this estimate of c
            return [x for x in found if x.about != ABOUT_C]
        # The curve of interest is that of the entries, whose thin end is the last.
        of_survival = with_code(found, Code.THIN_START, Code.RISK_SET_EMPTIES)
        findings = Findings("the product-limit curve", (x for x in found if x not in of_survival))
        mirrored = self._cohort.mirrored().ranked(self._boundary, min_rows=1)
        if (start := thin_start(mirrored.strata[0]).start) is not None:
            findings.add(
                Code.THIN_EDGE,
                f"The largest values of {self.plan.entry!r} can be compared with so few rows that "
                f"they decide the whole curve. Leave out the rows above {0 - start:g} for a "
                "steadier one.",
                limit=0 - start,
            )
        return list(findings)

    def _from_a_later_start(self) -> Median | None:
        """The survival without the few early rows that decide it, if any events remain."""
        start = self.suggested_start
        if start is None or start > self.plain.survival.times[-1]:
            return None
        later = lynden_bell_of(self._cohort, start, self.censoring.assumption, self._boundary)
        return Median.of(later.survival)

    @property
    def suggested_start(self) -> float | None:
        """A start that steps over tiny early risk sets, if they decide the survival curve."""
        return None if self.plan.right_truncated else self.plain.suggested_start

    def _choose(self) -> CopulaSelection | None:
        plan, assumption = self.plan, self.censoring.assumption
        options = (assumption, plan.start, self._ties, self._boundary, plan.max_work)
        try:
            return copula_choice_of(self._cohort, plan.copulas, *options)
        except InputError as error:
            self.skipped[_CHOICE] = str(error)
            return None

    def _fit_the_likeliest(self, with_rivals: bool) -> list[CopulaFit]:
        """The fit of the likeliest family that has one, and of those that are about as likely."""
        if self.choice is None:
            return []
        self._findings += with_code(self.choice.findings, Code.NO_SOLUTION, Code.NOT_IDENTIFIED)
        loglik, named = self.choice.loglik, {option_name(x): x for x in self.plan.copulas}
        fits: list[CopulaFit] = []
        for name in sorted(
            (x for x in named if np.isfinite(loglik[x])), key=loglik.__getitem__, reverse=True
        ):
            if fits and (not with_rivals or loglik[fits[0].copula] - loglik[name] > _AS_GOOD):
                break
            fits += filter(None, [self._fit(name, named[name])])
        return fits

    def _fit(self, name: str, copula: CopulaName | Copula) -> CopulaFit | None:
        """None if the family has no solution, or costs too much even without errors."""
        plan, assumption = self.plan, self.censoring.assumption
        options = (plan.start, self._ties, self._boundary, plan.max_work, plan.method, *plan.floor)
        for variance in (plan.variance, None):
            try:
                found = copula_fit_of(self._cohort, copula, assumption, variance, *options)
            except WorkLimitError as error:
                what = f"the {name} fit's intervals" if variance else f"the {name} fit"
                self.skipped[what] = str(error)
                continue
            if np.isfinite(found.c):
                return found
            self._findings += with_code(found.findings, Code.NO_SOLUTION, Code.NOT_IDENTIFIED)
            break
        return None

    def _rests_on_few(self, fit: CopulaFit) -> bool:
        if self.plan.right_truncated:
            return self.is_thin
        return bool(with_code(fit.findings, Code.THIN_START))

    def _is_fragile(self, fit: CopulaFit) -> bool:
        return bool(fit.reason) or self._rests_on_few(fit)

    def _why_withheld(self, tests: Tests, explained: bool) -> str | None:
        """Why no corrected median may be quoted."""
        fit, findings = self.fit, self._cohort.columns.findings
        if self._cohort.has_gaps:
            return "no copula can be fitted to follow-up with gaps"
        if not tests.reject:
            return "the test finds no dependence to correct"
        if findings.has(Code.COMPETING_OUTCOMES):
            return "other outcomes may compete with the event"
        if with_code(findings, *_DISTORTIONS):
            return "a fault in the data may be the cause of the dependence"
        if explained:
            advice = f"estimate survival within groups, with {option('by')}"
            return f"the adjusted test finds no dependence; {advice}"
        if fit is None or self.choice is None:
            return "no copula could be fitted"
        if self.censoring.is_related and fit.censoring != "residual":
            return "this fit assumes that censoring is unrelated to entry"
        if self._rests_on_few(fit):
            return "the few rows that decide the curve decide the fit too"
        if fit.reason:
            return f"the {fit.copula.capitalize()} fit is not sound (see the findings)"
        if self.choice.best == "independence":
            return "no copula fits significantly better than independence"
        if (fit.tau > 0) != (tests.first.direction == "positive"):
            return "the fitted copula and the test disagree on the direction"
        return None

    def findings(self) -> list[Finding]:
        """The doubts about the estimates that are shown, and about the rivals that are withheld."""
        of_fits = own_findings(self.fit, *self.fragile)
        # The advice on where to start is given once, for the product-limit curve.
        return [
            *self._findings,
            *(x for x in of_fits if x not in with_code(of_fits, Code.THIN_START)),
        ]
