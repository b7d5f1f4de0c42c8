"""The few numbers that the host reads of ranked rows, to choose a plan or to word a finding."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._core import backend, host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.ranking import inverse_of
from jaxsurv._core.stages import HoldsDeviceArrays, Scalar, only_if, stage, xp
from jaxsurv._core.sums import edges_of, marked, run_starts, sums_before, sums_by, take
from jaxsurv._data.ranks import Order, Rows, StratumLayout, has_both_statuses, with_open_boundary
from jaxsurv._data.timeline import Timeline, timeline


class Sizes(NamedTuple):
    """How many of each are distinct. No rule and no later start changes these."""

    rows: Scalar
    entries: Scalar
    exits: Scalar
    event_times: Scalar
    mixed_exits: Scalar  # times with both events and censorings

    @property
    def are_untied(self) -> bool:
        """Whether a large sample has no ties; small ones say no, to share one compilation."""
        return self.entries == self.exits == self.rows > host.SMALL and not self.mixed_exits


class Counts(NamedTuple):
    """Who counts under a rule, and whether another rule would take some ties otherwise."""

    subjects: Scalar
    events: Scalar
    has_entry_ties: Scalar  # with an exit, at which the entrant counts as at risk
    has_censoring_ties: Scalar  # with an event


class Gaps(NamedTuple):
    """About how many concordant less discordant pairs each kind of tie adds."""

    entry: Scalar  # from the open rule to the closed rule
    censoring: Scalar  # from the rounded rule to the open rule
    variance: Scalar  # Tsai's, of all the concordant less discordant pairs


class Extents(NamedTuple):
    """The entry slots in use and those with tied entrants, each with the exit slots they span."""

    used: Scalar
    used_span: Scalar
    tied: Scalar
    tied_span: Scalar


@stage()
def _sizes(order: Order) -> Sizes:
    rows, slots = order.rows, len(order.exit_times)
    n_rows = xp.count_nonzero(rows.count)
    entries, exits = (xp.count_nonzero(x < np.inf) for x in (order.entry_times, order.exit_times))

    def by_status() -> tuple[Array, Array]:
        return marked(rows.exit, rows.event, slots).sum(), has_both_statuses(rows).sum()

    untied = xp.count_nonzero(rows.event), 0
    return Sizes(n_rows, entries, exits, *only_if(exits < n_rows, by_status, untied))


@stage()
def _counts(order: Order, sizes: Sizes) -> Counts:
    rows = order.rows
    mixed = only_if(
        sizes.mixed_exits > 0, lambda: has_both_statuses(rows, rows.count > 0).any(), False
    )
    return Counts(rows.count.sum(), (rows.count * rows.event).sum(), order.meets.any(), mixed)


def _entry_gap(order: Order, line: Timeline) -> Array:
    rows = order.rows
    first = take(rows.first_exit, rows.entry)
    fails_at_once = rows.event & (rows.exit == first)
    pairs = take(line.events, first) - fails_at_once * take(line.risk, first)
    return (rows.count * take(order.meets, rows.entry) * pairs).sum()


def _censoring_gap(order: Order) -> Array:
    rows, is_followed = order.rows, StratumLayout.of(order).is_followed
    by_exit = inverse_of(rows.exit_position)
    entry, exit_, event, count = (take(x, by_exit) for x in rows[:4])
    censored = sums_before(count * ~event)
    at_edges = take(censored, edges_of(exit_, len(rows.first_exit), ascends=True))
    # An event's row directly follows any censored row with the same entry and exit.
    alongside = xp.roll(count, 1) * ~run_starts(entry, exit_)
    earlier = censored[1:] - alongside - take(at_edges, exit_)
    later = take(at_edges, exit_ + 1) - censored[1:]
    return (count * event * (later - earlier)).sum(where=take(is_followed, exit_)) / 2


@stage()
def _gaps(order: Order, sizes: Sizes) -> Gaps:
    line = timeline(order.rows)
    return Gaps(
        entry=only_if(order.meets.any(), lambda: _entry_gap(order, line), 0.0),
        censoring=only_if(sizes.mixed_exits > 0, lambda: _censoring_gap(order), 0.0),
        variance=(line.events * (line.risk**2 - 1)).sum() / 3,
    )


def last_exits(rows: Rows, edges: Array, while_tied: Array | bool) -> Array:
    """Per entry slot, the exit slot of its last entrant; ``while_tied``, of its last but one."""
    last = edges[1:] - 1
    return take(rows.exit, last - (while_tied & (take(rows.count, last) == 1)))


@stage()
def _extents(order: Order, sizes: Sizes) -> Extents:
    rows, slots = order.rows, len(order.entry_times)
    entering = sums_by(rows.entry, rows.count, slots, ascends=True)
    edges = edges_of(rows.entry, slots, ascends=True)

    def extent(while_tied: bool) -> tuple[Array, Array]:
        counts = entering > while_tied
        span = xp.maximum(last_exits(rows, edges, while_tied) - rows.first_exit + 1, 0)
        return counts.sum(), (counts * span).sum(dtype=float)

    return Extents(*extent(False), *extent(True))


_PARTS: dict[str, Callable[[Order, Sizes], Any]] = dict(
    counts=_counts, gaps=_gaps, extents=_extents
)


@kernel()
def _all_parts(order: Order, sizes: Sizes) -> dict[str, Any]:
    return {name: part(order, sizes) for name, part in _PARTS.items()}


class Overview(NamedTuple):
    """The sizes, and whichever parts of the closed and the open rule's summaries come with them."""

    sizes: Sizes
    closed: dict[str, Any]
    open: dict[str, Any]


@kernel()
def _whole_overview(order: Order) -> Overview:
    sizes = _sizes(order)
    closed = _all_parts(order, sizes)
    opened = only_if(
        order.meets.any(), lambda: _all_parts(with_open_boundary(order), sizes), closed
    )
    return Overview(sizes, closed, opened)


def overview(order: Order) -> Overview:
    """Start on the summaries of merged rows under the closed rule, without waiting for them.

    An accelerator computes every part, so that the host waits only once. A CPU computes a part
    when it is first asked for.
    """
    return Overview(_sizes(order), {}, {}) if backend.on_cpu() else _whole_overview(order)


@dataclass(frozen=True, eq=False)
class RowSummary(HoldsDeviceArrays):
    """What the host knows of merged rows under one rule."""

    order: Order
    sizes: Sizes
    known: dict[str, Any] = field(default_factory=dict)  # the parts that have been read

    def _part(self, name: str) -> Any:
        if name not in self.known and backend.on_cpu():
            self.known[name] = _PARTS[name](self.order, self.sizes)
        elif name not in self.known:
            self.known.update(jax.device_get(_all_parts(self.order, self.sizes)))
        return jax.tree.map(float, self.known[name])

    @property
    def counts(self) -> Counts:
        return self._part("counts")

    @property
    def gaps(self) -> Gaps:
        return self._part("gaps")

    @property
    def extents(self) -> Extents:
        return self._part("extents")

    @property
    def has_tied_entries(self) -> bool:
        """Whether two subjects may share an entry time."""
        return not self.sizes.entries == self.sizes.rows == self.counts.subjects
