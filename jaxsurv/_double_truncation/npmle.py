"""Maximise sum d log f - sum log F, where F is the mass in a row's window, in time n a pass.

The likelihood is concave in log f. A window is a run of slots, so F is a difference of running
sums, and its transpose a running sum of what opens less what closes. Newton's steps are solved by
conjugate gradients, so no matrix is ever formed. A *slot* is a distinct time, with a mass f. Each
standard error takes one such solve (Emura, Konno and Michimae, 2015).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.compiled import kernel
from jaxsurv._core.derivatives import implicit
from jaxsurv._core.drivers import Driver
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import (
    apart,
    covering_sums,
    inner,
    ratio,
    run_sums,
    sums_before,
    sums_by,
    take,
)
from jaxsurv._double_truncation.windows import Windows

# The cost of one pass for each row, in the units of the work limit.
WORK_PER_PASS = 5
# The longest step in a log mass, and the step that ends the search. Steps are solved to 1%, so the
# last leaves an error of 1e-10.
_LONGEST, _LAST, _STEP_ACCURACY = 5.0, 1e-8, 0.01
_MAX_STEPS, _MAX_ITERATIONS = 200, 20_000
# Up to this ratio of the largest to the smallest sum, plain running sums are enough for a step.
_PLAIN_SPREAD = 1e6
# A variance is quadratic in the solution, so it is far more accurate than this.
_ACCURACY = 1e-7


class SlottedWindows(NamedTuple):
    """Each row's window is the slots from ``start`` up to, but not at, ``stop``."""

    start: Array
    stop: Array
    slot: Array
    count: Array  # type: ignore[assignment]
    seen: Array  # per slot: d


@kernel(2)
def in_slots(windows: Windows, count: Array, slots: int) -> SlottedWindows:
    """Turn each window into a run of slots. A row that does not count gets an empty one."""
    count = jnp.where(windows.used, count, 0.0)
    present = count > 0
    is_time = jnp.zeros(windows.span, jnp.int32).at[windows.time].max(present.astype(jnp.int32))
    before = sums_before(is_time)
    keys = (windows.lower, windows.upper + 1, windows.time)
    start, stop, slot = (jnp.where(present, take(before, x), 0) for x in keys)
    return SlottedWindows(start, stop, slot, count, sums_by(slot, count, slots))


class Masses(NamedTuple):
    """Masses, and the sums that they give."""

    mass: Array
    within: Array  # F, per row
    expected: Array  # per slot: the e that d should equal
    loglik: Array
    spread: Array

    def inclusion(self, sample: SlottedWindows) -> Array:
        """c, the chance that a subject is seen."""
        return sample.count.sum() / (sample.count / self.within).sum()


@kernel()
def masses_at(sample: SlottedWindows, log_mass: Array) -> Masses:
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
    return Masses(mass, within, mass * covered, loglik, spread)


def information_times(sample: SlottedWindows, at: Masses, vector: Array, parts: int = 2) -> Array:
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
def _begin(at: Masses, target: Array) -> _Solver:
    residual, direction = _centred(target, at.expected)
    return _Solver(jnp.zeros_like(target), residual, direction, residual @ direction, jnp.int32(0))


@kernel(3)
def _iterate(sample: SlottedWindows, at: Masses, state: _Solver, parts: int) -> _Solver:
    image = information_times(sample, at, state.direction, parts)
    length = ratio(state.size, state.direction @ image)
    residual, scaled = _centred(state.residual - length * image, at.expected)
    size = jnp.where(length > 0, residual @ scaled, 0.0)
    direction = scaled + ratio(size, state.size) * state.direction
    return _Solver(
        state.solution + length * state.direction, residual, direction, size, state.iterations + 1
    )


@stage()
def _unless_unsolved(found: _Solver, goal: Array) -> Array:
    return xp.where(found.size > goal, np.nan, found.solution)


