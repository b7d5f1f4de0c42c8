"""Cox's model with an indicator of each stretch of time since entry.

An indicator changes along a row, so each row is split into one *piece* for each stretch.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.stages import stage
from jaxsurv._core.sums import running_maximum, take
from jaxsurv._data.stays import STRETCHES, Stays, cuts_at
from jaxsurv._regression.cox import fit
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.score import Outcome, outcome
from jaxsurv._regression.cox.sums import for_a_test
from jaxsurv._regression.influence import Units

Pytree = TypeVar("Pytree")


class Clock(NamedTuple):
    """Each row's exit and its subject's entry, and the times since entry that end the stretches."""

    entry: Array
    time: Array
    cuts: Array


@stage()
def clock_of(entry: Array, time: Array, stays: Stays) -> Clock:
    """Cut the time since entry into stretches, by the events."""
    return Clock(entry, time, cuts_at(STRETCHES, time - entry, stays.count * stays.event))


def _first_after(stays: Stays, time: Array, limits: Array) -> Array:
    """Within each stay, the first slot after each of the row's limits, by bisection."""
    size = len(stays.failures)
    times = jnp.full(size + 1, jnp.inf).at[stays.own_slot()].set(time).at[size].set(jnp.inf)
    # A slot without events takes the time of the next that has some.
    next_used = jnp.where(stays.failures > 0, jnp.arange(size), size)
    times = take(times, -running_maximum(-next_used[::-1])[::-1])

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        is_before = (take(times, middle) <= limits) & (low < high)
        return jnp.where(is_before, middle + 1, low), jnp.where(is_before, high, middle)

    low, high = (jnp.broadcast_to(x[None], limits.shape) for x in (stays.start, stays.stops[0]))
    return lax.fori_loop(0, size.bit_length(), halve, (low, jnp.maximum(low, high)))[0]


def _repeated(parts: int, values: Pytree) -> Pytree:
    return jax.tree.map(lambda x: jnp.concatenate([x] * parts), values)


@kernel()
def split_stays(stays: Stays, starts: Array) -> Stays:
    """The pieces' stays, given the slots at which they start under this or a wider rule."""
    parts = len(starts) // len(stays.start)
    inner = starts.reshape(parts, -1)[1:]
    inner = jnp.maximum(jnp.minimum(inner, stays.stops[0][None]), stays.start[None]).ravel()
    start, end = jnp.append(stays.start, inner), jnp.append(inner, stays.stops[0])
    is_used = start < end
    pieces = _repeated(parts, stays._replace(failures=None))  # type: ignore[arg-type]
    return pieces._replace(
        start=start,
        stops=tuple(jnp.clip(x, start, jnp.maximum(start, end)) for x in pieces.stops),
        event=pieces.event & is_used & (end == pieces.stops[0]),
        count=pieces.count * is_used,
        failures=stays.failures,
    )


@kernel()
def _split(model: fit.CoxModel, clock: Clock) -> fit.CoxModel:
    """The same model on the pieces, with an indicator of each stretch but the last."""
    stays, parts = model.stays, len(clock.cuts) + 1
    inner = _first_after(stays, clock.time, clock.entry[None] + clock.cuts[:, None])
    pieces = split_stays(stays, jnp.append(stays.start, inner))
    stretch = jnp.repeat(jnp.arange(parts), len(stays.count))
    indicators = (stretch[:, None] == jnp.arange(parts - 1)[None]) * 1.0
    own = model.scaled._replace(terms=_repeated(parts, model.scaled.terms))
    units = model.units
    if units is not None and units.cluster is None:
        units = Units(jnp.sqrt(units.share), jnp.arange(len(units.share)))
    return fit.CoxModel(
        pieces,
        fit.side_by_side([own, fit.standardised(indicators, pieces.count)]),
        _repeated(parts, units),
        model.is_untied,
    )


class Stretches(NamedTuple):
    """The fit without the indicators and their score test; then the fit with them."""

    pieces: fit.CoxModel
    without: fit.Search
    test: Outcome
    scores: tuple[Array, ...]  # that the test averages, one for each order of the ties
    search: fit.Search
    covariance: Array  # of the scaled coefficients


def fit_stretches(
    model: fit.CoxModel, near: Array, clock: Clock, ties: str, driver: Driver
) -> Stretches:
    """Add the stretches to a ``model`` with terms in entry. ``near`` is a fit without those."""
    size, events = len(model.scaled.scale), driver.hand_on(model.stays.failures).sum()
    without, pieces = fit.maximise(model, size, ties, driver, near), _split(model, clock)
    start = driver.xp.append(without.trial, np.zeros(len(clock.cuts)))
    sums = pieces.sums(start, ties, driver)
    given = (pieces.stays, pieces.scaled.terms, start, Method(ties, fit.EXACT_PARTS))
    tested = for_a_test(sums, *given) if len(pieces.stays.stops) > 1 else sums
    test = outcome(tested, without.kept, events)
    search = fit.maximise(pieces, len(start), ties, driver, start, sums)
    found = outcome(pieces.sums(search.trial, ties, driver), search.kept, events)
    test, scores = driver.fetch((test, tested.order_scores or (sums.score,)))
    return Stretches(pieces, without, test, scores, search, driver.fetch(found.covariance))
