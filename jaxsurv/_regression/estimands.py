"""Curves that are functions of Cox's fits: standardised survival, and absolute risk.

An *estimand* is a function of each fit's baseline hazard and coefficients. One reverse pass gives
its slopes in those, and so each row's influence on it. A difference of two is one more estimand, so
its error allows for whatever they share.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel, pytree, static
from jaxsurv._core.stages import EitherArray
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.stays import mean_of
from jaxsurv._regression.cox.fit import CoxModel
from jaxsurv._regression.cox.risk_sets import linear_predictor
from jaxsurv._regression.population import LEAST_REACH, PopulationFit, nodes_needed


class Point(NamedTuple):
    """Each fit's steps of the hazard and change in the coefficients; and each row's weight."""

    hazards: Sequence[Array]
    changes: Sequence[Array]
    tilt: Array  # a share by which the row's own weight in an average is raised


class Estimand(Protocol):
    def at(self, point: Point, time: Array) -> Array:
        """The curve at one time."""
        ...

    def curve(self, point: Point, times: Array) -> Array:
        """The curve at all its ascending times."""
        ...


class Hazards(NamedTuple):
    """Some rows' log relative hazards in a fit, their scaled terms, and the slots that count."""

    log_risk: Array
    terms: Array
    times: EitherArray  # of each slot; infinite if it has no event, or is before the curve's start

    def log_risk_at(self, change: Array) -> Array:
        return self.log_risk + self.terms @ change


@kernel()
def hazards_of(model: CoxModel, beta: Array, values: Array, offset: Array, times: Array) -> Hazards:
    """From rows of the model's columns, in their own units."""
    terms, centre, scale = (x[..., : len(beta)] for x in model.scaled[:3])
    own = (values - centre[None]) / scale[None]
    return Hazards(own @ beta + offset - linear_predictor(model.stays, terms, beta)[1], own, times)


class Entries(NamedTuple):
    """What weights the fitted rows by the inverse of their chance of living to enter."""

    own: Hazards
    start: Array  # the first slot of the row's stay
    first: Array  # and that of its stratum


@pytree
class Standardised:
    """The weighted mean of some rows' survival curves."""

    rows: Hazards
    weight: Array
    stratum: Array  # of each row
    slot_stratum: EitherArray
    entries: Entries | None
    n_strata: int = static()
    n_nodes: int = static()

    def _steps(self, point: Point) -> Array:
        return jnp.where(self.rows.times < jnp.inf, point.hazards[0], 0.0)

    def weights(self, point: Point) -> Array:
        """Each row's share. Those of the population are estimates, and have errors of their own."""
        if (entries := self.entries) is None:
            return self.weight / self.weight.sum()
        running = sums_before(self._steps(point))
        before = jnp.maximum(take(running, entries.start) - take(running, entries.first), 0)
        log_risk = jnp.where(self.weight > 0, entries.own.log_risk_at(point.changes[0]), 0.0)
        logs = jnp.where(self.weight > 0, jnp.exp(log_risk) * before, 0.0)
        found = self.weight * (1 + point.tilt) * jnp.exp(logs - lax.stop_gradient(logs.max()))
        return found / found.sum()

    def _log_risk(self, point: Point) -> Array:
        """A row without weight takes the value of one that has some."""
        found = self.rows.log_risk_at(point.changes[0])
        return jnp.where(self.weight > 0, found, found[self.weight.argmax()])

    def at(self, point: Point, time: Array) -> Array:
        steps = jnp.where(self.rows.times <= time, self._steps(point), 0.0)
        hazard = steps.sum()
        if self.n_strata > 1:
            hazard = take(sums_by(self.slot_stratum, steps, self.n_strata), self.stratum)
        return self.weights(point) @ jnp.exp(-jnp.exp(self._log_risk(point)) * hazard)

    def curve(self, point: Point, times: Array) -> Array:
        """A row's curve is smooth in its log risk, so it is interpolated between a few *nodes*."""
        steps, logs = self._steps(point), self._log_risk(point)
        low, high = lax.stop_gradient((logs.min(), logs.max()))
        angles = math.pi * (jnp.arange(self.n_nodes) + 0.5) / self.n_nodes
        middle, reach = (low + high) / 2, jnp.maximum((high - low) / 2, LEAST_REACH)
        nodes = jnp.cos(angles), (1 - 2 * (jnp.arange(self.n_nodes) % 2)) * jnp.sin(angles)
        position, before = (logs - middle) / reach, sums_before(steps)[:-1]
        firsts = jnp.full(self.n_strata, jnp.inf).at[self.slot_stratum].min(before, mode="drop")
        before = jnp.where(steps > 0, before - take(firsts, self.slot_stratum), 0.0)

        def pull(node: tuple[Array, Array]) -> Array:
            return node[1] / jnp.where(position == node[0], 1e-100, position - node[0])

        def total(term: Callable[[tuple[Array, Array]], Array], like: Array) -> Array:
            add = jax.checkpoint(term)
            return lax.scan(lambda x, node: (x + add(node), None), jnp.zeros_like(like), nodes)[0]

        mass = self.weights(point) / total(pull, position)

        def drops(node: tuple[Array, Array]) -> Array:
            shares, risk = mass * pull(node), jnp.exp(middle + reach * node[0])
            share = shares.sum()
            if self.n_strata > 1:
                share = take(sums_by(self.stratum, shares, self.n_strata), self.slot_stratum)
            return share * jnp.exp(-risk * before) * -jnp.expm1(-risk * steps)

        places = jnp.searchsorted(times, self.rows.times)
        return 1 - cumsum(sums_by(places, total(drops, steps), len(times)))