def solve_information(
    sample: SlottedWindows, at: Masses, target: Array, accuracy: float, driver: Driver
) -> Array:
    """The inverse information times a target, by conjugate gradients; NaN if they fail."""
    if driver.differentiable:

        def inverse(_: object, target: Array) -> Array:
            return solve_information(*lax.stop_gradient((sample, at)), target, accuracy, Driver())

        product = partial(information_times, sample, at)
        return lax.custom_linear_solve(product, target, inverse, symmetric=True)
    start = _begin(at, target)
    goal = accuracy**2 * driver.fetch(start.size)
    parts = 1 if driver.surely(driver.fetch(at.spread) < _PLAIN_SPREAD) else 2

    def step(state: _Solver) -> _Solver:
        with driver.working(WORK_PER_PASS * len(sample.count)):
            return _iterate(sample, at, state, parts)

    def going(state: _Solver) -> Array:
        size, iterations = driver.fetch((state.size, state.iterations))
        return (size > goal) & (iterations < _MAX_ITERATIONS)

    return _unless_unsolved(driver.loop(going, step, start), goal)


class _Ascent(NamedTuple):
    log_mass: Array
    at: Masses
    last: Array  # the longest move of the last full step
    steps: int


@stage()
def _start(seen: Array) -> tuple[Array, Array]:
    """The log masses from which to start, and the rounding of the likelihood."""
    return xp.log(xp.where(seen > 0, seen, 1.0)), 1e-12 * seen.sum() * xp.log(2 + seen.sum())


@stage()
def _centred_step(step: Array, seen: Array) -> tuple[Array, Array]:
    step = xp.where(seen > 0, step - inner(step, seen) / seen.sum(), 0.0)
    return step, abs(step).max()


@stage()
def _plus(values: Array, share: ArrayLike, step: Array) -> Array:
    return values + share * step


def maximise_masses(sample: SlottedWindows, driver: Driver) -> tuple[Array, Masses, Array]:
    """The log masses, their sums, and whether they converged."""
    start, slack = _start(sample.seen)

    def newton(state: _Ascent) -> _Ascent:
        score = _plus(sample.seen, -1.0, state.at.expected)
        step = solve_information(sample, state.at, score, _STEP_ACCURACY, driver)
        step, longest = _centred_step(step, sample.seen)
        longest, loglik, rounding = driver.fetch((longest, state.at.loglik, slack))

        def attempt(share: Array) -> tuple[Array, Masses]:
            return share, masses_at(sample, _plus(state.log_mass, share, step))

        share, at = driver.loop(
            lambda x: ~(driver.fetch(x[1].loglik) >= loglik - rounding) & (x[0] > 1e-6),
            lambda x: attempt(x[0] / 2),
            attempt(_LONGEST / driver.xp.maximum(longest, _LONGEST)),
        )
        return _Ascent(_plus(state.log_mass, share, step), at, longest, state.steps + 1)

    first = _Ascent(start, masses_at(sample, start), driver.xp.asarray(np.inf), 0)
    found = driver.loop(lambda x: (x.last > _LAST) & (x.steps < _MAX_STEPS), newton, first)
    return found.log_mass, found.at, found.last <= _LAST


def differentiable_masses(sample: SlottedWindows, log_mass: Array, found: Masses) -> Masses:
    """The sums at the maximum, with their derivatives in the counts."""

    def solve(linear: Callable[[Array], Array], target: Array, known: Any) -> Array:
        def inverse(_: object, target: Array) -> Array:
            return -solve_information(known[0], known[1], target, 1e-10, Driver())

        return lax.custom_linear_solve(linear, target, inverse, symmetric=True)

    def score(log_mass: Array) -> Array:
        return sample.seen - masses_at(sample, log_mass).expected

    return masses_at(sample, implicit(score, log_mass, solve=solve, known=(sample, found)))


