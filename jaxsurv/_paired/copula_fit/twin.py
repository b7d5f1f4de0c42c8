"""The traceable copula fit to pairs."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._association.likelihood import Likelihood, estimate
from jaxsurv._association.rectangles import Rectangles
from jaxsurv._association.twin import AssociationEstimate, traced_result
from jaxsurv._core.drivers import Driver
from jaxsurv._inputs.traced import compiled_with, over_strata, traced_weights
from jaxsurv._options import CopulaName
from jaxsurv._paired.copula_fit import margins
from jaxsurv._paired.data import traced_pairs
from jaxsurv._paired.ranks import Pairs, rank_traced
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from


@compiled_with(copula=lambda given: family_from(given["copula"]))
def paired_copula(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    *,
    copula: CopulaName | Copula = "clayton",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    case_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> AssociationEstimate:
    """The twin of ``jaxsurv.fit_paired_copula`` for one family, differentiable in case weights."""
    family, data = family_from(copula), traced_pairs(time1, event1, time2, event2, mask)
    weights = jnp.where(data.mask, traced_weights(case_weights, data.mask), 0.0)
    ranked, used = rank_traced(data.times, data.flags, data.mask), weights > 0

    def within(rows: Array) -> Pairs:
        return ranked._replace(count=jnp.where(rows, weights, 0.0))

    def score_variance(slopes: Rectangles) -> Array:
        return over_strata(
            lambda rows, _: margins.score_variance(within(rows), slopes), used, strata, n_strata
        )[0]

    rows, in_range = over_strata(
        lambda rows, _: margins.rectangles(within(rows)), used, strata, n_strata
    )
    # A row that does not count gets the whole square, on which every family has the same mass.
    first, second = (x._replace(upper=jnp.where(rows.count > 0, x.upper, 1.0)) for x in rows[:2])
    likelihood = Likelihood(Rectangles(first, second, rows.count), Driver())
    valid = data.valid & in_range & ((weights >= 0) & jnp.isfinite(weights)).all()
    valid &= (used & data.flags[0]).any() & (used & data.flags[1]).any()
    return traced_result(family, estimate(likelihood, family, score_variance), valid)
