"""Doubly truncated data as users pass them: checked, ranked once, and summarised."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import is_repeated, kernel
from jaxsurv._core.stages import Scalar, resized, stage, with_padding_as, xp
from jaxsurv._core.sums import inner, marked, take
from jaxsurv._data.sample import CheckedSample, order_of, sketch
from jaxsurv._double_truncation.windows import Windows, rank_windows
from jaxsurv._errors import DoubtError, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import Data, declared_categories, look_up
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import MIN_ROWS, Columns, require_rows, within_limits
from jaxsurv._inputs.covariates import is_text
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.messages import label_order
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.signs import check_repeats
from jaxsurv._inputs.twins import stratum_codes, traced_columns
from jaxsurv._options import MATTERS, Boundary, check_option
from jaxsurv._wording import either, option

# A column, or its name; one number for all the rows; or None for no limit.
Limit: TypeAlias = Column | None
_TIMES = ("lower", "time", "upper")
_INFINITE = {"lower": -np.inf, "upper": np.inf}
# Among this many rows on a common grid, some would lie on a limit if any could.
_MANY_ROWS = 100
# Counts are running totals if, of at least this many steps, under this share go down.
_FALLING, _MANY_STEPS = 0.02, 30


class WindowsSummary(NamedTuple):
    """What the host reads of the windows. The pairs are under the closed rule and the open one."""

    subjects: tuple[Scalar, Scalar]
    rows: tuple[Scalar, Scalar]
    times: tuple[Scalar, Scalar]  # that are distinct
    beyond_inside: Scalar  # subjects with a time outside the range of those that are on no limit
    tied_limits: Scalar  # the most lower limits, or upper limits, that equal some time


@stage()
def _summary(windows: Windows, count: Array) -> WindowsSummary:
    lower, time, upper, used = windows
    rules = used, (inside := used & (lower < time) & (time < upper))
    is_time = [marked(time, x, windows.span) for x in rules]
    first, last = time.min(where=inside, initial=windows.span), time.max(where=inside, initial=0)
    return WindowsSummary(
        subjects=(count.sum(), inner(count, inside)),
        rows=(used.sum(), inside.sum()),
        times=(is_time[0].sum(), is_time[1].sum()),
        beyond_inside=inner(count, (time < first) | (time > last)),
        tied_limits=xp.maximum(*(take(is_time[0], x).sum() for x in (lower, upper))),
    )


@stage()
def _is_origin(limit: Array, time: Array, count: Array | None) -> Array:
    """Whether all the rows share a limit, and some time equals it."""
    first = limit[0]
    is_shared = (with_padding_as(limit, count, first) == first).all()
    return is_shared & with_padding_as(time == first, count, False).any()


@stage(1)
def _counts_in(count: Array | None, rows: tuple[int, int]) -> Array:
    return resized(xp.ones(rows[0]) if count is None else count, rows[1])


@kernel()
def _is_outside(lower: Array, time: Array, upper: Array) -> Array:
    return ((time < lower) | (time > upper)).any()


class RankedWindows(NamedTuple):
    """A sample's windows under the closed rule, whatever their strata."""

    windows: Windows
    count: Array  # type: ignore[assignment]
    values: Array  # the time that each key stands for
    summary: WindowsSummary


