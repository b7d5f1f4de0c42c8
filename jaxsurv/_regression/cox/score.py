"""Score tests of further terms given the fitted ones: smooth terms in entry, and terms in time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel, pytree, static
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.decks import Deck
from jaxsurv._data.stays import Stays, mean_of, spans_between, stays_under
from jaxsurv._data.timeline import log_factor
from jaxsurv._options import Boundary
from jaxsurv._regression.cox.fit import CoxModel, independent, inverse, standardised
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.sums import CoxSums, Pass, cox_sums
from jaxsurv._regression.influence import Units


def smooth_terms(rank: Array, count: Array, df: int) -> list[Array]:
    """Legendre's polynomials of degree 1 to ``df`` in each row's midrank of entry."""
    entering = sums_by(rank, count, len(rank))
    place = take(ratio(2 * cumsum(entering) - entering, count.sum()) - 1, rank)
    terms = [jnp.ones_like(place), place]
    for degree in range(2, df + 1):  # Bonnet's recursion
        terms.append(((2 * degree - 1) * place * terms[-1] - (degree - 1) * terms[-2]) / degree)
    return terms[1:]


class ModelOptions(NamedTuple):
    """The options of a model and of its ``df`` terms in entry, with defaults resolved."""

    df: int
    basis: str
    ties: str
    robust: bool


def entry_terms(entry: Array, entering: Array, options: ModelOptions) -> list[Array]:
    """The terms to test, from each row's rank or time of ``entry``, as the basis needs."""
    return smooth_terms(entry, entering, options.df) if options.basis == "rank" else [entry]


class Outcome(NamedTuple):
    """The test, and the covariance of the covariates' scaled coefficients."""

    chi_square: Array
    tested: Array  # which of the further terms are left
    z: Array  # of the first term alone
    score: Array
    variance: Array  # of the score
    precision: Array  # its inverse
    full_rank: Array  # whether the robust variance has as many dimensions as the model's
    covariance: Array
    bread: Array  # the inverse of the covariates' information
    projection: Array  # from the score of all the terms to `score`
    moves: Array  # one Newton step of the coefficients, were the further terms fitted too


@kernel()
def outcome(sums: CoxSums, kept: Array, events: Array) -> Outcome:
    """Project the covariates out of the score; ``kept`` says which of them were fitted."""
    size, df = len(kept), len(sums.score) - len(kept)
    bread = inverse(sums.information[:size, :size], kept)
    projection = jnp.hstack([-sums.information[size:, :size] @ bread, jnp.eye(df)])
    score = projection @ mean_of([*sums.order_scores] or [sums.score])
    by_model, variance = (projection @ x @ projection.T for x in (sums.information, sums.meat))
    tested = independent(by_model, jnp.ones(df, bool), events)
    usable = independent(variance, tested, events)
    precision = inverse(variance, usable)
    return Outcome(
        chi_square=score @ precision @ score,
        tested=tested,
        z=jnp.where(
            usable[:1],
            score[:1] * lax.rsqrt(jnp.where(usable[:1], variance[:1, :1].ravel(), 1.0)),
            0.0,
        ).sum(),
        score=score,
        variance=variance,
        precision=precision,
        full_rank=(usable == tested).all(),
        covariance=bread @ sums.meat[:size, :size] @ bread,
        bread=bread,
        projection=projection,
        moves=projection[:, :size].T @ inverse(by_model, tested) @ score,
    )


@pytree
class Smooth:
    """The chi-square of the terms in entry, with its variance estimated anew; or -z, if signed."""

    stays: Stays  # the starts are in the entries' order, as are the terms
    terms: Array
    ties: str = static()
    robust: bool = static()
    signed: bool = static()

    def __call__(self, dealt: Array) -> Array:
        stays = self.stays._replace(start=take(self.stays.start, dealt))
        units = Units(stays.count) if self.robust else None
        sums = cox_sums(stays, take(self.terms, dealt), jnp.zeros(0), units, Method(self.ties))
        found = outcome(sums, jnp.zeros(0, bool), stays.failures.sum())
        return -found.z if self.signed else found.chi_square


@kernel(1, 2, 3)
def smooth(cards: Deck, boundary: Boundary, options: ModelOptions, alternative: str) -> Smooth:
    """Prepare the smooth statistic for any permutation of the deck."""
    count = cards.used * 1.0
    entry = jnp.where(cards.used, cards.entry, 0)
    terms = entry_terms(dense_ranks(entry)[0] if options.basis == "rank" else entry, count, options)
    # The stays are built anew from the deck, which has no row that leaves on entry, and in which
    # the entries and the exits are sorted separately.
    spans = spans_between(cards.keys, cards.event, count, ~cards.used, 2 * len(count) + 2, False)
    stays = stays_under(spans, boundary, len(count), boundary == "rounded")
    scaled = standardised(jnp.stack(terms, axis=1), count)
    return Smooth(stays, scaled.terms, options.ties, options.robust, alternative != "two-sided")


def time_scale(stays: Stays, pooled: Stays) -> Array:
    """Per slot, one less the Kaplan-Meier curve of all the strata just before it, centred.

    A step that would take the curve to 0 is skipped, or later times could not be told apart.
    """
    failed = -jnp.expm1(sums_before(log_factor(pooled.at_risk(), pooled.failures)))
    by_row = stays.count * take(failed, pooled.own_slot())
    totals = sums_by(stays.own_slot(), by_row, len(stays.failures))
    return ratio(totals, stays.failures) - ratio(totals.sum(), stays.failures.sum())


@kernel(3)
def sums_with_time(model: CoxModel, pooled: Stays, beta: Array, method: Method) -> CoxSums:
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
    return CoxSums(jnp.zeros(()), scores[:2].ravel(), information, meat, jnp.zeros(()))
