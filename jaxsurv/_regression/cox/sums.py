"""One pass over the rows of Cox's model with delayed entry, in time n p^2 and memory n p."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.loops import sum_blocks
from jaxsurv._core.sums import apart, ratio, sums_over_runs, take
from jaxsurv._data.stays import Stays, mean_of
from jaxsurv._regression.cox.risk_sets import (
    Method,
    RiskSums,
    linear_predictor,
    partial_loglik,
    risk_sums,
)
from jaxsurv._regression.influence import Units


class CoxSums(NamedTuple):
    """The likelihood and its derivatives at some coefficients."""

    loglik: Array
    score: Array
    information: Array
    meat: Array  # the score's variance: the information, or that of the residuals
    spread: Array  # all the weight over that of the lightest risk set: what cancellation costs
    order_scores: tuple[Array, ...] = ()  # of the rounded rule's orders; the first is the open one


class ResidualRows(NamedTuple):
    """What the residuals need of the rows, or of a block of them."""

    start: Array
    stops: tuple[Array, ...]
    own: Array
    risk: Array
    martingale: Array
    terms: Array
    sampling_weight: Array | None


def _at(by_slot: Array, own: Array) -> Array:
    return jnp.take(by_slot, own, axis=0, mode="fill", fill_value=0)


class Pass:
    """The model at some coefficients. XLA leaves out whatever its caller does not use.

    ``emphasis`` multiplies all that each slot adds to the score and to the information.
    """

    def __init__(
        self, stays: Stays, terms: Array, beta: Array, method: Method, emphasis: Array | None = None
    ) -> None:
        self._stays, self._method, own = stays, method, stays.own_slot()
        self._linear = linear_predictor(stays, terms, beta)[0]
        risk = apart(jnp.exp(self._linear))
        self._sets = risk_sums(stays, terms, risk, method)
        self._emphasis = jnp.ones(len(stays.failures)) if emphasis is None else emphasis
        self._expected = risk * self._exposure()
        martingale = (stays.event if emphasis is None else _at(emphasis, own)) - self._expected
        self.rows = ResidualRows(
            stays.start, stays.stops, own, risk, martingale, terms, stays.sampling_weight
        )

    def _over_stays(self, steps: Array) -> Array:
        sums = sums_over_runs(self._emphasis * steps, self._method.parts)
        return mean_of([sums(self._stays.start, stop) for stop in self._stays.stops])

    def _exposure(self) -> Array:
        """The baseline hazard summed over each stay.

        Under Efron's rule a tied event is at risk for only a part of its own slot.
        """
        sets = self._sets
        if sets.ties is None:
            return self._over_stays(sets.hazard)
        unseen = self._emphasis * sets.event_weight * sets.ties.excess / sets.failing
        return self._over_stays(sets.hazard) - _at(apart(unseen), self._stays.own_slot())

    def loglik(self) -> Array:
        """The log partial likelihood."""
        sets, logs = self._sets, 0.0 if self._sets.ties is None else self._sets.ties.logs
        return partial_loglik(self._stays, self._linear, sets.total, logs, sets.event_weight)

    def spread(self) -> Array:
        """The total weight over that of the lightest risk set, which measures lost digits."""
        weights = jnp.maximum(self._sets.at_risk[:, 0], 0)
        lightest = jnp.where(self._stays.failures > 0, weights, jnp.inf).min()
        return (self._stays.mass() * self.rows.risk).sum() / lightest

    def score(self) -> Array:
        """The score of all the terms, whatever the method's width."""
        return (self._stays.mass() * self.rows.martingale) @ self.rows.terms

    def information(self) -> Array:
        """The terms' products over the rows, less their means' products over the slots."""
        expected, is_exact = self._expected, self._method.ties == "exact"

        def varying(sets: RiskSums) -> Array:
            """The factor by which tied events lower the hypergeometric variance."""
            return ratio(sets.total - sets.failures, sets.total - 1) if is_exact else jnp.ones(())

        def of_slots(block: tuple[RiskSums, Array]) -> Array:
            sets, emphasis = block
            weight = (emphasis * sets.event_weight * varying(sets))[:, None]
            products = (weight * sets.means).T @ sets.mean
            return products if sets.ties is None else products + (weight * sets.beyond).T @ sets.gap

        def of_rows(block: tuple[Array, Array]) -> Array:
            terms = block[1][:, : self._method.width]
            return (block[0][:, None] * terms).T @ terms

        if is_exact:
            expected = self._over_stays(self._sets.hazard * varying(self._sets))
        squares = sum_blocks(of_rows, (self._stays.mass() * expected, self.rows.terms))
        return squares - sum_blocks(of_slots, (self._sets, self._emphasis))

    def residuals(self) -> Callable[[ResidualRows], Array]:
        """The function that gives some ``rows`` their influence on the score, per subject."""
        emphasis, parts = self._emphasis[:, None], self._method.parts
        drift = sums_over_runs(emphasis * self._sets.drift, parts)

        def of_event(sets: RiskSums, risk: Array) -> Array:
            seen = ratio(sets.means, sets.failures[:, None])
            if sets.ties is None:
                return seen
            return seen + (risk * sets.event_weight / sets.failing)[:, None] * sets.beyond

        def of(rows: ResidualRows) -> Array:
            values = rows.martingale[:, None] * rows.terms[:, : self._method.width]
            own_sets = jax.tree.map(lambda x: take(x, rows.own), self._sets)
            values += rows.risk[:, None] * mean_of([drift(rows.start, x) for x in rows.stops])
            values -= _at(emphasis, rows.own) * of_event(own_sets, rows.risk)
            return (
                values if rows.sampling_weight is None else rows.sampling_weight[:, None] * values
            )

        return of

    def of_own_event(self) -> Array:
        """The part of each row's residual that does not grow with its relative hazard."""
        own, means = self.rows.own, ratio(self._sets.means, self._sets.failures[:, None])
        return _at(self._emphasis[:, None], own) * (self.rows.terms - take(means, own))


@kernel(4)
def for_a_test(sums: CoxSums, stays: Stays, terms: Array, beta: Array, method: Method) -> CoxSums:
    """Add what a score test takes under the rounded rule: the mean of the two orders' scores.

    On coarse times that leaves half the bias that half weights do, and so keeps the test's level.
    """

    def score(stop: Array) -> Array:
        return cox_score(stays._replace(stops=(stop,)), terms, beta, method)[: method.width]

    return sums._replace(order_scores=tuple(lax.map(score, jnp.stack(stays.stops))))


@kernel(4)
def cox_sums(
    stays: Stays, terms: Array, beta: Array, units: Units | None, method: Method
) -> CoxSums:
    """Make one pass over the rows. With ``units``, the variance is the robust one."""
    found = Pass(stays, terms, beta, method)
    information = found.information()
    meat = information if units is None else units.covariance_of(found.residuals(), found.rows)
    sums = CoxSums(found.loglik(), found.score()[: method.width], information, meat, found.spread())
    is_tested = len(beta) < len(sums.score) and len(stays.stops) > 1
    return for_a_test(sums, stays, terms, beta, method) if is_tested else sums


@kernel(3)
def cox_score(stays: Stays, terms: Array, beta: Array, method: Method) -> Array:
    """The score alone, which needs the risk sets of no term."""
    return Pass(stays, terms, beta, method._replace(width=0)).score()
