"""How many of the population are alive at some times, and each row's influence on that.

A subject who entered at a baseline cumulative hazard of H_i, with relative hazard r, stands for
exp(k r H_i) of the population, where k is the hazard before entry over that after it. At a time
whose cumulative hazard lies a *gap* beyond H_i, exp(-r gap) of those are left if the gap is
positive, and exp(-k r gap) if it is not. A time is given by its *place*: the slots up to it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core import blocks
from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import apart, cumsum, ratio, sums_before, take
from jaxsurv._data.stays import mean_of
from jaxsurv._regression.cox.fit import Model
from jaxsurv._regression.cox.hazard import BaselineSteps, baseline_steps
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.sums import Pass
from jaxsurv._regression.influence import Units


class Rows(NamedTuple):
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


class Fitted(NamedTuple):
    """The parts of the estimate that do not depend on k."""

    rows: Rows
    steps: BaselineSteps
    units: Units


@kernel(5)
def fitted_rows(
    model: Model, beta: Array, bread: Array, opens: Array, units: Units, method: Method
) -> Fitted:
    """Prepare the rows of a fit. ``bread`` is the inverse information of ``beta``."""
    stays, terms = model.stays, model.scaled.terms[:, : len(beta)]
    found = Pass(stays, terms, beta, method)
    steps = baseline_steps(stays, terms, found.rows.risk, method)
    rows = Rows(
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
    return Fitted(rows, steps, units)


class Population(NamedTuple):
    """The population at one k. Its size, ``exp(log_size)``, may be too large for a float."""

    before_entry: Array
    log_size: Array
    on_log_size: Array  # each row's influence


def _alive(rows: Rows, rise: Array, gap: Array, population: Population) -> Array:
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

    def __init__(self, fitted: Fitted, population: Population, places: Array) -> None:
        steps = self._steps = fitted.steps
        self._population = population
        self._at, slots = take(sums_before(steps.hazard), places), len(steps.hazard)

        def add(sums: tuple[Array, ...], rows: Rows) -> tuple[Array, ...]:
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
        self.value, in_risks, in_gaps, in_running = blocks.fold(add, zeros, fitted.rows)
        # A step of the hazard widens the gaps of later times, and narrows those of later entries.
        own = (_last_before(places, slots), jnp.arange(len(places)))
        self._in_steps = cumsum(in_running.at[own].add(in_gaps, mode="drop"), reverse=True)
        in_drift = blocks.total(lambda x: x[0].T @ x[1], (steps.drift, self._in_steps))
        self._in_coefficients = in_risks - in_drift
        self._dilution = cumsum(steps.variance[:, None] * self._in_steps, reverse=True)

    def _gap(self, rows: Rows) -> Array:
        return self._at[None] - rows.at_entry[:, None]

    def __call__(self, rows: Rows) -> Array:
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
    effective_rows: Array


@kernel()
def population_of(fitted: Fitted, before_entry: Array) -> tuple[Population, Inclusion]:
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
        shares=ratio((rows.count > 0) * units.pooled(on_log_c)[:, 0] ** 2, variance),
        effective_rows=total**2 / (rows.count @ each**2),
    )
    return population._replace(on_log_size=on_log_size), inclusion


@kernel()
def survival_at(
    fitted: Fitted, population: Population, places: Array, whole: Array | None = None
) -> tuple[Array, Array]:
    """The survival at a few places, with its variance. Each place costs a pass.

    If this is one group of a population whose survival is ``whole``, the variance is the group's
    part in that of the whole, over the square of its share.
    """
    influence = _Influence(fitted, population, places)
    survival = influence.value if whole is None else whole

    def on_survival(block: tuple[Rows, Array]) -> Array:
        return influence(block[0]) - block[1][:, None] * survival[None]

    covariance = fitted.units.covariance_of(on_survival, (fitted.rows, population.on_log_size))
    return influence.value, jnp.diag(covariance)
