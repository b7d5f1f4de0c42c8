"""Choose the cheapest exact way to sum a sample's tables, and drive it from the host."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays import host
from jaxsurv._arrays.compiled import Kernel, kernel, reused_size
from jaxsurv._arrays.work import Meter
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.ranks import Ranked, Rows
from jaxsurv._truncation.tables.column_sweep import ColumnSweep
from jaxsurv._truncation.tables.rank_engine import EventRows, event_rows, size_counts
from jaxsurv._truncation.tables.table_engine import BAND_CELLS, Tables, tables
from jaxsurv._truncation.tables.terms import Terms

# Costs, in units of one table of a plain sweep.
_PER_COLUMN = 3000
_PER_ROW = 20
_PER_CORRECTION = {"table": 2, "quadrature": 8}
GRADIENT_COST = 12  # a table of the general engine, differentiated
_PER_SLICE = 2e8  # about a second: the step of progress and of interruption

# Up to this many distinct entries and exits, the tables fit in one band.
_DENSE_SLOTS = (512, 1024)

Part = Tables | EventRows | ColumnSweep


class Sample(NamedTuple):
    """A sample on the device, with what every sum over it needs."""

    rows: Rows
    line: tl.Timeline
    size: Array
    deleted: tl.Deletions


@kernel()
def prepare(rows: Rows, floors: tuple[Any, ...] | None) -> Sample:
    """``floors`` are those of S_C in the sample and in its replicates; None leaves S_C out."""
    line = tl.timeline(rows)
    if floors is not None:
        return Sample(rows, line, tl.sizes(line, floors[0]), tl.deletions(rows, line, floors[-1]))
    size, less = (jnp.full_like(line.risk, jnp.maximum(n, 1)) for n in (line.n, line.n - 1))
    return Sample(rows, line, size, tl.Deletions(less, less, jnp.zeros((3, 1))))


@kernel(3, 4)
def _set_up(
    rows: Rows, floors: Any, band: Array | None, columns: int, largest: int | None
) -> tuple[Sample, Part]:
    sample = prepare(rows, floors)
    if band is not None:
        return sample, tables(rows, band, columns)
    return sample, event_rows(rows, largest, False)


@kernel(hot=True)
def with_deletions(part: Part, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
    """One part's sums by exit slot, and its changes by row."""
    return part.with_deletions(rows, terms, size)


@kernel()
def by_exit(part: Part, rows: Rows, terms: Terms, size: Array) -> Array:
    """One part's sums by exit slot."""
    return part.by_exit(rows, terms, size)


def _grid_size(n: int) -> int:
    return next((size for size in (128, 192, 256, 384) if n <= size), host.padded_size(n))


