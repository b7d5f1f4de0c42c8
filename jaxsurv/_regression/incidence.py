"""The Aalen-Johansen curves, with the infinitesimal jackknife's variances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.stays import Stays
from jaxsurv._data.timeline import log_factor, remains
from jaxsurv._regression.influence import Influence, Units


class SharedSteps(NamedTuple):
    """What the causes have in common, per slot."""

    step: Array  # what one event adds to its cause's curve
    at_risk: Array
    loss: Array  # what one event takes from the log of the share who are free of events


@kernel()
def shared_steps(stays: Stays) -> SharedSteps:
    """The steps that all causes share. After everybody at risk has failed, they add nothing."""
    failures = stays.failures
    at_risk = jnp.maximum(stays.at_risk(), failures)
    survives = remains(at_risk, failures)
    emptied = sums_before(((failures > 0) & ~survives).astype(jnp.int32))[:-1] > 0
    free = jnp.where(emptied, 0.0, jnp.exp(sums_before(log_factor(at_risk, failures))[:-1]))
    return SharedSteps(ratio(free, at_risk), at_risk, ratio(1.0, survives * (at_risk - failures)))


@kernel()
def cause_curve(stays: Stays, shared: SharedSteps, has_cause: Array) -> tuple[Array, Array]:
    """Per slot, one cause's events and its curve."""
    events = sums_by(stays.own_slot(), stays.count * has_cause, len(stays.failures))
    return events, cumsum(shared.step * events)


@kernel()
def cause_variance(
    stays: Stays, shared: SharedSteps, has_cause: Array, units: Units, weights: Array | None
) -> Array:
    """The variance of a cause's curve at each slot; or, given ``weights``, of their sum.

    An event of any cause lowers all later growth of the curve, and one of this cause adds a step.
    Being at risk dilutes both.
    """
    events, curve = cause_curve(stays, shared, has_cause)
    hazard = ratio(stays.failures, shared.at_risk)
    per_event = jnp.stack([curve * shared.loss, shared.loss, shared.step], axis=1)
    added = shared.step * ratio(events, shared.at_risk)
    dilution = jnp.stack([added + curve * shared.loss * hazard, shared.loss * hazard], axis=1)
    (before, after), own = stays.over_stay(dilution), take(per_event, stays.own_slot())
    jumps = jnp.stack([own[:, 0] + has_cause * own[:, 2], own[:, 1]], axis=1)
    entering = jnp.pad(before, ((0, 0), (0, 1)), constant_values=1)
    leaving = jnp.pad(stays.event[:, None] * jumps - after, ((0, 0), (0, 1)), constant_values=-1)
    diluted = cumsum(dilution)
    basis = jnp.stack([jnp.ones_like(curve), -curve, curve * diluted[:, 1] - diluted[:, 0]], axis=1)
    influence = Influence.of(stays.start, stays.stops[0], entering, leaving, basis)
    return (
        influence.variances(units)
        if weights is None
        else units.covariance(influence.on_sum(weights))[0]
    )
