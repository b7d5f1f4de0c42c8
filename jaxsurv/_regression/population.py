"""How many of the population are alive at some times, and each row's influence on that.

A subject who entered at a baseline cumulative hazard of H_i, with relative hazard r, stands for
exp(k r H_i) of the population, where k is the hazard before entry over that after it. At a time
whose cumulative hazard lies a *gap* beyond H_i, exp(-r gap) of those are left if the gap is
positive, and exp(-k r gap) if it is not. A time is given by its *place*: the slots up to it.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel
from jaxsurv._core.loops import fold_blocks, sum_blocks
from jaxsurv._core.sums import apart, cumsum, ratio, sums_before, sums_from, take
from jaxsurv._data.stays import mean_of
from jaxsurv._regression.cox.fit import CoxModel
from jaxsurv._regression.cox.hazard import BaselineSteps, baseline_steps
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.sums import Pass
from jaxsurv._regression.influence import Units

_TOLERANCE = 1e-10
_NODES_AT_ONCE = 8
# The interval of relative hazards is widened by this, so that it has a length even if they are all
# equal.
LEAST_REACH = 1e-3


class PopulationRows(NamedTuple):
    """What the estimates need of the rows, or of a block of them."""

    count: Array  # type: ignore[assignment]
    weight: Array  # the sampling weight
    opens: Array  # whether the row is its subject's first, and so stands for it
    risk: Array
    at_entry: Array  # the baseline cumulative hazard
    start: Array
    stops: tuple[Array, ...]
    event: Array
    terms: Array
    on_coefficients: Array  # the row's influence

    @property
    def mass(self) -> Array:
        """The subjects of the sample that each row stands for."""
        return self.count * self.weight * self.opens


class PopulationFit(NamedTuple):
    """The parts of the estimate that do not depend on the hazard assumed before entry."""

    rows: PopulationRows
    steps: BaselineSteps
    units: Units


@kernel(5)
def fitted_rows(
    model: CoxModel, beta: Array, bread: Array, opens: Array, units: Units, method: Method
) -> PopulationFit:
    """Prepare the rows of a fit. ``bread`` is the inverse information of ``beta``."""
    stays, terms = model.stays, model.scaled.terms[:, : len(beta)]
    found = Pass(stays, terms, beta, method)
    steps = baseline_steps(stays, terms, found.rows.risk, method)
    rows = PopulationRows(
        count=stays.count,
        weight=jnp.ones(len(terms)) if stays.sampling_weight is None else stays.sampling_weight,
        opens=opens & (stays.count > 0),
        risk=found.rows.risk,
        at_entry=take(sums_before(steps.hazard), stays.start),
        start=stays.start,
        stops=stays.stops,
        event=stays.event,
        terms=terms,
        on_coefficients=found.residuals()(found.rows) @ bread,
    )
    return PopulationFit(rows, steps, units)


class Population(NamedTuple):
    """The population at one k. Its size, ``exp(log_size)``, may be too large for a float."""

    before_entry: Array
    log_size: Array
    on_log_size: Array  # each row's influence


def _alive(rows: PopulationRows, rise: Array, gap: Array, population: Population) -> Array:
    """The share of the population that one subject of a row stands for and is alive, by time.

    The relative hazards are taken as higher by the share ``rise``.
    """
    hazard = rows.risk[:, None] * (1 + rise) * gap
    exponent = -jnp.where(gap > 0, hazard, population.before_entry * hazard) - population.log_size
    return rows.weight[:, None] * jnp.exp(jnp.where(rows.opens[:, None], exponent, -jnp.inf))


def _last_before(place: Array, slots: int) -> Array:
    """The slot just before a place. Place 0 has none, and gets an index past the last slot."""
    return jnp.where(place > 0, place - 1, slots)


class _Influence:
    """The share alive at some places, and each row's influence on it at a fixed population size."""

    def __init__(self, fitted: PopulationFit, population: Population, places: Array) -> None:
        steps = self._steps = fitted.steps
        self._population = population
        self._at, slots = take(sums_before(steps.hazard), places), len(steps.hazard)

        def add(sums: tuple[Array, ...], rows: PopulationRows) -> tuple[Array, ...]:
            gap = self._gap(rows)
            alive, slopes = jax.vjp(
                partial(_alive, rows, population=population), jnp.zeros_like(gap), gap
            )
            in_risk, in_gap = slopes(jnp.broadcast_to(rows.count[:, None], gap.shape))
            return (
                sums[0] + rows.count @ alive,
                sums[1] + rows.terms.T @ in_risk,
                sums[2] + in_gap.sum(axis=0),
                sums[3].at[_last_before(rows.start, slots)].add(-in_gap, mode="drop"),
            )

        sizes = ((), fitted.rows.terms.shape[1:], (), (slots,))
        zeros = tuple(jnp.zeros((*size, len(places))) for size in sizes)
        self.value, in_risks, in_gaps, in_running = fold_blocks(add, zeros, fitted.rows)
        # A step of the cumulative hazard adds to the hazard between entry and every later time, and
        # takes from it for those who enter after the step.
        own = (_last_before(places, slots), jnp.arange(len(places)))
        self._in_steps = cumsum(in_running.at[own].add(in_gaps, mode="drop"), reverse=True)
        in_drift = sum_blocks(lambda x: x[0].T @ x[1], (steps.drift, self._in_steps))
        self._in_coefficients = in_risks - in_drift
        self._dilution = cumsum(steps.variance[:, None] * self._in_steps, reverse=True)

    def _gap(self, rows: PopulationRows) -> Array:
        return self._at[None] - rows.at_entry[:, None]

    def __call__(self, rows: PopulationRows) -> Array:
        """Each row's influence: by its own term, through the baseline, and through beta."""
        gap, own = self._gap(rows), rows.stops[0] - 1
        dilution_from = partial(jnp.take, self._dilution, axis=0, mode="fill", fill_value=0)
        diluted = dilution_from(rows.start) - mean_of([*map(dilution_from, rows.stops)])
        jump = rows.event * (
            take(self._steps.jump, own) + rows.risk * take(self._steps.relief, own)
        )
        on_steps = jump[:, None] * take(self._in_steps, own) - rows.risk[:, None] * diluted
        return (
            _alive(rows, jnp.zeros_like(gap), gap, self._population)
            + rows.weight[:, None] * on_steps
            + rows.on_coefficients @ self._in_coefficients
        )