def event_bands(ranked: Ranked) -> tuple[np.ndarray, int]:
    """The event times as bands of exit slots, and the number of entry slots to tabulate."""
    rows, slots = ranked.rows, len(ranked.rows.first_exit)
    events = np.flatnonzero(np.bincount(rows.exit, rows.event, slots)).astype(np.int32)
    columns = min(reused_size("columns", _grid_size(len(ranked.entry_times))), slots)
    width = min(reused_size("band", _grid_size(len(events))), max(1, BAND_CELLS // columns))
    bands = host.pad(events, max(width, len(events) + -len(events) % width), slots)
    return bands.reshape(-1, width), columns


def band_cells(ranked: Ranked) -> int:
    """The work of one pass of the general engine."""
    bands, columns = event_bands(ranked)
    return bands.size * columns + len(bands) * len(ranked.rows.count)


class Engine:
    """A main part, evaluated inside the caller's kernel, plus sweeps over columns of tables.

    A small grid of tables is written out. Otherwise the rank engine is used, with a sweep over
    the tied entries or, if that is cheaper or the terms have no runs, over all entries.
    """

    def __init__(self, ranked: Ranked, terms: Terms, meter: Meter) -> None:
        self.ranked, self.meter = ranked, meter
        self.sweeps: list[tuple[ColumnSweep, float]] = []
        self.main: Any = None
        self._band: np.ndarray | None = None
        self._largest: int | None = None
        self._columns = 0
        self._by_length = terms.runs == "quadrature" and ranked.n_rows > host.SMALL
        self._main_cost = float(_PER_ROW * ranked.n_rows)
        if len(ranked.entry_times) <= _DENSE_SLOTS[0] and len(ranked.exit_times) <= _DENSE_SLOTS[1]:
            bands, self._columns = event_bands(ranked)
            self._band = bands[0]
            self._main_cost += bands.size * self._columns
        else:
            self._plan_sweeps(terms)
        self.cost = self._main_cost + sum(cost for _, cost in self.sweeps)

    def _plan_sweeps(self, terms: Terms) -> None:
        ranked, rows = self.ranked, self.ranked.rows
        slots, largest = len(rows.first_exit), host.padded_size(ranked.n + 1)
        untied = len(ranked.entry_times) == ranked.n_rows and np.max(rows.count) <= 1
        if terms.telescopes or (untied and terms.runs != "none"):
            self._largest = largest
            return
        exit_, count = np.asarray(rows.exit), np.asarray(rows.count)
        edges = np.append(0, np.cumsum(np.bincount(rows.entry, minlength=slots))).astype(np.int32)
        entering = np.bincount(rows.entry, count, slots)

        def option(columns: np.ndarray, last_row: np.ndarray, each: int) -> tuple[Any, ...]:
            last = np.zeros(slots, np.int32)
            last[columns] = exit_[last_row]
            cells = np.maximum(last[columns] - rows.first_exit[columns] + 1, 0)
            return columns, last, each * cells + _PER_COLUMN + slots / 16

        every, tied = np.flatnonzero(entering > 0), np.flatnonzero(entering > 1)
        columns, last, costs = option(every, edges[every + 1] - 1, 1)
        if terms.runs != "none":
            # A correction vanishes once only one of the tied subjects is left.
            top = edges[tied + 1] - 1
            corrections = option(tied, top - (count[top] == 1), _PER_CORRECTION[terms.runs])
            if corrections[2].sum() < costs.sum():
                (columns, last, costs), self._largest = corrections, largest
        n_slices = int(np.ceil(costs.sum() / _PER_SLICE))
        n_slices += n_slices % 2 if costs.sum() > _PER_SLICE / 20 else 0
        cuts = np.searchsorted(np.cumsum(costs), np.linspace(0, costs.sum(), n_slices + 1)[1:-1])
        shared = jax.device_put((edges, last))
        for chosen, cost in zip(np.split(columns, cuts), np.split(costs, cuts), strict=True):
            if len(chosen):
                fields: tuple[Any, ...] = (chosen, len(chosen), *shared, self._largest)
                self.sweeps.append((ColumnSweep(*fields), cost.sum()))

    def load(self, floors: tuple[float, ...] | None, rows: Rows | None = None) -> None:
        """Move the sample to the device. Apart from planning, so that a refusal is quick."""
        if floors is None and self._band is not None:
            floors = (np.inf, np.inf)  # skips every factor, and shares one compilation
        rows = jax.device_put(self.ranked.rows) if rows is None else rows
        if self._band is not None or self.ranked.n_rows <= host.SMALL:
            self.sample, self.main = _set_up(rows, floors, self._band, self._columns, self._largest)
        else:
            untied = self.ranked.is_untied
            floors = floors and tuple(dict.fromkeys(floors))  # one floor lets XLA share the work
            halves: tuple[Any, ...] = (
                partial(prepare, rows, floors),
                partial(event_rows, rows, self._largest, untied),
            )
            self.sample, self.main = host.in_threads(lambda half: half(), halves)
        if self._by_length and isinstance(self.main, EventRows) and self._largest:
            stretch = np.asarray(self.main.risk) / (np.asarray(self.main.earlier) + 8)
            pieces = np.log2(np.maximum(stretch, 1)).astype(np.int32) + 1
            order = host.stable_order(pieces * self.ranked.rows.event, 1 << 16).astype(np.int32)
            self.main = replace(self.main, by_length=jax.device_put(order))

    def _copy(self) -> "Engine":
        other = copy.copy(self)
        vars(other).pop("by_size", None)
        return other

    def without(self, row: int, floor: float) -> "Engine":
        """The engine of the sample less one subject of ``row``."""
        count = np.array(self.ranked.rows.count)
        count[row] -= 1
        other = self._copy()
        other.load((floor, floor), self.sample.rows._replace(count=count))  # type: ignore[arg-type]
        return other

    @cached_property
    def by_size(self) -> "Engine | None":
        """A far cheaper engine for terms free of v. It is exact if this one has no sweeps."""
        if not isinstance(self.main, EventRows) or self.ranked.n_rows <= host.SMALL:
            return None
        other = self._copy()
        other.main = size_counts(self.sample.rows, self.main, host.padded_size(self.ranked.n + 2))
        other.sweeps, other.cost = [], self._main_cost
        return other

    def swept(self, summand: Callable[..., Any], *arguments: Any) -> Any:
        """``summand(sweep, *arguments)`` summed over the sweeps; None if there is none."""
        total = None
        for result in self._each_sweep(summand, arguments):
            total = result if total is None else jax.tree.map(np.add, total, result)
        self.meter.advance(self._main_cost)
        return total

    def _each_sweep(self, summand: Callable[..., Any], arguments: tuple[Any, ...]) -> Iterator[Any]:
        slots = len(self.ranked.rows.first_exit)

        def run(sweep: ColumnSweep) -> Any:
            columns = host.pad(np.asarray(sweep.columns, np.int32), slots)
            return jax.device_get(summand(replace(sweep, columns=columns), *arguments))  # type: ignore[arg-type]

        results = host.in_threads(run, [sweep for sweep, _ in self.sweeps])
        for result, (_, cost) in zip(results, self.sweeps, strict=True):
            self.meter.advance(cost)
            yield result

    def total(self, summand: Callable[..., Any], *arguments: Any) -> Any:
        """``summand(part, *arguments)`` summed over all the parts, on the host."""
        main = jax.device_get(summand(self.main, *arguments))
        swept = self.swept(summand, *arguments)
        return main if swept is None else jax.tree.map(np.add, main, swept)

    def by_region(self, outside: Terms, during: Terms, *, size_free: bool = False) -> Array:
        """The sums of every delete-one sample, split as in ``timeline.by_region``."""
        rows, deleted = self.sample.rows, self.sample.deleted
        inside, change = self.total(with_deletions, rows, during, deleted.during)
        plain = inside if size_free else self.total(by_exit, rows, outside, deleted.outside)
        return _by_region(rows, plain, inside, change)


_by_region = Kernel(tl.by_region)
