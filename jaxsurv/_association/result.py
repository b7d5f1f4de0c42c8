"""The result of a copula fit to pairs or to current-status data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from jaxsurv._association.summary import summarise
from jaxsurv._core.backend import own_settings
from jaxsurv._json import jsonable
from jaxsurv._options import check_option
from jaxsurv._results.curves import like_times
from jaxsurv._results.display import Result, Table, events_seen, number, rows_used, with_interval
from jaxsurv._results.inference import critical_value
from jaxsurv.copulas._family import Family


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class AssociationFit(Result):
    """How strongly two event times are associated. Whatever is NaN is explained in ``reason``.

    If several families were given, this is the fit of the best, and ``candidates`` holds the fit
    of each by name. The fields about alpha are arrays for a family of several parameters.
    """

    copula: str
    alpha: Any
    alpha_stderr: Any
    tau: float  # Kendall's tau of the two times
    tau_stderr: float
    plain_alpha: Any  # the maximum of the likelihood, before any correction of its bias
    plain_tau: float
    loglik: float  # the log-likelihood less that of independence
    converged: bool
    n: int
    n_events: tuple[int, ...]
    n_dropped: int
    n_strata: int
    bands: tuple[float, ...] | None = None
    n_resamples: int | None = None
    seed: int | None = None
    candidates: Mapping[str, "AssociationFit"] = field(default_factory=dict)
    _title: str
    _family: Family
    _params: np.ndarray
    _covariance: np.ndarray

    def confidence_interval(
        self, parameter: Literal["tau", "alpha"] | float = "tau", level: float = 0.95
    ) -> tuple[Any, Any]:
        """The interval for "tau" or "alpha". A number in place of the parameter is the level.

        It is normal for log alpha, or for alpha if the family lets that be negative. It takes the
        family as given.
        """
        if isinstance(parameter, float):
            return self.confidence_interval(level=parameter)
        check_option("parameter", parameter, Literal["tau", "alpha"])
        with own_settings():
            found = summarise(self._family, self._params, self._covariance, critical_value(level))
        lower, upper = np.asarray(getattr(found, f"{parameter}_interval"))
        return like_times(lower), like_times(upper)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"tau_interval": jsonable(self.confidence_interval())}

    def _comparison(self, title: str) -> Table:
        """A row for each family that was tried."""
        rows = [
            (name, x._line("tau"), number(x.alpha), number(x.loglik))
            for name, x in (self.candidates or {self.copula: self}).items()
        ]
        return Table(title, rows, ("copula", "Kendall's tau", "alpha", "log-likelihood gain"))

    def _line(self, parameter: Literal["tau", "alpha"]) -> str:
        return with_interval(getattr(self, parameter), self.confidence_interval(parameter))

    def _table(self) -> Table:
        rows = [rows_used(self.n, self.n_dropped), *events_seen(self.n, self.n_events)]
        if self.n_strata > 1:
            rows.append(("strata", number(self.n_strata)))
        if self.bands:
            rows.append(("edges of bands", ", ".join(f"{x:g}" for x in self.bands)))
        rows += [("Kendall's tau", self._line("tau")), ("alpha", self._line("alpha"))]
        if self.n_resamples:
            rows.append(("tau before correcting its bias", number(self.plain_tau)))
            rows.append(("resamples", f"{self.n_resamples:,} (seed {self.seed})"))
        rows.append(("log-likelihood gain", number(self.loglik)))
        for name, other in self.candidates.items():
            if name != self.copula:
                rows.append((f"tau under {name}", f"{other._line('tau')}, gain {other.loglik:.4g}"))
        notes = [self.reason, *self.cautions]
        return Table(f"{self._title}: {self.copula}", rows, notes=notes)
