"""The traceable estimate for doubly truncated data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.loops import choose
from jaxsurv._core.sums import ratio, sums_before, sums_from, take
from jaxsurv._double_truncation.data import traced_windows
from jaxsurv._double_truncation.npmle import errors
from jaxsurv._double_truncation.npmle.existence import connected
from jaxsurv._double_truncation.npmle.likelihood import (
    Point,
    Sample,
    evaluate,
    in_slots,
    information_times,
    maximise,
    solve,
)
from jaxsurv._double_truncation.npmle.limits import with_limits
from jaxsurv._double_truncation.windows import Windows
from jaxsurv._inputs.traced import compiled, traced_weights
from jaxsurv._options import Boundary


class DoubleTruncation(NamedTuple):
    """Masses, survival and inclusion at the ascending ``times``, which are padded with infinity.

    ``cdf`` and its ``stderr`` are at the times ``t``, and empty without them. ``ok`` is False, and
    the rest NaN, if the data are invalid or no estimate exists.
    """

    times: Array
    masses: Array
    survival: Array
    inclusion: Array
    cdf: Array
    stderr: Array
    c: Array
    c_stderr: Array
    loglik: Array
    ok: Array


def traced_npmle(
    windows: Windows, valid: Array, case_weights: ArrayLike | None
) -> tuple[Sample, Point, Array]:
    """The estimate, differentiable in any case weights, and whether it exists."""
    n, driver = len(windows.used), Driver()
    count = traced_weights(case_weights, windows.used)
    valid &= ((count >= 0) & jnp.isfinite(count) | ~windows.used).all()
    sample = in_slots(windows, count, n)
    exists = valid & connected(lax.stop_gradient(sample), driver)[0]
    # A sample without an estimate would keep its whole batch searching.
    whole = sample._replace(start=jnp.zeros_like(sample.start), stop=jnp.full_like(sample.stop, n))
    sample = choose(exists, sample, whole)
    fixed = lax.stop_gradient(sample)
    log_mass, found, converged = maximise(fixed, driver)
    at = found
    if case_weights is not None:
        # One more step from the maximum has the derivative of the implicit function theorem.
        score = sample.seen - evaluate(sample, log_mass).expected
        step = lax.custom_linear_solve(
            lambda x: information_times(fixed, found, x),
            score - lax.stop_gradient(score),
            lambda _, target: solve(fixed, found, target, 1e-10, driver),
            symmetric=True,
        )
        at = evaluate(sample, log_mass + step)
    return sample, at, exists & converged


@compiled
def double_truncation_npmle(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    *,
    t: ArrayLike | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> DoubleTruncation:
    """The twin of ``jaxsurv.double_truncation_npmle``.

    The estimates, though not their errors, have first derivatives in positive ``case_weights``.

    Parameters
    ----------
    t
        Times at which to give the distribution function with its standard error.
    """
    windows, valid = traced_windows(lower, time, upper, mask, boundary)
    sample, at, ok = traced_npmle(windows, valid, case_weights)
    n, driver, (fixed, found) = len(windows.used), Driver(), lax.stop_gradient((sample, at))
    slot = jnp.where(fixed.count > 0, sample.slot, n)
    times = (
        jnp.full(n, jnp.inf).at[slot].set(lax.stop_gradient(jnp.asarray(time, float)), mode="drop")
    )
    asked = jnp.zeros(0) if t is None else jnp.asarray(t, float)
    steps = jnp.searchsorted(times, asked.ravel(), side="right")
    variances = lax.map(
        lambda step: errors.curve_response(fixed, found, step - 1, driver)[0], steps
    )
    c = kept = at.inclusion(sample)
    c_stderr = errors.c_moments(fixed, found, driver)[0]
    if boundary == "rounded":  # whose c counts the rows on a limit too
        closed = traced_windows(lower, time, upper, mask, "closed")[0]
        c, further = with_limits(closed, traced_weights(case_weights, closed.used), sample, at)
        c_stderr = lax.stop_gradient(c * jnp.sqrt((c_stderr / kept) ** 2 + jnp.maximum(further, 0)))
    estimates = (
        times,
        at.mass,
        sums_from(at.mass)[1:],
        kept * ratio(sample.seen, at.mass) / sample.count.sum(),
        take(sums_before(at.mass), steps).reshape(asked.shape),
        jnp.sqrt(variances).reshape(asked.shape),
        c,
        c_stderr,
        at.loglik,
    )
    return DoubleTruncation(*(jnp.where(ok, x, jnp.nan) for x in estimates), ok)  # type: ignore[call-arg]
