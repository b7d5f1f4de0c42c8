"""Traceable methods for current-status data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._arrays.batches import map_in_batches
from jaxsurv._current_status import statistics
from jaxsurv._current_status.covariance import traced_covariance
from jaxsurv._current_status.options import check_options, check_shapes
from jaxsurv._current_status.panel import rank_traced
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled, over_strata, require_key, traced_columns
from jaxsurv._results.traced import Test, z_test


class Distribution(NamedTuple):
    """The NPMLE at the ascending distinct times, which are padded with infinity."""

    times: Array
    cdf: Array
    ok: Array


@compiled
def current_status(
    time: ArrayLike,
    status: ArrayLike,
    *,
    method: str = "residual",
    weight: Any = None,
    n_resamples: int = 500,
    key: Array | None = None,
    bias_adjust: bool = True,
    monitoring: str | None = None,
    alternative: str = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.current_status_test``, differentiable in the weight.

    ``key=jax.random.key(seed)`` gives the everyday result for that seed. By default
    ``monitoring`` is "common" for one column of times, else "general". The analytic method costs
    n ** 2 here.
    """
    resamples = check_options(method, weight, monitoring, bias_adjust, alternative)
    require_key(key, resamples, n_resamples, default=500)
    (time,), (status,), mask, valid = traced_columns(
        {"time": time}, {"status": status}, mask, matrices=True
    )
    check_shapes(time.shape, status.shape)
    time = time.reshape(len(mask), -1)
    named = weight if isinstance(weight, str) or callable(weight) else None
    given = None if weight is named else jnp.asarray(weight, float)
    if given is not None and given.shape != mask.shape:
        raise InputError(f"weight has shape {given.shape}; give one number per subject.")
    if method == "analytic" and monitoring is None:
        monitoring = "common" if time.shape[1] == 1 else "general"

    def stratum(mask: Array, number: Array) -> tuple[Any, ...]:
        panel = rank_traced(time, status, mask, given)
        fits = statistics.traced_fits(panel)
        w = statistics.subject_weights(panel, fits, named)
        sums = statistics.observed_sums(panel, fits, w)
        kernels = statistics.windows(panel) if monitoring == "general" else None
        one_order = (jnp.stack(panel.group) == panel.group[0][None]).all()

        def resample(index: Array) -> tuple[Array, Array]:
            assert key is not None
            own_key = jax.random.fold_in(jax.random.fold_in(key, number), index)
            drawn = statistics.redraw(own_key, panel, fits)
            return statistics.resample_sums(
                drawn, statistics.traced_fits(drawn), w, kernels, monitoring
            )

        resampled = plug_in = joint = None
        if resamples:
            resampled = map_in_batches(resample, n_resamples, 16 * status.size)
        if monitoring is not None:
            plug_in = statistics.plug_in_variance(panel, fits, w, kernels, monitoring)
            joint = traced_covariance(panel, fits, w, monitoring == "common")
        misuse = 1.0 * (~one_order & (monitoring == "common"))
        return (
            *statistics.combine(method, bias_adjust, sums, resampled, plug_in, joint),
            sums,
            misuse,
        )

    (statistic, variance, sums, misuse), in_range = over_strata(stratum, mask, strata, n_strata)
    varies = sums.above_rounding(jnp.minimum(variance, sums.residual_variance))
    return z_test(
        statistic, variance, valid & in_range & varies & (misuse == 0), alternative, "positive"
    )


@compiled
def current_status_cdf(
    time: ArrayLike, status: ArrayLike, *, mask: ArrayLike | None = None
) -> Distribution:
    """The twin of ``jaxsurv.current_status_cdf``."""
    (time,), (status,), mask, valid = traced_columns({"time": time}, {"status": status}, mask)
    panel, ok = rank_traced(time[:, None], status[:, None], mask, None), valid & mask.any()
    fit = statistics.traced_fits(panel)[0]
    return Distribution(panel.times[0][:-1], jnp.where(ok, fit[:-1], jnp.nan), ok)
