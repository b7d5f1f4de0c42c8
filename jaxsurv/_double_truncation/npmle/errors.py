"""Standard errors, each from one solve with the information (Emura, Konno and Michimae, 2015)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import covering_sums, ratio, run_sums, take
from jaxsurv._double_truncation.npmle.likelihood import Point, Sample, solve

# A variance is quadratic in the solution, so it is far more accurate than this.
_ACCURACY = 1e-7


@kernel()
def _slope_of_curve(at: Point, slot: Array) -> Array:
    below = jnp.arange(len(at.mass)) <= slot
    # Each side times the other's own sum, so that a tail keeps its digits.
    return at.mass * jnp.where(below, at.mass.sum(where=~below), -at.mass.sum(where=below))


def curve_response(sample: Sample, at: Point, slot: Any, driver: Driver) -> tuple[Any, Any]:
    """The variance of the distribution function at a slot, and its slope in the score."""
    slope = driver.fetch(_slope_of_curve(at, slot))
    response = solve(sample, at, slope, _ACCURACY, driver)
    return driver.xp.maximum(slope @ response, 0), response


@kernel()
def _slope_of_c(sample: Sample, at: Point) -> Array:
    inverse = sample.count / at.within
    covered = covering_sums(sample.start, sample.stop, inverse / at.within, len(at.mass), 2)
    return at.inclusion(sample) / inverse.sum() * at.mass * (covered - inverse.sum())


def through_masses(sample: Sample, at: Point, response: Array) -> Array:
    """Each row's influence on a quantity, given ``solve`` of its slope in the log masses."""
    inside = run_sums(sample.start, sample.stop, at.mass * response, 2)
    return take(response, sample.slot) - inside / at.within


@kernel()
def _moments_of_c(sample: Sample, at: Point, response: Array) -> tuple[Array, Array]:
    c = at.inclusion(sample)
    influence = through_masses(sample, at, response) + c / sample.count.sum() * (1 - c / at.within)
    stderr = jnp.sqrt(sample.count @ influence**2)
    return stderr, ratio(sample.count @ influence**3, stderr**3)


def c_moments(sample: Sample, at: Point, driver: Driver) -> tuple[Array, Array]:
    """The standard error and the skewness of the estimate, by the infinitesimal jackknife."""
    return _moments_of_c(sample, at, solve(sample, at, _slope_of_c(sample, at), _ACCURACY, driver))
