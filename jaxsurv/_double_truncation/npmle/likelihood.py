"""Maximise sum d log f - sum log F, where F is the mass in a row's window, in time n a pass.

The likelihood is concave in log f. A window is a run of slots, so F is a difference of running
sums, and its transpose a running sum of what opens less what closes. Newton's steps are solved by
conjugate gradients, so no matrix is ever formed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import apart, covering_sums, ratio, run_sums, sums_before, sums_by, take
from jaxsurv._double_truncation.windows import Windows

# Of a pass, for each row, in the units of the work limit.
WORK_PER_ROW = 5
# In log mass: the longest step, and the last. A step is solved to 1%, so the last leaves 1e-10.
_LONGEST, _LAST, _STEP_ACCURACY = 5.0, 1e-8, 0.01
_MAX_STEPS, _MAX_ITERATIONS = 200, 20_000
# Up to this ratio of the largest to the smallest sum, plain running sums are enough for a step.
_PLAIN_SPREAD = 1e6


class Sample(NamedTuple):
    """Each row's window is the slots from ``start`` up to, but not at, ``stop``."""

    start: Array
    stop: Array
    slot: Array
    count: Array  # type: ignore[assignment]
    seen: Array  # per slot: d


@kernel(2)
def in_slots(windows: Windows, count: Array, slots: int) -> Sample:
    """Turn each window into a run of slots. A row that does not count gets an empty one."""
    count = jnp.where(windows.used, count, 0.0)
    present = count > 0
    is_time = jnp.zeros(windows.span, jnp.int32).at[windows.time].max(present.astype(jnp.int32))
    before = sums_before(is_time)
    keys = (windows.lower, windows.upper + 1, windows.time)
    start, stop, slot = (jnp.where(present, take(before, x), 0) for x in keys)
    return Sample(start, stop, slot, count, sums_by(slot, count, slots))


class Point(NamedTuple):
    """Masses, and the sums that they give."""

    mass: Array
    within: Array  # F, per row
    expected: Array  # per slot: the e that d should equal
    loglik: Array
    spread: Array

    def inclusion(self, sample: Sample) -> Array:
        """c, the chance that a subject is seen."""
        return sample.count.sum() / (sample.count / self.within).sum()


@kernel()
def evaluate(sample: Sample, log_mass: Array) -> Point:
    """The sums that some log masses give, added exactly since masses span many decades."""
    filled, present = sample.seen > 0, sample.count > 0
    log_mass = jnp.where(filled, log_mass, -jnp.inf)
    mass = apart(jnp.exp(log_mass - lax.stop_gradient(log_mass.max())))
    mass /= mass.sum()
    within = apart(jnp.where(present, run_sums(sample.start, sample.stop, mass, 2), 1.0))
    covered = covering_sums(sample.start, sample.stop, sample.count / within, len(mass), 2)
    loglik = sample.seen @ jnp.log(jnp.where(filled, mass, 1.0)) - sample.count @ jnp.log(within)
    spread = jnp.maximum(
        1 / within.min(), covered.max() / jnp.where(filled, covered, jnp.inf).min()
    )
    return Point(mass, within, mass * covered, loglik, spread)


def information_times(sample: Sample, at: Point, vector: Array, parts: int = 2) -> Array:
    """The information in log f, times a vector."""
    moved = run_sums(sample.start, sample.stop, at.mass * vector, parts)
    weights = apart(sample.count * moved / at.within**2)
    return at.expected * vector - at.mass * covering_sums(
        sample.start, sample.stop, weights, len(vector), parts
    )


class _Solver(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # of the residual, squared and preconditioned
    iterations: Array


def _centred(residual: Array, expected: Array) -> tuple[Array, Array]:
    """Make a residual sum to 0, as the masses' scale is free. Also return it preconditioned."""
    residual -= expected * (residual.sum() / expected.sum())
    return residual, ratio(residual, expected)


@kernel()
def _begin(at: Point, target: Array) -> _Solver:
    residual, direction = _centred(target, at.expected)
    return _Solver(jnp.zeros_like(target), residual, direction, residual @ direction, jnp.int32(0))


@kernel(3)
def _iterate(sample: Sample, at: Point, state: _Solver, parts: int) -> _Solver:
    image = information_times(sample, at, state.direction, parts)
    length = ratio(state.size, state.direction @ image)
    residual, scaled = _centred(state.residual - length * image, at.expected)
    size = jnp.where(length > 0, residual @ scaled, 0.0)
    direction = scaled + ratio(size, state.size) * state.direction
    return _Solver(
        state.solution + length * state.direction, residual, direction, size, state.iterations + 1
    )


def solve(sample: Sample, at: Point, target: Any, accuracy: float, driver: Driver) -> Array:
    """The inverse information times a target, by conjugate gradients; NaN if they fail."""
    parts, work = (
        1 if driver.surely(at.spread < _PLAIN_SPREAD) else 2,
        WORK_PER_ROW * len(sample.count),
    )
    start = _begin(at, target)
    goal = accuracy**2 * driver.fetch(start.size)

    def step(state: _Solver) -> _Solver:
        with driver.working(work):
            return _iterate(sample, at, state, parts)

    def going(state: _Solver) -> Any:
        size, iterations = driver.fetch(state[3:])
        return (size > goal) & (iterations < _MAX_ITERATIONS)

    found = driver.loop(going, step, start)
    return driver.xp.where(driver.fetch(found.size) > goal, np.nan, found.solution)


class _Search(NamedTuple):
    log_mass: Array
    at: Point
    last: Array  # the longest move of the last full step
    steps: Any


def maximise(sample: Sample, driver: Driver) -> tuple[Array, Point, Any]:
    """The log masses, their sums, and whether they converged."""
    xp, seen = driver.xp, driver.fetch(sample.seen)
    filled = seen > 0
    slack = 1e-12 * seen.sum() * xp.log(2 + seen.sum())  # the likelihood's own rounding

    def newton(state: _Search) -> _Search:
        step = solve(
            sample, state.at, seen - driver.fetch(state.at.expected), _STEP_ACCURACY, driver
        )
        step = xp.where(filled, step - step @ seen / seen.sum(), 0.0)
        longest, enough = abs(step).max(), driver.fetch(state.at.loglik) - slack

        def attempt(share: Any) -> tuple[Any, Point]:
            return share, evaluate(sample, state.log_mass + share * step)

        share, at = driver.loop(
            lambda x: ~(driver.fetch(x[1].loglik) >= enough) & (x[0] > 1e-6),
            lambda x: attempt(x[0] / 2),
            attempt(_LONGEST / xp.maximum(longest, _LONGEST)),
        )
        return _Search(state.log_mass + share * step, at, longest, state.steps + 1)

    start = xp.log(xp.where(filled, seen, 1.0))
    first = _Search(start, evaluate(sample, start), xp.asarray(np.inf), 0)
    found = driver.loop(lambda x: (x.last > _LAST) & (x.steps < _MAX_STEPS), newton, first)
    return found.log_mass, found.at, found.last <= _LAST
