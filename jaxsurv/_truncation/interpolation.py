"""Jackknife replicates by Chebyshev interpolation, checked one by one.

Deleting a subject changes some counts, which the engines handle exactly for all subjects at
once, and moves a few coordinates (the scale of v, the fitted parameters) by an amount of its
own. So the engines are run at a grid of coordinates, and each subject's sums are interpolated at
its own. A replicate is kept only if the polynomial's last coefficients show it to be accurate.
The others are regrouped into narrower ranges, and the last few are recomputed outright.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._arrays import host
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.work import Meter

# Allowed error of a replicate, relative to its own deviation or a typical one.
_TOLERANCE_SMALL, _TOLERANCE_LARGE = 1e-10, 3e-7
_STRICT_ROWS = 2048
_ROUNDING = 2e-15
_MAX_DEPTH = 40
_MAX_BYTES = 4e9  # of sums held at once; a larger group is done in halves
_CHUNK = 1 << 15


class Interpolant(NamedTuple):
    """Polynomials for a chunk of rows. The regions are before, during and after the row's stay."""

    coefficients: Array  # (order,) * dimensions + (sums, regions, rows)
    centre: Array  # (dimensions, regions, 1)
    radius: Array
    decay: Array  # a bound on the ratio of successive coefficients

    def _unit(self, coordinates: Array) -> Array:
        return (coordinates - self.centre) / jnp.maximum(self.radius, 1e-13)

    def __call__(self, coordinates: Array) -> Array:
        """The sums, (sums, regions, rows), at coordinates (dimensions, regions, rows)."""
        values = self.coefficients
        for t in self._unit(coordinates):
            t = t.reshape((1,) * (values.ndim - 3) + t.shape)
            higher = highest = jnp.zeros_like(values[0])
            for degree in range(len(values) - 1, 0, -1):
                higher, highest = values[degree] + 2 * t * higher - highest, higher
            values = values[0] + t * higher - highest
        return values

    def error(self, coordinates: Array) -> Array:
        """An estimate of the error of those sums."""
        order, dimensions = self.coefficients.shape[0], self.coefficients.ndim - 3
        reach = jnp.maximum(jnp.abs(self._unit(coordinates)).max(axis=0), 1.0)
        size = jnp.abs(self.coefficients)
        if order == 1:
            return jnp.where(reach > 1, jnp.inf, 0.0)[None] * jnp.ones(size.shape[-3:])
        tail, noise = jnp.zeros(size.shape[-3:]), _ROUNDING * order * size[(0,) * dimensions]
        for axis in range(dimensions):
            tops = (lax.index_in_dim(size, order - back, axis, keepdims=False) for back in (1, 2))
            last, previous = (
                jnp.maximum(x.max(axis=tuple(range(dimensions - 1))) - noise, 0) for x in tops
            )
            # The next coefficient, at the slower of the expected and the observed decay.
            decay = jnp.clip(last / (previous + noise + 1e-300), self.decay, 1.0)
            tail += decay * (last + decay * previous)
        growth = ((reach + jnp.sqrt(reach**2 - 1)) ** order)[None]
        return (tail + noise * (growth > 1e3)) * growth


@dataclass(frozen=True)
class Replicates:
    """One jackknife problem. Arrays have the rows last."""

    estimate: np.ndarray  # (unknowns,)
    count: np.ndarray
    inputs: Any  # pytree of per-row arrays
    # (inputs, values) -> coordinates (dimensions, regions, rows)
    locate: Callable[[Any, np.ndarray], Any]
    # (coordinates outside, coordinates during) -> a list of sums, each (regions, all rows)
    node_sums: Callable[[np.ndarray, np.ndarray], Any]
    # (interpolant, inputs, values so far) -> (values, their errors)
    solve: Callable[[Interpolant, Any, np.ndarray], Any]
    # row -> values, by recomputing without it
    recompute: Callable[[int], np.ndarray]
    node_cost: float
    recompute_cost: float
    # How far coordinates may lie from where the estimate puts them, and their bounds.
    slack: float = 0.0
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    # A distance within which the sums are known to be analytic; 0 if there is none.
    analytic_within: float = 0.0


