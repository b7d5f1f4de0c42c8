"""The everyday check of a fitted copula."""

import math

import jax
import numpy as np

from jaxsurv._data import rounding
from jaxsurv._data.cohort import RankedCohort
from jaxsurv._data.stretches import part_names
from jaxsurv._findings import Code, Findings
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._runtime import everyday
from jaxsurv._truncation.copula_fit.goodness.cells import Layout, cuts_of, layout, passes, table
from jaxsurv._truncation.copula_fit.goodness.result import GoodnessOfFit
from jaxsurv.copulas._family import Family

# The usual rule of thumb for Pearson's sum, as a mean over the cells.
_EVENTS_PER_CELL = 5


def _cells(sample: RankedCohort) -> tuple[Layout, np.ndarray, np.ndarray]:
    ranked = sample.strata[0]
    rows, (entries, exits) = ranked.rows, ranked.slot_times()
    failing = np.flatnonzero(rows.event & (rows.count > 0))
    entry, time = entries[rows.entry[failing]], exits[rows.exit[failing]]
    by_entry, since = cuts_of(entry, time, rows.count[failing], sample.boundary)
    exits = np.where(np.arange(len(exits)) < len(ranked.exit_times), exits, np.inf)
    found = layout(rows, entries, exits, by_entry, since, sample.boundary)
    return jax.device_get(found), by_entry, since


@everyday
def goodness_of(
    sample: RankedCohort, family: Family, params: np.ndarray, entry_cdf: Curve, survival: Curve
) -> GoodnessOfFit:
    """Check how well a fitted copula describes its own sample."""
    ranked = sample.strata[0]
    findings = Findings(f"the check of the {family.name.capitalize()} fit")
    cells, by_entry, since = sample.once("cells", lambda: _cells(sample))
    entries, exits = ranked.slot_times()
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
        rounding.check_association(sample, findings)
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
