"""The estimated joint survival function of a pair."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._paired.joint_survival.lin_ying import Surface, joint_survival_at
from jaxsurv._paired.ranks import Pairs
from jaxsurv._results.curves import Curve, as_times, like_times, median_text
from jaxsurv._results.display import Result, Table, events_seen, rows_used
from jaxsurv._results.inference import critical_value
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
    def _surface(self, s: ArrayLike, t: ArrayLike) -> Surface:
        s, t = np.broadcast_arrays(as_times(s, "s"), as_times(t))
        queries = (host.pad(x.ravel(), host.padded_size(s.size)) for x in (s, t))
        found = joint_survival_at(self._pairs, *queries)
        return Surface(*(like_times(np.asarray(x)[: s.size].reshape(s.shape)) for x in found))

    def __call__(self, s: ArrayLike, t: ArrayLike) -> Any:
        """The estimate at (s, t), which broadcast against each other."""
        return self._surface(s, t).survival

    def stderr(self, s: ArrayLike, t: ArrayLike) -> Any:
        """The estimate's standard error.

        It is 0 at an estimate of 0 or 1: use the interval there.
        """
        return self._surface(s, t).stderr

    def confidence_interval(
        self, s: ArrayLike, t: ArrayLike, level: float = 0.95
    ) -> tuple[Any, Any]:
        """Pointwise (lower, upper): Wilson's interval for a share that has the same error."""
        return _wilson(self._surface(s, t), level)

    def z(self, s: ArrayLike, t: ArrayLike) -> Any:
        """The estimate's departure from independence, in its standard errors under independence.

        It is 0 where no departure is possible, as before a member's first event. It shows where
        the dependence lies; ``joint_survival_test`` tests all the points at once.
        """
        return self._surface(s, t).z

    def under_independence(self, s: ArrayLike, t: ArrayLike) -> Any:
        """The product of the margins at (s, t)."""
        return self.margins[0]._at(s) * self.margins[1]._at(t)

    def to_frame(self, s: ArrayLike, t: ArrayLike) -> "pd.DataFrame":
        """Both surfaces, the 95% interval and z, at every combination of the times given."""
        import pandas as pd

        s, t = (x.ravel() for x in np.meshgrid(as_times(s, "s"), as_times(t), indexing="ij"))
        found = self._surface(s, t)
        lower, upper = _wilson(found, 0.95)
        both = dict(estimate=found.survival, under_independence=found.under_independence)
        errors = dict(stderr=found.stderr, lower=lower, upper=upper, z=found.z)
        return pd.DataFrame({"s": s, "t": t, **both, **errors})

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


def _wilson(found: Surface, level: float) -> tuple[Any, Any]:
    share, size = np.clip(found.survival, 0, 1), np.asarray(found.effective_size)
    square = critical_value(level) ** 2
    centre, half = (
        size * share + square / 2,
        np.sqrt(square * (size * share * (1 - share) + square / 4)),
    )
    lower, upper = (np.clip((centre + x) / (size + square), 0, 1) for x in (-half, half))
    return like_times(lower), like_times(upper)
