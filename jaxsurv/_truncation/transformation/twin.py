"""The traceable Efron-Petrosian method and structural model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxsurv._arrays.drivers import Driver
from jaxsurv._arrays.ranking import dense_ranks
from jaxsurv._arrays.snapshots import ELEMENT, snapshot_of
from jaxsurv._inputs.arguments import check_level
from jaxsurv._inputs.traced import compiled_with, traced_columns
from jaxsurv._options import (
    EVOLUTION_BOUNDS,
    EVOLUTIONS,
    LIMIT_SIDES,
    STRUCTURAL_BOUNDS,
    check_option,
)
from jaxsurv._truncation.data.traced import Data, truncated_data
from jaxsurv._truncation.lynden_bell.product_limit import product_limit
from jaxsurv._truncation.transformation.curves import for_censoring
from jaxsurv._truncation.transformation.models import (
    Evolution,
    Model,
    Structural,
    check_bounds,
    evolution,
    on_scale,
    sums_at,
)
from jaxsurv._truncation.transformation.roots import GRID, PAST_ROOT, Bracket, Finder, sign_changes
from jaxsurv._truncation.transformation.statistic import Triples


class Transformation(NamedTuple):
    """The root of z with its interval, z on a grid, and the curve at the ascending ``times``.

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


def _read(name: str, arguments: int) -> Callable[[Mapping[str, Any]], Any]:
    def read(given: Mapping[str, Any]) -> Any:
        value = given[name]
        return snapshot_of(name, value, [ELEMENT] * arguments) if callable(value) else value

    return read


def _read_bounds(least: float) -> Callable[[Mapping[str, Any]], Any]:
    def read(given: Mapping[str, Any]) -> Any:
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given["bounds"]))
        return given["bounds"] if is_traced else check_bounds(given["bounds"], least)

    return read


