"""The result of ``cumulative_incidence``."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxsurv._inputs.messages import quoted
from jaxsurv._options import Boundary
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import (
    Result,
    Table,
    events_seen,
    number,
    rows_used,
    why_excluded,
    with_interval,
)

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CumulativeIncidence(Result):
    """A curve for each cause: ``result[cause]`` is the chance of that outcome by each time."""

    curves: Mapping[Any, Curve]
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    start: float | None
    boundary: Boundary

    def __getitem__(self, cause: Any) -> Curve:
        if cause not in self.curves:
            raise KeyError(f"No subject has the outcome {cause!r}. The causes are {quoted(self)}.")
        return self.curves[cause]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.curves)

    def to_frame(
        self, times: ArrayLike | None = None, level: float | None = 0.95
    ) -> "pd.DataFrame":
        """Each cause's ``Curve.to_frame``, one below another."""
        import pandas as pd

        frames = {cause: curve.to_frame(times, level) for cause, curve in self.curves.items()}
        return pd.concat(frames, names=["cause"]).reset_index("cause").reset_index(drop=True)

    def plot(self, ax: Any = None, *, level: float | None = 0.95) -> Any:
        """Draw the curves with their bands and the numbers at risk, and return the axes."""
        from jaxsurv._results.plots.curves import plot_curves

        steps = [curve._to_draw(str(cause), level) for cause, curve in self.curves.items()]
        return plot_curves(steps, ax, level, quantity="cumulative incidence")

    def to_dict(self) -> dict[str, Any]:
        curves = {str(cause): curve.to_dict() for cause, curve in self.curves.items()}
        return super().to_dict() | {"curves": curves}

    def _table(self) -> Table:
        first = next(iter(self.curves.values()))
        rows = [
            rows_used(self.n, self.n_dropped, self.n_excluded, why_excluded(self.start)),
            *events_seen(self.n, self.n_events),
            ("boundary", self.boundary),
            *first._conditions(),
        ]
        end = first.end or 0.0
        for cause, curve in self.curves.items():
            value = with_interval(curve(end), curve.confidence_interval(end))
            rows.append((f"chance of {cause!r} by then", f"{value}; {number(curve.n_events)} seen"))
        return Table("Cumulative incidence", rows, notes=[self.reason, *self.cautions])
