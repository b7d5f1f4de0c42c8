"""Traceable methods for current-status data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._current_status import statistics
from jaxsurv._current_status.data import traced_panel
from jaxsurv._current_status.hazards.fit import Outcome, fit_hazards, side_by_side
from jaxsurv._current_status.options import check_options, check_shapes, read_weight
from jaxsurv._current_status.panel import Adjusted, rank_traced
from jaxsurv._current_status.stratum import Options, Sums, stratum_sums
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import (
    compiled,
    compiled_with,
    over_strata,
    require_key,
    stratum_codes,
    traced_columns,
)
from jaxsurv._options import MATTERS, Association, CurrentStatusMethod, Monitoring
from jaxsurv._results.traced import Test, z_test


class Distribution(NamedTuple):
    """The NPMLE at the ascending distinct times, which are padded with infinity."""

    times: Array
    cdf: Array
    ok: Array


def _read_weight(given: Mapping[str, Any]) -> Any:
    time, status = (jnp.shape(jnp.asarray(given[name])) for name in ("time", "status"))
    check_shapes(time, status)
    return read_weight(given["weight"], *status)


def _adjusted(
    time: Array, status: Array, covariates: ArrayLike, codes: Array | None, mask: Array
) -> tuple[Adjusted, Array]:
    """Each row's margins, and whether the covariates are valid and every fit converged."""
    (terms,), _, _, ok = traced_columns({"covariates": covariates}, {}, mask, matrices=True)
    n, fits = len(mask), []
    stratum = jnp.where(mask, 0.0 if codes is None else codes.astype(float), 0.0)
    for j, outcome in enumerate(status.T):
        group, keys, _ = dense_ranks(stratum * n + dense_ranks(time[:, j % time.shape[1]])[0])
        strata = jnp.where(jnp.isfinite(keys), keys // n, 0.0)
        rows = Outcome(group, strata, outcome, mask.astype(float), terms.reshape(n, -1).T)
        fits.append(fit_hazards(rows, Driver()))
        ok &= fits[-1].converged
    return side_by_side(fits, jnp), ok


@compiled_with(weight=_read_weight)
def current_status(
    time: ArrayLike,
    status: ArrayLike,
    *,
    method: CurrentStatusMethod = "residual",
    weight: Any = None,
    n_resamples: int = 500,
    key: Array | None = None,
    bias_adjust: bool = True,
    monitoring: Monitoring | None = None,
    alternative: Association = "two-sided",
    bands: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.current_status_test``, differentiable in the weight.

    ``key=jax.random.key(seed)`` gives the everyday result for that seed. By default
    ``monitoring`` is "common" for one column of times, else "general". The analytic method costs
    n ** 2 here. ``covariates`` is a column or a matrix of numbers. Without ``bands``, ``ok`` is
    False if the times are so coarse that bands would matter.
    """
    is_adjusted = covariates is not None
    resamples = check_options(method, weight, monitoring, bias_adjust, alternative, is_adjusted)
    require_key(key, resamples, n_resamples, default=500)
    time, status, mask, edges, valid = traced_panel(time, status, mask, bands)
    adjusted = None
    if covariates is not None:
        codes = stratum_codes(strata, n_strata, mask)[0]
        adjusted, converged = _adjusted(time, status, covariates, codes, mask)
        valid &= converged
    named = weight if isinstance(weight, str) or callable(weight) else None
    given = None if weight is named else jnp.asarray(weight, float)
    if given is not None and given.shape != mask.shape:
        raise InputError(f"weight has shape {given.shape}; give one number per subject.")
    if method == "analytic" and monitoring is None:
        monitoring = "common" if time.shape[1] == 1 else "general"

    options = Options(method, named, bias_adjust, monitoring, n_resamples * resamples)

    def stratum(mask: Array, number: Array) -> tuple[Sums, Array]:
        panel = rank_traced(time, status, mask, given, adjusted)._replace(bands=edges)
        one_order = (jnp.stack(panel.group) == panel.group[0][None]).all()
        own_key = None if key is None else jax.random.fold_in(key, number)
        return stratum_sums(panel, options, own_key, Driver()), 1.0 * (
            ~one_order & (monitoring == "common")
        )

    (sums, misuse), in_range = over_strata(stratum, mask, strata, n_strata)
    varies = sums.observed.above_rounding(
        jnp.minimum(sums.variance, sums.observed.residual_variance)
    )
    ok = valid & in_range & varies & (misuse == 0)
    if bands is None:
        ok &= sums.banding_bias**2 <= MATTERS**2 * sums.variance
    return z_test(sums.statistic, sums.variance, ok, alternative, "positive")


@compiled
def current_status_cdf(
    time: ArrayLike, status: ArrayLike, *, mask: ArrayLike | None = None
) -> Distribution:
    """The twin of ``jaxsurv.current_status_cdf``."""
    (time,), (status,), mask, valid = traced_columns({"time": time}, {"status": status}, mask)
    panel, ok = rank_traced(time[:, None], status[:, None], mask, None), valid & mask.any()
    fit = statistics.traced_fits(panel)[0]
    return Distribution(panel.times[0][:-1], jnp.where(ok, fit[:-1], jnp.nan), ok)
