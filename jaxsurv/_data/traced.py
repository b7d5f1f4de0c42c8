"""Truncated data as the twins take them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._data.ranks import (
    Order,
    Ranks,
    in_order,
    rank,
    with_censorings_first,
    with_open_boundary,
)
from jaxsurv._data.stays import Stays, spans_of, stays_under
from jaxsurv._inputs.traced import traced_columns, traced_weights
from jaxsurv._options import Boundary, check_option


class Data(NamedTuple):
    """Columns, the rows that count, and whether those are valid."""

    entry: Array
    time: Array
    event: Array
    weights: Array
    mask: Array
    valid: Array
    is_weighted: bool = False  # whether the caller gave case weights

    def ranks(self) -> Ranks:
        """The ranks of the rows that count."""
        return rank(*(jnp.where(self.mask, x, jnp.inf) for x in (self.entry, self.time)))

    def orders(self, boundary: Boundary) -> list[Order]:
        """The rule's orders: one, or for the rounded rule two."""
        first = self.one_order(boundary)
        if boundary != "rounded":
            return [first]
        return [first, with_censorings_first(first, len(first.exit_times))]

    def one_order(self, boundary: Boundary) -> Order:
        """A single ranking, for a method that handles the rounded rule's censorings itself."""
        count = jnp.where(self.mask, self.weights, 0.0)
        order = in_order(self.ranks(), self.event & self.mask, count, False)
        return order if boundary == "closed" else with_open_boundary(order)

    def stays(
        self, boundary: Boundary, strata: Array | None = None, ranks: Ranks | None = None
    ) -> Stays:
        """The stays, with as many slots as rows. The caller may have the ``ranks`` already."""
        count = jnp.where(self.mask, self.weights, 0.0)
        spans = spans_of(ranks or self.ranks(), strata, self.event & self.mask, count)
        return stays_under(spans, boundary, len(count), boundary == "rounded")

    def among(self, mask: Array) -> "Data":
        """The data of some of the rows that count."""
        return self._replace(mask=self.mask & mask)

    def from_start(self, start: Any) -> "Data":
        """The data of those who exit at ``start`` or later."""
        return self if start is None else self.among(self.time >= start)


def truncated_data(
    entry: Any,
    time: Any,
    event: Any,
    mask: Any,
    case_weights: Any,
    boundary: Boundary,
    needs_entries: bool = False,
) -> Data:
    """Check what can be checked while tracing. An entry may be -inf, unless ``needs_entries``."""
    check_option("boundary", boundary, Boundary)
    flags = {"event": jnp.ones(jnp.shape(jnp.asarray(time)), bool) if event is None else event}
    (entry, time), (event,), mask, valid = traced_columns(
        {"entry": entry, "time": time},
        flags,
        mask,
        infinite=None if needs_entries else {"entry": -jnp.inf},
    )
    weights = traced_weights(case_weights, mask)
    usable = (entry <= time) & (weights >= 0) & jnp.isfinite(weights)
    return Data(
        entry, time, event, weights, mask, valid & (usable | ~mask).all(), case_weights is not None
    )
