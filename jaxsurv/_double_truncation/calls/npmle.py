"""The distribution of times that are seen only within windows (Efron and Petrosian, 1999)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.loops import choose
from jaxsurv._core.sums import placed, ratio, sums_before, sums_from, take
from jaxsurv._double_truncation.calls.npmle_solution import (
    ArrangedWindows,
    NpmleSolution,
    slot_times,
)
from jaxsurv._double_truncation.calls.sample import (
    CheckedWindows,
    Limit,
    check_rounding,
    traced_windows,
)
from jaxsurv._double_truncation.existence import Reach, connected
from jaxsurv._double_truncation.npmle import (
    WORK_PER_PASS,
    Masses,
    SlottedWindows,
    c_moments,
    curve_response,
    differentiable_masses,
    in_slots,
    maximise_masses,
    with_limits,
)
from jaxsurv._double_truncation.windows import Windows, open_windows
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.messages import listed
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, moving_with, traced_weights
from jaxsurv._options import MAX_WORK, Boundary, Missing, check_option
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Line, Result, with_interval
from jaxsurv._results.inference import normal_interval, root_of
from jaxsurv._results.steps import as_times, like_times
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With windows a quarter of the range; narrower ones take many more.
_USUAL_PASSES = 35
# By default the rounded rule may lose the extreme times of up to this share of the subjects.
_LOST_SHARE = 0.02


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call."""

    boundary: Boundary | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("boundary", self.boundary, Boundary | None)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class DoubleTruncationFit(Result):
    """The time's distribution and the chance c of being seen, within the windows' range.

    If no estimate exists, c is NaN and ``reason`` says why. ``components`` then has the first and
    last time and the size of each group that cannot be compared with the others.
    """

    _derived: ClassVar = dict(
        c_stderr="c_stderr", c_interval="confidence_interval", median="_median"
    )

    c: float
    loglik: float
    converged: bool
    components: tuple[tuple[float, float, int], ...]
    boundary: Boundary
    boundary_shift: float  # standard errors between this curve and the open rule's
    n: int
    n_dropped: int
    n_excluded: int
    _fitted: NpmleSolution | None
    _apart: np.ndarray | None = None  # of the rows used, those outside the largest component

    def _estimate(self) -> NpmleSolution:
        return self._require(self._fitted, "There is no estimate")

    @property
    def survival(self) -> Curve:
        """The chance of a larger time. Each standard error takes a solve of its own."""
        return replace(self._estimate().survival, findings=self.findings)

    @property
    def cdf(self) -> Curve:
        """The distribution function."""
        return replace(self._estimate().cdf, findings=self.findings)

    @property
    def masses(self) -> np.ndarray:
        """The probability at each of ``survival.times``, accurate however small."""
        return self._estimate().masses

    @property
    def c_stderr(self) -> float:
        """The standard error of c, by the infinitesimal jackknife; computed when asked for."""
        return np.nan if self._fitted is None else self._fitted.c_moments[0]

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval for c: on the log scale, corrected for skewness (Hall, 1992).

        A window that barely reaches the times stands for many unseen subjects. Most samples lack
        their share of such windows, and a symmetric interval would then lie too high.
        """
        skewness = 0.0 if self._fitted is None else self._fitted.c_moments[1]
        steps = normal_interval(skewness / 6, 1, level)
        root = np.cbrt(1 - skewness * steps)
        steps *= 3 / (1 + root + root**2)
        ends = self.c * np.exp(np.minimum(steps * self.c_stderr / self.c, 700))
        return float(ends[0]), float(np.minimum(ends[1], 1))

    def inclusion(self, t: npt.ArrayLike) -> Any:
        """The chance that a time t falls within its window, and so is seen."""
        return like_times(self._estimate().inclusion(as_times(t)))

    def plot(
        self, ax: "Axes | None" = None, *, level: float | None = 0.95, label: str = "time"
    ) -> "Axes":
        """Draw the distribution function with its band, and the chance of being seen."""
        from jaxsurv._results.plots.curves import plot_double_truncation

        return plot_double_truncation(self, ax, level, label)

    @property
    def _median(self) -> float | None:
        return None if self._fitted is None else self.cdf.median

    def _why_excluded(self) -> str:
        return "on a limit"

    def _heading(self) -> str:
        return "Doubly truncated distribution (Efron and Petrosian, 1999)"

    def _lines(self) -> list[Line]:
        if self._fitted is None:
            return [("boundary", self.boundary)]
        return [
            ("boundary", self.boundary),
            ("median", self.cdf._median_line()),
            ("c (inclusion probability)", with_interval(self.c, self.confidence_interval())),
        ]


@everyday
def double_truncation_npmle(
    lower: Limit,
    time: Column,
    upper: Limit,
    *,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> DoubleTruncationFit:
    """Estimate the distribution of times seen only within limits (Efron and Petrosian, 1999).

    It maximises the product over rows of the mass at the time, over the mass within the limits.
    Times and limits must be quasi-independent, which ``double_truncation_test`` checks. With one
    limit infinite it is Lynden-Bell's estimate.

    Parameters
    ----------
    lower, time, upper
        Arrays, or column names of ``data``. A limit may be infinite, or one number for all rows.
    boundary
        "closed" counts a time that equals a limit as within it. "open" does not, and leaves such
        rows out. So does "rounded", but its c counts them as seen. That holds for rounded and for
        discrete times, and is the default if any time is on a limit.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> fit = double_truncation_npmle([0, 0, 15, 15], [10, 20, 20, 30], [25, 25, 40, 40])
    >>> round(fit.cdf(20), 3), round(fit.c, 3)
    (0.667, 0.667)
    """
    options = Options(boundary=boundary, max_work=max_work)
    handling = Handling(missing, missing_values, accept)
    return run(
        CheckedWindows.check(lower, time, upper, data, handling, case_weights=case_weights), options
    )


def run(given: CheckedWindows, options: Options) -> DoubleTruncationFit:
    """Estimate under the stated rule; or else under the data's own, if that loses little."""
    given = given.without_origins(stated := options.boundary)
    if stated is None and (rule := given.rule()) != "closed":
        summary = given.ranked.summary
        loses_little = summary.beyond_inside <= _LOST_SHARE * summary.subjects[0]
        if loses_little and (found := _estimate(given, rule, options)).converged:
            return found
    return _estimate(given, stated or "closed", options)


