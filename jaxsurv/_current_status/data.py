"""Current-status data as users pass them: checked, put in bands, and ranked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._current_status.options import check_shapes
from jaxsurv._current_status.panel import Adjusted, Panel, rank_on_host
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import as_numbers
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import MIN_ROWS, Columns, require_events, require_rows
from jaxsurv._inputs.covariates import NO_COVARIATES, Given
from jaxsurv._inputs.handling import Handling
from jaxsurv._inputs.traced import traced_columns
from jaxsurv._options import MATTERS, left_uncorrected
from jaxsurv._wording import option


def check_panel(
    time: Any,
    status: Any,
    data: Any,
    handling: Handling,
    case_weights: Column | None,
    strata: Any = None,
    weight: Any = None,
    covariates: Given = NO_COVARIATES,
    allow_single: bool = False,
) -> Columns:
    """Check the matrices "time" and "status", any covariates, and any "weight" column."""
    columns = check_columns(
        {"time": time},
        {"status": status},
        numbers={"weight": weight, **covariates.numbers},
        labels=covariates.labels,
        data=data,
        handling=handling,
        strata=strata,
        case_weights=case_weights,
        matrices=True,
        may_count_events=allow_single,
    )
    if not allow_single:
        check_shapes(columns["time"].shape, columns["status"].shape)
    require_events(require_rows(columns), "status")
    require_monitoring_times(columns)
    if weight is not None and columns["weight"].ndim != 1:
        raise InputError("weight has several columns. Pass one number per subject.")
    return columns


def require_monitoring_times(columns: Columns) -> None:
    """Refuse the left ends of intervals, which are 0 for everybody who has had the event."""
    time, status = (columns[name].reshape(len(columns), -1) for name in ("time", "status"))
    at_zero = ((time == 0) == status).all(axis=0) & (status.sum(axis=0) >= MIN_ROWS)
    if (at_zero & ~status.all(axis=0)).any():
        raise InputError(
            f"{columns.labels['time']} is 0 for all who have had the event, and for nobody else. "
            "It seems to be the left end of intervals, (0, t] or (t, inf). Give the time of the "
            "examination, t: the right end for those with the event, and the left for the others."
        )


def are_exact(bands: Any) -> bool:
    """Whether the option ``bands`` says that there are none."""
    if isinstance(bands, str) and bands != "exact":
        raise InputError(f"{option('bands', bands)} must be the bands' edges, or 'exact'.")
    return isinstance(bands, str)


def _require_one_time(columns: int) -> None:
    if columns > 1:
        raise InputError(
            f"{option('bands')} is for outcomes that were examined at the same time, but there "
            f"are {columns} columns of times. Give one column, or leave the bands out."
        )


def in_bands(columns: Columns, bands: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The times as a matrix, each replaced by its band's number if there are bands; their edges."""
    time = columns["time"].reshape(len(columns), -1)
    if bands is None or are_exact(bands):
        return time, None
    _require_one_time(time.shape[1])
    edges = as_numbers("bands", bands).astype(float) if np.ndim(bands) == 1 else np.zeros(0)
    if not (len(edges) > 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise InputError(
            f"{option('bands')} must list the edges of the bands in rising order, such as 0, 5, "
            "10, 20. Close an open last band at about the greatest time that it holds."
        )
    if edges[0] < 0:
        raise InputError(
            f"{option('bands')} begins at {edges[0]:g}, but time must count from the start of "
            "risk, such as birth. Shift the times and the edges so that it does."
        )
    band = np.searchsorted(edges, time, "right") - 1
    if (outside := ((band < 0) | (band >= len(edges) - 1))[:, 0]).any():
        raise InputError(
            f"{columns.labels['time']} lies outside {option('bands')} {columns.at(outside)}. The "
            f"times run from {time.min():g} to {time.max():g}, and the bands from {edges[0]:g} up "
            f"to but not including {edges[-1]:g}. Add an edge."
        )
    return band.astype(float), edges


def check_coarseness(shift: float, bands: Any, what: str, findings: Findings) -> None:
    """Refuse, or note, bands that matter. They move the result by ``shift`` standard errors."""
    if bands is not None and not are_exact(bands) and (left := left_uncorrected(shift)) > MATTERS:
        findings.add(
            Code.TOO_COARSE,
            f"The bands are wide for so many subjects. Allowing for them moves {what} by "
            f"{shift:.1f} standard errors, and may itself be off by about {left:.1f}. Use narrower "
            "bands, or do not rely on an association that is only just significant.",
            shift=left,
        )
    elif bands is None and shift > MATTERS:
        findings.refuse(
            Code.TOO_COARSE,
            "The times are coarse. If they are bands, as of age, the outcomes grow commoner "
            f"together within each band, which alone moves {what} by about {shift:.1f} standard "
            f"errors towards positive association. Give the bands' edges with {option('bands')}. "
            f"If everyone was examined exactly at these times, pass {option('bands', 'exact')}.",
            shift=shift,
        )


def panels_of(
    columns: Columns,
    time: np.ndarray,
    edges: np.ndarray | None,
    one_to_a_row: bool,
    adjusted: Adjusted | None = None,
) -> list[Panel]:
    """A panel for each stratum. ``time`` and ``edges`` are from ``in_bands``."""
    whole = (time, columns["status"], columns.values.get("weight"), columns.weights, adjusted)
    panels = []
    for rows in columns.groups():
        if one_to_a_row and columns.weights is not None:
            rows = np.arange(len(columns))[rows].repeat(columns.weights[rows].astype(int))
        times, status, weight, count, margins = jax.tree.map(lambda x, rows=rows: x[rows], whole)
        panel = rank_on_host(times, status, weight, None if one_to_a_row else count, margins)
        panels.append(panel._replace(bands=edges))
    return panels


def traced_panel(
    time: Any, status: Any, mask: Any, bands: Any
) -> tuple[Array, Array, Array, Array | None, Array]:
    """For the twins: the times as ``in_bands`` gives them, statuses, mask, edges and validity."""
    (time,), (status,), mask, valid = traced_columns(
        {"time": time}, {"status": status}, mask, matrices=True
    )
    check_shapes(time.shape, status.shape)
    time = time.reshape(len(mask), -1)
    if bands is None or are_exact(bands):
        return time, status, mask, None, valid
    _require_one_time(time.shape[1])
    edges = jax.lax.stop_gradient(jnp.asarray(bands, float))
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"bands has shape {edges.shape}; list two or more edges.")
    band = jnp.searchsorted(edges, time, side="right") - 1
    valid &= (edges[0] >= 0) & jnp.isfinite(edges[-1]) & (jnp.diff(edges) > 0).all()
    valid &= (~mask[:, None] | ((band >= 0) & (band < len(edges) - 1))).all()
    return band.astype(float), status, mask, edges, valid
