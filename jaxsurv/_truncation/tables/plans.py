"""Choose the cheapest exact way to sum a sample's tables.

The everyday layer sees the data, and counts the work of each way. A twin knows only its options.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._data.ranks import Ranked, Rows
from jaxsurv._truncation.tables.column_terms import Chosen
from jaxsurv._truncation.tables.columns import Columns, cheaper_columns
from jaxsurv._truncation.tables.dense import BAND_CELLS, Bands
from jaxsurv._truncation.tables.events import EventsRecipe, EventTally
from jaxsurv._truncation.tables.runs import Summing
from jaxsurv._truncation.tables.sums import Plan
from jaxsurv._truncation.tables.terms import Terms

# Work is counted in tables of a plain sweep. These ratios were timed on two CPU cores.
_PER_COLUMN, _PER_ROW = 3000, 20
_PER_LOOKED_UP, _PER_INTEGRATED = 2, 8  # a table that is corrected by a run
GRADIENT_COST = 12  # a dense table, or a row, with its derivative in the counts
_PER_SLICE = 2e8  # about a second: the step of progress and of interruption

# Up to this many distinct entries and exits, the tables fit in one band.
_DENSE_SLOTS = (512, 1024)
_SHARED_BAND = 32
# Frequency weights can give far more subjects than rows. Past this many (32 MB of table) and
# twice the rows, runs are computed instead of tabulated.
_TABULATED_SUBJECTS = 1 << 22


def _is_integrated(terms: Terms, summing: Summing) -> bool:
    looked_up = terms.separates and summing.whole and bool(summing.table)
    return not (looked_up or terms.has_closed_runs)


def all_bands(rows: Rows) -> Bands:
    """Every table of traced rows."""
    slots = len(rows.first_exit)
    width = max(1, min(slots, BAND_CELLS // slots))
    return Bands(np.arange(slots + -slots % width, dtype=np.int32).reshape(-1, width), slots)


def traced_plan(rows: Rows, terms: Terms, ties: str, weighted: bool, smooth: bool = False) -> Plan:
    """A twin's plan. ``weighted`` rows have real counts; ``smooth`` asks for slopes in them."""
    n, real = len(rows.count), weighted or smooth
    if ties == "table" and (real or not terms.has_runs):
        return Plan(all_bands(rows), light_rows=weighted, events=n / 2)
    summing = Summing(ties == "average", whole=not real, table=0 if real else n)
    integrated, rest = _is_integrated(terms, summing), []
    main = EventsRecipe(summing, vary=integrated)
    if not (summing.average or terms.telescopes):
        rest = [cheaper_columns(rows, summing, _PER_INTEGRATED if integrated else _PER_LOOKED_UP)]
        main = replace(main, runs_used=rest[0].runs_used)
    return Plan(main, rest, events=n / 2, largest=summing.table)


def _grid_size(n: int) -> int:
    return next((size for size in (128, 192, 256, 384) if n <= size), host.snug_size(n))


