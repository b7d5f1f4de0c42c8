"""The fit of one order of a sample, with each subject's effect on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import newton
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import ratio
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.copula_fit.equations.model import CopulaEquations
from jaxsurv._truncation.copula_fit.equations.refits import refitted_points, usual_passes
from jaxsurv._truncation.copula_fit.equations.solve import USUAL_PASSES, evaluate, root, with_c
from jaxsurv._truncation.deletions import Sample, one_subject
from jaxsurv._truncation.tables.sums import Part, Plan, TableSums, by_count


class Fit(NamedTuple):
    """A solved fit. ``effects`` are its points without each row, or their derivatives."""

    sample: Sample
    point: Any
    status: Any
    effects: Any = None
    accurate: Any = True


class Plans(NamedTuple):
    """The plan for solving, and a smooth plan if the variance is "analytic"."""

    plain: Plan
    smooth: Plan | None

    @classmethod
    def of(
        cls, model: CopulaEquations, variance: str | None, plan_for: Callable[..., Plan]
    ) -> "Plans":
        """Make the plans by calling ``plan_for`` with the terms, and with ``smooth``."""
        terms = model.terms(model.family.start, 1.0)[0]
        return cls(
            plan_for(terms), plan_for(terms, smooth=True) if variance == "analytic" else None
        )

    def cost(self, model: CopulaEquations, variance: str | None) -> float:
        """The usual work of ``fit``."""
        passes = USUAL_PASSES + (variance == "jackknife") * usual_passes(model, self.plain)
        return passes * self.plain.cost + (self.smooth.cost if self.smooth else 0.0)


def fit(
    rows: Rows, model: CopulaEquations, variance: str | None, plans: Plans, driver: Driver
) -> Fit:
    """Solve the equations. The effects mean nothing unless the status is SOLVED."""
    sums = TableSums.of(rows, model.floor, plans.plain, driver)
    unknowns = root(sums, model)
    found = with_c(sums, model, unknowns)
    estimate = Fit(sums.sample, found.point, found.status)
    if variance is None or driver.surely(unknowns.status != newton.SOLVED):
        return estimate
    if plans.smooth is None:
        effects, accurate = refitted_points(sums, model, found)
        return estimate._replace(effects=effects, accurate=accurate)
    smooth = TableSums.of(rows, model.floor, plans.smooth, driver)
    slopes = smooth.add(_score_slopes, smooth.sample, model, found.point)
    jacobian = evaluate(sums, model, found.point)[1]
    return estimate._replace(effects=_influences(sums.sample, model, found.point, jacobian, slopes))


@kernel()
def _score_slopes(part: Part, sample: Sample, model: CopulaEquations, point: Array) -> Array:
    return by_count(lambda part, weighted: model.scores(part, weighted, point), part, sample)[1]


@kernel()
def _influences(
    sample: Sample, model: CopulaEquations, point: Array, jacobian: Array, slopes: Array
) -> Array:
    """The point's derivatives in the counts, from those of the scores."""
    residual = jax.grad(lambda count: model.residual(sample.with_counts(count), point))
    slopes = jnp.concatenate([slopes, residual(sample.rows.count)[None]])
    fixed = np.equal(*model.bounds)[:, None]
    jacobian = jnp.where(fixed, jnp.eye(len(jacobian)), jacobian)
    return -newton.invert(jacobian) @ jnp.where(fixed, 0.0, slopes)


@kernel(3)
def moves_and_covariance(
    point: Array, effects: Array, count: Array, variance: str, light_rows: Array
) -> tuple[Array, Array]:
    """What deleting a subject of each row adds to the parameters and c, and their covariance."""
    used, c, n = count[None] > 0, jnp.exp(point[-1]), count.sum()
    if variance == "analytic":
        moves = -jnp.where(used, effects, 0.0).at[-1].multiply(c)
    else:
        moves = jnp.where(used, effects, point[:, None]) - point[:, None]
        amount = jnp.where(light_rows, one_subject(count), 1.0)
        moves = ratio(moves.at[-1].set(c * jnp.expm1(moves[-1])), amount[None])
    centred = moves - (moves @ count / n)[:, None]
    factor = 1.0 if variance == "analytic" else 1 - 1 / n
    return moves, factor * (centred * count[None]) @ centred.T
