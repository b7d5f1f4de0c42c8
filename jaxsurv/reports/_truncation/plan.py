"""What the user asked of the truncation report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.permutations import Permutations
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._options import (
    Association,
    Boundary,
    Censoring,
    CopulaName,
    FitMethod,
    KendallVariance,
    TiedCensoring,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.display import number
from jaxsurv._truncation.copula_fit.equations.model import PUBLISHED_FLOOR
from jaxsurv.copulas import Copula


@dataclass(frozen=True, kw_only=True)
class ReportPlan:
    """The arguments of ``reports.truncation``. None leaves a choice to the report."""

    whole: Cohort  # all the rows, which show how times were recorded
    entry: str  # the name of the column, as are the next two
    time: str
    cluster: str | None
    event: str  # what to call it
    competing: Sequence[str]
    horizon: float | None
    covariates: Covariates
    unit: str | None
    axes: tuple[str, str]  # the labels of entry and time
    right_truncated: bool
    weights: Sequence[Any] | None
    censoring: Censoring | None
    variance: TruncationVariance
    kendall_variance: KendallVariance
    boundary: Boundary | None
    ties: Ties
    tied_censoring: TiedCensoring | None
    alternative: Association
    names_copulas: bool  # whether the user chose them
    copulas: Sequence[CopulaName | Copula]
    method: FitMethod
    floor: tuple[float, float]  # its exponent and its scale
    start: float | None
    lag: float | None
    permutations: Permutations | None
    max_work: float | None

    def __post_init__(self) -> None:
        check_option("censoring", self.censoring, Censoring | None)
        check_option("boundary", self.boundary, Boundary | None)
        check_option("kendall_variance", self.kendall_variance, KendallVariance)
        check_option("method", self.method, FitMethod)

    def with_unit(self, time: float | None) -> str:
        """A time with its unit, for a sentence."""
        return " ".join(filter(None, (number(time), self.unit)))

    @property
    def subject(self) -> str:
        """The names of the entry and the exit, for a sentence."""
        return f"{self.entry!r} and {self.time!r}"

    @property
    def curve_name(self) -> str:
        """Which of a fit's two curves the report is about."""
        return "entry_cdf" if self.right_truncated else "survival"

    @property
    def is_adjusted(self) -> bool:
        """Whether there are covariates or clusters to allow for."""
        return bool(self.covariates.names or self.cluster)

    @property
    def asks_for_equations(self) -> bool:
        """Whether an option that only the published fit has differs from its default."""
        return (self.method, self.floor[::-1]) != ("likelihood", PUBLISHED_FLOOR)

    @property
    def asks_for_a_fit(self) -> bool:
        """Whether the user named the families, or asked for the published fit."""
        return self.names_copulas or self.asks_for_equations or self.censoring == "independent"