def _estimate(given: CheckedWindows, boundary: Boundary, options: Options) -> DoubleTruncationFit:
    fields, findings = (
        given.fields(boundary),
        given.findings(f"the distribution under the {boundary} rule"),
    )
    rows, summary, is_closed = (
        ArrangedWindows.of(given.ranked),
        given.ranked.summary,
        boundary == "closed",
    )
    size, distinct = len(rows.count), summary.times[not is_closed]
    slots = size if size <= host.SMALL else host.padded_size(distinct)
    sample = in_slots(rows.closed if is_closed else open_windows(rows.closed), rows.count, slots)
    times = np.asarray(slot_times(sample, rows))[:distinct]
    fitted, shift, apart = None, 0.0, None
    components: tuple[tuple[float, float, int], ...] = ()
    with Budget(
        "The double-truncation estimate", options.max_work, "Narrow windows take many passes."
    ) as budget:
        budget.check(_USUAL_PASSES * WORK_PER_PASS * size)
        driver = HostDriver(budget)
        exists, reach = connected(sample, driver)
        if not exists:
            reach, seen = jax.device_get((reach, sample.seen))
            components, apart = _groups(reach, times, seen, given.used_columns(boundary), findings)
        else:
            log_mass, at, converged = maximise_masses(sample, driver)
            if not converged:
                findings.fail(
                    Code.NO_SOLUTION,
                    "The search did not converge: the windows overlap too little for the masses "
                    "to be compared.",
                )
        if not findings.reason:
            fitted = NpmleSolution(sample, at, rows, times, is_closed, fields)
            if boundary == "rounded" and fields["n_excluded"]:
                with_all = with_limits(rows.closed, rows.count, sample, at)
                fitted.c, fitted.further_variance = map(float, with_all)
            fitted.check_masses(findings)
            fitted.check_c(findings)
            is_stated = options.boundary is not None
            if is_closed and (summary.tied_limits if is_stated else np.ptp(summary.rows)):
                shift = fitted.shift(log_mass, driver)
                check_rounding("the curve", shift, is_stated, findings)
    return DoubleTruncationFit(
        c=np.nan if fitted is None else fitted.c,
        loglik=np.nan if fitted is None else float(at.loglik),
        converged=fitted is not None,
        components=components,
        boundary=boundary,
        boundary_shift=shift,
        _fitted=fitted,
        _apart=apart,
        **fields,
        **findings.fields(),
    )


