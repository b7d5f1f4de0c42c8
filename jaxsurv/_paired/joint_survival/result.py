"""The estimated joint survival function of a pair."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._arrays import host
from jaxsurv._paired.joint_survival.lin_ying import joint_survival_at
from jaxsurv._paired.ranks import Pairs
from jaxsurv._results.curves import Curve, as_times, like_times, median_text
from jaxsurv._results.display import Result, Table, events_seen, rows_used
from jaxsurv._runtime import everyday

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class JointSurvival(Result):
    """P(T1 > s, T2 > t). It lies in [0, 1], but need not be monotone."""

    margins: tuple[Curve, Curve]  # each member's Kaplan-Meier curve
    n: int
    n_dropped: int
    n_events: tuple[int, ...] | None = None
    _pairs: Pairs

    @everyday
    def __call__(self, s: ArrayLike, t: ArrayLike) -> Any:
        """The estimate at (s, t), which broadcast against each other."""
        s, t = np.broadcast_arrays(as_times(s, "s"), as_times(t))
        queries = (host.pad(x.ravel(), host.padded_size(s.size)) for x in (s, t))
        joint = np.asarray(joint_survival_at(self._pairs, *queries)[0])
        return like_times(joint[: s.size].reshape(s.shape))

    def under_independence(self, s: ArrayLike, t: ArrayLike) -> Any:
        """The product of the margins at (s, t)."""
        return self.margins[0]._at(s) * self.margins[1]._at(t)

    def to_frame(self, s: ArrayLike, t: ArrayLike) -> "pd.DataFrame":
        """Both surfaces at every combination of the times given."""
        import pandas as pd

        s, t = (x.ravel() for x in np.meshgrid(as_times(s, "s"), as_times(t), indexing="ij"))
        columns = {"estimate": self(s, t), "under_independence": self.under_independence(s, t)}
        return pd.DataFrame({"s": s, "t": t, **columns})

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate against independence, and return the axes."""
        from jaxsurv._results.plots.surfaces import plot_joint_survival

        return plot_joint_survival(self, ax)

    def _table(self) -> Table:
        medians = [
            (f"median of member {k}", median_text(x.median)) for k, x in enumerate(self.margins, 1)
        ]
        rows = [rows_used(self.n, self.n_dropped), *events_seen(self.n, self.n_events), *medians]
        return Table("Lin-Ying joint survival", rows, notes=self.cautions)
