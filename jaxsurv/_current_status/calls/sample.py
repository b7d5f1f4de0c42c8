"""Current-status data as users pass them: checked, put in bands, and ranked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.stages import Scalar, sent, stage, xp
from jaxsurv._core.sums import inner
from jaxsurv._current_status.panel import Panel, cut_panel, rank_panel
from jaxsurv._data.sample import CheckedSample, sketch
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import Data, as_numbers
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import MIN_ROWS, Columns, require_events, require_rows
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.twins import stratum_codes, traced_columns
from jaxsurv._options import MATTERS, left_uncorrected
from jaxsurv._wording import option

# The edges of the bands; or "exact", to say that coarse times are no bands.
Bands: TypeAlias = npt.ArrayLike | None


class PanelSummary(NamedTuple):
    """What the host reads of a panel."""

    n: Scalar
    events: tuple[Scalar, ...]  # of each outcome
    groups: tuple[Scalar, ...]  # of each outcome
    several_events: Scalar  # subjects who have had more than one
    are_in_one_order: Scalar  # the outcomes' times
    is_outside_bands: Scalar


@stage()
def _summary(panel: Panel) -> PanelSummary:
    count, first = panel.count, panel.group[0]
    groups = tuple(x.max(where=panel.mask, initial=0) + 1 for x in panel.group)
    times, outside = panel.times[0], xp.asarray(False)
    if panel.bands is not None:
        outside = ((times < 0) | (times == len(panel.bands) - 1)).any()
    return PanelSummary(
        n=count.sum(),
        events=tuple(inner(count, x) for x in panel.status),
        groups=groups,
        several_events=count.sum(where=sum(x.astype(np.int32) for x in panel.status) > 1),
        are_in_one_order=xp.stack([(x == first).all() for x in panel.group]).all(),
        is_outside_bands=outside,
    )


@stage()
def _columns_at(columns: Sequence[Array | None], rows: Array) -> list[Array | None]:
    """Some rows of time, status, count and weight. The position -1 is padding, of count 0."""
    time, status, count, weight = jax.tree.map(lambda x: x[rows], list(columns))
    return [time, status, None if count is None else count * (rows >= 0), weight]


@kernel()
def _is_faulty(time: Array, status: Array) -> Array:
    """Whether there are no events, or signs that the times are the left ends of intervals."""
    time, status = (x.reshape(len(x), -1) for x in (time, status))
    return ~status.any() | ((time == 0) & status).any()


class RankedPanel(NamedTuple):
    """A sample's panel at its full length, with its summary and where each row was."""

    whole: Panel
    summary: PanelSummary
    order: Array
    rows: int

    def cut(self, one_to_a_row: bool = False) -> Panel:
        """The panel at a size that kernels are compiled for. Resampling takes subjects singly."""
        n = self.summary.n if one_to_a_row else self.rows
        # Resampling multiplies the cost of padding, so there are more sizes here than elsewhere.
        size = n + -n % (1 << max(n.bit_length() - 3, 6))
        groups = tuple(min(size, host.snug_size(x)) + 1 for x in self.summary.groups)
        return cut_panel(self.whole, size, groups, n > self.rows)


@dataclass(frozen=True, eq=False)
class CheckedStatus(CheckedSample):
    """The columns "time" and "status", with any covariates and any "weight", checked."""

    @classmethod
    def check(
        cls, time: Column, status: Column, data: Data, handling: Handling, **others: Any
    ) -> "CheckedStatus":
        """Check the arguments of an everyday call. ``others`` are those of ``check_columns``.

        A call that ``may_count_events`` takes a single outcome too.
        """
        given = ({"time": time}, {"status": status})
        read = partial(check_columns, *given, data=data, handling=handling, **others)
        screened = cls.screened(read, handling)
        columns = read() if screened is None else screened.columns
        if not others.get("may_count_events"):
            check_shapes(columns.values["time"].shape, columns.values["status"].shape)
        if screened is None:
            least = MIN_ROWS if others.get("matrices") else 1
            require_events(require_rows(columns, least), "status")
            _require_monitoring_times(columns)
        if "weight" in columns.values and columns.values["weight"].ndim != 1:
            raise InputError("weight has several columns. Pass one number per subject.")
        return screened or cls(columns)

    def _passes_screen(self) -> bool:
        is_coded = self._make_flags("status")
        time, status = self.on_device("time"), self.on_device("status")
        order, is_faulty = jnp.arange(len(time)), _is_faulty(time, status)
        found = sketch(self.columns, self.on_device, ["time"], [], order, is_faulty)
        return found is not None and bool(is_coded) and not self._has_small_strata()

    @property
    def n_outcomes(self) -> int:
        return math.prod(self.columns.values["status"].shape[1:])

    def _device_columns(self) -> list[Array | None]:
        weight = self.on_device("weight") if "weight" in self.columns.values else None
        return [self.on_device("time"), self.on_device("status"), self.counts, weight]

    def ranked(self, bands: Bands = None) -> RankedPanel:
        """All the strata in one panel."""
        columns = self.columns
        edges = _edges_of(bands, math.prod(columns.values["time"].shape[1:]))
        # The number of strata is part of the compiled code, so it is rounded up.
        strata = self.strata, 1 << (columns.n_strata - 1).bit_length()
        found = _summarised(len(columns), *rank_panel(*self._device_columns(), edges, *strata))
        if found.summary.is_outside_bands:
            in_bands(columns, bands)  # which names the rows
        return found

    def each_stratum(self, whole: RankedPanel) -> list[RankedPanel]:
        """A panel for each stratum, in order of label."""

        def one(rows: np.ndarray) -> RankedPanel:
            own = _columns_at(self._device_columns(), sent(rows.astype(np.int32), -1))
            return _summarised(len(rows), *rank_panel(*own, whole.whole.bands, None, 1))

        return (
            [whole] if self.strata is None else [one(np.asarray(x)) for x in self.columns.groups()]
        )

    def fields(self, summary: PanelSummary) -> dict[str, Any]:
        """The fields that the test's and the fit's results have."""
        columns = self.columns
        counts = dict(n=summary.n, n_events=summary.events)
        return counts | dict(n_dropped=columns.n_dropped, n_strata=columns.n_strata)


