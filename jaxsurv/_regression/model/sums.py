"""One pass over the rows of Cox's model with delayed entry, in time n p^2 and memory n p."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import apart, covering_sums, ratio, run_sums, sums_by
from jaxsurv._regression.influence import Units
from jaxsurv._regression.model.efron import tied_sums
from jaxsurv._regression.stays import Stays


class Method(NamedTuple):
    """The static options of a pass."""

    ties: str  # "efron", "breslow", or "exact", which holds only at coefficients of 0
    parts: int = 1  # of `exact_parts`


class Sums(NamedTuple):
    """At some coefficients, averaged over the orders of tied times."""

    loglik: Array
    score: Array
    information: Array
    meat: Array  # the score's variance: the information, or that of the residuals
    spread: Array  # all the weight over that of the lightest risk set: what cancellation costs


class Pass(NamedTuple):
    """The same with each row's influence on the score, for one of its subjects."""

    loglik: Array
    score: Array
    information: Array
    residuals: Array
    spread: Array


def linear_predictor(stays: Stays, terms: Array, beta: Array) -> tuple[Array, Array]:
    """Less its largest value, which comes second. ``beta`` is for the leading columns."""
    start = jnp.zeros(len(terms)) if stays.offset is None else stays.offset
    linear = reduce(jnp.add, (terms[:, k] * b for k, b in enumerate(beta)), start)
    present = stays.count > 0
    largest = lax.stop_gradient(linear).max(where=present, initial=-jnp.inf)
    return jnp.where(present, linear - largest, 0.0), largest


class RiskSets:
    """The sums over each slot's risk set, in one order of tied times.

    The k-th of a slot's tied events sees the weight ``total / rho_k``, and the mean of the terms
    ``mean + gap (rho_k - 1)``. Except under Efron's rule, rho_k is 1.
    """

    def __init__(
        self, stays: Stays, stop: Array, terms: Array, risk: Array, method: Method
    ) -> None:
        failures, fails, own = stays.failures, stays.failures > 0, stays.own_slot()
        slots, self.is_efron = len(failures), method.ties == "efron"
        weighted = (stays.mass() * risk)[:, None] * jnp.pad(
            terms, ((0, 0), (1, 0)), constant_values=1
        )
        at_risk = covering_sums(stays.start, stop, weighted, slots, method.parts)
        lightest = jnp.where(fails, jnp.maximum(at_risk[:, 0], 0), jnp.inf).min()
        self.spread = weighted[:, 0].sum() / lightest
        self.total = jnp.where(fails & (at_risk[:, 0] > 0), at_risk[:, 0], 1.0)
        self.mean = jnp.where(fails[:, None], at_risk[:, 1:] / self.total[:, None], 0.0)
        # Each of a slot's events counts with their mean sampling weight.
        self.event_weight = jnp.ones(slots)
        if stays.sampling_weight is not None:
            self.event_weight = ratio(sums_by(own, stays.mass(), slots), failures)
        # The sums over k of log rho, of rho - 1, and of its square.
        self.logs = self.excess = self.squares = jnp.zeros(slots)
        self.failing = jnp.ones(slots)  # the weight of those who fail
        self.means = failures[:, None] * self.mean  # summed over k
        if self.is_efron:
            failing = sums_by(own, weighted, slots)
            self.failing = jnp.where(fails & (failing[:, 0] > 0), failing[:, 0], 1.0)
            size = jnp.where(fails, failures, 1.0)
            tied = tied_sums(size * jnp.maximum(self.total / self.failing, 1), size)
            self.logs, self.excess, self.squares = (apart(jnp.where(fails, x, 0.0)) for x in tied)
            self.gap = self.mean - failing[:, 1:] / self.failing[:, None]
            self.means += self.excess[:, None] * self.gap
            # The sum over k of rho - 1 times the mean.
            self.beyond = self.excess[:, None] * self.mean + self.squares[:, None] * self.gap
        # The step of the baseline hazard, and that times the mean of the terms.
        self.hazard = self.event_weight * (failures + self.excess) / self.total
        leaning = self.means + self.beyond if self.is_efron else self.means
        self.drift = (self.event_weight / self.total)[:, None] * leaning


