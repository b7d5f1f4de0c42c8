"""The everyday product-limit estimator for truncated data."""

import math
from typing import Any

import numpy as np

from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import CurveMaker, limit_curves, survival_steps
from jaxsurv._data.doubts import check_inclusion, check_weights, thin_start
from jaxsurv._findings import Code
from jaxsurv._inputs.checking import Column
from jaxsurv._options import Boundary, Censoring, Missing, check_option
from jaxsurv._runtime import everyday
from jaxsurv._truncation.kendall.everyday import check_censoring
from jaxsurv._truncation.lynden_bell.result import LyndenBellResult

ABOUT_C = "the product-limit estimate of c"


@everyday
def lynden_bell(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    start: float | None = None,
    censoring: Censoring = "independent",
    boundary: Boundary = "closed",
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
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
    cohort = Cohort.check(entry, time, event, data, missing, case_weights=case_weights, id=id)
    return lynden_bell_of(cohort, start, censoring, boundary)


def lynden_bell_of(
    cohort: Cohort, start: float | None, censoring: Censoring, boundary: Boundary
) -> LyndenBellResult:
    """``lynden_bell`` of a checked sample."""
    check_option("censoring", censoring, Censoring)
    sample, residual = cohort.ranked(boundary, start, min_rows=1), censoring == "residual"
    ranked, findings = sample.strata[0], cohort.findings("the product-limit curve")
    found, thin = limit_curves(sample, residual), thin_start(ranked)
    entering = np.flatnonzero(found.line.entering)
    thin.check_curve(findings)
    if cohort.has_gaps:
        findings.add(
            Code.GAPS,
            "Some subjects have a gap between rows, which counts as time not at risk. The survival "
            "curve allows for that. c and the distribution of entry cannot, and are not given.",
            about=ABOUT_C,
        )
    else:
        if residual:
            masses = np.diff(found.entry_cdf[entering], prepend=0)
            squares = masses**2 / found.line.entering[entering]
            check_weights(1 / squares.sum(), sample.n, findings, about=ABOUT_C)
        else:
            affected = "c and the distribution of entry, though not survival"
            check_censoring(sample, affected, findings, about=ABOUT_C)
        check_inclusion(float(found.c), findings, about=ABOUT_C)
    shift = rounding.compare_curves(sample, residual, findings)
    make = CurveMaker(sample, findings=tuple(findings))
    entry_cdf = make(
        "entry",
        name="Lynden-Bell distribution of entry",
        times=ranked.entry_times[entering],
        values=found.entry_cdf[entering],
        _stderr=found.entry_cdf_stderr[entering].take,
    )
    return LyndenBellResult(
        survival=make("survival", name="Lynden-Bell survival", **survival_steps(ranked, found)),
        entry_cdf=None if cohort.has_gaps else entry_cdf,
        c=math.nan if cohort.has_gaps else float(found.c),
        start=sample.start,
        boundary=boundary,
        suggested_start=thin.start,
        censoring=censoring,
        boundary_shift=shift,
        **sample.counts(),
        **findings.fields(),
    )
