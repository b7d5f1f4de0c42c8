"""The result of ``CopulaFit.goodness_of_fit``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._results.display import Result, Table, number, p_equals


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class GoodnessOfFit(Result):
    """A fit's ``observed`` and ``expected`` events, with Pearson's ``chi_square`` and its p-value.

    Each table has a row for each of the ``bands`` of entry, and a column for each of the
    ``stretches`` of time since entry. ``df`` is the sum's mean if the family is true, which need
    not be whole. ``largest_gap`` is the most that observed over expected differs from 1.

    The family ``fits`` unless the test rejects at 1% and some cell is off by a tenth or more.
    Without that second condition, no model would fit a large enough sample. ``fits`` is None if
    there is no test.
    """

    copula: str
    chi_square: float
    df: float
    pvalue: float
    largest_gap: float
    fits: bool | None
    observed: np.ndarray
    expected: np.ndarray
    bands: list[str]
    stretches: list[str]

    def plot(self, ax: Any = None, *, level: float = 0.95, label: str = "entry") -> Any:
        """Draw observed over expected events with Poisson intervals, and return the axes."""
        from jaxsurv._results.plots.effects import plot_cells

        if self.reason:
            raise InputError(f"There is no check to draw. {self.reason}")
        bands = [f"{label} {name}" for name in self.bands]
        quantity = f"events, observed over expected by {self.copula.capitalize()}"
        return plot_cells(self.observed, self.expected, bands, self.stretches, ax, level, quantity)

    def _line(self) -> str:
        if self.reason:
            return "not checked"
        verdict = "fits" if self.fits else "does not fit"
        return (
            f"{verdict} ({p_equals(self.pvalue)}; the worst cell is off by {self.largest_gap:.0%})"
        )

    def _table(self) -> Table:
        rows = [
            (band, *(f"{seen:,.0f} / {mean:,.1f}" for seen, mean in zip(*cells, strict=True)))
            for band, *cells in zip(self.bands, self.observed, self.expected, strict=True)
        ]
        verdict = self.reason or (
            f"The {self.copula.capitalize()} copula {self._line()}. The chi-square is "
            f"{number(self.chi_square)}, against {self.df:.1f} on average if the family is true. "
            "A family that fits may still be wrong where nobody is observed."
        )
        title = "Goodness of fit: observed / expected events, by time since entry"
        return Table(title, rows, ("entry", *self.stretches), [verdict, *self.cautions])