@compiled_with(transform=_read("transform", 3), bounds=_read_bounds(-jnp.inf))
def efron_petrosian(
    value: ArrayLike,
    limit: ArrayLike,
    covariate: ArrayLike,
    *,
    transform: Any,
    bounds: Any = EVOLUTION_BOUNDS,
    side: str | None = None,
    level: float = 0.95,
    boundary: str = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Transformation:
    """The twin of ``jaxsurv.efron_petrosian``, with the interval at ``level``.

    A function as ``transform`` must use ``jax.numpy``, and its limits are lower ones unless
    ``side`` says otherwise. The root is that of a step function, so it has no gradient.

    Parameters
    ----------
    level
        Of the interval.
    """
    check_option("side", side, (None, *LIMIT_SIDES))
    if not callable(transform):
        check_option("transform", transform, EVOLUTIONS, "a function of (value, covariate, k)")
    sign = -1 if side == "upper" or (side is None and transform == "magnitude") else 1
    function = (
        (lambda *x: transform.elementwise(*x)[0])
        if callable(transform)
        else evolution(transform, jnp)
    )
    data = truncated_data(
        sign * jnp.asarray(limit), sign * jnp.asarray(value), None, mask, case_weights, boundary
    )
    (covariate,), _, _, finite = traced_columns({"covariate": covariate}, {}, data.mask)
    count, driver = _counts(data, boundary), Driver()
    group = driver.ranks(covariate)
    order = driver.order(group)
    # Rows that do not count repeat one that does, on which the transform should work.
    source = jnp.where(count[order] > 0, order, count.argmax())
    rows = Triples(
        sign * data.time[source], sign * data.entry[source], group[order], count[order], count < 0
    )
    model = Evolution(rows, covariate[source], function, sign)

    def curve(k: Array) -> tuple[Array, Array]:
        moved = model.at(k, driver)
        times, values = _survival(moved.limit, moved.value, moved.count, boundary)
        if sign > 0:
            return times, values
        # In ascending order again, with the padding still last.
        back = (jnp.isfinite(times).sum() - 1 - jnp.arange(len(times))) % len(times)
        before = jnp.append(1.0, values[:-1])[back]
        return jnp.where(jnp.isfinite(times), -times[back], jnp.inf), jnp.where(
            jnp.isfinite(times), 1 - before, 0.0
        )

    return _solve(model, bounds, level, boundary, curve, data.valid & finite)


@compiled_with(scale=_read("scale", 1), bounds=_read_bounds(-1))
def transformation(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    scale: Any = "linear",
    bounds: Any = STRUCTURAL_BOUNDS,
    level: float = 0.95,
    boundary: str = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Transformation:
    """The twin of ``jaxsurv.fit_transformation``. For a bootstrap, map it over ``case_weights``.

    Parameters
    ----------
    level
        Of the interval.
    """
    data = truncated_data(entry, time, event, mask, case_weights, boundary)
    h = (lambda x: scale.elementwise(x)[0]) if callable(scale) else on_scale(scale, jnp)
    count = _counts(data, boundary) * data.event
    value, limit = (
        jnp.where(count > 0, jnp.where(jnp.isinf(x), x, h(x)), 0.0) for x in (data.time, data.entry)
    )
    model = Structural(Triples(value, limit, count, count, count < 0))

    def curve(a: Array) -> tuple[Array, Array]:
        survival = _survival(model.latent(a, jnp), value, count, boundary)[1]
        times, seen = (
            dense_ranks(jnp.where(count > 0, data.time, jnp.inf))[1][:-1],
            data.one_order(boundary),
        )
        return times, for_censoring(survival, times, seen.rows, seen.exit_times)

    return _solve(model, bounds, level, boundary, curve, data.valid)


def _counts(data: Data, boundary: str) -> Array:
    return jnp.where(
        data.mask & ((data.entry < data.time) | (boundary == "closed")), data.weights, 0.0
    )


def _survival(limit: Array, value: Array, count: Array, boundary: str) -> tuple[Array, Array]:
    order = Data(limit, value, count > 0, count, count > 0, jnp.asarray(True)).one_order(boundary)
    return order.exit_times[: len(count)], product_limit(order.rows, 1.0, False).survival[
        : len(count)
    ]


def _solve(
    model: Model,
    bounds: Any,
    level: float,
    boundary: str,
    curve: Callable[[Array], tuple[Array, Array]],
    valid: Array,
) -> Transformation:
    check_level(level)
    driver, ends = Driver(), model.searched(jnp.asarray(bounds, float), jnp)
    fixed = replace(model, rows=lax.stop_gradient(model.rows))

    def z_at(point: Array) -> Array:
        return lax.stop_gradient(
            model.sign * sums_at(fixed, point, boundary == "closed", driver).z(jnp)
        )

    def is_sound(point: Array) -> Array:
        rows = model.at(model.parameter(point, jnp), driver)
        return (jnp.isfinite(rows.value) & (rows.limit <= rows.value)).all()

    grid = jnp.linspace(ends[0], ends[1], GRID)
    z, sound = lax.map(lambda point: (z_at(point), is_sound(point)), grid)
    changed, before = sign_changes(z, jnp)
    outer = changed.argmax()
    inner, finder = before[outer], Finder(z_at, ends[1] - ends[0], driver)
    root = finder.root(Bracket(grid[inner], grid[outer], z[inner], z[outer]))
    interval = finder.interval(root, grid, z, ndtri((1 + level) / 2))
    lower, upper = jnp.where(jnp.isinf(interval), interval, model.parameter(interval, jnp))
    estimate = model.parameter(root, jnp)
    valid &= sound.all() & (ends[0] < ends[1])
    ok = valid & (changed.sum() == 1)
    estimate, lower, upper, times, survival = (
        jnp.where(ok, x, jnp.nan) for x in (estimate, lower, upper, *curve(estimate + PAST_ROOT))
    )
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
