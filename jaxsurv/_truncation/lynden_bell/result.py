"""The result of ``lynden_bell``."""

from dataclasses import dataclass
from typing import Any

from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Displayed, Table, events_seen, number, rows_used, why_excluded


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class LyndenBellResult(Displayed):
    """Product-limit estimates under quasi-independence."""

    survival: Curve
    entry_cdf: Curve
    c: float
    n: int
    n_dropped: int
    n_excluded: int
    n_events: int | None = None
    start: float | None
    boundary: str
    suggested_start: float | None  # set when tiny early risk sets decide the survival curve
    reason: str | None
    censoring: str = "independent"
    boundary_shift: float = 0.0  # standard errors between these curves and the rounded rule's
    cautions: tuple[str, ...] = ()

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
            ("median entry", self.entry_cdf._median_line()),
            ("c (inclusion probability)", number(self.c)),
        ]
        return Table("Lynden-Bell estimate", rows, notes=[self.reason, *self.cautions])
