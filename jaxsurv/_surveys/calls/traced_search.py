"""What the two twins share: their result, and the search for the root under tracing."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxsurv._core.derivatives import nan_slopes_in
from jaxsurv._core.drivers import Driver
from jaxsurv._core.snapshots import ELEMENT, snapshot_of
from jaxsurv._data.timeline import product_limit
from jaxsurv._data.twin_cohort import TracedCohort
from jaxsurv._inputs.arguments import check_level
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._options import Boundary
from jaxsurv._surveys.models import SurveyModel, check_bounds, sums_at
from jaxsurv._surveys.roots import GRID, PAST_ROOT, Bracket, Finder, sign_changes


@twin_result(Failure.NO_SOLUTION)
class Transformation(NamedTuple):
    """The root of z with its interval, z on a grid, and the curve at the ascending ``times``.

    The estimates and ``times`` have NaN derivatives.

    Unless the data are valid and ``n_roots`` is 1, ``ok`` is False and the estimates are NaN. An
    end of the interval that is not within the bounds is infinite. ``times`` is padded with
    infinity.
    """

    estimate: Array
    lower: Array
    upper: Array
    n_roots: Array
    grid: Array
    z: Array
    times: Array
    survival: Array
    ok: Array


def read_function(name: str, arguments: int) -> Callable[[Mapping[str, Any]], Any]:
    def read(given: Mapping[str, Any]) -> Any:
        value = given[name]
        return snapshot_of(name, value, [ELEMENT] * arguments) if callable(value) else value

    return read


def read_bounds(least: float) -> Callable[[Mapping[str, Any]], Any]:
    def read(given: Mapping[str, Any]) -> Any:
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given["bounds"]))
        return given["bounds"] if is_traced else check_bounds(given["bounds"], least)

    return read


def counts_of(data: TracedCohort, boundary: Boundary) -> Array:
    return jnp.where(
        data.mask & ((data.entry < data.time) | (boundary == "closed")), data.weights, 0.0
    )


def survival_of(
    limit: Array, value: Array, count: Array, boundary: Boundary
) -> tuple[Array, Array]:
    order = TracedCohort(
        limit, value, count > 0, count, count > 0, jnp.asarray(True), boundary
    ).one_order()
    return order.exit_times[: len(count)], product_limit(order.rows, 1.0, False).survival[
        : len(count)
    ]


def traced_search(
    model: SurveyModel,
    bounds: Any,
    level: float,
    boundary: Boundary,
    curve: Callable[[Array], tuple[Array, Array]],
    valid: Array,
    inputs: object,
) -> Transformation:
    """Search within the bounds. ``inputs`` are all that the rows were made from."""
    check_level(level)
    driver, ends = Driver(), model.searched(jnp.asarray(bounds, float), jnp)

    def z_at(point: Array, model: SurveyModel = model) -> Array:
        return model.sign * sums_at(model, point, boundary == "closed", driver).z(jnp)

    def is_sound(point: Array) -> Array:
        rows = model.at(model.parameter(point, jnp))
        return (jnp.isfinite(rows.value) & (rows.limit <= rows.value)).all()

    grid = jnp.linspace(ends[0], ends[1], GRID)
    z, sound = lax.map(lambda point: (z_at(point), is_sound(point)), grid)
    changed, before = sign_changes(z, jnp)
    outer = changed.argmax()
    fixed, points, values = lax.stop_gradient((model, grid, z))
    inner, finder = (
        before[outer],
        Finder(partial(z_at, model=fixed), points[-1] - points[0], driver),
    )
    root = finder.root(Bracket(points[inner], points[outer], values[inner], values[outer]))
    interval = finder.interval(root, points, values, ndtri((1 + level) / 2))
    lower, upper = jnp.where(jnp.isinf(interval), interval, model.parameter(interval, jnp))
    estimate = model.parameter(root, jnp)
    valid &= note(sound.all() & (ends[0] < ends[1]), Failure.OUT_OF_RANGE)
    ok = valid & note(changed.sum() < 2, Failure.SEVERAL_ROOTS) & changed.any()
    estimate, lower, upper, times, survival = (
        jnp.where(ok, x, jnp.nan) for x in (estimate, lower, upper, *curve(estimate + PAST_ROOT))
    )
    # A root lies at a jump of z, which moves with the data in a way that no derivative traces.
    estimate, lower, upper, times = nan_slopes_in((estimate, lower, upper, times), (inputs, bounds))
    return Transformation(
        estimate,
        lower,
        upper,
        changed.sum(),
        model.parameter(grid, jnp),
        jnp.where(valid, z, jnp.nan),
        times,
        survival,
        ok,
    )
