"""Minimise a negative log-likelihood in a box, by optax's L-BFGS in whitened coordinates.

A *round* takes the Hessian once, and rescales the unknowns so that it becomes the identity. In
those coordinates one unit is one standard error, and L-BFGS needs only a few gradients. The next
round's Hessian confirms the minimum, and is the one that standard errors need.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.loops import choose

# The search ends this many standard errors from the minimum. One more Newton step is then taken,
# which leaves about the square of this.
_SETTLED = 1e-3
# A search that can go no further is accepted within this many standard errors of the minimum.
_CLOSE = 0.05
# A Hessian costs about two gradients, so rounds are short. Most searches take 3 to 8 of them; along
# the edge of a copula's empty corner, 40.
_MAX_ROUNDS, _MAX_TRIALS, _MAX_HALVINGS = 100, 3, 12
# The longest move of any unknown in one step; they are logarithms.
_LONGEST = 2.0
# The share of the expected decrease that a step must give; Nocedal and Wright's usual value.
_ARMIJO = 1e-4
# A sum of millions of terms is known to about this share of its size.
_ROUNDING = 1e-13


@cache
def _lbfgs() -> Any:
    import optax  # only now, since importing it takes a tenth of a small first call

    return optax.scale_by_lbfgs(memory_size=10, scale_init_precond=False)


class Minimum(NamedTuple):
    """Where the search ended. ``inverse`` is the Hessian's, and zero for the held unknowns."""

    point: Array
    value: Array
    inverse: Array
    held: Array
    converged: Array


class _Search(NamedTuple):
    point: Array  # the best so far
    value: Array
    whitening: Array  # a move of y in whitened coordinates is one of `whitening @ y`
    held: Array
    convex: Array
    position: Array  # this and the next two are in whitened coordinates
    gradient: Array
    direction: Array
    length: Array
    trial: Array  # the point to evaluate next
    memory: Any
    trials: Array
    halvings: Array
    rounds: Array
    moved: Array  # whether this round has improved on its start
    stepping: Array
    searching: Array


def _aimed(search: _Search, lower: Array, upper: Array) -> _Search:
    """Choose the next point to try, starting from the one just accepted."""
    direction, memory = _lbfgs().update(search.gradient, search.memory, search.position)
    # Where the function bends the wrong way, L-BFGS can point uphill.
    direction = -jnp.where(jnp.vdot(direction, search.gradient) > 0, direction, search.gradient)
    move = search.whitening @ direction
    room = jnp.minimum(jnp.where(move > 0, upper - search.point, search.point - lower), _LONGEST)
    length = jnp.where(jnp.abs(move) > room, room / jnp.abs(move), 1.0).min()
    return search._replace(
        direction=direction,
        memory=memory,
        length=length,
        trial=jnp.clip(search.point + length * move, lower, upper),
        halvings=jnp.zeros_like(search.halvings),
    )


def _whitening(hessian: Array, held: Array) -> tuple[Array, Array]:
    """W with W' H W = I on the free unknowns, by |H| if H is not convex; and whether it is."""
    free = ~held[:, None] & ~held[None, :]
    hessian = jnp.where(free & jnp.isfinite(hessian), hessian, jnp.eye(len(held)))
    scale = 1 / jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(hessian)), 1e-12))
    curvature, axes = jnp.linalg.eigh(hessian * scale[:, None] * scale[None, :])
    stretch = 1 / jnp.sqrt(jnp.maximum(jnp.abs(curvature), 1e-10))
    return (scale * ~held)[:, None] * axes * stretch[None, :], curvature[0] > 1e-10


