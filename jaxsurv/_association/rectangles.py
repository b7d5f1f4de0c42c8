"""A survival copula's mass on a rectangle, computed without losing its digits."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.special import fast_log
from jaxsurv.copulas._family import Family

# A side is short if the copula's density changes by less than about this share along it. The
# density at its middle is then right to the square of this, and a difference would lose digits.
_SHORT = 1e-3
# A mass that is at least this share of the copula's value keeps six digits as a plain difference.
# A rectangle is wide if, under independence, its mass would be a hundred times that.
_LEAST_SHARE = 1e-10


class Side(NamedTuple):
    """A member's survival function at the two ends of the interval that holds its time."""

    upper: Array
    lower: Array  # 0 for a censored time


class Rectangles(NamedTuple):
    """A rectangle for each row. Sides with a leading axis give several, which are averaged."""

    first: Side
    second: Side
    count: Array  # type: ignore[assignment]  # subjects in the row, as floats; 0 for padding


def _is_narrow(side: Side) -> Array:
    """Whether a side is censored or short, and clear of the edges where densities can be steep."""
    room = np.minimum(side.lower, 1 - side.upper)
    is_short = side.upper - side.lower < _SHORT * room
    return (side.lower > 0) & is_short | (side.lower == 0) & (side.upper < 1)


def _is_wide(first: Side, second: Side) -> Array:
    """Whether a rectangle is so large that differences of the copula should give its mass."""
    return _area(first, second) > 100 * _LEAST_SHARE * first.upper * second.upper


def _area(first: Side, second: Side) -> Array:
    return (first.upper - first.lower) * (second.upper - second.lower)


def wide_log_ratio(family: Family, params: Array, first: Side, second: Side) -> Array:
    """``log_ratio`` from the copula at the four corners; NaN where that loses too many digits."""

    def phi(end: Array) -> Array:
        inside = (end > 0) & (end < 1)
        return jnp.where(inside, family.phi(jnp.where(inside, end, 0.5), params), 0.0)

    corners = [
        jnp.where((u > 0) & (v > 0), family.phi_inverse(at_u + at_v, params), 0.0)
        for u, at_u in zip(first, map(phi, first), strict=True)
        for v, at_v in zip(second, map(phi, second), strict=True)
    ]
    mass = (corners[0] - corners[1]) - (corners[2] - corners[3])
    is_sound = mass > _LEAST_SHARE * corners[0]
    return jnp.where(is_sound, fast_log(mass / _area(first, second)), jnp.nan)


def narrow_log_ratio(family: Family, params: Array, first: Side, second: Side) -> Array:
    """``log_ratio`` where both sides are narrow, from one derivative of the copula."""
    in_u, in_v = first.lower > 0, second.lower > 0
    u, v = (jnp.where(x.lower > 0, (x.upper + x.lower) / 2, x.upper) for x in (first, second))
    depth = -fast_log(v)
    found = family.log_derivative(u, depth, in_u, in_v, params, jnp.zeros(()))
    return found + depth - jnp.where(in_u, 0.0, fast_log(u))


def log_ratio(family: Family, params: Array, first: Side, second: Side) -> Array:
    """The log of each rectangle's mass over its area, which is its mass under independence."""
    area, mass = _area(first, second), _mass(family, params, first, second)
    return fast_log(mass / area if mass.ndim == 1 else mass.sum(axis=0) / area.sum(axis=0))


def _mass(family: Family, params: Array, first: Side, second: Side) -> Array:
    """With C(u, v) = psi(phi(u) + phi(v)), the mass is a second difference of psi.

    Along a side that is short on the scale of phi, psi's derivative replaces its difference. That
    covers small rectangles, and also large ones that lie far from where the copula has its mass.
    """
    upper, lower = (jnp.stack(ends) for ends in zip(first, second, strict=True))
    both = jnp.stack([upper, lower])
    inside = (both > 0) & (both < 1)
    start, end = jnp.where(inside, family.phi(jnp.where(inside, both, 0.5), params), 0.0)
    corner, step = start[0] + start[1], jnp.where(lower > 0, end - start, 0.0)
    fixed = lax.stop_gradient(params)
    level = family.phi_inverse(lax.stop_gradient(corner), fixed)
    bend = family.theta(level, fixed) / (level * family.steepness(level, fixed))
    short = (lower > 0) & (step * bend[None] < _SHORT) & (corner > 0)[None]
    # A step that is lost in the rounding of phi is found from its slope.
    lost = short & (step < 1e-9 * (1 + start))
    slope = family.steepness(jnp.where(lost, (upper + lower) / 2, 0.5), params)
    step = jnp.where(lost, (upper - lower) * slope, step)
    # The two ends of each side are stacked on a new axis. The far end is used only where the side
    # is long enough to take a difference.
    offsets = jnp.stack([jnp.where(short, step / 2, 0.0), step], axis=1)
    signs = jnp.stack([jnp.ones_like(step), -1.0 * ((lower > 0) & ~short)], axis=1)
    level = family.phi_inverse(corner[None, None] + offsets[0, :, None] + offsets[1, None], params)
    is_derived = short.any(axis=0)[None, None] & (level > 0)
    safe = jnp.where(is_derived, level, 0.5)
    # The steps and phi's slope can each be huge, so they are only ever taken as ratios.
    steepness = family.steepness(safe, params)
    ratios = [
        jnp.where(x[None, None], y[None, None] / steepness, 1)
        for x, y in zip(short, step, strict=True)
    ]
    bend = jnp.where(short.all(axis=0)[None, None], family.theta(safe, params) / safe, 1.0)
    terms = jnp.where(is_derived, ratios[0] * ratios[1] * bend, level)
    terms *= signs[0, :, None] * signs[1, None]
    return (terms[0, 0] + terms[0, 1]) + (terms[1, 0] + terms[1, 1])


# The formula for any rectangle takes three to five times as long as either of the others.
Formula = Literal["any", "narrow", "wide"]
FORMULAS = {"any": log_ratio, "narrow": narrow_log_ratio, "wide": wide_log_ratio}


def by_formula(rows: Rectangles) -> dict[Formula, np.ndarray]:
    """The rows that each formula takes. A cheaper one must have most, to repay its compiling."""
    first, second, used = rows.first, rows.second, rows.count != 0
    tests: dict[Formula, Callable[[], Array]] = {
        "narrow": lambda: _is_narrow(first) & _is_narrow(second),
        "wide": lambda: _is_wide(first, second),
    }
    for formula, test in tests.items() if first.upper.ndim == 1 else ():
        if 2 * np.count_nonzero(suits := used & test()) > np.count_nonzero(used):
            return {formula: np.flatnonzero(suits), "any": np.flatnonzero(used & ~suits)}
    return {"any": np.flatnonzero(used)}
