"""How far the other boundary rules would move a result, in standard errors."""

import math
from collections.abc import Mapping, Sequence

import jax
from jax import Array

from jaxsurv._core.sorting import search
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, ratio
from jaxsurv._data.curves import limit_curves
from jaxsurv._data.prepared import Ranked, RankedCohort
from jaxsurv._data.timeline import LimitCurves, censored_share, product_limit
from jaxsurv._options import Boundary

# `censoring_gap` measures how far tied censorings move Kendall's tau. Below this, they cannot
# matter to a test with any weight.
NEGLIGIBLE = 0.15


def opened(strata: Sequence[Ranked]) -> list[Ranked]:
    """The strata under the open rule, if it leaves them enough rows; none if it is the same."""
    if not any(one.summary.counts.has_entry_ties for one in strata):
        return []
    return [one for x in strata if (one := x.opened().without_small_strata()).n]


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


def of_tests(z: Mapping[str, float], boundary: Boundary) -> tuple[float, float]:
    """How far the other boundary rules move a test, given its z under each of them."""
    rounded = z.get("rounded", z.get("open", z[boundary]))
    return z[boundary] - rounded, z.get("open", rounded) - rounded


def of_association(sample: RankedCohort) -> tuple[float, float]:
    """How far the rules would move a fit, judged by Kendall's tau since refits cost too much."""
    gap = censoring_gap(sample.strata)
    if sample.boundary == "rounded":
        return 0.0, gap
    return gap + (entry_gap(sample.strata) if sample.boundary == "closed" else 0), gap


@stage(2)
def _distance(one: LimitCurves, other: LimitCurves, of_entry_too: bool) -> Array:
    """How far two curves differ, in standard errors, at the quartiles of events and entries."""
    shifts, curves = [], [("survival", one.line.events), ("entry_cdf", one.line.entering)]
    for name, jumps in curves[: 1 + of_entry_too]:
        at = search(cumsum(jumps), jumps.sum() * xp.array([0.25, 0.5, 0.75]))
        gap = xp.abs(getattr(one, name)[at] - getattr(other, name)[at])
        stderr = xp.maximum(*(getattr(x, f"{name}_stderr")[at] for x in (one, other)))
        shifts.append(ratio(gap, stderr))
    return xp.stack(shifts).max()


def of_curves(sample: RankedCohort, residual: bool, of_entry_too: bool) -> tuple[float, float]:
    """How far the other boundary rules would move the product-limit curves."""
    ranked = sample.strata[0]
    strata = opened([ranked]) if sample.boundary == "closed" else []
    if not strata and not ranked.summary.counts.has_censoring_ties:
        return 0.0, 0.0
    rows, found = (strata[0] if strata else ranked).rows, limit_curves(sample, residual)
    as_open, as_rounded = (
        found if rule == sample.boundary else product_limit(rows, censored_share(rule), residual)
        for rule in ("open", "rounded")
    )
    distances = [_distance(x, as_rounded, of_entry_too) for x in (found, as_open)]
    shift, gap = map(float, jax.device_get(distances))
    return shift, gap
