"""Each row's influence on the model's score and on its curves, with that through the NPMLE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import cumsum, ratio, sums_by, take
from jaxsurv._double_truncation.npmle.errors import through_masses
from jaxsurv._double_truncation.npmle.likelihood import Point, Sample, solve
from jaxsurv._regression.cox.fit import Model
from jaxsurv._regression.cox.hazard import Profile, baseline_steps
from jaxsurv._regression.cox.risk_sets import Method, linear_predictor
from jaxsurv._regression.cox.sums import Pass

# Of the solves. What goes through the NPMLE is a part of each error, which keeps five digits.
_ACCURACY = 1e-5


class Windows(NamedTuple):
    """The NPMLE, and where each row of Cox's model stands among its rows."""

    sample: Sample
    at: Point
    place: Array


def offsets(sample: Sample, at: Point) -> Array:
    """For each of the NPMLE's rows, -log G up to a constant."""
    each = take(ratio(at.mass, sample.seen), sample.slot)
    return jnp.log(jnp.where(sample.count > 0, each * sample.count.sum(), 1.0))


@kernel()
def _by_time(windows: Windows, slope: Array) -> Array:
    return sums_by(take(windows.sample.slot, windows.place), slope, len(windows.at.mass))


@kernel()
def _by_row(windows: Windows, slope: Array, response: Array) -> Array:
    """Each row's influence on an estimate by way of everybody's offset.

    An offset is the log of its time's mass over the number seen then, and a row moves both.
    """
    sample = windows.sample
    found = through_masses(sample, windows.at, response)
    return take(found - take(ratio(slope, sample.seen), sample.slot), windows.place)


def through_offsets(windows: Windows, slopes: Any, driver: Driver) -> Any:
    """The influence on some estimates, given their slopes in each row's offset, as columns."""

    def one(slope: Array) -> Array:
        by_time = _by_time(windows, slope)
        return _by_row(windows, by_time, solve(*windows[:2], by_time, _ACCURACY, driver))

    if driver.traces:
        return lax.map(one, slopes.T).T
    return driver.xp.stack([driver.fetch(one(x)) for x in slopes.T], axis=1)


@kernel(3)
def _residuals(model: Model, beta: Array, emphasis: Any, method: Method) -> tuple[Array, Array]:
    """The score's residuals, and its slope in each row's offset."""
    found = Pass(model.stays, model.scaled.terms, beta, method, emphasis)
    residuals = found.residuals()(found.rows)
    return residuals, model.stays.count[:, None] * (residuals - found.of_own_event())


def on_score(
    model: Model,
    beta: Array,
    method: Method,
    windows: Windows,
    driver: Driver,
    emphasis: Any = None,
) -> Any:
    """Each row's influence on the score of each term. ``emphasis`` is as in ``Pass``."""
    residuals, slopes = driver.fetch(_residuals(model, beta, emphasis, method))
    return residuals + through_offsets(windows, slopes, driver)


@kernel(3)
def cumulative_hazard(model: Model, beta: Array, profile: Profile, method: Method) -> Array:
    """A profile's cumulative hazard at each slot: the model's own steps over G."""
    stays, (terms, centre, scale, _) = model.stays, model.scaled
    assert model.stays.offset is not None
    linear, largest = linear_predictor(stays, terms, beta)
    own, size = stays.own_slot(), len(stays.failures)
    stays = stays._replace(failures=sums_by(own, stays.count, size))
    steps = baseline_steps(stays, terms, jnp.exp(linear), method._replace(width=0)).hazard
    offset = ratio(sums_by(own, stays.count * model.stays.offset, size), stays.failures)
    relative = jnp.exp((profile.terms - centre) / scale @ beta + offset - largest)
    return cumsum(jnp.where(profile.slots, relative * steps, 0.0))


@kernel(4)
def hazard_slopes(
    model: Model, beta: Array, profile: Profile, weights: Array, method: Method
) -> tuple[Array, Array, Array]:
    """The slopes of a weighted sum of that hazard, in the counts, offsets and beta."""

    def total(count: Array, offset: Array, beta: Array) -> Array:
        moved = model._replace(stays=model.stays._replace(count=count, offset=offset))
        return weights @ cumulative_hazard(moved, beta, profile, method)

    return jax.grad(total, (0, 1, 2))(model.stays.count, model.stays.offset, beta)
