"""The baseline hazard's steps, and the cumulative hazard of one profile with its variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import cumsum, ratio, sums_from, take
from jaxsurv._data.stays import Stays
from jaxsurv._regression.cox.fit import CoxModel
from jaxsurv._regression.cox.risk_sets import Method, linear_predictor, risk_sums
from jaxsurv._regression.cox.score import Outcome
from jaxsurv._regression.cox.sums import Pass
from jaxsurv._regression.influence import Influence


class BaselineSteps(NamedTuple):
    """The baseline hazard's step at each slot, and its slopes."""

    hazard: Array
    drift: Array  # less the slope of the hazard in the coefficients
    variance: Array  # which is also less its slope in the weight of a risk set
    jump: Array  # its slope in the sampling weight of an event
    relief: Array  # what that slope gains for each unit of the event's own relative hazard


def baseline_steps(stays: Stays, terms: Array, risk: Array, method: Method) -> BaselineSteps:
    """The steps. ``risk`` is each row's relative hazard."""
    sets = risk_sums(stays, terms, risk, method)
    beyond = relief = jnp.zeros(len(sets.total))
    if sets.ties is not None:
        beyond = sets.event_weight * (sets.ties.excess + sets.ties.squares) / sets.total
        relief = beyond / sets.failing
    jump = ratio(sets.hazard, sets.event_weight * sets.failures)
    return BaselineSteps(sets.hazard, sets.drift, (sets.hazard + beyond) / sets.total, jump, relief)


class Profile(NamedTuple):
    """The covariates, offset and slots for which a curve is wanted."""

    terms: Array  # in the covariates' own units
    offset: Array
    slots: Array  # which count: those of its stratum, from its start on


@kernel(5)
def cumulative_hazard(
    model: CoxModel,
    beta: Array,
    found: Outcome,
    profile: Profile,
    weights: Array | None,
    method: Method,
) -> tuple[Array, Array]:
    """A profile's cumulative hazard at each slot, and its variance or its sum's.

    The variance is Tsiatis's (1981), or for a robust fit the infinitesimal jackknife's.
    """
    stays, units, size = model.stays, model.units, len(beta)
    terms, centre, scale = (x[..., :size] for x in model.scaled[:3])
    linear, largest = linear_predictor(stays, terms, beta)
    risk, own = jnp.exp(linear), (profile.terms - centre) / scale
    relative = jnp.exp(own @ beta + profile.offset - largest) * profile.slots
    steps = baseline_steps(stays, terms, risk, method)
    hazard = cumsum(relative * steps.hazard)
    slope = cumsum(relative[:, None] * (steps.hazard[:, None] * own[None] - steps.drift))
    slope = slope if weights is None else (weights @ slope)[None]
    of_coefficients = ((slope @ found.covariance) * slope).sum(axis=1)
    if units is None:
        noise = relative**2 * steps.variance
        noise = cumsum(noise) if weights is None else noise @ sums_from(weights)[:-1] ** 2
        return hazard, noise + of_coefficients
    influence = _influence(stays, risk, steps, relative)
    fitted = Pass(stays, terms, beta, method)
    on_coefficients = fitted.residuals()(fitted.rows) @ found.bread
    if weights is not None:
        return hazard, units.covariance(influence.on_sum(weights) + on_coefficients @ slope.T)[0]
    shared = (influence.covariances(units, on_coefficients) * slope).sum(axis=1)
    return hazard, influence.variances(units) + 2 * shared + of_coefficients


def _influence(stays: Stays, risk: Array, steps: BaselineSteps, relative: Array) -> Influence:
    """Each row's influence on the hazard, with the coefficients held fixed.

    Being at risk lowers each step during its stay, and its event raises one step.
    """
    dilution = relative * steps.variance
    before, after = stays.over_stay(dilution)
    jump, relief = (take(relative * x, stays.own_slot()) for x in (steps.jump, steps.relief))
    entering = jnp.stack([risk * before, risk], axis=1)
    leaving = jnp.stack([stays.event * (jump + risk * relief) - risk * after, -risk], axis=1)
    if stays.sampling_weight is not None:
        entering, leaving = (stays.sampling_weight[:, None] * x for x in (entering, leaving))
    basis = jnp.stack([jnp.ones_like(dilution), -cumsum(dilution)], axis=1)
    return Influence.of(stays.start, stays.stops[0], entering, leaving, basis)
