"""The product-limit curves under quasi-independence (Lynden-Bell, 1971)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import (
    CurveMaker,
    assumed_censoring,
    halfway,
    limit_curves,
    survival_steps,
)
from jaxsurv._data.doubts import check_inclusion, check_weights, steady_sample
from jaxsurv._data.timeline import censored_share, product_limit
from jaxsurv._data.twin_cohort import stated_censoring, truncated_data
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import Boundary, Censoring, Missing, check_option
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Line, Result, number
from jaxsurv._results.restricted_mean import greenwood_of_sum, widths
from jaxsurv._runtime import everyday
from jaxsurv._truncation.calls.kendall import check_censoring, start_censoring_check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ABOUT_C = "the product-limit estimate of c"
# The bytes that an accelerator needs for each distinct row, the sample itself included.
_BYTES_PER_ROW = 300


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twins."""

    start: Any = None
    censoring: Censoring | None = None
    boundary: Boundary | None = None
    is_right_truncated: bool = False  # so that the curve of interest is that of entry

    def __post_init__(self) -> None:
        check_option("censoring", self.censoring, Censoring | None)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class LyndenBellResult(Result):
    """Product-limit estimates under quasi-independence."""

    survival: Curve
    entry_cdf: Curve | None  # None, and c NaN, if a subject has several rows
    c: float
    n: int
    n_dropped: int
    n_excluded: int
    n_events: int | None = None
    start: float | None
    boundary: Boundary
    suggested_start: float | None  # set when tiny early risk sets decide the survival curve
    censoring: Censoring = "independent"
    boundary_shift: float = 0.0  # standard errors between these curves and the rounded rule's

    @property
    def median(self) -> float:
        """The median of ``survival``."""
        return self.survival.median

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":
        """Draw the survival curve with its band and the numbers at risk."""
        return self.survival.plot(ax, level=level)

    def _heading(self) -> str:
        return "Lynden-Bell estimate"

    def _lines(self) -> list[Line]:
        return [
            ("boundary", self.boundary),
            ("censoring", self.censoring),
            *self.survival._survival_lines(),
            ("median entry", self.entry_cdf._median_line() if self.entry_cdf else "undefined"),
            ("c (inclusion probability)", number(self.c)),
        ]


