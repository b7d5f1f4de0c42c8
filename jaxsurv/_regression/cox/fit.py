"""Fit Cox's model by Newton's method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.derivatives import implicit, without_slope_in
from jaxsurv._core.drivers import Driver
from jaxsurv._core.loops import choose, most_in_batch
from jaxsurv._core.sums import ratio, take
from jaxsurv._data.stays import Stays
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.sums import CoxSums, cox_sums
from jaxsurv._regression.influence import Units

Found = TypeVar("Found")

# A coefficient that diverges gains about 1 a step, and takes some 25 to stop mattering.
_MAX_STEPS = 60
# Two thresholds, for each event. The search ends when a step gains less log-likelihood than the
# first. A column of variance 1 is redundant if it adds less information than the second to those
# before it.
_SETTLED, _PIVOT = 1e-10, 1e-9
# A chi-square keeps nine digits while `spread` is below these: the first times the number of rows
# with plain running sums, and the second with sums that are split into three parts.
PLAIN_SPREAD, _MAX_SPREAD = 1e3, 1e40
EXACT_PARTS = 3
# Beyond that the host takes as many parts as keep those digits up to this `spread`, whose square is
# still a float. A covariate that drifts with time can need them.
_WIDEST_SPREAD = 1e150
# Derivatives go through plain running sums, which beyond this `spread` keep under five digits.
_SLOPE_SPREAD = 1e11
# As changes in log hazard across a column's range: the longest first step, and the size of a last
# step that shows a coefficient to be infinite.
_FIRST_REACH, _DIVERGING = 5.0, 0.1
# The share of a column's spread that those before it leave unexplained. Below the first, sums of
# squares lose it; below the second it is round-off, and the column is truly determined.
_NEARLY, _TRULY = 1e-2, 1e-8


class Scaled(NamedTuple):
    """Columns with mean 0 and variance 1, or all 0 if constant."""

    terms: Array
    centre: Array  # what was subtracted from each
    scale: Array  # what it was then divided by
    reach: Array  # its range, once scaled


def standardised(columns: Array, count: Array) -> Scaled:
    """Centre and scale columns by the rows that count. The other rows become 0."""
    present, share = (count > 0)[:, None], lax.stop_gradient(ratio(count, count.sum()))
    fixed = lax.stop_gradient(columns)
    low, high = (
        fixed.min(axis=0, where=present, initial=np.inf),
        fixed.max(axis=0, where=present, initial=-np.inf),
    )
    # A range in the last digits is round-off, which scaling would blow up into a covariate.
    varies = high - low > 1e-13 * jnp.maximum(jnp.abs(low), jnp.abs(high))
    width = jnp.where(varies, high - low, 1.0)
    unit = jnp.where(present & varies[None], (columns - low[None]) / width[None], 0.0)
    middle = lax.stop_gradient(share @ unit)
    centred = jnp.where(present, unit - middle[None], 0.0)
    deviation = jnp.where(varies, jnp.sqrt(share @ lax.stop_gradient(centred) ** 2), 1.0)
    return Scaled(
        centred / deviation[None], low + width * middle, width * deviation, varies / deviation
    )


@kernel()
def within_strata(values: Array, model_rows: Array) -> Array:
    """Each value less that of one row of its stratum, which changes no coefficient.

    Strata at very different levels would otherwise spread the hazards beyond a float's range.
    """
    level = lax.stop_gradient(take(values, model_rows))
    is_round_off = jnp.abs(values - level) <= 1e-13 * jnp.abs(level)
    return values - jnp.where(is_round_off, lax.stop_gradient(values), level)


@kernel()
def side_by_side(parts: list[Scaled]) -> Scaled:
    """Join several sets of scaled columns into one."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *parts)


def independent(information: Array, allowed: Array, events: Array) -> Array:
    """Which allowed columns add information to those before them, by Cholesky's pivots."""
    if not len(allowed):
        return allowed

    def eliminate(rest: Array, column: Array) -> tuple[Array, Array]:
        pivot = rest[column, column]
        kept = allowed[column] & (pivot > _PIVOT * events)
        update = jnp.outer(rest[column], rest[column]) / jnp.where(kept, pivot, 1.0)
        return rest - jnp.where(kept, update, 0.0), kept

    return lax.scan(eliminate, lax.stop_gradient(information), jnp.arange(len(allowed)))[1]


