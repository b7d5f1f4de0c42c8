"""Each subject's effect on a copula fit: all the jackknife refits at once, or the influences."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._arrays import host, newton
from jaxsurv._arrays.compiled import Kernel, kernel
from jaxsurv._arrays.sums import apart
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.copula_fit.equations.fit import Solution, evaluate, solve
from jaxsurv._truncation.copula_fit.equations.fit_equations import Model, influence_of_rows
from jaxsurv._truncation.copula_fit.equations.margins import Margins
from jaxsurv._truncation.interpolation import (
    Interpolant,
    Replicates,
    over_regions,
    replicate_values,
)
from jaxsurv._truncation.ranks import Ranked, Rows
from jaxsurv._truncation.tables.engine import GRADIENT_COST, Engine, Sample, band_cells, event_bands
from jaxsurv._truncation.tables.table_engine import tables

_MAX_STEPS = 12


def usual_passes(model: Model) -> int:
    """Passes over the tables in a usual jackknife."""
    if model.folds:
        return 5 if model.family._scale_free else 48
    return 150 * model.family.n_parameters**2


def place(model: Model, log_c: Array, points: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """Each replicate's coordinates by region, and the factors on its scores and steps of phi."""
    shifts = shifts + (points[-1] - log_c)[None]
    params = jnp.broadcast_to(points[:-1, None], (len(points) - 1, *shifts.shape))
    ones = jnp.ones_like(shifts)
    if not model.folds:
        return jnp.concatenate([params, shifts[None]]), ones, ones
    params, on_scores, on_steps = model.family._fold(params, shifts)
    return params, on_scores if model.method == "likelihood" else ones, on_steps


def margins_at(model: Model, log_c: float, coordinates: np.ndarray, n: int) -> Margins:
    """The margins of a delete-one sample at one node of the interpolation."""
    count = model.family.n_parameters
    c = np.exp(log_c + coordinates[count:].sum())
    return Margins(model.family, coordinates[:count], c, model.floor(n - 1))  # type: ignore[arg-type]


def coordinate_bounds(model: Model) -> tuple[Any, Any]:
    """The bounds on the coordinates of ``place``."""
    lower, upper = (np.array(end) for end in model.bounds)
    if model.folds:
        return (lower[:-1], upper[:-1]) if model.family._scale_free else (-np.inf, np.inf)
    lower[-1], upper[-1] = -np.inf, np.inf
    return lower, upper


@kernel()
def entry_sums(sample: Sample, outside: Margins, during: Margins, counts: Array) -> Array:
    """The steps of phi(F_X) where ``counts`` holds, summed by region for every deletion."""
    rows, deleted = sample.rows, sample.deleted
    return tl.entry_steps_by_region(
        rows,
        sample.line,
        outside.entry_step(rows, deleted.outside, counts),
        during.entry_step(rows, deleted.during, counts),
    )


@kernel()
def _solve_rows(
    model: Model, log_c: Array, n: Array, sums: Interpolant, inputs: Any, start: Array
) -> tuple[Array, Array]:
    """Newton's method on every row's own interpolated equations, and the error of its root."""
    shifts, opening = inputs
    lower, upper = (end[:, None] for end in model.bounds)
    unknowns = len(start)

    def weighted(points: Array, read: Any) -> Array:
        coordinates, on_scores, on_steps = place(model, log_c, points, shifts)
        return over_regions(
            read(coordinates) * jnp.stack([on_scores] * (unknowns - 1) + [on_steps])
        )

    def first_term(point: Array, size: Array) -> Array:
        return model.margins(point, n - 1).first_term(size, n - 1)

    def equations(points: Array) -> Array:
        total = weighted(points, sums)
        return total.at[-1].add(jax.vmap(first_term, (1, 0))(points, opening))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        points, _, _, steps = state
        value, linear = jax.linearize(equations, points)
        directions = jnp.broadcast_to(jnp.eye(unknowns)[:, :, None], (unknowns, *points.shape))
        jacobian = jax.vmap(linear, out_axes=1)(directions)
        step, inverse, _ = newton.projected_step(points, value, jacobian, lower, upper)
        return jnp.clip(points + jnp.clip(step, -1, 1), lower, upper), step, inverse, steps + 1

    def unsettled(state: tuple[Array, ...]) -> Array:
        return (jnp.abs(state[1]) > 1e-8).any() & (state[3] < _MAX_STEPS)

    first: tuple[Array, ...] = (
        start,
        jnp.ones_like(start),
        jnp.zeros((unknowns, *start.shape)),
        jnp.asarray(0),
    )
    points, step, inverse, _ = lax.while_loop(unsettled, iterate, first)
    error = newton.times(jnp.abs(inverse), weighted(points, lambda at: apart(sums.error(at))))
    # A replicate that reaches the end of the search is left to the plain solve to judge.
    ends = [np.append(end, np.nan)[:, None] for end in model.family._range]
    searching = (points > lower) & (points < upper) | (points == ends[0]) | (points == ends[1])
    settled = ((jnp.abs(step) <= 1e-8) & searching).all(axis=0)[None]
    return jnp.where(settled, points, start), jnp.where(settled, error, jnp.inf)


@kernel()
def _coordinates(model: Model, log_c: Array, points: Array, shifts: Array) -> Array:
    return place(model, log_c, points, shifts)[0]


_opening_sizes = Kernel(tl.opening_sizes_deleted)


