"""The result of ``efron_petrosian`` and ``fit_transformation``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import InputError
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Line, Result, number, p_equals, resample_lines
from jaxsurv._results.inference import chi_square_pvalue, critical_value
from jaxsurv._results.steps import as_times, like_times
from jaxsurv._runtime import everyday
from jaxsurv._surveys.calls.search import RootSearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class TransformationFit(Result):
    """The parameter at which z is 0. If there is no root, or several, it is NaN with a ``reason``.

    ``pvalue`` tests that the parameter is 0.
    ``fit_chi_square`` checks the structural model, on one degree of freedom; it has little power.
    """

    _derived: ClassVar = dict(
        interval="confidence_interval",
        fit_pvalue="fit_pvalue",
        median="_median",
        grid="grid",
        z_grid="z_grid",
    )

    method: str
    parameter: str
    estimate: float
    roots: tuple[float, ...]
    bounds: tuple[float, ...]
    pvalue: float
    fit_chi_square: float | None = None
    options: Mapping[str, Any]
    n: int
    n_events: int | None = None
    n_dropped: int
    n_excluded: int
    n_resamples: int
    seed: int | None
    _search: RootSearch
    _survival: Curve | None

    @property
    @everyday
    def grid(self) -> np.ndarray:
        """Values of the parameter across the bounds."""
        return self._search.parameter(self._search.overview()[0])

    @property
    @everyday
    def z_grid(self) -> np.ndarray:
        """z at the points of ``grid``."""
        return self._search.overview()[1]

    @property
    def survival(self) -> Curve:
        """The chance of a larger value, once transformed. Its errors need ``n_resamples``."""
        return self._require(self._survival, "This fit has no curve")

    @property
    def cdf(self) -> Curve:
        """One minus ``survival``: for magnitudes, the cumulative luminosity function."""
        return self.survival._complement(f"{self.survival.name}, cumulative")

    @property
    def fit_pvalue(self) -> float | None:
        """The p-value of the check that early and late events agree on the parameter."""
        return (
            None
            if self.fit_chi_square is None
            else float(chi_square_pvalue(self.fit_chi_square, 1))
        )

    @everyday
    def z(self, k: ArrayLike) -> Any:
        """The statistic at any values of the parameter; NaN where no rows can be compared."""
        with np.errstate(all="ignore"):
            points = self._search.model.searched(as_times(k, self.parameter), np)
        if not np.isfinite(points).all():
            raise InputError(
                f"{self.parameter} must be "
                f"finite{' and above -1' if self.parameter == 'a' else ''}."
            )
        return like_times(
            np.reshape([self._search.z(x) for x in np.ravel(points)], np.shape(points))
        )

    @everyday
    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The range around the root in which |z| stays below the normal quantile.

        Astronomers quote |z| <= 1, which is ``level=0.6827``.
        """
        lower, upper = self._search.parameter(self._search.interval(critical_value(level)))
        return float(lower), float(upper)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw z against the parameter, with the roots and the interval, and return the axes."""
        from jaxsurv._results.plots.surveys import plot_z

        return plot_z(self, ax, level)

    @property
    def _median(self) -> float | None:
        return None if self._survival is None else self._survival.median

    def _estimate_line(self, level: float = 0.95) -> str:
        if self.reason:
            return "undefined"
        ends = (
            "not reached" if np.isinf(x) else number(x) for x in self.confidence_interval(level)
        )
        return f"{number(self.estimate)} ({level:.0%} interval {' to '.join(ends)})"

    def _why_excluded(self) -> str:
        return "on their limit"

    def _heading(self) -> str:
        return self.method

    def _lines(self) -> list[Line]:
        lines = [(name, str(value)) for name, value in self.options.items()]
        lines.append((self.parameter, self._estimate_line()))
        lines.append((f"test of {self.parameter} = 0", p_equals(self.pvalue)))
        if self.fit_pvalue is not None:
            check = f"chi-square {number(self.fit_chi_square)}, {p_equals(self.fit_pvalue)}"
            lines.append(("check of fit", check))
        if self._survival is not None:
            lines.append(("median", self._survival._median_line()))
        return lines + resample_lines(self.n_resamples, self.seed)