@kernel()
def _slope_of_curve(at: Masses, slot: Array) -> Array:
    below = jnp.arange(len(at.mass)) <= slot
    # Each side of a time is weighted by the sum of the other side. A difference from the total
    # would lose the digits of a thin tail.
    return at.mass * jnp.where(below, at.mass.sum(where=~below), -at.mass.sum(where=below))


@stage()
def _variance(slope: Array, response: Array) -> Array:
    return xp.maximum(inner(slope, response), 0)


def curve_response(
    sample: SlottedWindows, at: Masses, slot: ArrayLike, driver: Driver
) -> tuple[Array, Array]:
    """The variance of the distribution function at a slot, and its slope in the score."""
    slope = _slope_of_curve(at, slot)
    response = solve_information(sample, at, slope, _ACCURACY, driver)
    return driver.fetch(_variance(slope, response)), response


@kernel()
def _slope_of_c(sample: SlottedWindows, at: Masses) -> Array:
    inverse = sample.count / at.within
    covered = covering_sums(sample.start, sample.stop, inverse / at.within, len(at.mass), 2)
    return at.inclusion(sample) / inverse.sum() * at.mass * (covered - inverse.sum())


def through_masses(sample: SlottedWindows, at: Masses, response: Array) -> Array:
    """Each row's influence on a quantity, given ``solve`` of its slope in the log masses."""
    inside = run_sums(sample.start, sample.stop, at.mass * response, 2)
    return take(response, sample.slot) - inside / at.within


@kernel()
def _moments_of_c(sample: SlottedWindows, at: Masses, response: Array) -> tuple[Array, Array]:
    c = at.inclusion(sample)
    influence = through_masses(sample, at, response) + c / sample.count.sum() * (1 - c / at.within)
    stderr = jnp.sqrt(sample.count @ influence**2)
    return stderr, ratio(sample.count @ influence**3, stderr**3)


def c_moments(sample: SlottedWindows, at: Masses, driver: Driver) -> tuple[Array, Array]:
    """The standard error and the skewness of the estimate, by the infinitesimal jackknife."""
    return _moments_of_c(
        sample, at, solve_information(sample, at, _slope_of_c(sample, at), _ACCURACY, driver)
    )


def _own_variance(count: Array, weight: Array) -> Array:
    """The part of the variance of log c that the rows' weights give, were those known."""
    total = count @ weight
    return count @ (weight / total - 1 / count.sum()) ** 2


@kernel()
def with_limits(
    windows: Windows, count: Array, sample: SlottedWindows, at: Masses
) -> tuple[Array, Array]:
    """c, and how much more variance its logarithm has than that of the fit's own c.

    ``windows`` are under the closed rule, and ``sample`` has the same rows under the open one.

    The rounded rule's fit leaves out the rows on a limit. Those were seen all the same, and some
    windows show up only through them. So each row stands for one over the mass of its window, in
    which a limit's own mass counts for a share: about half if the times were rounded, and all if
    they are discrete. The rows on a limit tell that share.
    """
    is_inside = sample.count > 0
    places = jnp.where(is_inside, windows.time, windows.span)
    masses = jnp.zeros(windows.span).at[places].max(take(at.mass, sample.slot), mode="drop")
    running = sums_before(masses)
    between = jnp.maximum(take(running, windows.upper) - take(running, windows.lower + 1), 0)
    between = jnp.where(is_inside, at.within, between)
    ends = take(masses, windows.lower) + take(masses, windows.upper) * (
        windows.lower < windows.upper
    )
    count = jnp.where(windows.used & (take(masses, windows.time) > 0), count, 0.0)
    on_limit = (count * ~is_inside * (between > 0)).sum()
    share = ratio(on_limit, sample.count @ ratio(ends, between))
    weight = ratio(1.0, between + jnp.where(share > 0, share, 0.5) * ends)
    before = _own_variance(sample.count, ratio(1.0, between))
    return count.sum() / (count @ weight), _own_variance(count, weight) - before
