"""Interpolate the replicates round by round, and recompute the last few."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver, Marks
from jaxsurv._core.loops import choose
from jaxsurv._core.memory import release_freed
from jaxsurv._core.stages import EitherArray
from jaxsurv._core.sums import sums_by
from jaxsurv._truncation.jackknife.chebyshev import ROUNDING, Box, Interpolant
from jaxsurv._truncation.jackknife.readers import Guess, Reader

# The error allowed in a replicate, relative to its own deviation or a typical one. The first keeps
# six digits of a standard error. The second is as good as exact, and is afforded by small samples.
TOLERANCE, _STRICT_TOLERANCE, _STRICT_ROWS = 3e-7, 1e-10, host.ONE_SIZE
# A trace has a fixed budget, which keeps it n log n. Ordinary samples take one to three rounds, and
# recompute under 20 rows.
_MAX_ROUNDS, _MAX_RECOMPUTED = 24, 2048
# Distances are grouped by their binary exponent, from rounding up to any that a fit can meet.
_LOWEST, _LEVELS = -48, 64
# The relative error allowed in a sum. In a sum of a million terms, it is the tolerance of one term.
_NEGLIGIBLE = 1e-13
# With no more nodes than this, an accelerator does not wait to see whether fewer would do.
_FEW_NODES = 5
# A derivative needs a box of some width. Across this one, rounding leaves it eight digits.
_DIFFERENTIABLE_RADIUS = 1e-6


class Settings(NamedTuple):
    """What the kernels need to know of a problem."""

    estimate: Any  # (unknowns,)
    count: Any  # zero for the rows that need no replicate
    few: Any  # so many rows cost as much to recompute as a round does
    tolerance: Any
    analytic_within: Any  # a distance within which the sums are known to be analytic, or 0
    # The size of the terms that add up to the estimate, in the estimate's units. Their rounding
    # limits how exact a replicate can be.
    gross: Any = 10.0
    least_radius: Any = 0.0


class Problem(NamedTuple):
    """Everything that one jackknife needs."""

    settings: Settings
    reader: Reader
    inputs: Any
    order: int  # the most nodes along each dimension
    # Given a node of `Box.nodes`, this gives every row's sums at it, with the shape (sums, regions,
    # rows).
    node_sums: Callable[[Any], Any]
    # Given a row, this gives its replicate by estimating again without it.
    recompute: Callable[[Any], Any]
    recompute_work: float = 0.0
    guess: Guess | None = None  # by default the estimate itself, with no slack
    # Whether to recompute every row whose weight is under one subject's. And whether any number of
    # rows may be recomputed, which sums that are not smooth also need.
    light_rows: bool = False
    unlimited: bool = False


def tolerance_for(count: EitherArray) -> float:
    """The tolerance of a statistic that needs no solving."""
    return _STRICT_TOLERANCE if len(count) <= _STRICT_ROWS else TOLERANCE


class _State(NamedTuple):
    guess: Guess
    pending: Array
    direct: Array  # given up on, to be recomputed
    reach: Array  # the highest level of distance that the next group may span
    squares: Array  # the sum of the squared deviations that are known so far
    rounds: Array
    going: Array | np.bool_
    left: Array  # how many rows are pending or given up on


class _Round(NamedTuple):
    box: Box
    group: Array
    level: Array


def _going(state: _State, settings: Settings) -> _State:
    # Stop once the rounds have cost what recomputing the rest will: at worst twice the best choice.
    going = state.pending.sum() > settings.few * (state.rounds + 1)
    return state._replace(going=going, left=(state.pending | state.direct).sum())


@kernel()
def _begin(settings: Settings, guess: Guess | None, light_rows: Array) -> _State:
    estimate, count = settings.estimate, settings.count
    if guess is None:
        values = jnp.broadcast_to(estimate[:, None], (len(estimate), len(count)))
        guess = Guess(values, jnp.zeros_like(values))
    needed = (count > 0) & jnp.isfinite(estimate).all()
    direct, zero = needed & light_rows & (count < 1), jnp.zeros((), jnp.int32)
    squares = jnp.zeros_like(estimate)
    state = _State(guess, needed & ~direct, direct, zero + _LEVELS, squares, zero, needed[0], zero)
    return _going(state, settings)


def _level(distance: Array) -> Array:
    exponent = jnp.frexp(jnp.maximum(distance, 2.0**_LOWEST).astype(jnp.float32))[1]
    return jnp.clip(exponent - _LOWEST, 0, _LEVELS - 1)


@kernel()
def _choose(settings: Settings, reader: Reader, inputs: Any, state: _State) -> _Round:
    """The pending rows around a typical one, and the box that covers them."""
    low, high = lax.stop_gradient(reader.span(inputs, state.guess))
    pending, total = state.pending, state.pending.sum()

    def farthest(gaps: Array) -> Array:
        return reduce(jnp.maximum, gaps.reshape(-1, len(pending)))

    mean = jnp.where(pending[None, None], low + high, 0).sum(axis=-1) / jnp.maximum(total, 1)
    off_centre = farthest(jnp.abs(low + high - mean[..., None]))
    typical = jnp.argmin(jnp.where(pending, off_centre, jnp.inf))
    anchor = (low[..., typical] + high[..., typical])[..., None] / 2
    level = _level(farthest(jnp.maximum(high - anchor, anchor - low)))
    within = jnp.cumsum(sums_by(level, pending.astype(jnp.int32), _LEVELS))
    # A handful of rows in tiny risk sets would stretch the box for all. Leave those out, unless
    # they are near anyway: within 1/8, or the analytic range if that is wide.
    near = _level(jnp.where(settings.analytic_within >= 1, settings.analytic_within, 1 / 8)) - 1
    widest = jnp.maximum(jnp.argmax(within >= total - settings.few), near)
    narrowest = jnp.maximum(jnp.argmax(within > settings.few) - 1, jnp.argmax(within > 0))
    group = pending & (level <= jnp.maximum(jnp.minimum(widest, state.reach), narrowest))

    low = jnp.where(group[None, None], low, anchor).min(axis=-1)
    high = jnp.where(group[None, None], high, anchor).max(axis=-1)
    if low.shape[1] > 1:
        low, high = low.at[:, ::2].min(low[:, ::-2]), high.at[:, ::2].max(high[:, ::-2])
    low = jnp.maximum(low - settings.least_radius, reader.bounds()[0])
    high = jnp.minimum(high + settings.least_radius, reader.bounds()[1])
    radius = (high - low) / 2
    decay = jnp.minimum(radius.max() / jnp.maximum(2 * settings.analytic_within, 1e-300), 1.0)
    box = Box((low + high) / 2, radius, decay)
    return _Round(box, group, jnp.where(group, level, 0).max())


@kernel()
def _read(
    reader: Reader, box: Box, inputs: Any, guess: Guess, at_nodes: Array, group: Array
) -> Any:
    return reader.read(inputs, guess, Interpolant.through(at_nodes, box), group)


@kernel()
def _judge(
    settings: Settings, state: _State, group: Array, level: Array, found: Guess, error: Array
) -> _State:
    """Keep the replicates that are accurate, against the spread of those seen so far."""
    tolerance = settings.tolerance**2
    estimate, count, values = lax.stop_gradient((settings.estimate, settings.count, found.values))
    squared, errors = (values - estimate[:, None]) ** 2, error**2
    # Only a deviation that is known to three digits may set the scale.
    squared = jnp.where((group & (errors <= 1e-6 * squared).all(axis=0))[None], squared, 0.0)
    own = squared @ count
    squares = jnp.maximum(state.squares, own)
    typical = (
        tolerance * squares / count.sum() + (ROUNDING * (jnp.abs(estimate) + settings.gross)) ** 2
    )
    # A standard error moves by at most the root of the sum of the squared errors.
    in_all = jnp.where(group[None], errors, 0.0) @ count <= tolerance * own + typical * (
        group @ count
    )
    each = (errors <= tolerance * squared + typical[:, None]).all(axis=0)
    rejected = group & ~(in_all.all() | each)
    hopeless = rejected & (group.sum() <= 2 * settings.few)
    # A box a quarter as wide cuts the error by a factor of 4 for each node along its side.
    reach = level + jnp.where(2 * rejected.sum() > group.sum(), -2, _LEVELS)
    usable = (group & jnp.isfinite(values).all(axis=0))[None]
    after = _State(
        guess=choose(usable, found, state.guess),
        pending=state.pending & (~group | rejected) & ~hopeless,
        direct=state.direct | hopeless,
        reach=reach.astype(jnp.int32),
        squares=squares,
        rounds=state.rounds + 1,
        going=state.going,
        left=state.left,
    )
    return _going(after, settings)


def replicates(problem: Problem, driver: Driver) -> tuple[Any, Any]:
    """All the replicates, (unknowns, rows), and whether they met the tolerance."""
    least_radius = _DIFFERENTIABLE_RADIUS * driver.differentiable
    settings = problem.settings._replace(least_radius=least_radius)
    reader, inputs, rows = problem.reader, problem.inputs, len(settings.count)

    def one_round(state: _State) -> _State:
        tried = _choose(settings, reader, inputs, state)
        box, order = driver.hand_on(tried.box), problem.order
        # A smaller sample would lose more in compiling than it gains by fewer nodes.
        if rows > host.SMALL and not driver.traces and (driver.on_host_cpu or order > _FEW_NODES):
            box = driver.fetch(box)
            order = next((k for k in range(3, order, 2) if box.decay**k < _NEGLIGIBLE), order)
        if not driver.traces:
            release_freed(rows)
        at_nodes = driver.each(problem.node_sums, box.nodes(order), rows > host.SMALL)
        read = partial(_read, reader, tried.box)
        found = driver.by_rows(read, inputs, state.guess, at_nodes, tried.group)
        return _judge(settings, state, tried.group, tried.level, *found)

    state = _begin(settings, problem.guess, problem.light_rows)
    if rows > host.SMALL and not (driver.traces or driver.on_host_cpu):
        state = state._replace(going=np.True_)  # so many rows need a round, so do not wait to ask
    state = driver.hand_on(driver.refine(lambda x: x.going, one_round, state, _MAX_ROUNDS))
    most = rows if problem.unlimited or problem.light_rows else min(rows, _MAX_RECOMPUTED)
    rest = Marks(state.pending | state.direct, state.left)
    return driver.redo(problem.recompute, rest, state.guess.values, most, problem.recompute_work)
