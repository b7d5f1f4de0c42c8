"""The roots of z, a step function that need not be monotone, and where |z| passes a limit."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.stages import EitherArray

GRID = 65
# A bracket is taken to be a point once it is this share of the range searched.
_NARROW = 1e-11
# Ties make a curve jump at the root, so it is read this far above.
PAST_ROOT = 1e-9
# The check of fit takes the best of this many points of the interval.
FIT_POINTS = 33


class Bracket(NamedTuple):
    """Two points and their z. ``inner`` is on the side that the search comes from."""

    inner: Any
    outer: Any
    z_inner: Any
    z_outer: Any


class Finder(NamedTuple):
    """z as a function, and how far to narrow a bracket."""

    z: Callable[[Any], Any]
    span: Any
    driver: Driver
    # In a large sample z is nearly smooth. It is then interpolated, until it is this close.
    tolerance: float = 0.0

    def crossing(self, bracket: Bracket, passed: Callable[[Any], Any], target: ArrayLike) -> Any:
        """Where ``passed(z)`` becomes true, as z goes through the target."""
        xp = self.driver.xp

        def trial(b: Bracket, steps: Any) -> Any:
            share = 0.5
            if self.tolerance:
                along = xp.nan_to_num((target - b.z_inner) / (b.z_outer - b.z_inner), nan=0.5)
                # Every fourth step halves, in case z jumps.
                share = xp.where(steps % 4 == 3, 0.5, xp.clip(along, 1e-4, 1 - 1e-4))
            return b.inner + share * (b.outer - b.inner)

        def step(state: tuple[Bracket, Any]) -> tuple[Bracket, Any]:
            b, point = state[0], trial(*state)
            z = self.z(point)
            is_near, is_past = abs(z - target) < self.tolerance, passed(z)
            moves = (is_near | ~is_past, is_near | is_past) * 2
            new = (point, point, z, z)
            return Bracket(*map(xp.where, moves, new, b)), state[1] + 1

        found = self.driver.loop(
            lambda state: abs(state[0].outer - state[0].inner) > _NARROW * self.span,
            step,
            (bracket, 0),
        )[0]
        return (found.inner + found.outer) / 2

    def root(self, bracket: Bracket) -> Any:
        """The middle of the stretch on which z is 0, found from both sides."""

        def from_side(b: Bracket) -> Array | float:
            return self.crossing(b, lambda z: ~(z * b.z_inner > 0), 0.0)

        if self.tolerance:
            return from_side(bracket)
        mirrored = Bracket(bracket.outer, bracket.inner, bracket.z_outer, bracket.z_inner)
        return self._of_each(from_side, bracket, mirrored).mean()

    def interval(self, root: Any, grid: Any, z: Any, critical: Any) -> Any:
        """Search outward from the root for the interval's ends. One not reached is infinite."""
        xp = self.driver.xp

        def bracket(grid: Any, z: Any, side: int) -> Bracket:
            beyond = (side * (grid - root) > 0) & (abs(z) > critical)
            outer = xp.argmax(beyond)
            inner = xp.maximum(outer - 1, 0)
            inside = (outer > 0) & (side * (grid[inner] - root) > 0)
            start = xp.where(inside, grid[inner], root)
            end = xp.where(beyond.any(), grid[outer], start)
            return Bracket(
                start,
                end,
                xp.where(inside, z[inner], 0.0),
                xp.where(beyond.any(), z[outer], xp.nan),
            )

        def end(b: Bracket) -> Array | float:
            return self.crossing(b, lambda z: abs(z) > critical, xp.sign(b.z_outer) * critical)

        sides = bracket(grid[::-1], z[::-1], -1), bracket(grid, z, 1)
        reached = ~xp.isnan(xp.stack([b.z_outer for b in sides]))
        return xp.where(reached, self._of_each(end, *sides), xp.array([-xp.inf, xp.inf]))

    def _of_each(self, function: Callable[[Bracket], Any], *brackets: Bracket) -> EitherArray:
        """Apply a function to each of two brackets, so that a trace compiles it once."""
        stacked = self.driver.xp.array(brackets)
        return self.driver.each(lambda b: function(Bracket(*b)), stacked, bool(self.tolerance))[...]


def sign_changes(z: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Where on the grid z has changed sign, and each point's last predecessor with a sign."""
    signed = abs(z) > 0  # neither 0 nor NaN
    latest = xp.maximum.accumulate(xp.where(signed, xp.arange(len(z)), 0))
    before = xp.concatenate([latest[:1], latest[:-1]])
    return signed & (z * z[before] < 0), before
