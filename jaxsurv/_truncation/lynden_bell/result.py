"""The result of ``lynden_bell``."""

from dataclasses import dataclass
from typing import Any

from jaxsurv._options import Boundary, Censoring
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Result, Table, events_seen, number, rows_used, why_excluded


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class LyndenBellResult(Result):
    """Product-limit estimates under quasi-independence."""

    survival: Curve
    entry_cdf: Curve | None  # None, and c NaN, if follow-up has gaps
    c: float
    n: int
    n_dropped: int
    n_excluded: int
    n_events: int | None = None
    start: float | None
    boundary: Boundary
    suggested_start: float | None  # set when tiny early risk sets decide the survival curve
    censoring: Censoring = "independent"
    boundary_shift: float = 0.0  # standard errors between these curves and the rounded rule's

    @property
    def median(self) -> float:
        """The median of ``survival``."""
        return self.survival.median

    def plot(self, ax: Any = None, *, level: float | None = 0.95) -> Any:
        """Draw the survival curve with its band and the numbers at risk."""
        return self.survival.plot(ax, level=level)

    def _table(self) -> Table:
        rows = [
            rows_used(self.n, self.n_dropped, self.n_excluded, why_excluded(self.start)),
            *events_seen(self.n, self.n_events),
            ("boundary", self.boundary),
            ("censoring", self.censoring),
            ("median survival", self.survival._median_line()),
            *self.survival._conditions(),
            ("median entry", self.entry_cdf._median_line() if self.entry_cdf else "undefined"),
            ("c (inclusion probability)", number(self.c)),
        ]
        return Table("Lynden-Bell estimate", rows, notes=[self.reason, *self.cautions])
