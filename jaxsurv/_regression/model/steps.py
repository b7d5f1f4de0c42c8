"""The steps of the baseline hazard, with their slopes in the rows' weights and the coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._core.sums import ratio
from jaxsurv._data.stays import Stays, mean_of
from jaxsurv._regression.model.risk_sets import Method, risk_sets


class BaselineSteps(NamedTuple):
    """The baseline hazard's step at each slot, and its slopes."""

    hazard: Array
    drift: Array  # less the slope of the hazard in the coefficients
    variance: Array  # which is also less its slope in the weight of a risk set
    jump: Array  # its slope in the sampling weight of an event
    relief: Array  # what that slope gains for each unit of the event's own relative hazard


def baseline_steps(stays: Stays, terms: Array, risk: Array, method: Method) -> BaselineSteps:
    """The steps, averaged over the orders of ties. ``risk`` is each row's relative hazard."""

    def in_order(stop: Array) -> BaselineSteps:
        sets = risk_sets(stays, stop, terms, risk, method)
        beyond = relief = jnp.zeros(len(sets.total))
        if sets.ties is not None:
            beyond = sets.event_weight * (sets.ties.excess + sets.ties.squares) / sets.total
            relief = beyond / sets.failing
        jump = ratio(sets.hazard, sets.event_weight * sets.failures)
        variance = (sets.hazard + beyond) / sets.total
        return BaselineSteps(sets.hazard, sets.drift, variance, jump, relief)

    return jax.tree.map(lambda *x: mean_of([*x]), *map(in_order, stays.stops))
