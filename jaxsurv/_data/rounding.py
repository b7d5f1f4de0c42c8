"""Whether the way times were recorded matters to a result, and what to advise if it does."""

import math
from collections.abc import Mapping, Sequence

import jax
from jax import Array

from jaxsurv._core.sorting import search
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, ratio
from jaxsurv._data.cohort import RankedCohort
from jaxsurv._data.curves import limit_curves
from jaxsurv._data.prepared import Ranked
from jaxsurv._data.product_limit import ProductLimit, censored_share, product_limit
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import MIN_ROWS
from jaxsurv._options import MATTERS, Boundary, left_uncorrected
from jaxsurv._wording import option

# `censoring_gap` is for Kendall's tau. Below this, no weight's own gap comes near mattering.
NEGLIGIBLE = 0.15


def _advice() -> str:
    return (
        "If the times were rounded, as ages in whole years are, use "
        f"{option('boundary', 'rounded')}: the other rules then find dependence where there is "
        "none. If time is truly discrete, keep this rule"
    )


def opened(strata: Sequence[Ranked]) -> list[Ranked]:
    """The strata under the open rule, if it leaves them enough rows; none if it is the same."""
    if not any(one.summary.counts.has_entry_ties for one in strata):
        return []
    return [one for one in map(Ranked.opened, strata) if one.n >= MIN_ROWS]


def _in_errors(pairs: float, strata: Sequence[Ranked]) -> float:
    """A change in concordant minus discordant pairs, in Tsai's standard errors."""
    return pairs / math.sqrt(max(sum(one.summary.gaps.variance for one in strata), 1.0))


def entry_gap(strata: Sequence[Ranked]) -> float:
    """About how far Kendall's z under the closed rule is above the open rule's, in O(n)."""
    if not any(one.summary.counts.has_entry_ties for one in strata):
        return 0.0
    return _in_errors(sum(one.summary.gaps.entry for one in strata), strata)


def censoring_gap(strata: Sequence[Ranked]) -> float:
    """About how far Kendall's z under the open rule is above the rounded rule's, in O(n)."""
    if not any(one.summary.counts.has_censoring_ties for one in strata):
        return 0.0
    return _in_errors(sum(one.summary.gaps.censoring for one in strata), strata)


def compare_z(
    z: Mapping[str, float], boundary: Boundary, findings: Findings, if_discrete: str = ""
) -> None:
    """Note if a test's z differs by rule. Lacking the rounded rule's, take the open rule's."""
    shift = z[boundary] - z.get("rounded", z.get("open", z[boundary]))
    if abs(shift) > MATTERS:
        each = {rule: f"{x:.2f} with {option('boundary', rule)}" for rule, x in z.items()}
        findings.add(
            Code.BOUNDARY_MATTERS,
            f"z is {each.pop(boundary)} but {' and '.join(each.values())}, because of tied times. "
            f"{_advice()}{if_discrete}.",
            shift=abs(shift),
        )
    if "rounded" in z and "open" in z:
        check_coarseness(z["open"] - z["rounded"], findings)


def compare_estimates(what: str, shift: float, findings: Findings) -> None:
    """Judge an estimate that the rounded rule would move by ``shift`` standard errors."""
    if abs(shift) > MATTERS:
        findings.add(
            Code.BOUNDARY_MATTERS,
            f"The rounded rule would move {what} by about {abs(shift):.1f} standard errors, "
            f"because of tied times. {_advice()}.",
            shift=abs(shift),
        )


def check_coarseness(gap: float, findings: Findings) -> None:
    """Note times too coarse for any rule. ``gap`` is from the open to the rounded rule."""
    if left_uncorrected(gap) > MATTERS:
        findings.add(
            Code.TOO_COARSE,
            f"If the times were rounded, they are too coarse for so many rows: even the rounded "
            f"rule may be off by about {left_uncorrected(gap):.1f} standard errors. Use finer "
            "times, or judge by the size of the effect and not by its p-value.",
            shift=left_uncorrected(gap),
        )


def check_association(sample: RankedCohort, findings: Findings) -> None:
    """Note if rounding matters to a fit. Refits cost too much, so tau is the guide."""
    gap = censoring_gap(sample.strata)
    if sample.boundary != "rounded":
        shift = gap + (entry_gap(sample.strata) if sample.boundary == "closed" else 0)
        compare_estimates("the association", shift, findings)
    check_coarseness(gap, findings)


@stage(2)
def _distance(one: ProductLimit, other: ProductLimit, of_entry_too: bool) -> Array:
    """How far two curves differ, in standard errors, at the quartiles of events and entries."""
    shifts, curves = [], [("survival", one.line.events), ("entry_cdf", one.line.entering)]
    for name, jumps in curves[: 1 + of_entry_too]:
        at = search(cumsum(jumps), jumps.sum() * xp.array([0.25, 0.5, 0.75]))
        gap = xp.abs(getattr(one, name)[at] - getattr(other, name)[at])
        stderr = xp.maximum(*(getattr(x, f"{name}_stderr")[at] for x in (one, other)))
        shifts.append(ratio(gap, stderr))
    return xp.stack(shifts).max()


def compare_curves(
    sample: RankedCohort, residual: bool, findings: Findings, of_entry_too: bool = True
) -> float:
    """How far the rounded rule would move the product-limit curves. It is noted if it matters."""
    ranked = sample.strata[0]
    strata = opened([ranked]) if sample.boundary == "closed" else []
    if not strata and not ranked.summary.counts.has_censoring_ties:
        return 0.0
    rows, found = (strata[0] if strata else ranked).rows, limit_curves(sample, residual)
    as_open, as_rounded = (
        found if rule == sample.boundary else product_limit(rows, censored_share(rule), residual)
        for rule in ("open", "rounded")
    )
    distances = [_distance(x, as_rounded, of_entry_too) for x in (found, as_open)]
    shift, coarseness = map(float, jax.device_get(distances))
    compare_estimates("the curves" if of_entry_too else "the curve", shift, findings)
    check_coarseness(coarseness, findings)
    return shift
