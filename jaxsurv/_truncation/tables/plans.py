"""Choose the cheapest exact way to sum a sample's tables.

An everyday call has the sample's summary, and counts the work of each way. A twin has none, and
plans for the worst that its options allow.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxsurv._core import backend, host
from jaxsurv._core.ranking import positions_of
from jaxsurv._core.stages import stage
from jaxsurv._core.sums import marked
from jaxsurv._data.ranks import Rows
from jaxsurv._data.summary import RowSummary
from jaxsurv._truncation.tables.column_tiles import Tile
from jaxsurv._truncation.tables.columns import (
    PER_COLUMN,
    TableColumns,
    chosen_columns,
    few_entrants,
)
from jaxsurv._truncation.tables.dense import Bands
from jaxsurv._truncation.tables.events import EventsRecipe, EventTally
from jaxsurv._truncation.tables.runs import Summing
from jaxsurv._truncation.tables.sums import Plan
from jaxsurv._truncation.tables.terms import Terms

# Work is counted in tables of a plain sweep. These ratios were timed on two CPU cores.
_PER_ROW = 20
_PER_LOOKED_UP, _PER_INTEGRATED = 2, 8  # a table that is corrected by a run
GRADIENT_COST = 12  # a dense table, or a row, with its derivative in the counts
_PER_SLICE = 2e8  # about a second: the step of progress and of interruption
# An accelerator's figures are estimates from its bandwidth: it sweeps this many times as fast, and
# could have swept this many tables while it starts the kernels of a group of lanes.
_ACCELERATOR_SPEED, _PER_LAUNCHES = 50, 3e6

# How many cells of the dense tables are held at once. On a CPU a dozen such arrays take 50 MB. An
# accelerator is allowed one cell for this many bytes of its memory, and fewer cells under a trace,
# to leave room for the caller's `vmap`.
_BAND_CELLS, _BYTES_PER_CELL, _BYTES_PER_TRACED_CELL = 1 << 19, 1 << 10, 1 << 15
# Up to this many distinct entries and exits, the tables fit in one band.
_DENSE_SLOTS = (512, 1024)
_SHARED_BAND = 32
# Frequency weights can give far more subjects than rows. Past this many (32 MB of table) and
# twice the rows, runs are computed instead of tabulated.
_TABULATED_SUBJECTS = 1 << 22


def _is_integrated(terms: Terms, summing: Summing) -> bool:
    looked_up = terms.separates and summing.whole and bool(summing.table)
    return not (looked_up or terms.has_closed_runs)


def _grid_size(n: int) -> int:
    return next((size for size in (128, 192, 256, 384) if n <= size), host.snug_size(n))


@stage(1, 2)
def event_slots(rows: Rows, count: int, width: int) -> Array:
    """The exit slots that have events, in ``count`` bands, filled up with one past the last."""
    has_events = marked(rows.exit, rows.event, len(rows.first_exit))
    return positions_of(has_events, count * width).reshape(count, width)


def dense_bands(rows: Rows, summary: RowSummary | None) -> tuple[Bands, float]:
    """The tables at the event times, or without a summary at every slot; and the work of a band."""
    slots = len(rows.first_exit)
    bytes_each = _BYTES_PER_TRACED_CELL if summary is None else _BYTES_PER_CELL
    cells = _BAND_CELLS if backend.on_cpu() else backend.memory() // bytes_each
    if summary is None:
        width = max(1, min(slots, cells // slots))
        every = np.arange(slots + -slots % width, dtype=np.int32)
        return Bands(every.reshape(-1, width), slots), 0.0
    columns, times = min(_grid_size(summary.sizes.entries), slots), summary.sizes.event_times
    width = min(_grid_size(times), max(1, cells // columns))
    bands = event_slots(rows, max(1, math.ceil(times / width)), width)
    return Bands(bands, columns), float(width * columns + len(rows.count))


def _shared_bands(rows: Rows, summary: RowSummary) -> Bands:
    """Every table of a small grid, in one shape for all such grids."""
    bands = event_slots(rows, _DENSE_SLOTS[1] // _SHARED_BAND, _SHARED_BAND)
    used = math.ceil(summary.sizes.event_times / _SHARED_BAND)
    return Bands(bands, _DENSE_SLOTS[0], np.int32(used))


def plan_for(
    rows: Rows,
    summary: RowSummary | None,
    terms: Terms,
    ties: str,
    smooth: bool = False,
    weighted: bool = False,
) -> Plan:
    """The plan. ``smooth`` asks for slopes in the counts; ``weighted`` rows have real counts."""
    size, is_real = len(rows.count), smooth or weighted
    plan = partial(Plan, events=size / 2)
    per_row, largest, is_tied, is_small, is_untied = 0.0, size, True, False, False
    if summary is not None:
        sizes, (subjects, events, *_) = summary.sizes, summary.counts
        plan = partial(Plan, events=events, uncensored=events == subjects)
        per_row, is_tied = float(_PER_ROW * sizes.rows), summary.has_tied_entries
        is_tabulated = subjects <= max(_TABULATED_SUBJECTS, 2 * sizes.rows)
        largest = host.padded_size(round(subjects) + 1) * is_tabulated
        is_small = sizes.entries <= _DENSE_SLOTS[0] and sizes.exits <= _DENSE_SLOTS[1]
        is_untied = sizes.are_untied
    needs_columns = is_tied and not terms.telescopes
    summing = Summing(
        ties == "average" and (is_real or needs_columns), not is_real, largest * (not is_real)
    )
    plan, passes = partial(plan, largest=summing.table), GRADIENT_COST if smooth else 1

    # A small sample's plan rests on whether it is tied and not on its size, to share compiled code.
    is_shared = size == len(rows.first_exit) == host.ONE_SIZE and not smooth
    if not summing.average:
        if summary is None and (is_real or not terms.has_runs):
            return plan(dense_bands(rows, None)[0], light_rows=weighted)
        if summary is not None and is_small and is_shared and (is_tied or not terms.has_runs):
            shared = _shared_bands(rows, summary)
            return plan(shared, [], [float(shared.used * _SHARED_BAND * shared.columns)])
        if is_real or (is_small and not is_shared):
            every, work = dense_bands(rows, summary)
            main, *rest = (Bands(band[None], every.columns) for band in every.bands)
            return plan(main, rest, [passes * work] * len(every.bands))

    def by_event(runs: Summing | None) -> EventsRecipe:
        return EventsRecipe(runs, is_untied, bool(runs and _is_integrated(terms, runs)))

    if summing.average or (terms.has_runs and not needs_columns):
        return plan(by_event(summing), [], [passes * per_row])
    if summary is None:
        columns = _whichever_columns(rows, terms, summing)
        return plan(replace(by_event(summing), runs_used=columns.runs_used), [columns])
    slices, costs = _column_slices(rows, summary, terms, summing)
    runs = slices[0].summing if slices else summing
    if runs is None and terms.has_constant_a:
        return plan(EventTally(), slices, [0.0, *costs])
    return plan(by_event(runs), slices, [per_row, *costs])


def _whichever_columns(rows: Rows, terms: Terms, summing: Summing) -> TableColumns:
    """The tied columns or all of them, whichever the data show to be less work."""
    entering = few_entrants(rows)
    each = _PER_INTEGRATED if _is_integrated(terms, summing) else _PER_LOOKED_UP
    only_tied = each * (entering > 1).sum() < (entering > 0).sum()
    return TableColumns(chosen_columns(rows, only_tied, 1)[0], summing, only_tied)


def _work_on_a_cpu(rows: Rows, columns: float, tables: float, each: int) -> float:
    """The work of some columns that have so many tables in all. The work limit counts this."""
    return each * tables + columns * (PER_COLUMN + len(rows.first_exit) / 16)


def _work_on_an_accelerator(rows: Rows, columns: float, tables: float, each: int) -> float:
    """There a group of lanes takes whole tiles, a pass over the slots, and the time to launch."""
    slots = len(rows.first_exit)
    tile = Tile.for_accelerator(slots, len(rows.count))
    groups = math.ceil(columns / tile.lanes)
    swept = each * max(tables, groups * tile.lanes * tile.times)
    return swept + groups * (tile.lanes * tile.rows + slots + _PER_LAUNCHES)


def _column_slices(
    rows: Rows, summary: RowSummary, terms: Terms, summing: Summing
) -> tuple[list[TableColumns], list[float]]:
    """The tied columns or, if that is less work, all of them; in slices, each with its work."""
    extents, on_cpu = summary.extents, backend.on_cpu()
    each = _PER_LOOKED_UP if terms.separates and summing.table else _PER_INTEGRATED
    whole, tied = (*extents[:2], 1), (*extents[2:], each)
    cost = partial(_work_on_a_cpu if on_cpu else _work_on_an_accelerator, rows)
    only_tied = terms.has_runs and cost(*tied) < cost(*whole)
    taken = tied if only_tied else whole
    if not taken[0]:
        return [], []
    pieces = math.ceil(cost(*taken) / (_PER_SLICE * (1 if on_cpu else _ACCELERATOR_SPEED)))
    if on_cpu and cost(*taken) > _PER_SLICE / 20:
        pieces += pieces % 2  # for two threads
    chosen, cuts = chosen_columns(rows, only_tied, pieces)
    chosen, runs = jax.device_put(chosen), summing if only_tied else None
    slices = [
        TableColumns(chosen._replace(first=a, end=b), runs) for a, b in itertools.pairwise(cuts)
    ]
    return slices, [_work_on_a_cpu(rows, *taken) / pieces] * pieces