def replicate_values(problem: Replicates, meter: Meter) -> np.ndarray:
    """The values of all the replicates, (unknowns, rows); the estimate for empty rows."""
    values = np.repeat(problem.estimate[:, None], len(problem.count), axis=1)
    judge, guessing = _Judge(problem), problem.slack > 0
    pending = [(np.flatnonzero(problem.count > 0), 0)]

    def interpolate(group: np.ndarray, *grid: Any) -> tuple[np.ndarray, np.ndarray]:
        meter.expect(grid[-1] ** len(grid[0]) * problem.node_cost)
        found, error = _interpolate(problem, group, values, *grid)
        rows = _as_slice(group)
        values[:, rows] = np.where(np.isfinite(found), found, values[:, rows])
        return found, error

    while pending:
        group, depth = pending.pop()
        coordinates = _in_chunks(problem.locate, group, problem.inputs, values)
        if guessing and len(coordinates) > 1:
            # Nodes are dear in several dimensions: first find the range by linear extrapolation.
            middle = np.median(coordinates, axis=-1)[:, [0, 1, 0]]
            interpolate(group, middle + 1e-3, np.full_like(middle, 1e-3), 1.0, 2)
            pending, guessing = [(group, 0)], False
            continue
        centre, radius = _box(problem, coordinates, guessing)
        decay, order = _order(problem, radius, len(problem.count) <= host.SMALL)
        guessing = False
        as_dear = int(order ** len(centre) * problem.node_cost / problem.recompute_cost)
        if len(group) <= as_dear or depth >= _MAX_DEPTH:
            meter.expect(len(group) * problem.recompute_cost)
            for row in group:
                values[:, row] = problem.recompute(int(row))
        elif depth == 0 and problem.analytic_within < 1 and as_dear > 0:
            # The range is set by a handful of subjects in tiny risk sets: recompute those.
            distance = _distance(coordinates)
            extreme = distance > max(np.partition(distance, -as_dear)[-as_dear], 0.1)
            pending += [(group[extreme], _MAX_DEPTH)] * bool(extreme.any()) + [(group[~extreme], 1)]
        elif 24 * len(values) * order ** len(centre) * len(group) > _MAX_BYTES:
            pending += [(half, depth + 1) for half in np.array_split(group, 2)]
        else:
            rest = judge.rejected(group, *interpolate(group, centre, radius, decay, order))
            pending += [(part, depth + 1) for part in _regroup(problem, values, rest, len(group))]
    return values