@everyday
def lynden_bell(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    start: float | None = None,
    censoring: Censoring | None = None,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> LyndenBellResult:
    """The delayed-entry product-limit curves (Lynden-Bell, 1971) and the inclusion probability.

    ``S(t)`` is the product over event times up to t of ``1 - events / at risk``, with Greenwood's
    variance. On (entry, exit] rows this is the Kaplan-Meier curve of R's survival and lifelines.

    Parameters
    ----------
    start
        Condition on being alive at this time. By default that is the first entry; or a later time,
        with a finding, if tiny early risk sets would pull the whole curve down.
    censoring
        "residual" if it is entry plus a follow-up, which is the default when anybody is censored;
        or "independent" of entry, as published. The survival curve is the same. For "residual", c
        and the distribution of entry give each row the weight ``1 / S(entry)`` (Wang, 1991).

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> lynden_bell("entry", "time", "event", data=men, start=816).median
    1009.0
    """
    options = Options(start=start, censoring=censoring, boundary=boundary)
    others: dict[str, Any] = dict(case_weights=case_weights, id=id, bytes_per_row=_BYTES_PER_ROW)
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(entry, time, event, data, handling, **others)
    return run(cohort, options)


def run(cohort: Cohort, options: Options) -> LyndenBellResult:
    """Estimate the curves and c."""
    cohort.require_true_entries(may_be_split=True)
    findings = cohort.findings("the product-limit curve")

    def curve_under(rule: Boundary) -> str:
        found = run(cohort, replace(options, boundary=rule))
        if options.is_right_truncated and found.entry_cdf is not None:
            return halfway(found.entry_cdf, cohort, "entry")
        return halfway(found.survival, cohort)

    rule = cohort.rule(options.boundary, "estimate", curve_under)
    cohort.ranked(rule.boundary, options.start, 1).require_room(_BYTES_PER_ROW)
    sample, suggested_start = steady_sample(cohort, rule.boundary, options.start, findings)
    censoring = assumed_censoring(options.censoring, sample)
    residual, has_subjects = (
        censoring == "residual",
        not (cohort.has_gaps or cohort.doubtful_entries),
    )
    found, factor = (
        limit_curves(sample, residual),
        cohort.seen_per_kept(rule.boundary, sample.start),
    )
    if has_subjects and not residual:
        start_censoring_check(sample)
    make = CurveMaker(sample, found.line)
    at_risk, entering = make.at_risk, np.flatnonzero(make.at_risk.entering)
    c, factor, *by_entry = jax.device_get(
        (found.c, factor, found.entry_cdf, found.entry_cdf_stderr)
    )
    c, (entry_cdf, entry_cdf_stderr) = c * factor, (x[entering] for x in by_entry)
    if not has_subjects:
        findings.add(
            Code.GAPS,
            "Some subjects have several rows, and any gap between them counts as time not at risk. "
            "The survival curve allows for that. c and the distribution of entry cannot, and are "
            "not given.",
            about=ABOUT_C,
        )
    else:
        if residual:
            squares = np.diff(entry_cdf, prepend=0) ** 2 / at_risk.entering[entering]
            check_weights(1 / squares.sum(), sample.n, findings, about=ABOUT_C)
        else:
            affected = "c and the distribution of entry, though not survival"
            check_censoring(sample, affected, findings, about=ABOUT_C)
        check_inclusion(float(c), findings, about=ABOUT_C)
    shift, gap = rounding.of_curves(sample, residual, has_subjects) if rule.compares else (0.0, 0.0)
    rule.judge("the curves", shift, gap, findings)
    curve = partial(make, findings=tuple(findings))
    of_entry = curve(
        "entry",
        name="Lynden-Bell distribution of entry",
        times=at_risk.entry_times[entering],
        values=entry_cdf,
        _stderr=entry_cdf_stderr.take,
    )
    return LyndenBellResult(
        survival=curve("survival", name="Lynden-Bell survival", **survival_steps(at_risk, found)),
        entry_cdf=of_entry if has_subjects else None,
        c=float(c) if has_subjects else math.nan,
        start=sample.start,
        boundary=rule.boundary,
        suggested_start=suggested_start,
        censoring=censoring,
        boundary_shift=shift,
        **sample.counts(),
        **findings.fields(),
    )


@twin_result(Failure.OUT_OF_RANGE)
class ProductLimit(NamedTuple):
    """Lynden-Bell's curves at the ascending distinct times, which are padded with infinity."""

    exit_times: Array
    survival: Array
    survival_stderr: Array
    at_risk: Array
    entry_times: Array
    entry_cdf: Array
    entry_cdf_stderr: Array
    c: Array
    ok: Array


@compiled
def lynden_bell_twin(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    censoring: Censoring | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> ProductLimit:
    """The twin of ``jaxsurv.lynden_bell``; n log n with or without weights."""
    residual = stated_censoring(censoring, event) == "residual"
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    rows, entry_times, exit_times, *_ = data.one_order()
    found = product_limit(rows, censored_share(data.boundary), residual)
    n = len(data.time)
    ok = data.valid & (found.line.n > 0)
    by_exit = (found.survival, found.survival_stderr, found.line.risk)
    by_entry = (found.entry_cdf, found.entry_cdf_stderr)
    return ProductLimit(
        data.at_exits(exit_times[:n]),
        *(jnp.where(ok, x[:n], jnp.nan) for x in by_exit),
        data.at_entries(entry_times[:n]),
        *(jnp.where(ok, x[:n], jnp.nan) for x in by_entry),
        jnp.where(ok, found.c * data.seen_per_kept(), jnp.nan),
        ok,
    )  # type: ignore[call-arg]


@twin_result(Failure.OUT_OF_RANGE)
class Mean(NamedTuple):
    """An estimate and its error. ``ok`` is False for invalid data or a horizon past follow-up."""

    estimate: Array
    stderr: Array
    ok: Array


@compiled
def restricted_mean(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    horizon: ArrayLike,
    start: ArrayLike | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Mean:
    """The twin of ``Curve.restricted_mean`` for the survival curve of ``lynden_bell``.

    Parameters
    ----------
    horizon
        The time to which later times are cut.
    """
    options: dict[str, Any] = dict(
        start=start,
        censoring="independent",
        boundary=boundary,
        mask=mask,
        case_weights=case_weights,
    )
    curves, horizon = lynden_bell_twin(entry, time, event, **options), jnp.asarray(horizon, float)
    is_known = ((curves.at_risk > 0) & (curves.exit_times >= horizon)).any() | (
        curves.survival[-1] == 0
    )
    ok = curves.ok & is_known & (horizon > (-jnp.inf if start is None else start))
    weights = widths(curves.exit_times, horizon, jnp)
    stderr = greenwood_of_sum(curves.survival, curves.survival_stderr, weights, jnp)
    estimate = horizon - (1 - curves.survival) @ weights
    return Mean(jnp.where(ok, estimate, jnp.nan), jnp.where(ok, stderr, jnp.nan), ok)
