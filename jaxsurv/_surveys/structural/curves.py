"""Allow for censoring in the structural model's curve."""

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import cumsum, ratio, sums_before, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows


@kernel()
def for_censoring(survival: Array, times: Array, rows: Rows, exit_times: Array) -> Array:
    """The events' own curve, with each mass divided by the chance of not being censored before it.

    ``rows`` is the whole sample as it was seen, whose slots have the ``exit_times``.
    """
    line = tl.timeline(rows)
    uncensored = jnp.exp(sums_before(tl.log_factor(line.risk, line.exiting - line.events)))
    mass = -jnp.diff(survival, prepend=1.0) / take(uncensored, jnp.searchsorted(exit_times, times))
    beyond = cumsum(mass, reverse=True)
    return ratio(jnp.append(beyond[1:], 0.0), beyond[0])
