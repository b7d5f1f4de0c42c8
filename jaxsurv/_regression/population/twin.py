"""The traceable estimate of the population's survival."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.traced import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Boundary, CoxFitTies
from jaxsurv._regression.calls.model import TracedModel
from jaxsurv._regression.cox.fit import EXACT_PARTS, inverse
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.influence import Units
from jaxsurv._regression.population import alive
from jaxsurv._regression.population.options import resolve
from jaxsurv._results.inference import root_of


class PopulationEstimate(NamedTuple):
    """The population's survival at the times asked for, and its inclusion probability.

    ``ok`` is False, and the rest NaN, for invalid data or if Cox's model does not converge.
    """

    survival: Array
    stderr: Array
    c: Array
    c_stderr: Array
    ok: Array


@compiled
def population_survival(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    t: ArrayLike,
    covariates: ArrayLike | None = None,
    before_entry: ArrayLike = 1.0,
    start: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    ties: CoxFitTies | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> PopulationEstimate:
    """The twin of ``jaxsurv.population_survival``.

    It has first derivatives in ``before_entry``, the covariates and the weights.

    Parameters
    ----------
    t
        The times at which to give the curve. Each costs a pass over the rows.
    """
    options = resolve(ties, boundary, cluster is not None, sampling_weights is not None)
    if jnp.ndim(before_entry):
        raise InputError("before_entry must be one number. Use jax.vmap for several.")
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    numbers = dict(covariates=covariates, sampling_weights=sampling_weights)
    cox = TracedModel(data, numbers, cluster, (None, None), options)
    model, search, stays = cox.model, cox.search, cox.model.stays
    fit = (model, search.trial, inverse(cox.sums().information, search.kept))
    units, method = model.units or Units(stays.count), Method(options.ties, EXACT_PARTS)
    fitted = alive.fitted_rows(*fit, stays.count > 0, units, method)
    ratio, times = jnp.asarray(before_entry, float), jnp.asarray(t, float)
    population, inclusion = alive.population_of(fitted, ratio)
    places = jnp.searchsorted(stays.slot_times(data.time), times.ravel(), side="right")
    survival, variance = (
        x.reshape(times.shape) for x in alive.survival_at(fitted, population, places)
    )
    ok = cox.has_variance(search.kept.sum()) & stays.event.any() & ~jnp.isnan(times).any()
    ok &= (ratio >= 0) & (ratio < jnp.inf)
    weights = data.weights * (1 if sampling_weights is None else jnp.asarray(sampling_weights))
    c = inclusion.c * data._replace(weights=weights).seen_per_kept()
    values = (survival, root_of(variance, jnp), c, c * root_of(inclusion.variance, jnp))
    return PopulationEstimate(*(jnp.where(ok, x, jnp.nan) for x in values), ok)  # type: ignore[call-arg]
