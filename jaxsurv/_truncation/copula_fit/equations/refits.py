"""The fit without each subject, for all the subjects at once."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import host, newton
from jaxsurv._core.compiled import kernel, pytree
from jaxsurv._core.stages import EitherArray
from jaxsurv._core.sums import ratio, take
from jaxsurv._truncation.copula_fit.equations.model import CopulaEquations, Margins
from jaxsurv._truncation.copula_fit.equations.solve import Solution, root
from jaxsurv._truncation.deletions import Sample, entry_steps_by_region, of_opening_size
from jaxsurv._truncation.jackknife.readers import Guess, LookUp, Solve
from jaxsurv._truncation.jackknife.rounds import TOLERANCE, Problem, Settings, replicates
from jaxsurv._truncation.tables.sums import Plan, TableSums

# A refit starts beside its root, so it takes about four steps of two passes each.
_REFIT_PASSES = 8
# Clayton's model is solved for its parameters first and for c afterwards, so each solve may use
# half the tolerance.
_TOLERANCE = TOLERANCE / 2


def analytic_within(model: CopulaEquations) -> float:
    """A distance within which the sums are analytic in the coordinates; 0 if none is known.

    Clayton's nearest poles are pi from the real axis and Frank's 2 pi. For another generator it is
    a guess, and the coefficients' own decay overrules it.
    """
    return 2.0 if model.folds else 0.0 if model.method == "own" else 0.25


def order_for(model: CopulaEquations, plan: Plan) -> int:
    """How many interpolation nodes to use along each dimension.

    A subject moves Clayton's log alpha by at most r = 50 / events, and k nodes leave an error of
    about (r / 3) ** k. The other fits have shifts of v among their coordinates, which are not
    small for every subject, and take what nodes they can afford.
    """
    if model.size_free:
        return 3 if plan.events >= 250_000 else 5 if plan.events >= host.ONE_SIZE else 7
    # A large sample gets fewer nodes: with a million rows, each holds 24 MB for every equation.
    orders = (11, 8, 6, 5) if plan.events < 100_000 else (11, 5, 3, 3)
    return orders[min(len(model.box()[0]), 4) - 1]


def usual_passes(model: CopulaEquations, plan: Plan) -> int:
    """The usual number of passes over the tables in one round of the jackknife."""
    nodes = order_for(model, plan) ** len(model.box()[0])
    return nodes * model.family.n_parameters * (1 if model.size_free else 2)


@pytree
class _Equations:
    """The model's equations for ``readers.Solve``. A row's inputs are its shifts."""

    model: CopulaEquations

    def box(self) -> tuple[Any, Any]:
        return self.model.box()

    def coordinate_bounds(self) -> tuple[Any, Any]:
        """The coordinates' bounds. Log c and a folded parameter have none, as shifts move them."""
        lower, upper = (end[:, None] for end in self.box())
        bounded = np.arange(len(lower))[:, None] < self.model.family.n_parameters
        bounded &= self.model.size_free or not self.model.folds
        return np.where(bounded, lower, -np.inf), np.where(bounded, upper, np.inf)

    def place(self, inputs: Array, unknowns: Array) -> tuple[Array, Array]:
        coordinates, on_scores, _ = self.model.coordinates(unknowns, inputs)
        return coordinates, on_scores[None]

    def is_root(self, unknowns: Array) -> Array:
        lower, upper = (end[:, None] for end in self.box())
        low, high = (np.append(end, np.nan)[: len(lower), None] for end in self.model.family.range)
        return (unknowns > lower) & (unknowns < upper) | (unknowns == low) | (unknowns == high)


@kernel()
def entry_sums(sample: Sample, outside: Margins, during: Margins, counts: Array) -> Array:
    """The steps of phi(F_X) where ``counts`` holds, summed by region for every deletion."""
    rows, deleted = sample.rows, sample.deleted
    steps = (
        outside.entry_step(rows, deleted.outside, counts),
        during.entry_step(rows, deleted.during, counts),
    )
    return entry_steps_by_region(rows, sample.line, *steps)


@kernel()
def _residual_sums(sample: Sample, model: CopulaEquations, node: Array) -> Array:
    """Equation (20) for every deletion, (1, regions, rows). Its first term precedes any stay."""
    outside, during = (model.margins(at, sample.line.n - 1) for at in node.T)
    steps = entry_sums(sample, outside, during, ~sample.line.opening)
    return steps.at[0].add(of_opening_size(sample.rows, sample.line, outside.first_term))[None]


@kernel()
def _joined(scores: list[Array], residual: Array) -> Array:
    return jnp.concatenate([jnp.stack(scores), residual])


