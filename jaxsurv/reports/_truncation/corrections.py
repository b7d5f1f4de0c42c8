"""The truncation report's copula fits: which families fit, and which medians may be quoted."""

from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._errors import DoubtError, InputError, UnsuitedError, WorkLimitError
from jaxsurv._findings import Code, Finding, Findings, with_code
from jaxsurv._options import Ties
from jaxsurv._results.display import option_name
from jaxsurv._truncation.calls import copula_choice, copula_fit
from jaxsurv._truncation.calls.copula_check import GoodnessOfFit
from jaxsurv._truncation.calls.copula_choice import CopulaSelection
from jaxsurv._truncation.calls.copula_model import Options
from jaxsurv._truncation.calls.copula_result import CopulaFit
from jaxsurv._wording import option
from jaxsurv.reports._curves import Median
from jaxsurv.reports._section import own_findings
from jaxsurv.reports._truncation.estimates import Estimates
from jaxsurv.reports._truncation.evidence import Evidence
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.tests import KENDALL

_CHOICE = "copula choice"
# A family whose worst cell is off by less than this still widens the range. In a large sample the
# one family that passes may do so narrowly, and its interval alone is then far too short.
_NEARLY_FITS = 0.2
# A family this far behind one that does not fit, in log-likelihood, is ruled out with it: it has
# only passed because the check is weaker than the likelihood.
_FAR_BEHIND = 5.0
# A fit turns a conditional tau below the first into a large correction if its c is below the
# second. Any slight cause of dependence would do the same, so the correction shows nothing.
_SLIGHT_TAU, _MOSTLY_UNSEEN = 0.05, 0.5