def nodes_for(spread: float) -> int:
    """Enough nodes for log risks that span so much, rounded up so that few sizes are compiled."""
    return 16 * math.ceil(float(nodes_needed(max(spread / 2, LEAST_REACH))) / 16)


@pytree
class AbsoluteRisk:
    """One profile's chance of the ``cause``, by Aalen and Johansen's product over all the fits."""

    profiles: Sequence[Hazards]
    places: Sequence[Any]  # of each fit's slots among the ``times``
    times: EitherArray
    cause: Any  # its number among the fits

    def gains(self, point: Point) -> Array:
        """What each of the ``times`` adds to the chance."""
        each = zip(self.profiles, self.places, point.hazards, point.changes, strict=True)
        steps = jnp.stack(
            [
                jnp.exp(own.log_risk_at(change)[0])
                * sums_by(places, jnp.where(own.times < jnp.inf, hazard, 0.0), len(self.times))
                for own, places, hazard, change in each
            ]
        )
        # Steps that add up to more than 1 are no chances, and are taken as rates instead.
        total = steps.sum(axis=0)
        is_rate = total > 1 + 1e-9
        logs = jnp.where(is_rate, -total, jnp.log(jnp.maximum(1 - total, 1e-100)))
        shrunk = jnp.where(is_rate, ratio(-jnp.expm1(-total), total), 1.0)
        return jnp.exp(sums_before(logs)[:-1]) * shrunk * steps[self.cause]

    def at(self, point: Point, time: Array) -> Array:
        return self.gains(point).sum(where=self.times <= time)

    def curve(self, point: Point, times: Array) -> Array:
        return cumsum(sums_by(jnp.searchsorted(times, self.times), self.gains(point), len(times)))


@pytree
class Difference:
    """One estimand less another."""

    first: Estimand
    second: Estimand

    def at(self, point: Point, time: Array) -> Array:
        return self.first.at(point, time) - self.second.at(point, time)

    def curve(self, point: Point, times: Array) -> Array:
        return self.first.curve(point, times) - self.second.curve(point, times)


class Fits(NamedTuple):
    """Fits to the same rows. ``rows`` says where the first fit's stand in each later one."""

    each: Sequence[PopulationFit]
    rows: Sequence[Array] = ()

    def point(self) -> Point:
        """The estimates themselves."""
        changes = [jnp.zeros(x.rows.terms.shape[1]) for x in self.each]
        return Point(
            [x.steps.hazard for x in self.each], changes, jnp.zeros_like(self.each[0].rows.risk)
        )

    def with_variance(self, function: Callable[[Point], Array]) -> tuple[Array, Array]:
        """A number's value, and its variance by the infinitesimal jackknife."""
        value, slopes = jax.value_and_grad(function)(self.point())
        first, *others = map(_influence, self.each, slopes.hazards, slopes.changes)
        total = sum(
            map(take, others, self.rows), first + ratio(slopes.tilt, self.each[0].rows.count)
        )
        return value, self.each[0].units.covariance(total[:, None])[0, 0]


def _influence(fit: PopulationFit, in_steps: Array, in_coefficients: Array) -> Array:
    """Being at risk lowers each step during a row's stay, and its event raises one step."""
    rows, steps = fit.rows, fit.steps
    running = sums_before(steps.variance * in_steps)
    exposure = mean_of([take(running, x) for x in rows.stops]) - take(running, rows.start)
    jump, relief = (take(x * in_steps, rows.stops[0] - 1) for x in (steps.jump, steps.relief))
    direct = rows.weight * (rows.event * (jump + rows.risk * relief) - rows.risk * exposure)
    return direct + rows.on_coefficients @ (in_coefficients - in_steps @ steps.drift)


@kernel()
def whole_curve(fits: Fits, estimand: Estimand, times: Array) -> Array:
    """The curve at all its times."""
    return estimand.curve(fits.point(), times)


@kernel()
def at_times(
    fits: Fits, estimand: Estimand, times: Array, count: Array | None = None
) -> tuple[Array, Array]:
    """The values and variances at some times, one by one; or at only the first ``count``."""

    def at(time: Array) -> Array:
        return jnp.stack(fits.with_variance(lambda point: estimand.at(point, time)))

    if count is None:
        return tuple(lax.map(jax.checkpoint(at), times).T)
    found = lax.fori_loop(
        0, count, lambda k, x: x.at[k].set(at(times[k])), jnp.zeros((len(times), 2))
    )
    return tuple(found.T)


@kernel()
def variance_of_sum(fits: Fits, estimand: Estimand, times: Array, weights: Array) -> Array:
    """The variance of a weighted sum of the curve's values."""
    return fits.with_variance(lambda point: weights @ estimand.curve(point, times))[1]
