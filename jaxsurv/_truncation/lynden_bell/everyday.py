"""The everyday product-limit estimator for truncated data."""

from typing import Any

import jax
import numpy as np

from jaxsurv._errors import DegenerateWarning
from jaxsurv._options import CENSORING_ASSUMPTIONS, check_option
from jaxsurv._runtime import Cautions, everyday, warn
from jaxsurv._samples import rounding
from jaxsurv._samples.cohort import Truncated, check_truncated, rank_truncated
from jaxsurv._samples.curves import CurveMaker, survival_steps
from jaxsurv._samples.doubts import doubt_about_c, doubt_about_weights, thin_start
from jaxsurv._samples.product_limit import (
    ProductLimit,
    censored_share,
    product_limit,
)
from jaxsurv._samples.ranks import Ranked
from jaxsurv._truncation.kendall.everyday import check_censoring
from jaxsurv._truncation.lynden_bell.result import LyndenBellResult


@everyday
def lynden_bell(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    start: float | None = None,
    censoring: str = "independent",
    boundary: str = "closed",
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> LyndenBellResult:
    """The delayed-entry product-limit curves (Lynden-Bell, 1971) and the inclusion probability.

    ``S(t)`` is the product over event times up to t of ``1 - events / at risk``, with Greenwood's
    variance. With ``boundary="open"`` this is the Kaplan-Meier curve of R's survival and lifelines.

    Parameters
    ----------
    start
        Condition on being alive at this time, which steps over the small early risk sets that can
        pull the whole curve down.
    censoring
        "independent" of entry, as published; or "residual", if it is entry plus a follow-up. The
        survival curve is the same. For "residual", c and the distribution of entry give each row
        the weight ``1 / S(entry)`` (Wang, 1991).

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> lynden_bell("entry", "time", "event", data=men, start=816, censoring="residual").median
    1009.0
    """
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    columns = check_truncated(entry, time, event, data, missing, case_weights=case_weights, id=id)
    residual = censoring == "residual"
    sample = rank_truncated(columns, boundary, min_rows=1, start=start)
    ranked, make, cautions = sample.strata[0], CurveMaker(sample), Cautions(sample.cautions)
    found = _estimate(ranked, boundary, residual)
    entering, thin = np.flatnonzero(found.line.entering), thin_start(ranked)
    if thin.reason:
        warn(thin.reason, DegenerateWarning)
    if residual:
        squares = np.diff(found.entry_cdf[entering], prepend=0) ** 2 / found.line.entering[entering]
        cautions.add(doubt_about_weights(1 / squares.sum(), sample.n), DegenerateWarning)
    else:
        check_censoring(sample, "c and the distribution of entry, though not survival", cautions)
    cautions.add(doubt_about_c(float(found.c)), DegenerateWarning)
    shift = _compare_rules(sample, found, residual, cautions)
    rounding.check_precisions(sample, cautions)
    return LyndenBellResult(
        survival=make("survival", name="Lynden-Bell survival", **survival_steps(ranked, found)),
        entry_cdf=make(
            "entry",
            name="Lynden-Bell distribution of entry",
            times=ranked.entry_times[entering],
            values=found.entry_cdf[entering],
            _stderr=found.entry_cdf_stderr[entering].take,
        ),
        c=float(found.c),
        start=sample.start,
        boundary=boundary,
        suggested_start=thin.start,
        reason=thin.reason,
        censoring=censoring,
        boundary_shift=shift,
        cautions=cautions.given,
        **sample.counts(),
    )


def _estimate(ranked: Ranked, boundary: str, residual: bool) -> ProductLimit:
    return jax.device_get(product_limit(ranked.rows, censored_share(boundary), residual))


def _distance(one: Any, other: Any) -> float:
    """In standard errors, at the quartiles of the events and entries: the tails are noise."""
    shifts = []
    for name, jumps in ("survival", one.line.events), ("entry_cdf", one.line.entering):
        at = np.searchsorted(np.cumsum(jumps), jumps.sum() * np.array([0.25, 0.5, 0.75]))
        gap = np.abs(getattr(one, name)[at] - getattr(other, name)[at])
        stderr = np.maximum(*(getattr(x, f"{name}_stderr")[at] for x in (one, other)))
        shifts.append(np.divide(gap, stderr, out=np.zeros(3), where=stderr > 0))
    return float(np.max(shifts))


def _compare_rules(
    sample: Truncated, found: ProductLimit, residual: bool, cautions: Cautions
) -> float:
    """How far the rounded rule would move the curves, with a warning if that matters."""
    ranked = sample.strata[0]
    strata = rounding.opened([ranked]) if sample.boundary == "closed" else []
    if not strata and not ranked.censoring_ties().any():
        return 0.0
    ranked = strata[0] if strata else ranked
    opened, rounded = (
        found if rule == sample.boundary else _estimate(ranked, rule, residual)
        for rule in ("open", "rounded")
    )
    shift = _distance(found, rounded)
    rounding.compare_estimates("the curves", shift, cautions)
    rounding.check_coarseness(_distance(opened, rounded), cautions)
    return shift