def _summarised(rows: int, panel: Panel, order: Array) -> RankedPanel:
    return RankedPanel(panel, jax.tree.map(int, jax.device_get(_summary(panel))), order, rows)


def check_shapes(time: tuple[int, ...], status: tuple[int, ...]) -> None:
    """Refuse a status with fewer than two outcomes, or times that do not go with it."""
    if len(status) != 2 or status[1] < 2:
        raise InputError(
            f"status has shape {status}. Give it one column for each of two or more outcomes; "
            "for one outcome, see current_status_cdf."
        )
    if time[1:] not in ((), (1,), status[1:]):
        raise InputError(
            f"time has {time[1]} columns but status has {status[1]}. Give one column of times, "
            "or one for each outcome."
        )


def check_bias_adjust(bias_adjust: object) -> None:
    """Refuse a value that would only pass for true or false."""
    if not isinstance(bias_adjust, bool):
        raise InputError(f"bias_adjust={bias_adjust!r} must be True or False.")


def _require_monitoring_times(columns: Columns) -> None:
    """Refuse the left ends of intervals, which are 0 for everybody who has had the event."""
    time, status = (columns[name].reshape(len(columns), -1) for name in ("time", "status"))
    if time.all():
        return
    at_zero = ((time == 0) == status).all(axis=0) & (status.sum(axis=0) >= MIN_ROWS)
    if (at_zero & ~status.all(axis=0)).any():
        raise InputError(
            f"{columns.labels['time']} is 0 for all who have had the event, and for nobody else. "
            "It seems to be the left end of intervals, (0, t] or (t, inf). Give the time of the "
            "examination, t: the right end for those with the event, and the left for the others."
        )


def are_exact(bands: Bands) -> bool:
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


def _edges_of(bands: Bands, columns: int) -> np.ndarray | None:
    """The checked edges, if there are bands."""
    if bands is None or are_exact(bands):
        return None
    _require_one_time(columns)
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
    return edges


def in_bands(columns: Columns, bands: Bands) -> tuple[np.ndarray, np.ndarray | None]:
    """The times as a matrix, each replaced by its band's number if there are bands; their edges."""
    time = columns["time"].reshape(len(columns), -1)
    if (edges := _edges_of(bands, time.shape[1])) is None:
        return time, None
    band = np.searchsorted(edges, time, "right") - 1
    if (outside := ((band < 0) | (band >= len(edges) - 1))[:, 0]).any():
        raise InputError(
            f"{columns.labels['time']} lies outside {option('bands')} {columns.at(outside)}. The "
            f"times run from {time.min():g} to {time.max():g}, and the bands from {edges[0]:g} up "
            f"to but not including {edges[-1]:g}. Add an edge."
        )
    return band.astype(float), edges


def check_coarseness(shift: float, bands: Bands, what: str, findings: Findings) -> None:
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


class TracedStatus(NamedTuple):
    """A twin's columns, checked as far as tracing allows."""

    time: Array
    status: Array
    mask: Array
    bands: Array | None
    strata: Array | None
    valid: Array

    @classmethod
    def check(
        cls,
        time: ArrayLike,
        status: ArrayLike,
        mask: ArrayLike | None,
        bands: Bands,
        strata: ArrayLike | None,
        n_strata: int | None,
    ) -> "TracedStatus":
        data = traced_columns({"time": time}, {"status": status}, mask, matrices=True)
        (times,), (statuses,), used, valid = data
        check_shapes(times.shape, statuses.shape)
        times, edges = times.reshape(len(used), -1), None
        if bands is not None and not are_exact(bands):
            _require_one_time(times.shape[1])
            edges = jnp.asarray(bands, float)
            if edges.ndim != 1 or len(edges) < 2:
                raise InputError(f"bands has shape {edges.shape}; list two or more edges.")
            valid &= (edges[0] >= 0) & jnp.isfinite(edges[-1]) & (jnp.diff(edges) > 0).all()
            valid &= ((times >= edges[0]) & (times < edges[-1])).all(where=used[:, None])
        codes, in_range = stratum_codes(strata, n_strata, used)
        return cls(
            times, statuses, used, edges, codes, note(valid & in_range, Failure.INVALID_DATA)
        )

    def ranked(self, n_strata: int | None, weight: Array | None = None) -> tuple[Panel, Array]:
        """All the strata in one panel, and where each of its rows was."""
        columns = self.time, self.status, self.mask, weight
        return rank_panel(*columns, self.bands, self.strata, n_strata or 1)
