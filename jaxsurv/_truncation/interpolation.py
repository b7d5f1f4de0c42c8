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
from jax import Array

from jaxsurv._arrays import host
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.work import Meter

# Allowed error of a replicate, relative to its own deviation or a typical one.
_TOLERANCE_SMALL, _TOLERANCE_LARGE = 1e-10, 3e-7
_STRICT_ROWS = 2048
_ROUNDING = 2e-15
_MAX_DEPTH = 40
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
            last, previous = (
                jnp.maximum(
                    jnp.take(size, order - back, axis).reshape(-1, *tail.shape).max(0) - noise, 0
                )
                for back in (1, 2)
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
    # (coordinates outside, coordinates during) -> sums (sums, regions, all rows)
    node_sums: Callable[[np.ndarray, np.ndarray], Any]
    # (interpolant, inputs, values so far) -> (values, their errors)
    solve: Callable[[Interpolant, Any, np.ndarray], Any]
    # row -> values, by recomputing without it
    recompute: Callable[[int], np.ndarray]
    node_cost: float
    recompute_cost: float
    # How far coordinates may lie from where the estimate puts them, and their bounds.
    slack: np.ndarray | float = 0.0
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    # A distance within which the sums are known to be analytic; 0 if there is none.
    analytic_within: float = 0.0


def replicate_values(problem: Replicates, meter: Meter) -> np.ndarray:
    """The values of all the replicates, (unknowns, rows); the estimate for empty rows."""
    values = np.repeat(problem.estimate[:, None], len(problem.count), axis=1)
    strict = len(problem.count) <= _STRICT_ROWS and not np.any(problem.slack)
    tolerance = _TOLERANCE_SMALL if strict else _TOLERANCE_LARGE
    squares, n = np.zeros((len(values), 1)), problem.count.sum()
    pending = [(np.flatnonzero(problem.count > 0), 0)]
    guessing = bool(np.any(problem.slack))
    while pending:
        group, depth = pending.pop()
        coordinates = _in_chunks(problem.locate, group, problem.inputs, values)
        centre, radius = _box(problem, coordinates, guessing)
        decay, order = _order(problem, radius, len(problem.count) <= host.SMALL)
        if guessing and len(centre) > 1:
            # Nodes are dear in several dimensions: first find the range by linear extrapolation.
            meter.expect(2 ** len(centre) * problem.node_cost)
            middle = np.median(coordinates, axis=-1)[:, [0, 1, 0]]
            rough = _interpolate(problem, group, values, middle + 1e-3, radius * 0 + 1e-3, 1.0, 2)[
                0
            ]
            values[:, group] = np.where(np.isfinite(rough), rough, values[:, group])
            pending, guessing = [(group, 0)], False
            continue
        guessing, cost = False, order ** len(centre) * problem.node_cost
        if len(group) * problem.recompute_cost <= cost or depth >= _MAX_DEPTH:
            meter.expect(len(group) * problem.recompute_cost)
            for row in group:
                values[:, row] = problem.recompute(int(row))
            continue
        spare = int(cost / problem.recompute_cost)
        if depth == 0 and problem.analytic_within < 1 and spare > 0:
            # The range is set by a handful of subjects in tiny risk sets: recompute those.
            distance = _distance(coordinates)
            extreme = distance > max(np.partition(distance, -spare)[-spare], 0.1)
            pending += [(group[extreme], _MAX_DEPTH)] * bool(extreme.any()) + [(group[~extreme], 1)]
            continue

        meter.expect(cost)
        found, error = _interpolate(problem, group, values, centre, radius, decay, order)
        values[:, group] = np.where(np.isfinite(found), found, values[:, group])
        count, deviation = problem.count[group], np.abs(found - problem.estimate[:, None])
        sound = np.where((error <= 1e-3 * deviation).all(axis=0), deviation, 0)
        squares = np.maximum(squares, (count * sound**2).sum(axis=1, keepdims=True))
        allowed = tolerance**2 * (sound**2 + squares / n) + (_ROUNDING * found) ** 2
        # The standard error moves by at most the root of the sum of the squared errors.
        if ((count * error**2).sum(axis=1) <= (count * allowed).sum(axis=1)).all():
            continue
        kept = (error**2 <= allowed).all(axis=0)
        if not kept.all():
            rest = group[~kept]
            distance = _distance(_in_chunks(problem.locate, rest, problem.inputs, values))
            far = distance > distance.max() / 4
            if far.all() or not far.any():
                far = np.arange(len(rest)) < len(rest) // 2
            # A first miss is often only a poor guess of the range, so retry before splitting.
            parts = [rest] if len(rest) < len(group) / 2 else [rest[far], rest[~far]]
            pending += [(part, depth + 1) for part in parts if len(part)]
    return values


def _distance(coordinates: np.ndarray) -> np.ndarray:
    middle = np.median(coordinates[..., :: max(1, coordinates.shape[-1] // 999)], -1, keepdims=True)
    return np.abs(coordinates - middle).max(axis=(0, 1))


def _box(
    problem: Replicates, coordinates: np.ndarray, first_guess: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Centre and half-width, (dimensions, regions). Before and after share one range."""
    low, high = coordinates.min(axis=-1), coordinates.max(axis=-1)
    low[:, ::2], high[:, ::2] = low[:, ::2].min(1)[:, None], high[:, ::2].max(1)[:, None]
    if np.any(problem.slack):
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
    highest = {1: 12, 2: 8, 3: 6}.get(len(radius), 5)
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

    def sums_at(unit: tuple[float, ...]) -> np.ndarray:
        at = centre + radius * np.array(unit)[:, None]
        sums = np.asarray(problem.node_sums(at[:, 0], at[:, 1]))
        # A small group keeps only its own rows, so that many nodes cost little memory.
        return sums if whole else sums[..., group]

    whole = len(group) > len(problem.count) // 2
    grid = itertools.product(nodes, repeat=dimensions)
    at_nodes = list(host.in_threads(sums_at, grid, enabled=len(problem.count) > host.SMALL))

    def solve(inputs: Any, start: np.ndarray, *sums: np.ndarray) -> np.ndarray:
        table = np.stack(sums).reshape((order,) * dimensions + sums[0].shape)
        # Interpolating differences from one node keeps rounding out of the higher coefficients.
        base = sums[0]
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