class Corrections:
    """The choice of copula, the check of each family, and the medians that hold up."""

    def __init__(
        self,
        cohort: Cohort,
        plan: ReportPlan,
        evidence: Evidence,
        estimates: Estimates,
        in_full: bool,
    ) -> None:
        """Fit the copulas, from the start of the plain ``estimates``.

        With nothing to correct, no copula is fitted unless ``in_full``, or the user asked for one.
        """
        self._cohort, self.plan, self.evidence, self._plain = cohort, plan, evidence, estimates
        self.censoring = evidence.censoring
        # The full likelihood has no tables, so `ties` then applies to the tests alone.
        self._ties: Ties = plan.ties if self.censoring.assumption == "independent" else "table"
        self._named = {option_name(x): x for x in plan.copulas}
        self._findings: list[Finding] = []
        self.skipped: dict[str, str] = {}
        needless = self._why_needless()
        self.is_put_off = needless is not None and not (in_full or plan.asks_for_a_fit)
        self.choice = None if self.is_put_off else self._choose()
        fits = self._fit_likeliest_first(every_family=needless is None)
        self.fit = fits[0] if fits else None
        self.checks = {} if needless else self._check(fits)
        fitting = self._fitting(fits)
        if fits and not fitting:
            self.evidence = evidence.given_a_misfit()
            self._findings += self._misfit()
        if not needless:
            fitting[:1] = map(self._with_errors, fitting[:1])
        self.withheld = needless or self._why_unsound(fitting)
        # The likeliest family that fits comes first.
        spanned = [] if self.withheld else [*fitting, *filter(self._nearly_passes, fits)]
        spanned[1:] = map(self._with_errors, spanned[1:])
        medians = {x.copula: Median.of(getattr(x, plan.curve_name)) for x in spanned}
        self.fragile = [x for x in spanned if x.reason or self._rests_on_few(x)]
        self.medians = {x.copula: medians[x.copula] for x in spanned if x not in self.fragile}
        self.spanned = list(medians)
        self.range = _span([median.interval for median in medians.values()])
        origin = estimates.from_origin
        if self.range and origin and origin.contradicts(self.range):
            self.withheld = "the copulas' range is contradicted by those who enter at 0"
            self.medians, self.fragile, self.spanned, self.range = {}, [], [], None

    def _options(self, **others: Any) -> Options:
        return Options(
            censoring=self.censoring.assumption,
            start=self._plain.start,
            ties=self._ties,
            boundary=self.plan.boundary,
            max_work=self.plan.max_work,
            **others,
        )

    def _choose(self) -> CopulaSelection | None:
        try:
            return copula_choice.run(self._cohort, self.plan.copulas, self._options(variance=None))
        except InputError as error:
            self.skipped[_CHOICE] = str(error)
            return None

    def _fit_likeliest_first(self, every_family: bool) -> list[CopulaFit]:
        """The fits, likeliest first; or only the likeliest that has a solution.

        Errors take most of the time, so the rivals get theirs only if their medians are quoted.
        """
        if self.choice is None:
            return []
        self._findings += with_code(self.choice.findings, Code.NO_SOLUTION, Code.NOT_IDENTIFIED)
        loglik = self.choice.loglik
        fits: list[CopulaFit] = []
        for name in sorted(
            (x for x in self._named if np.isfinite(loglik[x])), key=loglik.__getitem__, reverse=True
        ):
            if fits and not every_family:
                break
            fit = self._fit(name, has_errors=not fits)
            # A rival at the edge of its range is independence, which the test has rejected.
            if fit is not None and not (fits and with_code(fit.findings, Code.AT_EDGE)):
                fits.append(fit)
        return fits

    def _with_errors(self, fit: CopulaFit) -> CopulaFit:
        return fit if fit is self.fit else self._fit(fit.copula, has_errors=True) or fit

    def _fit(self, name: str, has_errors: bool) -> CopulaFit | None:
        """Fit one family; None if it has no solution, or costs too much even without errors."""
        plan, (exponent, scale) = self.plan, self.plan.floor
        how = dict(method=plan.method, floor_exponent=exponent, floor_scale=scale)
        for variance in (plan.variance, None) if has_errors else (None,):
            options = self._options(copula=self._named[name], variance=variance, **how)
            try:
                found = copula_fit.run(self._cohort, options)
            except (WorkLimitError, DoubtError) as error:
                what = f"the {name} fit's intervals" if variance else f"the {name} fit"
                self.skipped[what] = str(error)
                continue
            if np.isfinite(found.c):
                return found
            self._findings += with_code(found.findings, Code.NO_SOLUTION, Code.NOT_IDENTIFIED)
            break
        return None

    def _check(self, fits: list[CopulaFit]) -> dict[str, GoodnessOfFit]:
        try:
            return {fit.copula: fit.goodness_of_fit() for fit in fits}
        except UnsuitedError as error:
            self.skipped["the copulas' goodness of fit"] = str(error)
            return {}

    def _fitting(self, fits: list[CopulaFit]) -> list[CopulaFit]:
        passing = [x for x in fits if self._passes(x)]
        if not passing or self.choice is None:
            return []
        behind = self.choice.loglik[fits[0].copula] - self.choice.loglik[passing[0].copula]
        return [] if behind > _FAR_BEHIND else passing

    def _passes(self, fit: CopulaFit) -> bool:
        """Whether a family fits. One that cannot be checked is not ruled out."""
        return fit.copula not in self.checks or self.checks[fit.copula].fits is not False

    def _nearly_passes(self, fit: CopulaFit) -> bool:
        return not self._passes(fit) and self.checks[fit.copula].largest_gap < _NEARLY_FITS

    def _rests_on_few(self, fit: CopulaFit) -> bool:
        if self.plan.right_truncated:
            return self._plain.is_thin
        # A fit that starts later than the others would give the median of other people.
        return bool(with_code(fit.findings, Code.THIN_START))

    def _why_needless(self) -> str | None:
        """Why no copula should correct these data, however well it fits."""
        evidence, findings = self.evidence, self._cohort.columns.findings
        if self._cohort.has_gaps:
            return "no copula can be fitted to follow-up with gaps"
        if evidence.tests.is_refused:
            return "the test cannot tell whether there is a dependence to correct"
        if not evidence.tests.reject:
            if evidence.spell.kind:
                return f"no copula describes a {evidence.spell.kind} spell after entry"
            if evidence.smooth.rejects:
                return "the copulas describe only a dependence that keeps one direction"
            return "the test finds no dependence to correct"
        if findings.has(Code.COMPETING_OUTCOMES):
            return "other outcomes may compete with the event"
        if findings.has(Code.DROPPED_BY_STATUS):
            return "a fault in the data may be the cause of the dependence"
        if evidence.smooth.explains:
            return "the adjusted test finds no dependence for a copula to correct"
        if self._plain.population.ignores_crossing:
            return "hazards that are not proportional may be the cause of the dependence"
        return None

    def _why_unsound(self, fitting: list[CopulaFit]) -> str | None:
        """Why the likeliest of the families that fit cannot be believed."""
        if self.fit is None or self.choice is None:
            return "no copula could be fitted"
        if not fitting:
            if kind := self.evidence.spell.kind:
                return f"no copula fits the data, since none describes a {kind} spell after entry"
            return "no copula fits the data (the findings say what to try)"
        fit = fitting[0]
        if self.censoring.is_related and fit.censoring != "residual":
            return "this fit assumes that censoring is unrelated to entry"
        if self._rests_on_few(fit):
            return "the few rows that decide the curve decide the fit too"
        if fit.reason:
            return f"the {fit.copula.capitalize()} fit is not sound (see the findings)"
        if self.choice.best == "independence":
            return "no copula fits significantly better than independence"
        if (fit.tau > 0) != (self.evidence.tests.first.direction == "positive"):
            return "the fitted copula and the test disagree on the direction"
        tau = self.evidence.tests.results.get(KENDALL[self.plan.kendall_variance])
        if tau is not None and abs(tau.statistic) < _SLIGHT_TAU and fit.c < _MOSTLY_UNSEEN:
            return "a copula would extend a slight dependence to a majority who are never seen"
        return None

    def _misfit(self) -> list[Finding]:
        name, check = next(iter(self.checks.items()))
        remedy = (
            f"Look for the cause of the dependence: pass factors such as calendar period, stage or "
            f"age as {option('covariates')}, or compare groups with {option('by')}."
        )
        if (lag := self.evidence.spell.suggested_lag) is not None:
            remedy = (
                f"One cause is the spell after entry: pass {option('lag', lag)}, and look again."
            )
        findings = Findings("the copulas")
        others = ""
        if any(x.fits is not False for x in self.checks.values()):
            others = ", and those that pass the check are far less likely"
        findings.add(
            Code.POOR_FIT,
            f"No family fits. Under the likeliest, {name.capitalize()}'s, the events in some cell "
            f"of entry and time since entry are {check.largest_gap:.0%} from those expected"
            f"{others}. A corrected curve could be further from the truth than the plain one. "
            f"{remedy}",
            largest_gap=check.largest_gap,
        )
        return list(findings)

    def findings(self) -> list[Finding]:
        """The doubts about the fit that is shown, and about the rivals that are withheld."""
        of_fits = own_findings(self.fit, *self.fragile)
        # The advice on where to start is given once, for the product-limit curve.
        kept = [x for x in of_fits if x not in with_code(of_fits, Code.THIN_START)]
        of_checks = own_findings(*(self.checks[x] for x in list(self.medians)[:1] if self.checks))
        return [*self._findings, *kept, *with_code(of_checks, Code.FEW_EVENTS, Code.NO_VARIANCE)]


def _span(intervals: list[tuple[float, float] | None]) -> tuple[float, float] | None:
    """The range from the lowest end to the highest, or None if an interval is unknown."""
    known = [x for x in intervals if x is not None]
    if not known or len(known) < len(intervals):
        return None
    return min(x[0] for x in known), max(x[1] for x in known)
