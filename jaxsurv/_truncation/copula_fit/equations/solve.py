"""Solve the estimating equations by Newton's method."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import newton
from jaxsurv._core.compiled import Kernel, kernel
from jaxsurv._core.derivatives import implicit
from jaxsurv._core.stages import EitherArray
from jaxsurv._truncation.copula_fit.equations.model import CopulaEquations
from jaxsurv._truncation.deletions import Sample
from jaxsurv._truncation.tables.sums import Part, TableSums
from jaxsurv._truncation.tables.terms import LogLikelihood

# Passes over the tables in a usual solve: five steps, each with a derivative or two.
USUAL_PASSES = 12
# A pass over the tables by columns is too costly to repeat only to confirm the twelfth digit.
_LAST_STEP_WITH_COLUMNS, _DEAR = 3e-6, 4e6


class Solution(NamedTuple):
    """The point and a status of ``newton``; and the unknowns, with their inverse Jacobian."""

    point: Any
    status: Any
    unknowns: Any
    inverse: Any


@kernel()
def _scores(part: Part, sample: Sample, model: CopulaEquations, at: Array) -> tuple[Array, Array]:
    return newton.with_jacobian(partial(model.scores, part, sample), at)


@kernel()
def _with_residual(
    scores: tuple[Array, Array], sample: Sample, model: CopulaEquations, at: Array
) -> Any:
    residual = newton.with_jacobian(lambda x: model.residual(sample, x)[None], at)
    return tuple(map(jnp.concatenate, zip(scores, residual, strict=True)))


def evaluate(sums: TableSums, model: CopulaEquations, at: EitherArray) -> tuple[Any, Any]:
    """The equations' values and Jacobian. Equation (20) is among them if log c is given."""
    scores = sums.add(_scores, sums.sample, model, at)
    if len(at) == model.family.n_parameters:
        return scores
    return _with_residual(scores, sums.sample, model, at)


def _iterate(sums: TableSums, model: CopulaEquations, start: EitherArray) -> newton.Newton:
    last_step = (
        _LAST_STEP_WITH_COLUMNS if sums.plan.cost > _DEAR and sums.plan.rest else newton.LAST_STEP
    )

    def step(state: newton.Newton) -> newton.Newton:
        found = evaluate(sums, model, state.trial)
        return sums.driver.fetch(newton.advance(state, *found, *model.box(), last_step))

    return sums.driver.loop(lambda x: x.status == newton.RUNNING, step, newton.begin(start))


_start = Kernel(CopulaEquations.start)


def _search(sums: TableSums, model: CopulaEquations, start: EitherArray | None) -> newton.Newton:
    if start is not None:
        return _iterate(sums, model, start)
    start = (
        model.family.start if model.folds else sums.driver.hand_on(_start(model, sums.sample.line))
    )
    cheap = sums.by_size() if model.size_free else None
    found = _iterate(cheap or sums, model, start)
    if cheap is None or not sums.plan.rest:
        return found
    solved = found.status == newton.SOLVED
    return _iterate(sums, model, solved * found.point + ~solved * start)


def root(sums: TableSums, model: CopulaEquations, start: EitherArray | None = None) -> Solution:
    """Solve for the unknowns, with derivatives if the driver gives them.

    The result's point is those same unknowns, before any c is unfolded from them.
    """
    if not sums.driver.differentiable:
        found = _search(sums, model, start)
        return Solution(found.trial, found.status, found.trial, found.inverse)

    def equations(at: Array) -> Array:
        scores = sums.add(lambda part: model.scores(part, sums.sample, at))
        return scores if model.folds else jnp.append(scores, model.residual(sums.sample, at))

    found = _search(sums.frozen(), *lax.stop_gradient((model, start)))
    unknowns = implicit(equations, found.trial, newton.at_bound(found.trial, *model.box()))
    return Solution(unknowns, found.status, unknowns, found.inverse)


@kernel()
def _unfolded(sample: Sample, model: CopulaEquations, found: Solution) -> tuple[Array, Array]:
    point, inside = model.unfolded(found.unknowns, model.residual(sample, found.unknowns))
    inside &= found.status == newton.SOLVED
    point = jnp.where(inside, point, jnp.append(found.unknowns, 0.0))
    return point, jnp.where(inside, found.status, newton.NO_SOLUTION)


def with_c(sums: TableSums, model: CopulaEquations, found: Solution) -> Solution:
    """A root with its whole point. A model that folds may turn out to have no c."""
    if not model.folds:
        return found
    point, status = sums.driver.hand_on(_unfolded(sums.sample, model, found))
    return found._replace(point=point, status=status)


def maximum_log_likelihood(sums: TableSums, model: CopulaEquations) -> tuple[Any, Any]:
    """The conditional log-likelihood at its maximum, and whether there is one.

    A model that folds reaches the same maximum at any c, even where (20) has no solution.
    """
    found, n = root(sums, model), sums.driver.hand_on(sums.sample.line.n)
    if sums.driver.surely(found.status == newton.NO_SOLUTION):
        return np.nan, False
    value = sums.total(LogLikelihood(model.family, *model.split(found.unknowns), n))
    return value, found.status != newton.NO_SOLUTION