def one_pass(
    stays: Stays, terms: Array, beta: Array, method: Method, emphasis: Array | None = None
) -> Pass:
    """``emphasis`` multiplies all that each slot adds to the score and to the information."""
    linear = linear_predictor(stays, terms, beta)[0]
    risk = apart(jnp.exp(linear))
    each = [_one_order(stays, stop, terms, risk, method, emphasis) for stop in stays.stops]
    found = jax.tree.map(lambda *x: sum(x[1:], x[0]) / len(x), *each)
    return found._replace(loglik=found.loglik + (stays.mass() * stays.event * linear).sum())


@kernel(4)
def cox_sums(stays: Stays, terms: Array, beta: Array, units: Units | None, method: Method) -> Sums:
    """``terms`` has a row for each of the stays. With ``units``, the variance is the robust one."""
    found = one_pass(stays, terms, beta, method)
    meat = found.information if units is None else units.covariance(found.residuals)
    return Sums(found.loglik, found.score, found.information, meat, found.spread)


@kernel(3)
def cox_score(stays: Stays, terms: Array, beta: Array, method: Method) -> Array:
    """The score alone, which needs the risk sets of no term."""
    risk = apart(jnp.exp(linear_predictor(stays, terms, beta)[0]))
    each = []
    for stop in stays.stops:
        sets = RiskSets(stays, stop, terms[:, :0], risk, method)
        unseen = sets.event_weight * sets.excess / sets.failing if sets.is_efron else None
        each.append(_exposure(stays, stop, risk, method, sets.hazard, unseen))
    return (stays.mass() * (stays.event - sum(each[1:], each[0]) / len(each))) @ terms


def _of_own_slot(stays: Stays, by_slot: Array) -> Array:
    return jnp.take(by_slot, stays.own_slot(), axis=0, mode="fill", fill_value=0)


def _exposure(
    stays: Stays, stop: Array, risk: Array, method: Method, steps: Array, unseen: Array | None
) -> Array:
    """Summed over each row's stay, less what a tied event does not see of its own slot."""
    summed = run_sums(stays.start, stop, steps, method.parts)
    if unseen is not None:
        summed -= _of_own_slot(stays, unseen)
    return risk.reshape(-1, *(1,) * (steps.ndim - 1)) * summed


def _one_order(
    stays: Stays, stop: Array, terms: Array, risk: Array, method: Method, emphasis: Array | None
) -> Pass:
    sets, failures, mass = RiskSets(stays, stop, terms, risk, method), stays.failures, stays.mass()
    exposure = partial(_exposure, stays, stop, risk, method)
    observed = stays.event if emphasis is None else _of_own_slot(stays, emphasis)
    emphasis = jnp.ones(len(failures)) if emphasis is None else emphasis
    weight, unseen, unseen_drift = emphasis * sets.event_weight, None, None
    products = (weight[:, None] * sets.means).T @ sets.mean
    if sets.is_efron:
        unseen = weight * sets.excess / sets.failing
        unseen_drift = (weight / sets.failing)[:, None] * sets.beyond
        products += (weight[:, None] * sets.beyond).T @ sets.gap
    expected = informative = exposure(emphasis * sets.hazard, unseen)
    if method.ties == "exact":
        varying = weight * failures * ratio(sets.total - failures, sets.total - 1)
        informative = exposure(varying / sets.total, None)
        products = (varying[:, None] * sets.mean).T @ sets.mean
    martingale = observed - expected
    seen = _of_own_slot(stays, emphasis[:, None] * ratio(sets.means, failures[:, None]))
    residuals = martingale[:, None] * terms - seen
    residuals += exposure(emphasis[:, None] * sets.drift, unseen_drift)
    if stays.sampling_weight is not None:
        residuals *= stays.sampling_weight[:, None]
    return Pass(
        loglik=sets.event_weight @ (sets.logs - failures * jnp.log(sets.total)),
        score=(mass * martingale) @ terms,
        information=((mass * informative)[:, None] * terms).T @ terms - products,
        residuals=residuals,
        spread=sets.spread,
    )
