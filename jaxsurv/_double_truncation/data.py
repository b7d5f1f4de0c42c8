"""Doubly truncated data as users pass them."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._double_truncation.windows import Windows, ranked
from jaxsurv._errors import DoubtError, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import declared_categories, look_up
from jaxsurv._inputs.checking import check_columns
from jaxsurv._inputs.columns import MIN_ROWS, Columns, require_rows, within_limits
from jaxsurv._inputs.covariates import NO_COVARIATES, Given, is_text
from jaxsurv._inputs.messages import label_order
from jaxsurv._inputs.signs import INSPECTED, check_repeats
from jaxsurv._inputs.traced import stratum_codes, traced_columns
from jaxsurv._options import MATTERS, Boundary, check_option
from jaxsurv._wording import either, option

_INFINITE = {"lower": -np.inf, "upper": np.inf}
# Among so many rows on a common grid, some would lie on a limit if any could.
_MANY_ROWS = 100
# Counts are running totals if they fall in under this share of so many steps within their windows.
_FALLING, _MANY_STEPS = 0.02, 30


def check_windows(
    lower: Any,
    time: Any,
    upper: Any,
    covariate: Any = None,
    covariates: Given = NO_COVARIATES,
    cluster: Any = None,
    **shared: Any,
) -> Columns:
    """The columns "lower", "time" and "upper". A limit may be one number, or None.

    ``covariate`` is that of the test, and ``covariates`` are those of Cox's model.
    """
    values = (
        look_up("covariate", covariate, shared["data"]) if isinstance(covariate, str) else covariate
    )
    is_labels = values is not None and is_text("covariate", values)
    tested = {"covariate": covariate}
    given = {"lower": lower, "time": time, "upper": upper}
    fixed = {
        name: _INFINITE[name] if given[name] is None else given[name]
        for name in _INFINITE
        if given[name] is None or isinstance(given[name], int | float | np.number)
    }
    columns = check_columns(
        {name: x for name, x in given.items() if name not in fixed},
        {},
        numbers=covariates.numbers | (tested if not is_labels else {}),
        labels=covariates.labels | {"cluster": cluster} | (tested if is_labels else {}),
        infinite=_INFINITE,
        **shared,
    )
    require_rows(columns)
    if is_labels:
        _in_order(columns, declared_categories(values) or [])
    for name, limit in fixed.items():
        columns.values[name], columns.labels[name] = np.full(len(columns), float(limit)), name
    lower, time, upper = (columns[name] for name in given)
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
    check_repeats(columns, "time", "upper" if "lower" in fixed else "lower", None)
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


def strictly_inside(columns: Columns, boundary: Boundary) -> Columns:
    """Keep the rows that a boundary rule uses. The open rule drops those on a limit."""
    time = columns["time"]
    return within_limits(columns, boundary, (columns["lower"] < time) & (time < columns["upper"]))


def host_windows(columns: Columns, rows: np.ndarray) -> Windows:
    """Rank and pad the windows of some rows, under the closed rule."""
    size = host.padded_size(len(rows))
    used, rows = np.arange(size) < len(rows), host.pad(rows, size, rows[-1])
    strata = columns.stratum_numbers()[rows] if columns.strata else None
    lower, time, upper = (columns[name][rows] for name in ("lower", "time", "upper"))
    return ranked(lower, time, upper, used, strata, HostDriver())


def has_ties_at_limits(windows: Windows) -> bool:
    """Whether any time equals any limit, so that the boundary rule matters."""
    is_time = np.zeros(windows.span, bool)
    is_time[windows.time[windows.used]] = True
    return bool(is_time[windows.lower].any() or is_time[windows.upper].any())


def without_origins(columns: Columns, stated: Boundary | None) -> Columns:
    """Unless a rule is stated, a limit that all rows share is where time begins or ends."""
    check_option("boundary", stated, Boundary | None)
    shared = [x for x in _INFINITE if columns[x].min() == columns[x].max() != _INFINITE[x]]
    tied = [x for x in shared if stated is None and (columns[x] == columns["time"]).any()]
    unlimited = {x: np.full(len(columns), _INFINITE[x]) for x in tied}
    return replace(columns, values=columns.values | unlimited) if tied else columns


def rule_for(columns: Columns) -> Boundary:
    """The rule that the data call for: the rounded one, if any times lie on limits.

    It leaves those rows out, and so holds whether time is rounded or discrete.
    """
    time = columns["time"]
    inside = (columns["lower"] < time) & (time < columns["upper"])
    if inside.all():  # which may be because the windows lack their ends
        limits = (columns[name][:: len(time) // INSPECTED + 1] for name in _INFINITE)
        are_tied = any(np.isin(x, time[:INSPECTED]).mean() > 0.5 for x in limits)
        return "open" if are_tied and len(time) >= _MANY_ROWS else "closed"
    return "rounded" if columns.subjects(inside) >= MIN_ROWS else "closed"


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
    lower: Any,
    time: Any,
    upper: Any,
    mask: Any,
    boundary: Boundary | None,
    strata: Any = None,
    n_strata: int | None = None,
) -> tuple[Windows, Array]:
    """Rank a twin's windows under its boundary rule, and say whether they are valid.

    With no rule stated it is the closed one, and they are valid only if few times are on a limit.
    """
    check_option("boundary", boundary, Boundary | None)
    times = {"lower": lower, "time": time, "upper": upper}
    (lower, time, upper), _, mask, valid = traced_columns(times, {}, mask, infinite=_INFINITE)
    codes, in_range = stratum_codes(strata, n_strata, mask)
    windows = ranked(lower, time, upper, mask, codes, Driver())
    valid &= in_range & ((lower <= time) & (time <= upper)).all()
    if boundary is None:
        varies = [
            x.min(where=mask, initial=np.inf) < x.max(where=mask, initial=-np.inf)
            for x in (lower, upper)
        ]
        on_limit = mask & ((time == lower) & varies[0] | (time == upper) & varies[1])
        valid &= on_limit.sum() <= MATTERS * jnp.sqrt(mask.sum() / 3)
    return windows if boundary in (None, "closed") else windows.opened(jnp), valid
