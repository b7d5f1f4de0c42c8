"""Entries and exits of all the strata as integers on one axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.sums import take
from jaxsurv._options import Boundary


class Keys(NamedTuple):
    """Integers in the order of (stratum, time): equal for equal times, entry or exit."""

    entry: Any
    exit: Any

    def first_at_risk(self, boundary: Boundary) -> Any:
        """The smallest key of an exit at which each entry is at risk."""
        return self.entry + (boundary != "closed")


def traced_keys(entry: Array, time: Array, strata: Any) -> Keys:
    """Keys for a twin. An exit's is odd, and an entry between two exits has the even one."""
    entry, time = lax.stop_gradient((entry, time))
    rank, distinct = dense_ranks(time)
    below = jnp.searchsorted(distinct, entry)
    base = 0 if strata is None else jnp.asarray(strata, jnp.int64) * (2 * len(time) + 2)
    keys = (2 * below + (take(distinct, below) == entry), 2 * rank + 1)
    return Keys(*(base + x.astype(jnp.int64) for x in keys))
