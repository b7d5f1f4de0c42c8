"""The curves at a root: a cohort's survival under censoring, and a survey's number of sources."""

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sorting import search
from jaxsurv._core.sums import cumsum, ratio, sums_before, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows
from jaxsurv._data.stays import Stays
from jaxsurv._data.timeline import log_factor


@kernel()
def for_censoring(survival: Array, times: Array, rows: Rows, exit_times: Array) -> Array:
    """The events' own curve, with each mass divided by the chance of not being censored before it.

    ``rows`` is the whole sample as it was seen, whose slots have the ``exit_times``.
    """
    line = tl.timeline(rows)
    uncensored = jnp.exp(sums_before(tl.log_factor(line.risk, line.exiting - line.events)))
    mass = -jnp.diff(survival, prepend=1.0) / take(uncensored, search(exit_times, times))
    beyond = cumsum(mass, reverse=True)
    return ratio(jnp.append(beyond[1:], 0.0), beyond[0])


@kernel()
def bright_sources(stays: Stays, is_faint: Array) -> Array:
    """For each row, the number of sources that it stands for, among those that are not faint.

    Without the evolution, a source is seen if its value passes the limit at its redshift. The
    product-limit curve gives the chance of that, so each source stands for the inverse of that
    chance. Where the limit rises steadily with redshift, this is Lynden-Bell's (1971) second
    product.
    """
    log_survival = sums_before(log_factor(stays.at_risk(), stays.failures))
    first_bright = jnp.where(is_faint & (stays.count > 0), stays.stops[0], 0).max()
    unseen = take(log_survival, first_bright) - take(log_survival, stays.start)
    return stays.count * jnp.exp(jnp.where(stays.count > 0, unseen, 0.0))