def _groups(
    reach: Reach, times: np.ndarray, seen: Array, columns: Columns, findings: Findings
) -> tuple[tuple[tuple[float, float, int], ...], np.ndarray]:
    """The groups of times that do not reach one another, and the rows outside the largest."""
    m = len(times)
    _, first, group = np.unique(
        reach.first[:m] * np.int64(m) + reach.last[:m], return_index=True, return_inverse=True
    )
    last, sizes = np.zeros(len(first), int), np.bincount(group, seen[:m])
    last[group] = np.arange(m)
    found = tuple(
        sorted(zip(times[first].tolist(), times[last].tolist(), map(round, sizes), strict=True))
    )
    names = [
        f"{a:g}{f' to {b:g}' if b > a else ''} ({counted(size, 'row')})" for a, b, size in found
    ]
    apart = group[np.searchsorted(times, columns["time"])] != sizes.argmax()
    findings.fail(
        Code.NO_SOLUTION,
        f"No estimate exists: the times fall into {len(found):,} groups whose windows do not each "
        "cover a time of the other, so their masses cannot be compared. They are "
        f"{listed(names)}. Estimate within one group, such as the largest, by leaving out "
        f"{columns.where(apart)}.",
        groups=len(found),
    )
    return found, apart


@twin_result(Failure.NO_SOLUTION)
class DoubleTruncation(NamedTuple):
    """Masses, survival and inclusion at the ascending ``times``, which are padded with infinity.

    ``cdf`` and its ``stderr`` are at the times ``t``, and empty without them. ``ok`` is False, and
    the rest NaN, if the data are invalid or no estimate exists.
    """

    times: Array
    masses: Array
    survival: Array
    inclusion: Array
    cdf: Array
    stderr: Array
    c: Array
    c_stderr: Array
    loglik: Array
    ok: Array


def traced_npmle(
    windows: Windows, valid: Array, case_weights: ArrayLike | None
) -> tuple[SlottedWindows, Masses, Array]:
    """The estimate, differentiable in any case weights, and whether it exists."""
    n, driver = len(windows.used), Driver()
    count = traced_weights(case_weights, windows.used)
    valid &= note(((count >= 0) & jnp.isfinite(count) | ~windows.used).all(), Failure.INVALID_DATA)
    sample = in_slots(windows, count, n)
    exists = valid & note(connected(lax.stop_gradient(sample), driver)[0], Failure.NOT_IDENTIFIED)
    # A sample without an estimate would keep its whole batch searching.
    whole = sample._replace(start=jnp.zeros_like(sample.start), stop=jnp.full_like(sample.stop, n))
    sample = choose(exists, sample, whole)
    log_mass, at, converged = maximise_masses(lax.stop_gradient(sample), driver)
    at = at if case_weights is None else differentiable_masses(sample, log_mass, at)
    return sample, at, exists & converged


@compiled
def double_truncation_npmle_twin(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    *,
    t: ArrayLike | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> DoubleTruncation:
    """The twin of ``jaxsurv.double_truncation_npmle``.

    It is differentiable in positive ``case_weights``.

    Parameters
    ----------
    t
        Times at which to give the distribution function with its standard error.
    """
    windows, valid = traced_windows(lower, time, upper, mask, boundary)
    sample, at, ok = traced_npmle(windows, valid, case_weights)
    n, driver = len(windows.used), Driver(differentiable=case_weights is not None)
    time, is_used = jnp.asarray(time, float), sample.count > 0
    times = placed(jnp.where(is_used, sample.slot, n), lax.stop_gradient(time), n, jnp.inf)
    asked = jnp.zeros(0) if t is None else jnp.asarray(t, float)
    steps = jnp.searchsorted(times, asked.ravel(), side="right")
    variances = lax.map(lambda step: curve_response(sample, at, step - 1, driver)[0], steps)
    c = kept = at.inclusion(sample)
    c_stderr = c_moments(sample, at, driver)[0]
    if boundary == "rounded":  # whose c counts the rows on a limit too
        closed = traced_windows(lower, time, upper, mask, "closed")[0]
        c, further = with_limits(closed, traced_weights(case_weights, closed.used), sample, at)
        c_stderr = c * root_of((c_stderr / kept) ** 2 + jnp.maximum(further, 0), jnp)
    estimates = (
        moving_with(times, time, is_used),
        at.mass,
        sums_from(at.mass)[1:],
        kept * ratio(sample.seen, at.mass) / sample.count.sum(),
        take(sums_before(at.mass), steps).reshape(asked.shape),
        jnp.reshape(root_of(variances, jnp), asked.shape),
        c,
        c_stderr,
        at.loglik,
    )
    return DoubleTruncation(*(jnp.where(ok, x, jnp.nan) for x in estimates), ok)  # type: ignore[call-arg]
