"""The traceable cumulative number of sources."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.traced import truncated_data
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Boundary
from jaxsurv._surveys.rate.density import bright_sources


class SourceWeights(NamedTuple):
    """For each row, the number of sources that it stands for. ``ok`` is False for invalid data."""

    weights: Array
    ok: Array


@compiled
def source_weights(
    value: ArrayLike,
    limit: ArrayLike,
    *,
    above: ArrayLike,
    boundary: Boundary = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> SourceWeights:
    """The twin of a survey's formation rate: sum these weights over any range of redshifts.

    Parameters
    ----------
    value, limit
        The values and their lower limits, with the evolution removed. Negate magnitudes.
    above
        Count the sources whose value is at least this.

    The other arguments are those of ``jaxsurv.efron_petrosian``.
    """
    data = truncated_data(limit, value, None, mask, case_weights, boundary)
    weights = bright_sources(data.stays(), data.time < jnp.asarray(above))
    ok = data.valid & jnp.isfinite(jnp.asarray(above))
    return SourceWeights(jnp.where(ok, weights, jnp.nan), ok)
