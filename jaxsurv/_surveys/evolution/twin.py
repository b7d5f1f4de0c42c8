"""The traceable Efron-Petrosian method."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._data.traced import truncated_data
from jaxsurv._inputs.traced import compiled_with, traced_columns
from jaxsurv._options import (
    EVOLUTION_BOUNDS,
    Boundary,
    EvolutionScale,
    LimitSide,
    check_option,
)
from jaxsurv._surveys.models import (
    Evolution,
    PowerLaw,
)
from jaxsurv._surveys.statistic import Triples
from jaxsurv._surveys.twin import (
    Transformation,
    counts_of,
    read_bounds,
    read_function,
    solve,
    survival_of,
)


@compiled_with(transform=read_function("transform", 3), bounds=read_bounds(-jnp.inf))
def efron_petrosian(
    value: ArrayLike,
    limit: ArrayLike,
    covariate: ArrayLike,
    *,
    transform: Any,
    bounds: Any = EVOLUTION_BOUNDS,
    side: LimitSide | None = None,
    level: float = 0.95,
    boundary: Boundary = "closed",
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
    check_option("side", side, LimitSide | None)
    if not callable(transform):
        check_option("transform", transform, EvolutionScale, "a function of (value, covariate, k)")
    sign = -1 if side == "upper" or (side is None and transform == "magnitude") else 1
    function = (
        (lambda *x: transform.elementwise(*x)[0]) if callable(transform) else PowerLaw(transform)
    )
    data = truncated_data(
        sign * jnp.asarray(limit), sign * jnp.asarray(value), None, mask, case_weights, boundary
    )
    (covariate,), _, _, finite = traced_columns({"covariate": covariate}, {}, data.mask)
    count, driver = counts_of(data, boundary), Driver()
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
        times, values = survival_of(moved.limit, moved.value, moved.count, boundary)
        if sign > 0:
            return times, values
        # In ascending order again, with the padding still last.
        back = (jnp.isfinite(times).sum() - 1 - jnp.arange(len(times))) % len(times)
        before = jnp.append(1.0, values[:-1])[back]
        return jnp.where(jnp.isfinite(times), -times[back], jnp.inf), jnp.where(
            jnp.isfinite(times), 1 - before, 0.0
        )

    return solve(model, bounds, level, boundary, curve, data.valid & finite)
