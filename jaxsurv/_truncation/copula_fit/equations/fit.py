"""Solve the copula fit from the host, one Newton step at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays import newton
from jaxsurv._arrays.compiled import Kernel, kernel
from jaxsurv._arrays.work import Meter
from jaxsurv._truncation.copula_fit.equations.fit_equations import Model
from jaxsurv._truncation.ranks import Ranked
from jaxsurv._truncation.tables.engine import Engine, Part, Sample, by_exit
from jaxsurv._truncation.tables.terms import LogLikelihood

# Passes over the tables in a usual solve, counting the derivatives.
USUAL_PASSES = 12


class Solution(NamedTuple):
    """The unknowns and a status of ``newton``; and the last iterate, with its inverse Jacobian."""

    point: np.ndarray
    status: int
    iterate: np.ndarray
    inverse: np.ndarray


def engine_for(ranked: Ranked, model: Model, meter: Meter, passes: float) -> Engine:
    """Plan and load a sample, refusing first if ``passes`` over its tables are too much."""
    engine = Engine(ranked, model.terms(model.family._start, 1.0, ranked.n)[0], meter)
    meter.check(passes * engine.cost)
    engine.load((model.floor(ranked.n), model.floor(ranked.n - 1)))
    return engine


@kernel(4)
def _scores(part: Part, sample: Sample, model: Model, point: Array, hold_c: bool) -> Any:
    def scores(point: Array) -> Array:
        return model.scores(part, sample.rows, sample.line.n, sample.size, point)

    if not hold_c:
        return newton.with_jacobian(scores, point)
    value, slope = newton.with_jacobian(lambda params: scores(jnp.append(params, 0.0)), point[:-1])
    return value, jnp.pad(slope, ((0, 0), (0, 1)))


@kernel()
def _margin(sample: Sample, model: Model, point: Array) -> tuple[Array, Array]:
    rows, line = sample.rows, sample.line
    return newton.with_jacobian(
        lambda point: model.margins(point, line.n).equation(rows, line, sample.size)[None], point
    )


_start, _unfolded = Kernel(Model.start), Kernel(Model.unfolded)


def evaluate(engine: Engine, model: Model, point: Any, hold_c: bool = False) -> tuple[Any, Any]:
    """The equations' values and Jacobian; with ``hold_c``, the last one says that c = 1."""
    engine.meter.expect(engine.cost)
    margin: Any
    if hold_c:
        margin = (-point[-1:], -np.eye(len(point))[-1:])
    else:
        margin = _margin(engine.sample, model, point)
    scores = engine.total(_scores, engine.sample, model, point, hold_c)
    value, jacobian = (np.concatenate(pair) for pair in zip(scores, margin, strict=True))
    return value, jacobian


def _iterate(engine: Engine, model: Model, start: np.ndarray | None) -> Solution:
    """Solve the equations; if the model folds, only the scores, at c = 1."""
    if model.folds and model.family._scale_free and (cheap := engine.by_size):
        found = _iterate(cheap, model, start)
        if not engine.sweeps:
            return found
        start = found.point if found.status == newton.SOLVED else start
    if model.folds:
        start = np.append(model.family._start, 0.0) if start is None else start
    elif start is None:
        start = np.asarray(_start(model, engine.sample.line))
    # A sweep is too dear to repeat only to confirm the twelfth digit.
    state, last_step = newton.begin(start), 3e-6 if engine.sweeps else newton.LAST_STEP
    while state.status == newton.RUNNING:
        value, jacobian = evaluate(engine, model, state.trial, hold_c=model.folds)
        state = jax.device_get(newton.advance(state, value, jacobian, *model.bounds, last_step))
    point = np.asarray(state.trial)
    return Solution(point, int(state.status), point, np.asarray(state.inverse))


def solve(engine: Engine, model: Model, near: Solution | None = None) -> Solution:
    """Newton's iteration, from independence or from a nearby sample's solution."""
    found, sample = _iterate(engine, model, near and near.iterate), engine.sample
    if not model.folds:
        return found
    point, status = _unfolded(model, sample.rows, sample.line, sample.size, *found[:2])
    return found._replace(point=np.asarray(point), status=int(status))


def maximum_log_likelihood(engine: Engine, model: Model) -> float | None:
    """The conditional log-likelihood at its maximum; None if the fit has no solution.

    A model that folds reaches the same maximum at any c, even where (20) has no solution.
    """
    family, found = model.family, _iterate(engine, model, None)
    if found.status == newton.NO_SOLUTION:
        return None
    terms = LogLikelihood(family, found.point[:-1], np.exp(found.point[-1]), float(engine.ranked.n))  # type: ignore[arg-type]
    engine.meter.expect(engine.cost)
    return float(engine.total(by_exit, engine.sample.rows, terms, engine.sample.size).sum())
