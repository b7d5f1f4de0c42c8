"""The traceable structural transformation model."""

from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._data.traced import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled_with
from jaxsurv._options import (
    STRUCTURAL_BOUNDS,
    Boundary,
    Scale,
    check_option,
)
from jaxsurv._surveys.models import (
    Structural,
    on_scale,
)
from jaxsurv._surveys.statistic import Triples
from jaxsurv._surveys.structural.curves import for_censoring
from jaxsurv._surveys.twin import (
    Transformation,
    counts_of,
    read_bounds,
    read_function,
    solve,
    survival_of,
)


@compiled_with(scale=read_function("scale", 1), bounds=read_bounds(-1))
def transformation(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    scale: Scale | Callable[[Any], Any] = "linear",
    bounds: Any = STRUCTURAL_BOUNDS,
    level: float = 0.95,
    censoring: Literal["independent"] | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Transformation:
    """The twin of ``jaxsurv.fit_transformation``. For a bootstrap, map it over ``case_weights``.

    Parameters
    ----------
    level
        Of the interval.
    censoring
        With a status, pass "independent" to say that censoring is unrelated to entry. The model is
        invalid otherwise.
    """
    check_option("censoring", censoring, Literal["independent"] | None)
    if censoring is None and event is not None:
        raise InputError(
            "This model holds only if censoring is unrelated to entry. If it is, pass "
            "censoring='independent'. If it is entry plus a follow-up, use truncation_copula."
        )
    data = truncated_data(entry, time, event, mask, case_weights, boundary, is_test=True)
    boundary = data.boundary
    h = (lambda x: scale.elementwise(x)[0]) if isinstance(scale, Snapshot) else on_scale(scale, jnp)
    count = counts_of(data, boundary) * data.event
    value, limit = (
        jnp.where(count > 0, jnp.where(jnp.isinf(x), x, h(x)), 0.0) for x in (data.time, data.entry)
    )
    model = Structural(Triples(value, limit, count, count, count < 0))

    def curve(a: Array) -> tuple[Array, Array]:
        survival = survival_of(model.latent(a, jnp), value, count, boundary)[1]
        times, seen = (
            dense_ranks(jnp.where(count > 0, data.time, jnp.inf))[1][:-1],
            data.one_order(),
        )
        return times, for_censoring(survival, times, seen.rows, seen.exit_times)

    return solve(model, bounds, level, boundary, curve, data.valid)