class _Judge:
    """Decides which replicates are accurate, against the spread of those seen so far."""

    def __init__(self, problem: Replicates) -> None:
        self._problem, self._squares = problem, np.zeros(len(problem.estimate))
        strict = len(problem.count) <= _STRICT_ROWS and not problem.slack
        self._tolerance = _TOLERANCE_SMALL if strict else _TOLERANCE_LARGE

    def rejected(self, group: np.ndarray, found: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The rows of a group that must be done again."""
        count, estimate = self._problem.count[_as_slice(group)], self._problem.estimate
        squared, errors = (found - estimate[:, None]) ** 2, error**2
        squared[:, ~(errors <= 1e-6 * squared).all(axis=0)] = 0  # too unsure to set the scale
        own = np.einsum("un,n->u", squared, count)
        self._squares = np.maximum(self._squares, own)
        typical = self._tolerance**2 * self._squares / self._problem.count.sum()
        typical += (_ROUNDING * estimate) ** 2
        # The standard error moves by at most the root of the sum of the squared errors.
        allowed = self._tolerance**2 * own + typical * count.sum()
        if (np.einsum("un,n->u", errors, count) <= allowed).all():
            return group[:0]
        return group[~(errors <= self._tolerance**2 * squared + typical[:, None]).all(axis=0)]


def _regroup(problem: Replicates, values: np.ndarray, rest: np.ndarray, tried: int) -> list[Any]:
    """Narrower groups for the rejected rows."""
    if len(rest) < tried / 2:  # a miss by a few is often only a poor guess of the range
        return [rest] if len(rest) else []
    distance = _distance(_in_chunks(problem.locate, rest, problem.inputs, values))
    far = distance > distance.max() / 4
    if far.all() or not far.any():
        far = np.arange(len(rest)) < len(rest) // 2
    return [part for part in (rest[far], rest[~far]) if len(part)]


def _as_slice(rows: np.ndarray) -> Any:
    """Ascending rows as a slice if they are consecutive, which indexes without copying."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


def _distance(coordinates: np.ndarray) -> np.ndarray:
    middle = np.median(coordinates[..., :: max(1, coordinates.shape[-1] // 999)], -1, keepdims=True)
    return np.abs(coordinates - middle).max(axis=(0, 1))


def _box(
    problem: Replicates, coordinates: np.ndarray, first_guess: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Centre and half-width, (dimensions, regions). Before and after share one range."""
    low, high = coordinates.min(axis=-1), coordinates.max(axis=-1)
    low[:, ::2], high[:, ::2] = low[:, ::2].min(1)[:, None], high[:, ::2].max(1)[:, None]
    if problem.slack:
        widest = (high - low).max(axis=1)
        slack = (
            (problem.slack + widest / 2) if first_guess else (1e-6 * problem.slack + widest / 10)
        )
        low, high = (
            np.clip(end.T, *problem.bounds).T
            for end in (low - slack[:, None], high + slack[:, None])
        )
    return (low + high) / 2, (high - low) / 2


def _order(problem: Replicates, radius: np.ndarray, one_shape: bool) -> tuple[float, int]:
    """The bound on the decay of coefficients, and the number of nodes along each dimension."""
    if radius.max() < 1e-14:
        return 1.0, 1
    decay = (
        min(1.0, radius.max() / (2 * problem.analytic_within)) if problem.analytic_within else 1.0
    )
    highest = {1: 11, 2: 8, 3: 6}.get(len(radius), 5)
    if one_shape:
        return decay, highest
    return decay, next((k for k in (3, 5) if k < highest and decay**k < 1e-13), highest)


def _interpolate(
    problem: Replicates,
    group: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray,
    radius: np.ndarray,
    decay: float,
    order: int,
) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.cos(np.pi * np.arange(order) / max(order - 1, 1)) * (order > 1)
    to_coefficients = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, order - 1))
    dimensions = len(centre)

    def sums_at(unit: tuple[float, ...]) -> list[np.ndarray]:
        at = centre + radius * np.array(unit)[:, None]
        sums = [np.asarray(x) for x in problem.node_sums(at[:, 0], at[:, 1])]
        # A small group keeps only its own rows, so that many nodes cost little memory.
        return sums if whole else [x[:, group] for x in sums]

    whole = len(group) > len(problem.count) // 2
    grid = itertools.product(nodes, repeat=dimensions)
    at_nodes = list(host.in_threads(sums_at, grid, enabled=len(problem.count) > host.SMALL))

    def solve(inputs: Any, start: np.ndarray, *sums: list[np.ndarray]) -> np.ndarray:
        base = np.array(sums[0])
        table = np.array(sums).reshape((order,) * dimensions + base.shape)
        # Interpolating differences from one node keeps rounding out of the higher coefficients.
        table -= base
        for axis in range(dimensions):
            moved = np.einsum("ij,j...->i...", to_coefficients, np.moveaxis(table, axis, 0))
            table = np.moveaxis(moved, 0, axis)
        table[(0,) * dimensions] += base
        fields: tuple[Any, ...] = (table, centre[..., None], radius[..., None], decay)
        return np.stack(problem.solve(Interpolant(*fields), inputs, start))

    if whole:
        found, error = _in_chunks(solve, group, problem.inputs, values, *at_nodes)
    else:
        own = jax.tree.map(lambda x: x[..., group], (problem.inputs, values))
        found, error = _in_chunks(
            solve, np.arange(len(group)), *own, *at_nodes, size=len(values[0])
        )
    return found, error


def _in_chunks(
    function: Callable[..., Any], group: np.ndarray, *arrays: Any, size: int | None = None
) -> np.ndarray:
    """Apply a jitted function to a group's rows, in chunks of one shape."""
    size = min(_CHUNK, size or jax.tree.leaves(arrays)[0].shape[-1])

    def one(start: int) -> np.ndarray:
        rows = group[start : start + size]
        if len(rows) == size and rows[-1] - rows[0] == size - 1:
            part = jax.tree.map(lambda x: x[..., rows[0] : rows[0] + size], arrays)
        else:
            part = jax.tree.map(lambda x: x.take(host.pad(rows, size, rows[0]), axis=-1), arrays)
        return np.asarray(function(*part))[..., : len(rows)]

    return np.concatenate(list(host.in_threads(one, range(0, len(group), size))), axis=-1)


@kernel()
def read_off(interpolant: Interpolant, coordinates: Array, factors: Array) -> tuple[Array, Array]:
    """Sums over the regions and their errors, where the coordinates are already known."""
    return (
        over_regions(interpolant(coordinates) * factors),
        over_regions(interpolant.error(coordinates) * jnp.abs(factors)),
    )


def over_regions(parts: Array) -> Array:
    """Sum (sums, regions, rows) over the regions."""
    return parts[:, 0] + parts[:, 1] + parts[:, 2]
