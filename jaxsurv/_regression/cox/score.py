"""The score test of further terms given the fitted ones, and the smooth terms in entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import cumsum, ratio, sums_by, take
from jaxsurv._data.stays import mean_of
from jaxsurv._regression.cox.fit import independent, inverse
from jaxsurv._regression.cox.sums import Sums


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
def outcome(sums: Sums, kept: Array, events: Array) -> Outcome:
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