def _straight_score(
    engine: Engine, model: Model, centre: float, reach: float
) -> Callable[[float], np.ndarray] | None:
    """Clayton's score by region at any log alpha within reach, from two passes instead of three.

    Times 1 + alpha, the concordance score is a straight line in alpha. The likelihood's bends
    only through tiny risk sets, so it is taken as straight if the whole sample's score is.
    """
    cheap, n = engine.by_size, engine.ranked.n
    if cheap is None or model.family._lower[0] == model.family._upper[0]:
        return None
    ends = np.array([centre - reach, centre + reach])

    def blend(values: Sequence[Any], log_alpha: float) -> np.ndarray:
        share = np.expm1(log_alpha - ends[0]) / np.expm1(2 * reach)
        weights = np.array([1 - share, share])
        if model.method == "concordance":
            weights *= (1 + np.exp(ends)) / (1 + np.exp(log_alpha))
        return weights[0] * values[0] + weights[1] * values[1]

    low, middle, high = (
        evaluate(cheap, model, np.array([at, 0.0]), hold_c=True)[0][0]
        for at in (ends[0], centre, ends[1])
    )
    if abs(middle - blend((low, high), centre)) > 4e-8 * abs(high - low):
        return None

    def at_end(log_alpha: float) -> np.ndarray:
        (terms,) = model.terms(np.array([log_alpha]), 1.0, n - 1.0)
        return np.asarray(engine.by_region(terms, terms, size_free=True))

    return partial(blend, list(host.in_threads(at_end, ends, enabled=not engine.sweeps)))


def jackknife_points(engine: Engine, model: Model, solution: Solution) -> np.ndarray:
    """The unknowns refitted without each row, (unknowns, rows); NaN where there is no solution."""
    point = solution.point
    sample, n, log_c, family = engine.sample, engine.ranked.n, point[-1], model.family
    later = ~np.asarray(sample.line.opening)

    # One subject moves an estimate by a few times 1 / events; more where information is scarce.
    events = float(np.asarray(sample.line.events).sum())
    slack = (8 if family._scale_free else 200) / (events + 50)
    size_free = family._scale_free and model.folds

    def score_sums(outside: Margins, during: Margins) -> list[Any]:
        terms = (model.terms(at.params, at.c, n - 1.0) for at in (outside, during))
        return [engine.by_region(a, b, size_free=size_free) for a, b in zip(*terms, strict=True)]

    line = _straight_score(engine, model, point[0], slack) if size_free else None

    def node_sums(*nodes: np.ndarray) -> list[Any]:
        outside, during = (margins_at(model, log_c, node, n) for node in nodes)
        steps = entry_sums(sample, outside, during, later)
        if line is not None and abs(nodes[0][0] - point[0]) <= 1.01 * slack:
            return [line(nodes[0][0]), steps]
        return [*score_sums(outside, during), steps]

    def refit(row: int) -> np.ndarray:
        engine.meter.expect(-recompute_cost)  # the solve announces its own steps
        found = solve(engine.without(row, model.floor(n - 1)), model, solution)
        return found.point + (0 if model.is_estimate(found.point, found.status) else np.nan)

    recompute_cost = (2 if family._scale_free and not engine.sweeps else 8) * engine.cost
    problem = Replicates(
        estimate=point,
        count=np.asarray(engine.ranked.rows.count),
        inputs=jax.device_get((sample.deleted.shifts, _opening_sizes(sample.rows, sample.line))),
        locate=lambda inputs, points: _coordinates(model, log_c, points, inputs[0]),
        node_sums=node_sums,
        solve=partial(_solve_rows, model, log_c, float(n)),
        recompute=refit,
        node_cost=(1 if family._scale_free else 2) * family.n_parameters * engine.cost,
        recompute_cost=recompute_cost,
        slack=slack,
        bounds=coordinate_bounds(model),
        analytic_within=2.0 if model.folds else 0.25 * isinstance(model.method, str),
    )
    return replicate_values(problem, engine.meter)


@kernel(2)
def _band_slopes(rows: Rows, band: Array | None, columns: int, model: Model, point: Array) -> Array:
    """Derivatives in the counts: of one band's scores, or with no band of equation (20)."""

    def equations(count: Array) -> Array:
        weighted = rows._replace(count=count)
        line = tl.timeline(weighted)
        size = model.sizes(line)
        if band is None:
            return model.margins(point, line.n).equation(weighted, line, size)[None]
        return model.scores(tables(weighted, band, columns), weighted, line.n, size, point)

    return jax.jacrev(equations)(rows.count)


def influence_cost(ranked: Ranked) -> float:
    """The work of ``influences``."""
    return GRADIENT_COST * band_cells(ranked)


def influences(engine: Engine, model: Model, solution: Solution) -> np.ndarray:
    """Derivatives of the unknowns in each row's count, (unknowns, rows)."""
    rows, (bands, columns), cost = (
        engine.sample.rows,
        event_bands(engine.ranked),
        influence_cost(engine.ranked),
    )
    engine.meter.expect(cost)
    point = solution.point
    scores = np.zeros((len(point) - 1, len(rows.count)))
    for band in bands:
        scores += np.asarray(_band_slopes(rows, band, columns, model, point))
        engine.meter.advance(cost / len(bands))
    by_count = np.concatenate([scores, _band_slopes(rows, None, 0, model, point)])
    return np.asarray(influence_of_rows(model, evaluate(engine, model, point)[1], by_count))
