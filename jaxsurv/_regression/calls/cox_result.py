"""The results of ``fit_cox``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.terms import TIMES
from jaxsurv._options import Boundary
from jaxsurv._regression.calls.effect import effect_of
from jaxsurv._regression.calls.entry_test import EntryScoreResult
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.calls.proportional import ProportionalHazardsResult, TermTest
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Result, Table, p_equals
from jaxsurv._results.hazard_ratios import HazardRatio, as_shown, ratio_table
from jaxsurv._runtime import everyday, warn_of
from jaxsurv._wording import counted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class _ByTerm(dict[str, Any]):
    """Says which terms there are when asked for another."""

    def __missing__(self, name: str) -> Any:
        raise KeyError(f"{name!r} is not a term of the model. Its terms are {quoted(self)}.")


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CoxFit(Result):
    """Cox's model, fitted.

    A *term* is a numeric covariate, or a category such as "sex = male", which is compared with the
    one in ``references``. A term that was left out has NaN, and a finding says why. ``covariance``
    is that of ``coef``, in its order. ``chi_square``, ``df`` and ``pvalue`` are Wald's test that
    all the finite ratios are 1. ``loglik`` is the log partial likelihood, or None with sampling
    weights.

    With a formula, a term may also be an interaction, such as "sex = male : age", or one column of
    a spline, such as "bs(bmi, df=4)[1]". ``term_tests`` has Wald's joint test of all the columns of
    each covariate, or of each term of the formula.

    ``entry_test`` tests the assumption that entry is unrelated to the hazard given the covariates.
    It is None if everybody enters at the same time. A fit to doubly truncated times has neither
    that test nor a ``loglik``.
    """

    _derived: ClassVar = {"coef": "coef", "stderr": "stderr"}

    hazard_ratios: Mapping[str, HazardRatio]
    references: Mapping[str, Any]
    term_tests: Mapping[str, TermTest]
    covariance: np.ndarray
    loglik: float | None
    chi_square: float
    df: int
    pvalue: float
    entry_test: EntryScoreResult | None
    ties: str
    variance: str
    boundary: Boundary
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    n_strata: int
    n_clusters: int | None
    _title: str = "Cox's model"
    _exclusion: str = ""  # why subjects were left out, if not for leaving on entry
    _why_no_curves: str = ""
    _sample: HostModel
    _standardised: Callable[[Mapping[str, Any], Any, float | None], Curve] | None = None
    _survival: Callable[[Mapping[str, Any], float | None], Curve]
    _test_proportional: Callable[[], ProportionalHazardsResult]

    @property
    def coef(self) -> Mapping[str, float]:
        """Each term's log hazard ratio."""
        return _ByTerm({name: x.log_ratio for name, x in self.hazard_ratios.items()})

    @property
    def stderr(self) -> Mapping[str, float]:
        """The standard errors of ``coef``."""
        return _ByTerm({name: x.stderr for name, x in self.hazard_ratios.items()})

    def confidence_interval(self, level: float = 0.95) -> Mapping[str, tuple[float, float]]:
        """Wald's interval for each term's hazard ratio."""
        ratios = self.hazard_ratios.items()
        return _ByTerm({name: x.confidence_interval(level) for name, x in ratios})

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each term. ``lower`` and ``upper`` are the hazard ratio's interval."""
        import pandas as pd

        rows = {
            name: (x.log_ratio, x.stderr, x.ratio, *x.confidence_interval(level), x.z, x.pvalue)
            for name, x in self.hazard_ratios.items()
        }
        columns = ["coef", "stderr", "hazard_ratio", "lower", "upper", "z", "pvalue"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="term"), columns)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw a forest plot of the hazard ratios, but for any splines, and return the axes."""
        from jaxsurv._results.plots.effects import plot_forest

        self._require_estimate("plot")
        if not (ratios := self._shown()):
            raise InputError("This fit has only splines. Draw one with plot_effect(covariate).")
        shown = replace(self, hazard_ratios=ratios)
        return plot_forest(shown.to_frame(level), ax, level)

    def effect(
        self,
        covariate: str,
        at: ArrayLike | None = None,
        *,
        against: float | None = None,
        profile: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> "pd.DataFrame":
        """The hazard ratio along one numeric covariate, through all its terms, with its interval.

        Parameters
        ----------
        at
            Its values; by default 100 across the middle 98% of the sample.
        against
            The value whose ratio is 1; by default the median.
        profile
            The values of any covariates that it interacts with.
        """
        self._require_estimate("effect")
        found = effect_of(self._sample, covariate, at, against, profile or {}, level)
        warn_of(found.findings)
        return found.frame

    def plot_effect(
        self,
        covariate: str,
        ax: "Axes | None" = None,
        *,
        against: float | None = None,
        profile: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> "Axes":
        """Draw ``effect`` with its band, and return the axes."""
        self._require_estimate("effect")
        found = effect_of(self._sample, covariate, None, against, profile or {}, level)
        warn_of(found.findings)
        return found.draw(ax)

    @everyday
    def standardised(
        self, profile: Mapping[str, Any], *, over: Any = None, start: float | None = None
    ) -> Curve:
        """The mean survival if everybody had some values of the covariates, and kept the rest.

        Subtract one such curve from another for their difference. The errors are the infinitesimal
        jackknife's, and take the rows of the sample or of a table as given.

        Parameters
        ----------
        profile
            The values that everybody gets, as in ``{"sex": "male"}``. It may name the stratum.
        over
            Who everybody is: the "sample", which is the default; the "population" before
            truncation, as ``population_survival`` weights it; or the rows of a table.
        start
            Condition on being alive at this time; by default as in ``lynden_bell``.
        """
        self._require_estimate("curve")
        if self._standardised is None:
            raise InputError(
                "Doubly truncated rows are no sample of the population's covariates, so there is "
                "no standardised curve. Use survival(profile)."
            )
        return self._standardised(profile, over, start)

    @everyday
    def survival(self, profile: Mapping[str, Any], start: float | None = None) -> Curve:
        """The survival of somebody who keeps one value of each covariate, with its errors.

        Parameters
        ----------
        profile
            Those values by name, as in ``{"sex": "male", "age": 60}``. It also gives the stratum
            and the offset if the model has them: by the column's name, or as "strata" and "offset".
        start
            Condition on being alive at this time; by default as in ``lynden_bell``.
        """
        self._require_estimate("curve")
        return self._survival(profile, start)

    @everyday
    def proportional_hazards_test(self) -> ProportionalHazardsResult:
        """Test whether the hazard ratios change with time (Grambsch and Therneau, 1994).

        It is the score test of each term times one less the Kaplan-Meier curve, with the fit's
        variance. With the model's variance it is ``cox.zph`` of R's survival.
        """
        self._require_estimate("test")
        return self._test_proportional()

    def _require_estimate(self, what: str) -> None:
        if why := self.reason or (what == "curve" and self._why_no_curves):
            raise InputError(f"This fit has no {what}. {why}")

    def _shown(self) -> dict[str, HazardRatio]:
        """The ratios that mean something by themselves, for people to read."""
        hidden = [x.name for x in self._sample.terms if x.is_of_a_spline] if self._sample else []
        ratios = {name: x for name, x in self.hazard_ratios.items() if name not in hidden}
        return as_shown(ratios, self.references)

    def _joint_tests(self) -> dict[str, TermTest]:
        return {
            name: x
            for name, x in self.term_tests.items()
            if name not in self.hazard_ratios and x.df > 1
        }

    def _why_excluded(self) -> str:
        return self._exclusion or super()._why_excluded()

    def _ratio_table(self) -> Table:
        facts = [counted(self.n_events, "event"), f"{self.ties.capitalize()}'s ties"]
        facts += [f"{self.boundary} rule", f"{self.variance} variance"]
        facts += [f"{self.n_strata:,} strata"] if self.n_strata > 1 else []
        facts += [f"{self.n_clusters:,} clusters"] if self.n_clusters else []
        notes = [f"n = {self._subjects()}; {'; '.join(facts)}."]
        notes += [f"Joint test of {name}: {x._line()}." for name, x in self._joint_tests().items()]
        if any(TIMES in name for name in self.term_tests):
            notes.append(
                "A term that also interacts has its ratio where the other is 0, or the reference."
            )
        return ratio_table(self._title, self._shown(), notes)

    def _table(self) -> Table:
        table, test = self._ratio_table(), self.entry_test
        notes = [*table.notes, self.reason, *self.cautions]
        if test is not None and not self.reason:
            outcome = test.reason or f"{p_equals(test.pvalue)}."
            notes.insert(1, f"Test that entry is unrelated to the hazard: {outcome}")
        return replace(table, notes=notes)