def event_bands(ranked: Ranked) -> tuple[Bands, float]:
    """The tables at the event times, and the work of one band."""
    rows, slots = ranked.rows, len(ranked.rows.first_exit)
    events = np.flatnonzero(np.bincount(rows.exit, rows.event, slots)).astype(np.int32)
    columns = min(_grid_size(len(ranked.entry_times)), slots)
    width = min(_grid_size(len(events)), max(1, BAND_CELLS // columns))
    bands = host.pad(events, max(width, len(events) + -len(events) % width), slots)
    return Bands(bands.reshape(-1, width), columns), float(width * columns + len(rows.count))


def _shared_bands(ranked: Ranked) -> Bands:
    """Every table of a small grid, in one shape for all such grids."""
    events = np.flatnonzero(ranked.counts[2]).astype(np.int32)
    bands = host.pad(events, _DENSE_SLOTS[1], len(ranked.rows.first_exit)).reshape(-1, _SHARED_BAND)
    return Bands(bands, _DENSE_SLOTS[0], np.int32(-(-len(events) // _SHARED_BAND)))


def host_plan(ranked: Ranked, terms: Terms, ties: str, smooth: bool = False) -> Plan:
    """An everyday call's plan. ``smooth`` asks for derivatives in the counts."""
    rows, per_row = ranked.rows, float(_PER_ROW * ranked.n_rows)
    tabulated = ranked.n <= max(_TABULATED_SUBJECTS, 2 * ranked.n_rows) and not smooth
    largest = host.padded_size(ranked.n + 1) * tabulated
    failing = float(ranked.n_events)
    plan = partial(Plan, events=failing, uncensored=failing == ranked.n, largest=largest)
    is_tied = not len(ranked.entry_times) == ranked.n_rows == ranked.n
    untied = not is_tied or terms.telescopes
    average = ties == "average" and (smooth or not untied)
    small = len(ranked.entry_times) <= _DENSE_SLOTS[0] and len(ranked.exit_times) <= _DENSE_SLOTS[1]
    # A small sample's plan rests on whether it is tied and not on its size, to share compiled code.
    is_shared = len(rows.count) == len(rows.first_exit) == host.ONE_SIZE and not smooth
    if is_shared and small and not average and (is_tied or not terms.has_runs):
        shared = _shared_bands(ranked)
        return plan(shared, [], [float(shared.used * _SHARED_BAND * shared.columns)])
    if not average and (smooth or (small and not is_shared)):
        every, work = event_bands(ranked)
        main, *rest = (Bands(band[None], every.columns) for band in every.bands)
        return plan(main, rest, [work * (GRADIENT_COST if smooth else 1)] * len(every.bands))

    def events(summing: Summing | None) -> EventsRecipe:
        return EventsRecipe(
            summing, ranked.is_untied, bool(summing and _is_integrated(terms, summing))
        )

    summing = Summing(average, whole=not smooth, table=largest)
    if average or (untied and terms.has_runs):
        return plan(events(summing), [], [per_row * (GRADIENT_COST if smooth else 1)])
    slices, costs = _column_slices(ranked, terms, summing)
    runs = slices[0].summing if slices else summing
    if runs is None and terms.has_constant_a:
        return plan(EventTally(), slices, [0.0, *costs])
    return plan(events(runs), slices, [per_row, *costs])


def _column_slices(
    ranked: Ranked, terms: Terms, summing: Summing
) -> tuple[list[Columns], list[float]]:
    """The tied columns or, if that is less work, all of them; in slices, each with its work."""
    rows, slots = ranked.rows, len(ranked.rows.first_exit)
    exit_, count = np.asarray(rows.exit), np.asarray(rows.count)
    edges = np.append(0, np.cumsum(np.bincount(rows.entry, minlength=slots))).astype(np.int32)
    entering = np.bincount(rows.entry, count, slots)

    def option(columns: np.ndarray, last_row: np.ndarray, each: int) -> tuple[Any, ...]:
        last = np.zeros(slots, np.int32)
        last[columns] = exit_[last_row]
        cells = np.maximum(last[columns] - rows.first_exit[columns] + 1, 0)
        return columns, last, each * cells + _PER_COLUMN + slots / 16

    every, tied = np.flatnonzero(entering > 0), np.flatnonzero(entering > 1)
    (columns, last, work), runs = option(every, edges[every + 1] - 1, 1), None
    if terms.has_runs:
        looked_up = terms.separates and summing.table
        # A correction vanishes once only one of the tied subjects is left.
        top = edges[tied + 1] - 1
        each = _PER_LOOKED_UP if looked_up else _PER_INTEGRATED
        corrections = option(tied, top - (count[top] == 1), each)
        if corrections[2].sum() < work.sum():
            (columns, last, work), runs = corrections, summing
    n_slices = int(np.ceil(work.sum() / _PER_SLICE))
    n_slices += n_slices % 2 if work.sum() > _PER_SLICE / 20 else 0  # for two threads
    done = np.append(0, np.cumsum(work))
    cuts = np.unique(np.searchsorted(done, np.linspace(0, done[-1], n_slices + 1)))
    padded, *shared = jax.device_put((host.pad(columns.astype(np.int32), slots), edges, last))
    slices = [Columns(Chosen(padded, *ends, *shared), runs) for ends in itertools.pairwise(cuts)]
    return slices, np.diff(done[cuts]).tolist()
