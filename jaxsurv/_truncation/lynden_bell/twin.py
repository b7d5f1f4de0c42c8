"""The traceable product-limit curves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.product_limit import censored_share, product_limit
from jaxsurv._data.traced import truncated_data
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Boundary, Censoring, check_option
from jaxsurv._results.restricted_mean import greenwood_of_sum, widths


class ProductLimit(NamedTuple):
    """Lynden-Bell's curves at the ascending distinct times, which are padded with infinity."""

    exit_times: Array
    survival: Array
    survival_stderr: Array
    at_risk: Array
    entry_times: Array
    entry_cdf: Array
    entry_cdf_stderr: Array
    c: Array
    ok: Array


@compiled
def lynden_bell(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    censoring: Censoring = "independent",
    boundary: Boundary = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> ProductLimit:
    """The twin of ``jaxsurv.lynden_bell``; n log n with or without weights."""
    check_option("censoring", censoring, Censoring)
    data = truncated_data(entry, time, event, mask, case_weights, boundary).from_start(start)
    rows, entry_times, exit_times, _ = data.one_order(boundary)
    found = product_limit(rows, censored_share(boundary), censoring == "residual")
    n = len(data.time)
    ok = data.valid & (found.line.n > 0)
    by_exit = (found.survival, found.survival_stderr, found.line.risk)
    by_entry = (found.entry_cdf, found.entry_cdf_stderr)
    return ProductLimit(
        exit_times[:n],
        *(jnp.where(ok, x[:n], jnp.nan) for x in by_exit),
        entry_times[:n],
        *(jnp.where(ok, x[:n], jnp.nan) for x in by_entry),
        jnp.where(ok, found.c, jnp.nan),
        ok,
    )  # type: ignore[call-arg]


class Mean(NamedTuple):
    """An estimate and its error. ``ok`` is False for invalid data or a horizon past follow-up."""

    estimate: Array
    stderr: Array
    ok: Array


@compiled
def restricted_mean(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    horizon: ArrayLike,
    start: ArrayLike | None = None,
    boundary: Boundary = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Mean:
    """The twin of ``Curve.restricted_mean`` for the survival curve of ``lynden_bell``.

    Parameters
    ----------
    horizon
        The time to which later times are cut.
    """
    options: dict[str, Any] = dict(
        start=start, boundary=boundary, mask=mask, case_weights=case_weights
    )
    curves, horizon = lynden_bell(entry, time, event, **options), jnp.asarray(horizon, float)
    is_known = ((curves.at_risk > 0) & (curves.exit_times >= horizon)).any() | (
        curves.survival[-1] == 0
    )
    ok = curves.ok & is_known & (horizon > (-jnp.inf if start is None else start))
    weights = widths(curves.exit_times, horizon, jnp)
    stderr = greenwood_of_sum(curves.survival, curves.survival_stderr, weights, jnp)
    estimate = horizon - (1 - curves.survival) @ weights
    return Mean(jnp.where(ok, estimate, jnp.nan), jnp.where(ok, stderr, jnp.nan), ok)
