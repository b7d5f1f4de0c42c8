"""Cox's model for times that are seen only within windows (Mandel et al., 2018).

G(t) is the chance that a time t falls in its window. An untruncated Cox model with the offset
-log G at each subject's own time gives the population's hazard ratios. G comes from the NPMLE, so a
subject's influence on any estimate has two parts: its own, and what it does to everybody's offset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import cumsum, ratio, sums_by, take
from jaxsurv._double_truncation.npmle import (
    Masses,
    SlottedWindows,
    solve_information,
    through_masses,
)
from jaxsurv._regression.cox.fit import CoxModel
from jaxsurv._regression.cox.hazard import Profile, baseline_steps
from jaxsurv._regression.cox.risk_sets import Method, linear_predictor
from jaxsurv._regression.cox.sums import Pass

# The tolerance of the linear solves. They give the part of each error that is due to estimating the
# weights, to five digits.
_ACCURACY = 1e-5
# Warn if this last share of the range that can be seen holds this much of the distribution.
_EDGE, _MASS_AT_EDGE = 0.1, 0.01
# Also warn if the last time stands for this share of the population, and for this many times an
# equal share.
_LAST_MASS, _LAST_WEIGHT = 0.007, 5
# Rows that follow one another in time are compared in blocks of this many.
_BLOCK = 10


class NpmleRows(NamedTuple):
    """The NPMLE, and where each row of Cox's model stands among its rows."""

    sample: SlottedWindows
    at: Masses
    place: Array


def window_offsets(sample: SlottedWindows, at: Masses) -> Array:
    """For each of the NPMLE's rows, -log G up to a constant."""
    each = take(ratio(at.mass, sample.seen), sample.slot)
    return jnp.log(jnp.where(sample.count > 0, each * sample.count.sum(), 1.0))


@kernel()
def _by_time(windows: NpmleRows, slope: Array) -> Array:
    return sums_by(take(windows.sample.slot, windows.place), slope, len(windows.at.mass))


@kernel()
def _by_row(windows: NpmleRows, slope: Array, response: Array) -> Array:
    """Each row's influence on an estimate by way of everybody's offset.

    An offset is the log of its time's mass over the number seen then, and a row moves both.
    """
    sample = windows.sample
    found = through_masses(sample, windows.at, response)
    return take(found - take(ratio(slope, sample.seen), sample.slot), windows.place)


def through_offsets(windows: NpmleRows, slopes: Array, driver: Driver) -> Array:
    """The influence on some estimates, given their slopes in each row's offset, as columns."""

    def one(slope: Array) -> Array:
        by_time = _by_time(windows, slope)
        return _by_row(
            windows, by_time, solve_information(*windows[:2], by_time, _ACCURACY, driver)
        )

    return driver.each(one, slopes.T, threads=False)[...].T


@kernel(3)
def _residuals(
    model: CoxModel, beta: Array, emphasis: Array | None, method: Method
) -> tuple[Array, Array]:
    """The score's residuals, and its slope in each row's offset."""
    found = Pass(model.stays, model.scaled.terms, beta, method, emphasis)
    residuals = found.residuals()(found.rows)
    return residuals, model.stays.count[:, None] * (residuals - found.of_own_event())


def influence_on_score(
    model: CoxModel,
    beta: Array,
    method: Method,
    windows: NpmleRows,
    driver: Driver,
    emphasis: Array | None = None,
) -> Array:
    """Each row's influence on the score of each term. ``emphasis`` is as in ``Pass``."""
    residuals, slopes = driver.hand_on(_residuals(model, beta, emphasis, method))
    return residuals + through_offsets(windows, slopes, driver)


@kernel(3)
def window_hazard(model: CoxModel, beta: Array, profile: Profile, method: Method) -> Array:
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
    model: CoxModel, beta: Array, profile: Profile, weights: Array, method: Method
) -> tuple[Array, Array, Array]:
    """The slopes of a weighted sum of that hazard, in the counts, offsets and beta."""

    def total(count: Array, offset: Array, beta: Array) -> Array:
        moved = model._replace(stays=model.stays._replace(count=count, offset=offset))
        return weights @ window_hazard(moved, beta, profile, method)

    return jax.grad(total, (0, 1, 2))(model.stays.count, model.stays.offset, beta)


def may_go_on(times: np.ndarray, masses: np.ndarray, seen: np.ndarray, end: float) -> bool:
    """Whether the distribution has not clearly ended before ``end``, where the last window does.

    It has not if much of it lies near there, or if so few windows reach that far that much could.
    """
    if np.isinf(end):
        return False
    near = masses[times >= end - _EDGE * (end - times[0])].sum()
    last = masses[-1] / seen[len(masses) - 1]
    return bool(near > _MASS_AT_EDGE or last > max(_LAST_MASS, _LAST_WEIGHT / seen.sum()))


def windows_pvalue(limits: np.ndarray, terms: np.ndarray, count: np.ndarray) -> float:
    """The p-value of the test that, given the time, limits and terms are unrelated.

    The rows are in order of time, and the variance is that of shuffling within each block.
    """
    starts = np.arange(0, len(count), _BLOCK)
    sizes, lengths = np.add.reduceat(count, starts), np.diff(starts, append=len(count))

    def centred(values: np.ndarray) -> np.ndarray:
        means = np.add.reduceat(values * count, starts, axis=-1) / sizes
        return values - means.repeat(lengths, axis=-1)

    terms, pvalues = centred(terms), []
    for limit in centred(limits):
        spread = np.add.reduceat(count * limit**2, starts) / np.maximum(sizes - 1, 1)
        score, variance = (
            terms @ (count * limit),
            (terms * count * spread.repeat(lengths)) @ terms.T,
        )
        if df := np.linalg.matrix_rank(variance, 1e-9):
            pvalues.append(chdtrc(df, score @ np.linalg.pinv(variance) @ score))
    return min(1.0, len(pvalues) * min(pvalues)) if pvalues else 1.0
