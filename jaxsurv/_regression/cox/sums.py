"""One pass over the rows of Cox's model with delayed entry, in time n p^2 and memory n p."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import apart, covering_sums, ratio, run_sums, sums_by, take
from jaxsurv._regression.cox.efron import tied_sums
from jaxsurv._regression.cox.stays import Stays


class Method(NamedTuple):
    """The static options of a pass."""

    ties: str  # "efron", "breslow", or "exact", which holds only at coefficients of 0
    robust: bool = False
    parts: int = 1  # of `exact_parts`


class Sums(NamedTuple):
    """At some coefficients, averaged over the orders of tied times."""

    loglik: Array
    score: Array
    information: Array
    meat: Array  # the score's variance: the information, or the residuals' sum of squares
    spread: Array  # all the weight over that of the lightest risk set: what cancellation costs


@kernel(4)
def cox_sums(
    stays: Stays, terms: Array, beta: Array, cluster: Array | None, method: Method
) -> Sums:
    """``terms`` has a row for each subject, and ``beta`` is for its leading columns."""
    present = stays.count > 0
    linear = reduce(jnp.add, (terms[:, k] * b for k, b in enumerate(beta)), jnp.zeros(len(terms)))
    linear = jnp.where(present, linear, 0.0)
    linear -= lax.stop_gradient(linear.max())
    risk = apart(jnp.exp(linear))
    each = [_one_order(stays, stop, terms, risk, method) for stop in stays.stops]
    loglik, score, information, residuals, spread = jax.tree.map(lambda *x: sum(x) / len(x), *each)
    meat = information
    if method.robust:
        weighted = stays.count[:, None] * residuals
        if cluster is not None:
            weighted = residuals = sums_by(cluster, weighted, len(terms))
        meat = weighted.T @ residuals
    return Sums(
        loglik + (stays.count * stays.event * linear).sum(), score, information, meat, spread
    )


def _one_order(
    stays: Stays, stop: Array, terms: Array, risk: Array, method: Method
) -> tuple[Array, ...]:
    """With m_k the mean of the terms that the k-th tied event sees: M + (M - mu)(rho_k - 1)."""
    failures, count, event = stays.failures, stays.count, stays.event
    slots, fails = len(failures), failures > 0
    own = jnp.where(event, stop - 1, slots)
    weighted = (count * risk)[:, None] * jnp.pad(terms, ((0, 0), (1, 0)), constant_values=1)
    at_risk = covering_sums(stays.start, stop, weighted, slots, method.parts)
    spread = weighted[:, 0].sum() / jnp.where(fails, jnp.maximum(at_risk[:, 0], 0), jnp.inf).min()
    total = jnp.where(fails & (at_risk[:, 0] > 0), at_risk[:, 0], 1.0)
    mean = jnp.where(fails[:, None], at_risk[:, 1:] / total[:, None], 0.0)
    loglik = -(failures * jnp.log(total)).sum()

    def exposure(by_slot: Array, unseen: Array | None = None) -> Array:
        """Summed over each row's stay, less what a tied event does not see of its own slot."""
        summed = run_sums(stays.start, stop, by_slot, method.parts)
        scale = risk.reshape(-1, *(1,) * (by_slot.ndim - 1))
        if unseen is not None:
            summed -= jnp.take(unseen, own, axis=0, mode="fill", fill_value=0)
        return scale * summed

    if method.ties == "efron":
        failing = sums_by(own, weighted, slots)
        share = jnp.where(fails & (failing[:, 0] > 0), failing[:, 0], 1.0)
        size = jnp.where(fails, failures, 1.0)
        tied = tied_sums(size * jnp.maximum(total / share, 1), size)
        logs, excess, squares = (apart(jnp.where(fails, x, 0.0)) for x in tied)
        gap = mean - failing[:, 1:] / share[:, None]
        loglik += logs.sum()
        expected = informative = exposure((failures + excess) / total, excess / share)
        means = failures[:, None] * mean + excess[:, None] * gap
        beyond = excess[:, None] * mean + squares[:, None] * gap
        products = means.T @ mean + beyond.T @ gap
        by_mean = exposure((means + beyond) / total[:, None], beyond / share[:, None])
    else:
        expected = informative = exposure(failures / total)
        means = failures[:, None] * mean
        by_mean, varying = exposure(means / total[:, None]), failures
        if method.ties == "exact":
            varying = failures * ratio(total - failures, total - 1)
            informative = exposure(varying / total)
        products = (varying[:, None] * mean).T @ mean
    martingale = event - expected
    information = ((count * informative)[:, None] * terms).T @ terms - products
    seen = event[:, None] * take(ratio(means, failures[:, None]), own)
    residuals = martingale[:, None] * terms - seen + by_mean
    return loglik, (count * martingale) @ terms, information, residuals, spread