@kernel()
def _begin_round(
    point: Array, rounds: Array, derivatives: tuple[Array, ...], lower: Array, upper: Array
) -> _Search:
    value, gradient, hessian = derivatives
    at_lower, at_upper = point <= lower + 1e-12, point >= upper - 1e-12

    def hold_more(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        held = state[0] | state[1]
        whitening, convex = _whitening(hessian, held)
        wanted = -whitening @ (gradient @ whitening)
        return (held, at_lower & (wanted < 0) | at_upper & (wanted > 0), whitening, convex), None

    fixed = lower == upper
    start: tuple[Array, ...] = (fixed, fixed, hessian, jnp.asarray(True))
    # Solve twice: to see which unknowns press against a bound, and then with those held at it.
    (held, _, whitening, convex), _ = jax.lax.scan(hold_more, start, length=2)
    gradient = gradient @ whitening
    zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros_like(point)
    searching = (jnp.linalg.norm(gradient) > _SETTLED) & (rounds < _MAX_ROUNDS)
    search = _Search(
        *(point, value, whitening, held, convex, zeros, gradient, zeros, jnp.zeros(()), point),
        *(_lbfgs().init(zeros), zero, zero, rounds + 1, jnp.asarray(False), searching, searching),
    )
    return _aimed(search, lower, upper)


@kernel()
def _step(
    search: _Search, value: Array, gradient: Array, lower: Array, upper: Array, is_large: Array
) -> _Search:
    """Accept the trial and aim anew, or halve the step. An impossible trial has no finite value."""
    gradient = gradient @ search.whitening
    allowed = _ARMIJO * search.length * search.direction @ search.gradient
    accept = value <= search.value + allowed + _ROUNDING * jnp.abs(search.value)
    accept &= jnp.isfinite(gradient).all()
    accepted = search._replace(
        point=search.trial,
        value=value,
        position=search.position + search.length * search.direction,
        gradient=gradient,
        moved=jnp.asarray(True),
    )
    halved = search._replace(
        length=search.length / 2,
        trial=(search.point + search.trial) / 2,
        halvings=search.halvings + 1,
    )
    search = choose(accept, _aimed(accepted, lower, upper), halved)
    distance = jnp.linalg.norm(search.gradient)
    # So near the minimum, a few more cheap steps save computing one more Hessian.
    most = _MAX_TRIALS * (1 + (is_large & (distance < _CLOSE)))
    stepping = (distance > _SETTLED / 2) & (search.length > 1e-9)
    stepping &= ((search.trials + 1 < most) | ~accept) & (search.halvings < _MAX_HALVINGS)
    return search._replace(
        trials=search.trials + 1, stepping=stepping, searching=stepping | search.moved
    )


@kernel()
def _conclude(search: _Search, lower: Array, upper: Array) -> Minimum:
    distance = jnp.linalg.norm(search.gradient)
    last_step = jnp.where(distance <= _SETTLED, search.whitening @ search.gradient, 0.0)
    return Minimum(
        point=jnp.clip(search.point - last_step, lower, upper),
        value=search.value,
        inverse=search.whitening @ search.whitening.T,
        held=search.held,
        converged=(distance <= _CLOSE) & search.convex & jnp.isfinite(search.value),
    )


@kernel()
def _blank(start: Array) -> _Search:
    derivatives = (start[0], start, jnp.diag(start))
    shapes = jax.eval_shape(_begin_round.jitted, start, np.int32(0), derivatives, start, start)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return blank._replace(point=start, searching=jnp.asarray(True))


def minimise(
    with_gradient: Callable[[Array], tuple[Array, Array]],
    with_hessian: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    bounds: tuple[Array, Array],
    driver: Driver,
    is_large: bool = False,
) -> Minimum:
    """Search from ``start``. An unknown whose bounds are equal stays there.

    For a sample that ``is_large`` a Hessian is dear, so the search takes more steps to spare one.
    """

    def step(search: _Search) -> _Search:
        return _step(search, *with_gradient(search.trial), *bounds, is_large)

    def begin(point: Array, rounds: Array) -> _Search:
        return _begin_round(point, rounds, with_hessian(point), *bounds)

    def one_round(search: _Search) -> _Search:
        return driver.loop(lambda search: search.stepping, step, begin(search.point, search.rounds))

    # Start from a blank state. Computing a first one outside the loop would compile the Hessian
    # twice.
    search = _blank(start)
    return _conclude(driver.loop(lambda search: search.searching, one_round, search), *bounds)