class Inclusion(NamedTuple):
    """The chance of living to enter, and signs that a few rows decide it."""

    c: Array
    variance: Array  # of log c
    shares: Array  # of that variance, for one subject of each row or for its cluster
    largest_share: Array
    effective_rows: Array


@kernel()
def population_of(fitted: PopulationFit, before_entry: Array) -> tuple[Population, Inclusion]:
    """The population that the sample stands for."""
    rows, units = fitted.rows, fitted.units
    exponent = jnp.where(rows.opens, before_entry * rows.risk * rows.at_entry, -jnp.inf)
    largest = lax.stop_gradient(exponent).max()
    each = apart(rows.opens * rows.weight * jnp.exp(exponent - largest))
    total, seen = rows.count @ each, rows.mass.sum()
    population = Population(before_entry, largest + jnp.log(total), jnp.zeros(()))
    on_log_size = _Influence(fitted, population, jnp.zeros(1, jnp.int32))(rows)[:, 0]
    on_log_c = (rows.opens * rows.weight / seen - on_log_size)[:, None]
    variance = units.covariance(on_log_c)[0, 0]
    inclusion = Inclusion(
        c=seen * jnp.exp(-population.log_size),
        variance=variance,
        shares=(shares := ratio((rows.count > 0) * units.pooled(on_log_c)[:, 0] ** 2, variance)),
        largest_share=shares.max(),
        effective_rows=total**2 / (rows.count @ each**2),
    )
    return population._replace(on_log_size=on_log_size), inclusion


@kernel()
def survival_at(
    fitted: PopulationFit, population: Population, places: Array, whole: Array | None = None
) -> tuple[Array, Array]:
    """The survival at a few places, with its variance. Each place costs a pass.

    If this is one group of a population whose survival is ``whole``, the variance is the group's
    part in that of the whole, over the square of its share.
    """
    influence = _Influence(fitted, population, places)
    survival = influence.value if whole is None else whole

    def on_survival(block: tuple[PopulationRows, Array]) -> Array:
        return influence(block[0]) - block[1][:, None] * survival[None]

    covariance = fitted.units.covariance_of(on_survival, (fitted.rows, population.on_log_size))
    return influence.value, jnp.diag(covariance)


