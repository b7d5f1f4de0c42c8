"""The check of a fitted copula: observed against expected events, by entry and time since entry."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import nan_slopes_in
from jaxsurv._data.prepared import RankedCohort
from jaxsurv._data.stays import part_names
from jaxsurv._data.twin_cohort import stated_censoring, truncated_data
from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._options import Boundary, Censoring, CopulaName, FitMethod, Ties
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Result, Table, number, p_equals
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._runtime import everyday
from jaxsurv._truncation.calls.copula_model import (
    DEFAULT_COPULA,
    Options,
    compiled_twin,
    traced_fit,
)
from jaxsurv._truncation.copula_fit.goodness import CellLayout, cuts_of, layout, passes, table
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv.copulas import Copula
from jaxsurv.copulas._family import Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The usual rule of thumb for Pearson's sum, as a mean over the cells.
_EVENTS_PER_CELL = 5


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

    def plot(
        self, ax: "Axes | None" = None, *, level: float = 0.95, label: str = "entry"
    ) -> "Axes":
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


def _cells(sample: RankedCohort) -> tuple[CellLayout, np.ndarray, np.ndarray]:
    order = sample.strata[0].order
    cuts = cuts_of(order, sample.boundary)
    by_entry, since = jax.device_get(cuts)
    return layout(order, *cuts, sample.boundary), by_entry, since


@everyday
def run(
    sample: RankedCohort, family: Family, params: np.ndarray, entry_cdf: Curve, survival: Curve
) -> GoodnessOfFit:
    """Check how well a fitted copula describes its own sample."""
    ranked = sample.strata[0]
    findings = Findings(f"the check of the {family.name.capitalize()} fit")
    entries, exits = jax.device_get((ranked.order.entry_times, ranked.order.exit_times))
    if entries[0] == -np.inf:
        raise UnsuitedError(
            "Some entries are -inf (not truncated), but the check needs the time since entry. Give "
            "those rows the time at which their observation began, such as 0."
        )
    cells, by_entry, since = sample.once("cells", lambda: _cells(sample))
    curves = (entry_cdf._at(entries), survival._at(exits))
    found = jax.device_get(table(family, params, ranked.rows, cells, *curves, sample.boundary))
    used = np.ix_(*(np.append(np.isfinite(cuts), True) for cuts in (by_entry, since)))
    observed, expected = (np.asarray(x)[used] for x in (found.observed, found.expected))
    if not found.has_test:
        findings.fail(
            Code.NO_VARIANCE,
            "The events have too few different entries and times since entry to check the fit.",
        )
    elif observed.mean() < _EVENTS_PER_CELL:
        findings.add(
            Code.FEW_EVENTS,
            f"There are only {observed.sum():.0f} events in {observed.size} cells, so the p-value "
            "is rough, and a wrong family may well pass.",
            events=round(observed.sum()),
        )
    chi_square = pvalue = gap = math.nan
    if findings.reason is None:
        chi_square = float(found.chi_square)
        pvalue = float(chi_square_pvalue(chi_square / found.scale, found.df))
        gap = float(found.largest_gap())
    return GoodnessOfFit(
        copula=family.name,
        chi_square=chi_square,
        df=float(found.scale * found.df),
        pvalue=pvalue,
        largest_gap=gap,
        fits=None if findings.reason else passes(pvalue, gap),
        observed=observed,
        expected=expected,
        bands=part_names(by_entry),
        stretches=part_names(since),
        **findings.fields(),
    )


@twin_result(Failure.NO_VARIANCE)
class CopulaCheck(NamedTuple):
    """The fields of ``GoodnessOfFit``, with tables of 3 by 4 cells.

    Where ties leave a band or a stretch empty, its cells are 0. ``ok`` and ``fits`` are False, and
    the rest NaN, for invalid data, if the family has no estimate, or if there is nothing to check.
    """

    chi_square: Array
    df: Array
    pvalue: Array
    largest_gap: Array
    observed: Array
    expected: Array
    fits: Array
    ok: Array


@compiled_twin
def copula_goodness_of_fit(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = DEFAULT_COPULA,
    censoring: Censoring | None = None,
    method: FitMethod | FitWeight = Options.method,
    start: ArrayLike | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    floor_exponent: float = Options.floor_exponent,
    floor_scale: float = Options.floor_scale,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaCheck:
    """The twin of ``jaxsurv.fit_truncation_copula`` followed by ``goodness_of_fit()``.

    The derivatives of the p-value are NaN.
    """
    options = Options(
        copula=copula,
        censoring=stated_censoring(censoring, event),
        method=method,
        variance=None,
        start=start,
        ties=ties,
        boundary=boundary,
        floor_exponent=floor_exponent,
        floor_scale=floor_scale,
    )
    data = truncated_data(entry, time, event, mask, case_weights, boundary, True, True)
    fit = traced_fit(data, options)
    cells = layout(fit.order, *cuts_of(lax.stop_gradient(fit.order), data.boundary), data.boundary)
    curves = (fit.curves["entry_cdf"], fit.curves["survival"])
    found = table(
        options.model.family, fit.point[:-1], fit.order.rows, cells, *curves, data.boundary
    )
    pvalue = chi_square_pvalue(found.chi_square / found.scale, lax.stop_gradient(found.df), jnp)
    # JAX has no second derivative in the degrees of freedom.
    pvalue = nan_slopes_in(pvalue, found.df)
    gap, ok = found.largest_gap(jnp), (fit.converged | fit.at_edge) & found.has_test
    values = (found.chi_square, found.scale * found.df, pvalue, gap, found.observed, found.expected)
    defined = (jnp.where(ok, x, jnp.nan) for x in values)
    return CopulaCheck(*defined, ok & passes(pvalue, gap), ok)  # type: ignore[call-arg]
