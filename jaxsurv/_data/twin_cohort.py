"""The cohort as the twins hold it: checked as far as tracing allows, and ranked on demand."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._data.ranks import (
    Order,
    Ranks,
    end_to_end,
    in_order,
    rank,
    with_censorings_first,
    with_open_boundary,
)
from jaxsurv._data.rules import seen_per_kept, tie_counts
from jaxsurv._data.stays import Stays, spans_of, stays_under
from jaxsurv._errors import InputError
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.twins import moving_with, traced_columns, traced_weights
from jaxsurv._options import Boundary, Censoring, check_option


class TracedCohort(NamedTuple):
    """Columns, the rows that count, and whether those are valid."""

    entry: Array
    time: Array
    event: Array
    weights: Array
    mask: Array
    valid: Array
    boundary: Boundary
    is_weighted: bool = False  # whether the caller gave case weights
    known_ranks: Ranks | None = None
    # The entries and the exits with their derivatives, which the fields above do not have.
    moving: tuple[Array, Array] = (None, None)  # type: ignore[assignment]

    def at_entries(self, times: Array) -> Array:
        """Some of the entry times, in order, with their derivatives."""
        return moving_with(times, self.moving[0], self.mask)

    def at_exits(self, times: Array) -> Array:
        """Some of the exit times, in order, with their derivatives."""
        return moving_with(times, self.moving[1], self.mask)

    def ranks(self) -> Ranks:
        """The ranks of the rows that count."""
        return self.known_ranks or rank(
            *(jnp.where(self.mask, x, jnp.inf) for x in (self.entry, self.time))
        )

    def orders(self) -> list[Order]:
        """The rule's orders: one, or for the rounded rule two."""
        first = self.one_order()
        if self.boundary != "rounded":
            return [first]
        return [first, with_censorings_first(first, len(first.exit_times))]

    def one_order(self) -> Order:
        """A single ranking, for a method that handles the rounded rule's censorings itself."""
        count = jnp.where(self.mask, self.weights, 0.0)
        order = in_order(self.ranks(), self.event & self.mask, count, False)
        return order if self.boundary == "closed" else with_open_boundary(order)

    def stays(self, strata: Array | None = None, ranks: Ranks | None = None) -> Stays:
        """The stays, with as many slots as rows. The caller may have the ``ranks`` already."""
        count = jnp.where(self.mask, self.weights, 0.0)
        spans = spans_of(ranks or self.ranks(), strata, self.event & self.mask, count)
        return stays_under(spans, self.boundary, len(count), self.boundary == "rounded")

    def one_order_of_strata(self, strata: Array | None) -> Order:
        """``one_order``, with any strata laid end to end."""
        if strata is None:
            return self.one_order()
        entry, time, width = end_to_end(self.entry, self.time, strata)
        order = self._replace(entry=entry, time=time, known_ranks=None).one_order()
        return order._replace(stratum_width=width)

    def among(self, mask: Array) -> "TracedCohort":
        """The data of some of the rows that count."""
        return self if mask is self.mask else self._replace(mask=self.mask & mask, known_ranks=None)

    def from_start(self, start: Any) -> "TracedCohort":
        """The data of those who exit at ``start`` or later."""
        return self if start is None else self.among(self.time >= start)

    def seen_per_kept(self) -> Array | float:
        """The factor by which c counts those whom the rounded rule leaves out."""
        if self.boundary != "rounded":
            return 1.0
        count = jnp.where(self.mask, self.weights, 0.0)
        return seen_per_kept(self.entry, self.time, self.event, count, -jnp.inf)


def truncated_data(
    entry: Any,
    time: Any,
    event: Any,
    mask: Any,
    case_weights: Any,
    boundary: Boundary | None,
    needs_entries: bool = False,
    is_test: bool = False,
) -> TracedCohort:
    """Check what can be checked while tracing. An entry may be -inf, unless ``needs_entries``.

    A twin cannot ask. So with no boundary rule it takes the closed one, which costs the least, and
    the data are valid only if the rule does not matter. It matters sooner to a test of entry.
    """
    check_option("boundary", boundary, Boundary | None)
    flags = {"event": jnp.ones(jnp.shape(jnp.asarray(time)), bool) if event is None else event}
    moving, (event,), mask, valid = traced_columns(
        {"entry": entry, "time": time},
        flags,
        mask,
        infinite=None if needs_entries else {"entry": -jnp.inf},
        differentiable=True,
    )
    entry, time = lax.stop_gradient(moving)
    weights = traced_weights(case_weights, mask)
    usable = (entry <= time) & (weights >= 0) & jnp.isfinite(weights)
    valid &= note((usable | ~mask).all(), Failure.INVALID_DATA)
    note(event.any(), Failure.NO_EVENTS)
    is_weighted = case_weights is not None
    data = TracedCohort(entry, time, event, weights, mask, valid, boundary or "closed", is_weighted)
    data = data._replace(moving=(moving[0], moving[1]))
    if boundary is not None:
        return data
    ranks, count = data.ranks(), lax.stop_gradient(jnp.where(mask, weights, 0.0))
    matters = tie_counts(ranks, event, count).matter(is_test)
    return data._replace(valid=valid & note(~matters, Failure.TIED_TIMES), known_ranks=ranks)


def stated_censoring(censoring: Censoring | None, event: Any) -> Censoring:
    """A twin's assumption about censoring. Without a status there is none to make."""
    check_option("censoring", censoring, Censoring | None)
    if censoring is None and event is not None:
        raise InputError(
            "With a status, state what censoring is: censoring='residual' if it is entry plus a "
            "follow-up, as in most cohorts; or 'independent' if it is unrelated to entry, as in "
            "the papers and in simulate.truncated. The wrong one biases the result."
        )
    return censoring or "independent"


def entries_or_none(entry: ArrayLike | None, time: ArrayLike) -> ArrayLike:
    """The entries, which without truncation are all -inf."""
    return jnp.full(jnp.shape(time), -jnp.inf) if entry is None else entry