def inverse(matrix: Array, kept: Array) -> Array:
    """Invert the kept rows and columns of a positive definite matrix. The others are 0."""
    if not len(kept):
        return matrix

    def sweep(matrix: Array, column: Array) -> tuple[Array, None]:
        # Goodnight's (1979) sweep: LAPACK would cost more to load than this takes to run.
        unit, pivot = jnp.arange(len(kept)) == column, matrix[column, column]
        row = jnp.where(unit, -1.0, matrix[column])
        apart_from = ~unit[:, None] & ~unit[None]
        return jnp.where(apart_from, matrix, 0.0) - jnp.outer(row, row) / pivot, None

    both = kept[:, None] & kept[None]
    swept = lax.scan(sweep, jnp.where(both, matrix, jnp.eye(len(kept))), jnp.arange(len(kept)))[0]
    return jnp.where(both, -swept, 0.0)


class Search(NamedTuple):
    """The state of Newton's method. ``trial`` is the point to evaluate next."""

    trial: Array
    point: Array
    step: Array
    loglik: Array
    kept: Array
    steps: Array
    settled: Array


@kernel()
def _advance(state: Search, sums: CoxSums, events: Array, reach: Array, most: Array) -> Search:
    """Take Newton's step from a trial that raised the likelihood, or else halve the last."""
    kept = jnp.where(
        state.steps == 0, independent(sums.information, state.kept, events), state.kept
    )
    step = inverse(sums.information, kept) @ sums.score
    gain = step @ sums.score
    # A small step is always sound, and rounding could hide its gain.
    rose = sums.loglik >= state.loglik - 1e-8 * jnp.maximum(events, 10)
    accept = rose & jnp.isfinite(gain) & (sums.spread < most)
    limit = jnp.maximum(_FIRST_REACH, jnp.abs(state.trial * reach).max())
    step *= jnp.minimum(1, limit / jnp.abs(step * reach).max())
    point, step, loglik = choose(
        accept, (state.trial, step, sums.loglik), (state.point, state.step / 2, state.loglik)
    )
    settled = accept & (jnp.abs(gain) < _SETTLED * jnp.maximum(events, 10))
    return Search(point + step, point, step, loglik, kept, state.steps + 1, settled)


class CoxModel(NamedTuple):
    """A sample with the columns of its model. With ``units``, its variance is the robust one."""

    stays: Stays
    scaled: Scaled
    units: Units | None
    # Under tracing: whether Breslow's rule, which costs the least, agrees with the model's own.
    is_untied: Array | None = None

    def read(
        self,
        then: Callable[[CoxSums, Method], Found],
        beta: Array,
        ties: str,
        driver: Driver,
        width: int | None = None,
    ) -> Found:
        """Apply ``then`` to the ``sums``, and fetch its result with one wait for the device."""
        if driver.traces:
            return then(self.sums(beta, ties, driver, width), Method(ties, EXACT_PARTS))
        rows = len(self.stays.count)
        most_parts = 2 + math.ceil(math.log2(_WIDEST_SPREAD) / (51 - math.log2(rows)))
        for parts, limit in (1, PLAIN_SPREAD * rows), (EXACT_PARTS, _MAX_SPREAD), (most_parts, 0):
            sums = self._pass(beta, Method(ties, parts, width), driver)
            spread, found = driver.fetch((sums.spread, then(sums, Method(ties, parts))))
            if not len(beta) or spread < limit:
                break
        return found

    def sums(self, beta: Array, ties: str, driver: Driver, width: int | None = None) -> CoxSums:
        """The sums of the first ``width`` terms, added exactly if plain sums lose digits."""
        if not driver.traces:
            return self.read(lambda sums, _: sums, beta, ties, driver, width)

        def run(ties: str, parts: int) -> CoxSums:
            return self._pass(beta, Method(ties, parts, width), driver)

        if not len(beta):
            return run(ties, 1)
        exact, limit = partial(run, ties, EXACT_PARTS), PLAIN_SPREAD * len(self.stays.count)
        if self.is_untied is None:
            return exact()
        # A whole batch takes each branch, or vmap would run both.
        unknown = jax.tree.map(lambda x: jnp.full(x.shape, jnp.inf), jax.eval_shape(exact))
        plain = lax.cond(
            most_in_batch(~self.is_untied), lambda: unknown, partial(run, "breslow", 1)
        )
        return lax.cond(most_in_batch(~(plain.spread < limit)), exact, lambda: plain)

    def _pass(self, beta: Array, method: Method, driver: Driver) -> CoxSums:
        terms = self.scaled.terms
        width = terms.shape[1] if method.width is None else method.width
        if width == terms.shape[1]:  # to share one compilation
            method = method._replace(width=None)
        with driver.working(pass_work(len(terms), width)):
            return driver.hand_on(cox_sums(self.stays, terms, beta, self.units, method))