@dataclass(frozen=True, eq=False)
class CheckedWindows(CheckedSample):
    """The columns "lower", "time" and "upper", checked."""

    @classmethod
    def check(
        cls,
        lower: Limit,
        time: Column,
        upper: Limit,
        data: Data,
        handling: Handling,
        covariate: Column | None = None,
        cluster: Column | None = None,
        **others: Any,
    ) -> "CheckedWindows":
        """Check the arguments of an everyday call. ``others`` are those of ``check_columns``."""
        values = look_up("covariate", covariate, data) if isinstance(covariate, str) else covariate
        is_labels = values is not None and is_text("covariate", values)
        given: dict[str, Any] = {"lower": lower, "time": time, "upper": upper}
        fixed = {
            name: float(infinity if given[name] is None else given[name])
            for name, infinity in _INFINITE.items()
            if given[name] is None or isinstance(given[name], int | float | np.number)
        }

        def read(reads_rows: bool = True) -> Columns:
            columns = check_columns(
                {name: x for name, x in given.items() if name not in fixed},
                {},
                data=data,
                handling=handling,
                numbers={"covariate": None if is_labels else covariate},
                labels={"cluster": cluster, "covariate": covariate}
                if is_labels
                else {"cluster": cluster},
                infinite=_INFINITE,
                reads_rows=reads_rows,
                **others,
            )
            for name, limit in fixed.items():
                columns.values[name] = np.broadcast_to(limit, len(columns))
                columns.labels[name] = name
            return columns

        sample = cls.screened(read, handling) or cls(_checked(require_rows(read())))
        if is_labels:
            _in_order(sample.columns, declared_categories(values) or [])
        return sample

    def _passes_screen(self) -> bool:
        columns = self.columns
        if "case_weights" in columns.values or self._has_small_strata():
            return False  # running totals are looked for on the host
        lower, time, upper = map(self.on_device, _TIMES)
        order, is_faulty = order_of(time, len(columns)), _is_outside(lower, time, upper)
        found = sketch(columns, self.on_device, _TIMES, [], order, is_faulty, _INFINITE)
        return found is not None and not found.has_repeats("time", _varying_limit(columns), None)

    def without_origins(self, stated: Boundary | None) -> "CheckedWindows":
        """Unless a rule is stated, a limit that all rows share is where time begins or ends."""

        def change() -> CheckedWindows:
            time, values = self.on_device("time"), self.columns.values
            each = {x: _is_origin(self.on_device(x), time, self.counts) for x in _INFINITE}
            tied = [name for name, is_tied in jax.device_get(each).items() if is_tied]
            unlimited = {x: np.broadcast_to(_INFINITE[x], len(self.columns)) for x in tied}
            return self.with_values(values | unlimited) if tied else self

        return self if stated is not None else self.once("without origins", change)

    @property
    def ranked(self) -> RankedWindows:
        def rank() -> RankedWindows:
            n, size = len(self.columns), host.padded_size(len(self.columns))
            size = size if self.counts is None else max(size, len(self.counts))
            windows, values = rank_windows(*map(self.on_device, _TIMES), self.counts, None, size)
            count = _counts_in(self.counts, (n, size))
            summary = jax.tree.map(int, jax.device_get(_summary(windows, count)))
            return RankedWindows(windows, count, values, summary)

        return self.once(("ranked", is_repeated()), rank)

    def rule(self) -> Boundary:
        """The rule that the data call for: the rounded one, if any times lie on limits.

        It leaves those rows out, and so holds whether time is rounded or discrete.
        """
        summary = self.ranked.summary
        rows, inside = summary.rows
        if inside == rows:  # which may be because the windows lack their ends
            return "open" if 2 * summary.tied_limits > rows >= _MANY_ROWS else "closed"
        return "rounded" if summary.subjects[1] >= MIN_ROWS else "closed"

    def used_columns(self, boundary: Boundary) -> Columns:
        """The rows that a rule uses, for whatever the host itself does with rows."""
        columns, (rows, inside) = self.columns, self.ranked.summary.rows
        if boundary == "closed" or inside == rows:
            return columns
        lower, time, upper = (columns[name] for name in _TIMES)
        return within_limits(columns, boundary, (lower < time) & (time < upper))

    def fields(self, boundary: Boundary) -> dict[str, Any]:
        """The fields that account for the subjects. A rule that leaves too few is refused."""
        given, inside = self.ranked.summary.subjects
        if (n := given if boundary == "closed" else inside) < MIN_ROWS:
            self.used_columns(boundary)  # which names the rows
        return dict(n=n, n_dropped=self.columns.n_dropped, n_excluded=given - n)


def _varying_limit(columns: Columns) -> str:
    """The limit to compare rows by: the lower, unless it was given as one number."""
    return "upper" if getattr(columns.values["lower"], "strides", None) == (0,) else "lower"


