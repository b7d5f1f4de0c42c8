"""A safeguarded Newton iteration for a few equations in a box.

Steps are limited in length and halved until the Newton correction shrinks (Deuflhard's test,
which does not depend on how the equations are scaled). An unknown that presses against a bound
is held there while the others are solved.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.stages import stage, xp

RUNNING, SOLVED, AT_EDGE, NO_SOLUTION = range(4)

# The most steps of a search. It can cross the widest bounds, and halve a step 20 times, several
# times over.
_MAX_EVALUATIONS, _MIN_DAMPING = 150, 1e-6
# Convergence is quadratic and the last step is taken too, so the error is about its square.
LAST_STEP = 1e-7
# About a thousand times the rounding error of an unknown that is near 1.
_AT_BOUND = 1e-12


class Newton(NamedTuple):
    """The iteration's state. ``trial`` is the point to evaluate next, and at the end the root."""

    trial: Array
    point: Array
    step: Array
    inverse: Array  # inverse Jacobian at `point`, zero for the held unknowns
    damping: Array
    testable: Array
    evaluations: Array
    status: Array


def begin(start: Any) -> Newton:
    """The state before the first evaluation."""
    size = len(start)
    fields: tuple[Any, ...] = (np.zeros(size), np.zeros((size, size)), np.zeros(()), np.False_)
    counters: tuple[Any, ...] = (np.int32(0), np.int32(RUNNING))
    return Newton(start, start, *fields, *counters)


def invert(matrix: Array) -> Array:
    """Inverse of a small matrix. Here and below, any trailing axes are a batch."""
    if matrix.shape[0] == 1:
        return 1 / matrix
    if matrix.shape[0] == 2:
        (a, b), (c, d) = matrix
        return xp.array([[d, -b], [-c, a]]) / (a * d - b * c)[None, None]
    return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, (0, 1), (-2, -1))), (-2, -1), (0, 1))


def times(matrix: Array, vector: Array) -> Array:
    """A small matrix times a vector."""
    return reduce(xp.add, (matrix[:, i] * vector[i][None] for i in range(vector.shape[0])))


def projected_step(
    point: Array, value: Array, jacobian: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Newton's step, the inverse Jacobian behind it, and which unknowns a bound holds."""
    wanted = -times(invert(jacobian), value)
    held = (point <= lower + _AT_BOUND) & (wanted < 0) | (point >= upper - _AT_BOUND) & (wanted > 0)
    held |= lower == upper
    free = ~held[:, None] & ~held[None, :]
    identity = xp.eye(len(point)).reshape(free.shape[:2] + (1,) * (point.ndim - 1))
    inverse = xp.where(free, invert(xp.where(free, jacobian, identity)), 0.0)
    return -times(inverse, value), inverse, held


@stage()
def advance(
    state: Newton, value: Array, jacobian: Array, lower: Array, upper: Array, last_step: float
) -> Newton:
    """Take the equations' value and Jacobian at ``state.trial`` and choose the next point.

    Each equation must fall through its root as its own unknown grows. Where one rises instead,
    its slope is mirrored so that the step still heads for the root.
    """
    trial = state.trial
    rising = xp.eye(trial.shape[0], dtype=bool) & (jacobian > 0)
    jacobian = xp.where(rising, -jacobian, jacobian)
    step, inverse, held = projected_step(trial, value, jacobian, lower, upper)

    shrinks = xp.abs(times(state.inverse, value)).max() < xp.abs(state.step).max()
    accept = xp.isfinite(step).all() & (shrinks | ~state.testable)
    point, step = xp.where(accept, trial, state.point), xp.where(accept, step, state.step)
    room = xp.minimum(
        xp.where(step > 0, upper - point, point - lower), xp.maximum(1, xp.abs(point) / 2)
    )
    longest = xp.where(xp.abs(step) > room, room / xp.abs(step), 1.0).min()
    damping = xp.where(accept, longest, state.damping / 2)

    settled = accept & (xp.abs(step) <= last_step * (1 + xp.abs(point))).all()
    stuck = (~accept & (damping < _MIN_DAMPING)) | (state.evaluations >= _MAX_EVALUATIONS)
    solved = xp.where((held & (lower < upper)).any(), AT_EDGE, SOLVED)
    status = xp.where(settled, solved, xp.where(stuck, NO_SOLUTION, RUNNING))
    # A step to a bound lands exactly on it, whatever the rounding.
    trial = point + damping * step
    trial = xp.where(trial <= lower + _AT_BOUND, lower, trial)
    return Newton(
        trial=xp.where(trial >= upper - _AT_BOUND, upper, trial),
        point=point,
        step=step,
        inverse=xp.where(accept, inverse, state.inverse),
        damping=damping,
        testable=xp.where(accept, ~rising.any(), state.testable),
        evaluations=state.evaluations + 1,
        status=status.astype(xp.int32),
    )


def unit_steps(point: Array) -> Array:
    """A step of 1 in each unknown, along a new first axis."""
    units = jnp.eye(len(point)).reshape((len(point),) * 2 + (1,) * (point.ndim - 1))
    return jnp.broadcast_to(units, (len(point), *point.shape))


def with_jacobian(equations: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The equations' value and their forward-mode Jacobian, in one pass."""
    along = jax.vmap(lambda step: jax.jvp(equations, (point,), (step,)), out_axes=(None, 1))
    return along(unit_steps(point))


def at_bound(point: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Which unknowns lie on a bound."""
    return (point <= lower + _AT_BOUND) | (point >= upper - _AT_BOUND)
