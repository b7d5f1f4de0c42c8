"""Truncated data as the twins take them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._data.ranks import Order, rank_traced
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

    def orders(self, boundary: Boundary, mask: Array | None = None) -> list[Order]:
        """The ranks of all the rows that count, or of some of them."""
        mask = self.mask if mask is None else mask
        entry, time = (jnp.where(mask, x, jnp.inf) for x in (self.entry, self.time))
        return rank_traced(entry, time, self.event, jnp.where(mask, self.weights, 0.0), boundary)

    def one_order(self, boundary: Boundary, mask: Array | None = None) -> Order:
        """A single ranking, for a method that handles the rounded rule's censorings itself."""
        return self.orders("closed" if boundary == "closed" else "open", mask)[0]

    def from_start(self, start: Any) -> "Data":
        """The data of those who exit at ``start`` or later."""
        return self if start is None else self._replace(mask=self.mask & (self.time >= start))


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
    return Data(entry, time, event, weights, mask, valid & (usable | ~mask).all())
