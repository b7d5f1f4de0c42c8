"""The score of each covariate times a function of time (Grambsch and Therneau, 1994)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import ratio, sums_before, sums_by, take
from jaxsurv._data.stays import Stays
from jaxsurv._data.timeline import log_factor
from jaxsurv._regression.cox.fit import Model
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.sums import Pass, Sums


def time_scale(stays: Stays, pooled: Stays) -> Array:
    """Per slot, one less the Kaplan-Meier curve of all the strata just before it, centred.

    A step that would take the curve to 0 is skipped, or later times could not be told apart.
    """
    failed = -jnp.expm1(sums_before(log_factor(pooled.at_risk(), pooled.failures)))
    by_row = stays.count * take(failed, pooled.own_slot())
    totals = sums_by(stays.own_slot(), by_row, len(stays.failures))
    return ratio(totals, stays.failures) - ratio(totals.sum(), stays.failures.sum())


@kernel(3)
def sums_with_time(model: Model, pooled: Stays, beta: Array, method: Method) -> Sums:
    """The sums of the terms, and of each times the time scale. ``pooled`` has no strata."""
    terms, scale = model.scaled.terms[:, : len(beta)], time_scale(model.stays, pooled)
    powers = jnp.stack([jnp.ones_like(scale), scale, scale**2])

    def weighted_by(emphasis: Array) -> tuple[Array, ...]:
        found = Pass(model.stays, terms, beta, method, emphasis)
        residuals = jnp.zeros(0) if model.units is None else found.residuals()(found.rows)
        return found.score(), found.information(), residuals

    scores, (plain, mixed, timed), residuals = lax.map(weighted_by, powers)
    meat = information = jnp.block([[plain, mixed], [mixed, timed]])
    if model.units is not None:
        meat = model.units.covariance(jnp.hstack([residuals[0], residuals[1]]))
    return Sums(jnp.zeros(()), scores[:2].ravel(), information, meat, jnp.zeros(()))
