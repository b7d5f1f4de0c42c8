"""The number of sources at each redshift, once the evolution and the limit are allowed for.

Without the evolution, a source is seen if its value passes the limit at its redshift. The
product-limit curve gives the chance of that, so each source stands for the inverse of that chance.
Where the limit rises steadily with redshift, this is Lynden-Bell's (1971) second product.
"""

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import sums_before, take
from jaxsurv._data.stays import Stays
from jaxsurv._data.timeline import log_factor


@kernel()
def bright_sources(stays: Stays, is_faint: Array) -> Array:
    """For each row, the number of sources that it stands for, among those that are not faint."""
    log_survival = sums_before(log_factor(stays.at_risk(), stays.failures))
    first_bright = jnp.where(is_faint & (stays.count > 0), stays.stops[0], 0).max()
    unseen = take(log_survival, first_bright) - take(log_survival, stays.start)
    return stays.count * jnp.exp(jnp.where(stays.count > 0, unseen, 0.0))