@kernel()
def _first_guess(
    sample: Sample, model: CopulaEquations, found: Solution, sums: Array | None
) -> Guess:
    """The estimate; or, given the rows' ``sums`` there, one Newton step from it.

    A subject adds to a score its tables' weight times a product of two harmonic sums, over entries
    and over exits. The largest of n such products is about (log n) ** 2 / 4, and the inverse
    Jacobian turns that into the slack.
    """
    line, found, model = lax.stop_gradient((sample.line, found, model))
    size = lax.stop_gradient(sample.size)
    weights = [
        jnp.abs(x.at(line.risk, size)[0]) @ line.events for x in model.terms(found.unknowns, line.n)
    ]
    units = jnp.append(model.units(found.unknowns), 1.0)[: len(found.unknowns)]
    # In equation (20) the weight of a typical entry is 1 / n.
    typical = jnp.append(ratio(jnp.stack(weights), line.events.sum()), ratio(1.0, line.n))
    slack = (
        (jnp.log1p(line.n) ** 2 / 4 + 4) * jnp.abs(found.inverse) @ (typical[: len(units)] / units)
    )
    move = jnp.zeros((len(units), len(sample.rows.count)))
    if sums is not None:
        move = -found.inverse @ (lax.stop_gradient(sums).sum(axis=1) / units[:, None])
        move = jnp.clip(jnp.nan_to_num(move), -1, 1)
    values = jnp.clip(found.unknowns[:, None] + move, *(end[:, None] for end in model.box()))
    return Guess(values, jnp.fmin(slack, 1.0)[:, None] + jnp.abs(move) / 2)


@kernel()
def _if_estimate(model: CopulaEquations, found: Solution) -> Array:
    fine = found.status == newton.SOLVED if model.folds else model.is_estimate(*found[:2])
    return jnp.where(fine, found.unknowns, jnp.nan)


def _unknowns(
    sums: TableSums, model: CopulaEquations, found: Solution, count: EitherArray
) -> tuple[Any, Any]:
    sample, driver, plan = sums.sample, sums.driver, sums.plan
    n, shifts = driver.hand_on((sample.line.n, sample.deleted.shifts))

    def node_sums(node: EitherArray) -> Any:
        pairs = zip(*(model.terms(at, n - 1) for at in node.T), strict=True)
        scores = [sums.deleted(outside, during, model.size_free) for outside, during in pairs]
        if not model.folds:
            return _joined(scores, _residual_sums(sample, model, node))
        (score,) = scores  # the families that fold have one parameter
        return driver.hand_on(score)[None]

    # With several parameters the grid of nodes is costly, so first find the region in which the
    # replicates lie.
    at_estimate = None if model.folds else node_sums(found.unknowns[:, None][:, [0, 0]])
    few = max(1, usual_passes(model, plan) // (_REFIT_PASSES * len(found.unknowns)))
    problem = Problem(
        settings=Settings(found.unknowns, count, few, _TOLERANCE, analytic_within(model)),
        reader=Solve(_Equations(model)),
        inputs=shifts[:1] if model.size_free else shifts,
        order=order_for(model, plan),
        node_sums=node_sums,
        recompute=lambda row: _if_estimate(model, root(sums.without(row), model, found.unknowns)),
        recompute_work=_REFIT_PASSES * plan.cost,
        guess=_first_guess(sample, model, found, at_estimate),
        light_rows=plan.light_rows,
        unlimited=model.method == "own",
    )
    return replicates(problem, driver)


@kernel()
def _placed(
    sample: Sample, model: CopulaEquations, unknowns: Array, params: Array, count: Array
) -> Any:
    """The residual of equation (20), and each row's parameters, inputs and count.

    A row whose replicate has no root gets the whole sample's parameters and a count of 0.
    """
    solved = jnp.isfinite(params).all(axis=0)
    params = jnp.where(solved[None], params, unknowns[:, None])
    coordinates, _, on_steps = model.coordinates(params, sample.deleted.shifts)
    return model.residual(sample, unknowns)[None], params, (coordinates, on_steps), count * solved


@kernel()
def _residual_without(
    sample: Sample, model: CopulaEquations, params: Array, row: Array, light: Array
) -> Array:
    return model.residual(sample.without(row, light), take(params.T, row))[None]


@kernel()
def _points(model: CopulaEquations, params: Array, residuals: Array, count: Array) -> Array:
    points, inside = model.unfolded(params, residuals[0])
    return jnp.where((inside & (count > 0))[None], points, jnp.nan)


def refitted_points(sums: TableSums, model: CopulaEquations, found: Solution) -> tuple[Any, Any]:
    """The points without each row, NaN for no solution; and whether they met the tolerance."""
    sample, driver, plan = sums.sample, sums.driver, sums.plan
    count = driver.hand_on(sample.rows.count) * (found.status == newton.SOLVED)
    params, accurate = _unknowns(sums, model, found, count)
    if not model.folds:
        return params, accurate
    residual, params, inputs, count = _placed(sample, model, found.unknowns, params, count)
    order = order_for(model, plan)
    problem = Problem(
        settings=Settings(residual, count, order, _TOLERANCE, analytic_within(model)),
        reader=LookUp(),
        inputs=inputs,
        order=order,
        node_sums=partial(_residual_sums, sample, model),
        recompute=lambda row: _residual_without(sample, model, params, row, plan.light_rows),
        light_rows=plan.light_rows,
    )
    residuals, also_accurate = replicates(problem, driver)
    return _points(model, params, residuals, count), accurate & also_accurate