def _checked(columns: Columns) -> Columns:
    lower, time, upper = (columns[name] for name in _TIMES)
    outside = {"below lower": ~(time >= lower), "above upper": ~(time <= upper)}
    for problem, faulty in outside.items():
        if faulty.any():
            side, name = problem.split()
            order = " The order of the arguments is lower, time, upper."
            swapped = either(order, "") if faulty.mean() > 0.5 else ""
            raise InputError(
                f"{columns.labels['time']} is {side} {columns.labels[name]} in "
                f"{columns.where(faulty)}. A time must be within its limits to be seen: correct "
                f"or remove those rows.{swapped}"
            )
    check_repeats(columns, "time", _varying_limit(columns), None)
    if columns.weights is not None:
        _check_totals(columns)
    return columns


def _check_totals(columns: Columns) -> None:
    """Note counts that never fall as the time rises, as cumulative ones in a reporting triangle."""
    order = np.lexsort([columns[name] for name in ("time", "lower", "upper")])
    lower, upper, time, count = (
        columns[x][order] for x in ("lower", "upper", "time", "case_weights")
    )
    steps = np.diff(count)[
        (lower[1:] == lower[:-1]) & (upper[1:] == upper[:-1]) & (np.diff(time) > 0)
    ]
    if (steps > 0).sum() >= _MANY_STEPS and (steps < 0).sum() <= _FALLING * (steps > 0).sum():
        columns.findings.add(
            Code.CUMULATIVE_COUNTS,
            f"Within a window, {columns.labels['case_weights']} hardly ever falls as the time "
            "rises. If it is a running total, as of the cases confirmed so far, every result is "
            "wrong: name the column of new cases instead.",
        )


def _in_order(columns: Columns, declared: list[Any]) -> None:
    """Number the covariate's categories in their declared order, or else by their labels."""
    levels, place = columns.levels["covariate"], {x: k for k, x in enumerate(declared)}
    order = sorted(
        range(len(levels)), key=lambda k: (place.get(levels[k], 0), label_order(str(levels[k])))
    )
    columns.values["covariate"] = np.argsort(order)[columns["covariate"].astype(int)] * 1.0
    columns.levels["covariate"] = [levels[k] for k in order]


def check_rounding(what: str, shift: float, is_stated: bool, findings: Findings) -> None:
    """Note, or refuse, a closed rule that matters. ``shift`` is in standard errors."""
    if not shift > MATTERS:
        return
    rounded, closed = (option("boundary", x) for x in ("rounded", "closed"))
    message = (
        f"Leaving out the rows on a limit would move {what} by about {shift:.1f} standard errors. "
        f"If the times were rounded, that is right: use {rounded}. If time is truly discrete, so "
        f"that a limit is as likely as any other time, use {closed}."
    )
    if not is_stated:
        cause = "Some times are seen only on a limit, so the data cannot settle the rule for ties."
        raise DoubtError(f"{cause} {message}", Code.BOUNDARY_MATTERS.text)
    findings.add(Code.BOUNDARY_MATTERS, message, shift=shift)


def traced_windows(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    mask: ArrayLike | None,
    boundary: Boundary | None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
) -> tuple[Windows, Array]:
    """Rank a twin's windows under its boundary rule, and say whether they are valid.

    With no rule stated it is the closed one, and they are valid only if few times are on a limit.
    """
    check_option("boundary", boundary, Boundary | None)
    times = {"lower": lower, "time": time, "upper": upper}
    (lower, time, upper), _, mask, valid = traced_columns(times, {}, mask, infinite=_INFINITE)
    codes, in_range = stratum_codes(strata, n_strata, mask)
    windows = rank_windows(lower, time, upper, mask, codes, len(mask))[0]
    valid &= in_range & note(((lower <= time) & (time <= upper)).all(), Failure.INVALID_DATA)
    if boundary is None:
        varies = [
            x.min(where=mask, initial=np.inf) < x.max(where=mask, initial=-np.inf)
            for x in (lower, upper)
        ]
        on_limit = mask & ((time == lower) & varies[0] | (time == upper) & varies[1])
        valid &= note(on_limit.sum() <= MATTERS * jnp.sqrt(mask.sum() / 3), Failure.TIED_TIMES)
    return windows if boundary in (None, "closed") else windows.opened(), valid
