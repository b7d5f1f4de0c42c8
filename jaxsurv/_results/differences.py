"""The difference between two curves of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._findings import Finding
from jaxsurv._results.display import Displayed, Line
from jaxsurv._results.inference import normal_interval
from jaxsurv._results.restricted_mean import MeanDifference, widths
from jaxsurv._results.steps import as_times, like_times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# A plot's band has only so many times, since the errors at each visit every row.
_BAND_TIMES = 100


class SharedErrors(Protocol):
    """The errors of a curve, in a form that allows for what it shares with another."""

    def less(self, other: Any) -> "SharedErrors | None":
        """Those of the difference; None unless both curves are from one fit."""
        ...

    def stderr(self, times: np.ndarray) -> np.ndarray:
        """At some times."""
        ...

    def stderr_of_sum(self, times: np.ndarray, weights: np.ndarray) -> float:
        """Of a weighted sum of the values at all the curve's times."""
        ...


class Subtracted(Protocol):
    """What a difference needs of a ``Curve``."""

    @property
    def end(self) -> float | None: ...
    def __call__(self, t: ArrayLike) -> Any: ...
    def _conditions(self) -> list[Line]: ...
    def restricted_mean(self, horizon: float) -> Any: ...


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CurveDifference(Displayed):
    """One curve less another from the same fit. Call it at any times.

    Its errors are the infinitesimal jackknife's, and allow for the coefficients and the baseline
    hazard that the two share. Its intervals are pointwise and normal.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    findings: tuple[Finding, ...]
    _curves: tuple[Subtracted, Subtracted]
    _errors: SharedErrors

    @property
    def end(self) -> float:
        """Where the follow-up of either curve ends."""
        return min(np.inf if x.end is None else x.end for x in self._curves)

    def __call__(self, t: ArrayLike) -> float | np.ndarray:
        """The difference at any times."""
        return self._curves[0](t) - self._curves[1](t)

    def stderr(self, t: ArrayLike) -> float | np.ndarray:
        """The pointwise standard error. Each time costs a pass over the rows."""
        return like_times(self._errors.stderr(as_times(t).ravel()).reshape(np.shape(t)))

    def confidence_interval(self, t: ArrayLike, level: float = 0.95) -> tuple[Any, Any]:
        """Pointwise (lower, upper)."""
        lower, upper = normal_interval(self(t), self.stderr(t), level)
        return like_times(lower), like_times(upper)

    def to_frame(self, times: ArrayLike, level: float = 0.95) -> "pd.DataFrame":
        """The ``estimate`` at each ``time``, with its ``stderr``, ``lower`` and ``upper``."""
        import pandas as pd

        times = np.atleast_1d(as_times(times, "times"))
        estimate, stderr = self(times), self.stderr(times)
        lower, upper = normal_interval(estimate, stderr, level)
        return pd.DataFrame(
            dict(time=times, estimate=estimate, stderr=stderr, lower=lower, upper=upper)
        )

    def restricted_mean(self, horizon: float) -> MeanDifference:
        """The difference between the two curves' restricted means."""
        first, second = (x.restricted_mean(horizon) for x in self._curves)
        stderr = self._errors.stderr_of_sum(self.times, np.asarray(widths(self.times, horizon)))
        shared = {name: getattr(first, name) for name in ("horizon", "start", "quantity")}
        return MeanDifference._tested(
            first.estimate - second.estimate,
            stderr,
            findings=self.findings,
            reason=None
            if stderr
            else "The curves do not differ by the horizon, so there is no test.",
            cautions=tuple(x.message for x in self.findings),
            **shared,
        )

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the difference, and a band through its intervals at 100 times. Return the axes."""
        from jaxsurv._results.plots.effects import plot_difference

        times = self.times[self.times <= self.end]
        band = self.to_frame(np.linspace(times[0], times[-1], _BAND_TIMES), level)
        return plot_difference(times, self.values[: len(times)], band, ax, level, self.name)

    def _heading(self) -> str:
        return f"Difference: {self.name}"

    def _lines(self) -> list[Line]:
        return [("steps", f"{len(self.times):,}"), *self._curves[0]._conditions()]

    def _notes(self) -> Sequence[str | None]:
        return [found.message for found in self.findings]