def pass_work(rows: int, columns: int) -> float:
    """The work of one pass over the rows, in the units of the work limit."""
    return rows * columns * (2 + columns / 50)


def maximise(
    model: CoxModel,
    size: int,
    ties: str,
    driver: Driver,
    near: Array | None = None,
    at_start: CoxSums | None = None,
) -> Search:
    """Fit the first ``size`` coefficients, with the others at 0. The estimate is ``trial``.

    The search starts from 0, or from ``near``, the fit of fewer of them. ``at_start`` are the
    sums there, if the caller has them.
    """
    zeros: Any = np.zeros(size)
    start = zeros
    if near is not None and driver.traces:
        start = jnp.append(lax.stop_gradient(near), zeros[len(near) :])
    elif near is not None:
        start = np.append(near, zeros[len(near) :])
    flags: Any = (np.float64(-np.inf), np.ones(size, bool), np.int32(0), np.bool_(size == 0))
    search = Search(start, start, zeros, *flags)
    if not size:
        return search
    model = model._replace(units=None)
    fixed = lax.stop_gradient(model) if driver.traces else model
    reach, failures = driver.hand_on((fixed.scaled.reach, fixed.stays.failures))
    reach, events = reach[:size], failures.sum()
    most = np.float64(_MAX_SPREAD if driver.traces else _WIDEST_SPREAD)

    def step(state: Search) -> Search:
        def advance(sums: CoxSums, _: Method) -> Search:
            return _advance(state, sums, events, reach, most)

        return fixed.read(advance, state.trial, ties, driver, size)

    if at_start is not None:
        search = driver.fetch(_advance(search, lax.stop_gradient(at_start), events, reach, most))
    search = driver.loop(lambda x: ~x.settled & (x.steps < _MAX_STEPS), step, search)
    if not driver.differentiable:
        return search

    def score(beta: Array) -> Array:
        sums = model.sums(beta, ties, driver, size)
        return without_slope_in(sums.score, jnp.full(size, sums.spread > _SLOPE_SPREAD))

    return search._replace(trial=implicit(score, search.trial, ~search.kept))


def diverging(search: Search, scaled: Scaled) -> Any:
    """Which coefficients were still running away when the likelihood had settled."""
    return abs(search.step * scaled.reach[: len(search.step)]) > _DIVERGING


def untangling(columns: np.ndarray) -> np.ndarray:
    """A triangular matrix that takes from each such column its regression on those before it."""
    centred, mixing = columns - columns.mean(axis=0), np.eye(columns.shape[1])
    sizes = np.linalg.norm(centred, axis=0)
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    for column in np.flatnonzero(sizes):
        rest, weights = centred[:, column], np.eye(len(sizes))[column]
        for unit, own in basis * 2:  # a second round mends the first one's round-off
            rest, weights = rest - (share := unit @ rest) * unit, weights - share * own
        left = np.linalg.norm(rest)
        if left > _TRULY * sizes[column]:
            basis.append((rest / left, weights / left))
            if left < _NEARLY * sizes[column]:
                mixing[:, column] = weights
    return mixing
