"""The smooth terms in entry, and their score test given the covariates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import cumsum, ratio, sums_by, take
from jaxsurv._regression.cox.fit import independent, inverse
from jaxsurv._regression.cox.sums import Sums


def smooth_terms(rank: Array, count: Array, df: int) -> Array:
    """Legendre's polynomials of degree 1 to ``df`` in each row's midrank of entry, as columns."""
    entering = sums_by(rank, count, len(rank))
    place = take(ratio(2 * cumsum(entering) - entering, count.sum()) - 1, rank)
    terms = [jnp.ones_like(place), place]
    for degree in range(2, df + 1):  # Bonnet's recursion
        terms.append(((2 * degree - 1) * place * terms[-1] - (degree - 1) * terms[-2]) / degree)
    return jnp.stack(terms[1:], axis=1)


class Outcome(NamedTuple):
    """The test, and the covariance of the covariates' scaled coefficients."""

    chi_square: Array
    tested: Array  # which terms in entry are left
    z: Array  # of the first term alone
    score: Array
    precision: Array  # the inverse of the score's variance
    full_rank: Array  # whether the robust variance has as many dimensions as the model's
    covariance: Array


@kernel()
def outcome(sums: Sums, kept: Array, events: Array) -> Outcome:
    """Project the covariates out of the score; ``kept`` says which of them were fitted."""
    size, df = len(kept), len(sums.score) - len(kept)
    bread = inverse(sums.information[:size, :size], kept) if size else jnp.zeros((0, 0))
    projection = jnp.hstack([-sums.information[size:, :size] @ bread, jnp.eye(df)])
    score = projection @ sums.score
    by_model, variance = (projection @ x @ projection.T for x in (sums.information, sums.meat))
    tested = independent(by_model, jnp.ones(df, bool), events)
    usable = independent(variance, tested, events)
    precision = inverse(variance, usable)
    return Outcome(
        chi_square=score @ precision @ score,
        tested=tested,
        z=jnp.where(
            usable[0], score[0] * lax.rsqrt(jnp.where(usable[0], variance[0, 0], 1.0)), 0.0
        ),
        score=score,
        precision=precision,
        full_rank=(usable == tested).all(),
        covariance=bread @ sums.meat[:size, :size] @ bread,
    )
