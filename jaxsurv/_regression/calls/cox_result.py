"""The results of ``fit_cox``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import quoted
from jaxsurv._options import Boundary
from jaxsurv._regression.calls.entry_test import EntryScoreResult
from jaxsurv._regression.calls.proportional import ProportionalHazardsResult
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Result, Table, p_equals
from jaxsurv._results.hazard_ratios import HazardRatio, as_shown, ratio_table
from jaxsurv._runtime import everyday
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

    ``entry_test`` tests the assumption that entry is unrelated to the hazard given the covariates.
    It is None if everybody enters at the same time. A fit to doubly truncated times has neither
    that test nor a ``loglik``.
    """

    _derived: ClassVar = {"coef": "coef", "stderr": "stderr"}

    hazard_ratios: Mapping[str, HazardRatio]
    references: Mapping[str, Any]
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
        """Draw a forest plot of the hazard ratios, and return the axes."""
        from jaxsurv._results.plots.effects import plot_forest

        self._require_estimate("plot")
        shown = replace(self, hazard_ratios=as_shown(self.hazard_ratios, self.references))
        return plot_forest(shown.to_frame(level), ax, level)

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
        if self.reason:
            raise InputError(f"This fit has no {what}. {self.reason}")

    def _why_excluded(self) -> str:
        return self._exclusion or super()._why_excluded()

    def _ratio_table(self) -> Table:
        facts = [counted(self.n_events, "event"), f"{self.ties.capitalize()}'s ties"]
        facts += [f"{self.boundary} rule", f"{self.variance} variance"]
        facts += [f"{self.n_strata:,} strata"] if self.n_strata > 1 else []
        facts += [f"{self.n_clusters:,} clusters"] if self.n_clusters else []
        notes = [f"n = {self._subjects()}; {'; '.join(facts)}."]
        return ratio_table(self._title, as_shown(self.hazard_ratios, self.references), notes)

    def _table(self) -> Table:
        table, test = self._ratio_table(), self.entry_test
        notes = [*table.notes, self.reason, *self.cautions]
        if test is not None and not self.reason:
            outcome = test.reason or f"{p_equals(test.pvalue)}."
            notes.insert(1, f"Test that entry is unrelated to the hazard: {outcome}")
        return replace(table, notes=notes)
