"""The traceable cumulative incidence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._data.traced import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled, traced_codes
from jaxsurv._options import Boundary
from jaxsurv._regression.calls.model import entries_or_none, traced_units
from jaxsurv._regression.incidence import curves
from jaxsurv._results.inference import root_of


class Incidence(NamedTuple):
    """A row for each cause from 1 on, and a column for each of ``times``.

    Those ascend, may repeat, and are padded with infinity. A curve's value at t is that at the last
    of ``times`` which is at most t.
    """

    times: Array
    incidence: Array
    stderr: Array
    ok: Array


@compiled
def cumulative_incidence(
    entry: ArrayLike | None,
    time: ArrayLike,
    cause: ArrayLike,
    *,
    n_causes: int = 2,
    start: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Incidence:
    """The twin of ``jaxsurv.cumulative_incidence``, with derivatives in the weights.

    Parameters
    ----------
    cause, n_causes
        An integer code for each row: 0 if censored, and else from 1 to ``n_causes``.
    """
    if not isinstance(n_causes, int) or n_causes < 1:
        raise InputError(f"n_causes={n_causes!r} must be a whole number of at least 1.")
    event = jnp.asarray(cause) != 0
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    codes, valid = traced_codes("cause", cause, n_causes + 1, "n_causes", data.mask)
    stays = data.from_start(start).stays()
    shared, units = curves.shared_steps(stays), traced_units(stays.count, cluster)

    def estimate(code: Array) -> tuple[Array, Array]:
        own = (stays, shared, codes == code)
        return curves.incidence(*own)[1], jnp.asarray(
            root_of(curves.variance(*own, units, None), jnp)
        )

    ok = data.valid & valid & (stays.count.sum() > 0)
    values, stderr = (
        jnp.where(ok, x, jnp.nan) for x in lax.map(estimate, jnp.arange(n_causes) + 1)
    )
    return Incidence(stays.slot_times(data.time), values, stderr, ok)