def nodes_needed(reach: Array | float) -> Array:
    """How many nodes Bernstein's bound asks, for a function bounded within pi / 2."""
    growth = jnp.arcsinh(math.pi / 2 / reach)
    return jnp.log(4 / (_TOLERANCE * jnp.expm1(growth))) / growth + 1


def _decayed_sums(arriving: Array, kept: Array) -> Array:
    """``out[j] = (out[j - 1] + arriving[j]) * kept[j]``, which never overflows."""

    def loop(arriving: Array, kept: Array) -> Array:
        def step(total: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
            return ((total + slot[0]) * slot[1],) * 2

        return lax.scan(step, jnp.zeros_like(kept[0]), (arriving, kept))[1]

    def tree(arriving: Array, kept: Array) -> Array:
        def join(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
            return first[0] * then[1] + then[0], first[1] * then[1]

        return lax.associative_scan(join, (arriving * kept, kept))[0]

    return backend.by_platform(loop, tree, arriving, kept)


@kernel()
def half_curve(fitted: PopulationFit, population: Population, half: Array) -> Array:
    """The part of the curve from one half of the nodes, 0 or 1, so that two cores can share.

    Each row's share is an exponential in its relative hazard r, and so is smooth in log r. It is
    interpolated there between Chebyshev's nodes, to within 1e-10. For one node all rows decay
    alike, so their sum is a running sum.
    """
    rows, hazard, before_entry = fitted.rows, fitted.steps.hazard, population.before_entry
    logs, running = jnp.log(jnp.maximum(rows.risk, 1e-300)), sums_before(hazard)[1:]
    low = logs.min(where=rows.opens, initial=jnp.inf)
    high = logs.max(where=rows.opens, initial=-jnp.inf)
    middle, reach = (low + high) / 2, jnp.maximum((high - low) / 2, LEAST_REACH)
    position = apart(jnp.where(rows.opens, (logs - middle) / reach, 0.0))
    batches = jnp.ceil(nodes_needed(reach) / _NODES_AT_ONCE).astype(int)

    def nodes_of(batch: Array) -> tuple[Array, Array]:
        """The Chebyshev nodes, with their barycentric weights."""
        index = batch * _NODES_AT_ONCE + jnp.arange(_NODES_AT_ONCE)
        angle = math.pi * (index + 0.5) / (batches * _NODES_AT_ONCE)
        return jnp.cos(angle), (1 - 2 * (index % 2)) * jnp.sin(angle)

    def pull(position: Array, node: Array, weight: Array) -> Array:
        return weight / jnp.where(position == node, 1e-100, position - node)

    def add_pulls(batch: Array, total: Array) -> Array:
        return sum((pull(position, *x) for x in zip(*nodes_of(batch), strict=True)), total)

    mass = rows.mass / lax.fori_loop(0, batches, add_pulls, jnp.zeros(len(position)))
    exponent = jnp.where(rows.opens, before_entry * rows.risk * rows.at_entry, 0.0)
    once_entered, from_birth = (mass * jnp.exp(x - population.log_size) for x in (0.0, exponent))

    def add_nodes(batch: Array, total: Array) -> Array:
        nodes, weights = nodes_of(batch)
        risk = jnp.exp(middle + reach * nodes)[None]

        def add(sums: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[Array, Array]:
            start, pulls = block[0], pull(block[1][:, None], nodes[None], weights[None])
            return tuple(  # type: ignore[return-value]
                x.at[start].add(y[:, None] * pulls) for x, y in zip(sums, block[2:], strict=True)
            )

        zeros = jnp.zeros((len(hazard) + 1, _NODES_AT_ONCE))
        each = (rows.start, position, once_entered, from_birth)
        entering, waiting = fold_blocks(add, (zeros, zeros), each)
        entered = _decayed_sums(entering[:-1], jnp.exp(-risk * hazard[:, None]))
        to_come = sums_from(waiting)[1:-1] * jnp.exp(-before_entry * risk * running[:, None])
        return total + (entered + to_come).sum(axis=1)

    first, last = half * batches // 2, (half + 1) * batches // 2
    return lax.fori_loop(first, last, add_nodes, jnp.zeros(len(hazard)))
