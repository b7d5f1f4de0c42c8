"""How a row gets its replicate from its polynomials. All arrays have the rows last."""

from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import newton
from jaxsurv._core.compiled import pytree
from jaxsurv._core.derivatives import implicit
from jaxsurv._core.loops import choose
from jaxsurv._truncation.jackknife.chebyshev import Interpolant

# Newton's method converges quadratically, so after a step this small the error is at rounding.
_SETTLED, _MAX_STEPS = 1e-8, 12


class Guess(NamedTuple):
    """Replicates, (unknowns, rows), and how far the true ones may be from them."""

    values: Array
    slack: Array


class Reader(Protocol):
    """A pytree that turns polynomials into replicates. ``inputs`` is what it needs of each row."""

    def span(self, inputs: Any, guess: Guess) -> tuple[Array, Array]:
        """The least and greatest coordinates that a row may need, (dimensions, regions, rows)."""
        ...

    def bounds(self) -> tuple[Any, Any]:
        """The coordinates beyond which the sums do not exist, (dimensions, 1)."""
        ...

    def read(
        self, inputs: Any, guess: Guess, sums: Interpolant, group: Array
    ) -> tuple[Guess, Array]:
        """Better guesses for the rows of the group, and their errors."""
        ...


def _over_regions(parts: Array) -> Array:
    return reduce(jnp.add, (parts[:, region] for region in range(parts.shape[1])))


def _within(sums: Interpolant, coordinates: Array, group: Array) -> Array:
    return sums(jnp.where(group[None, None], coordinates, sums.box.centre[..., None]))


@pytree
class LookUp:
    """A reader for known coordinates. ``inputs`` are those, and any factors on the sums."""

    def span(self, inputs: Any, guess: Guess) -> tuple[Array, Array]:
        return inputs[0], inputs[0]

    def bounds(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def read(
        self, inputs: Any, guess: Guess, sums: Interpolant, group: Array
    ) -> tuple[Guess, Array]:
        coordinates, factors = inputs[0], 1.0 if inputs[1] is None else inputs[1][None]
        values = _over_regions(_within(sums, coordinates, group) * factors)
        return guess._replace(values=values), _over_regions(sums.error() * jnp.abs(factors))


class Equations(Protocol):
    """A pytree that ties a row's unknowns to its coordinates."""

    def box(self) -> tuple[Any, Any]:
        """The bounds of the unknowns, (unknowns,)."""
        ...

    def coordinate_bounds(self) -> tuple[Any, Any]:
        """As ``Reader.bounds``."""
        ...

    def place(self, inputs: Any, unknowns: Array) -> tuple[Array, Any]:
        """The coordinates, each monotone in one unknown, and the factors on the sums."""
        ...

    def is_root(self, unknowns: Array) -> Array:
        """Which unknowns are inside the box, or on a bound at which a solution may lie."""
        ...


@pytree
class Solve:
    """A reader that solves for the replicate at which the row's sums are zero."""

    equations: Equations

    def _trusted(self, guess: Guess) -> tuple[Array, Array]:
        lower, upper = (end[:, None] for end in self.equations.box())
        return jnp.maximum(guess.values - guess.slack, lower), jnp.minimum(
            guess.values + guess.slack, upper
        )

    def span(self, inputs: Array, guess: Guess) -> tuple[Array, Array]:
        first, second = (self.equations.place(inputs, end)[0] for end in self._trusted(guess))
        return jnp.minimum(first, second), jnp.maximum(first, second)

    def bounds(self) -> tuple[Any, Any]:
        return self.equations.coordinate_bounds()

    def _values(self, inputs: Array, sums: Interpolant, group: Array, unknowns: Array) -> Array:
        coordinates, factors = self.equations.place(inputs, unknowns)
        return _over_regions(_within(sums, coordinates, group) * factors)

    def read(
        self, inputs: Any, guess: Guess, sums: Interpolant, group: Array
    ) -> tuple[Guess, Array]:
        """Newton's method on each row's own polynomials, without leaving the box."""
        live = partial(self._values, inputs, sums, group)
        still, inputs, guess, sums = lax.stop_gradient((self, inputs, guess, sums))
        lower, upper = (end[:, None] for end in self.equations.box())

        def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
            found = newton.with_jacobian(partial(still._values, inputs, sums, group), state[0])
            step, inverse, _ = newton.projected_step(state[0], *found, lower, upper)
            step = jnp.where(group[None], step, 0.0)
            point = jnp.clip(state[0] + step, *self._trusted(guess))
            return point, step, inverse, (jnp.abs(point - state[0]) > _SETTLED).any(), state[4] + 1

        zeros = jnp.zeros((len(guess.values), *guess.values.shape))
        start: Any = (guess.values, zeros[0], zeros, True, 0)
        point, step, inverse, *_ = lax.while_loop(
            lambda x: x[3] & (x[4] < _MAX_STEPS), iterate, start
        )
        errors = _over_regions(sums.error() * jnp.abs(still.equations.place(inputs, point)[1]))
        error = newton.times(jnp.abs(inverse), errors)
        settled = ((jnp.abs(step) <= _SETTLED) & self.equations.is_root(point)).all(axis=0)[None]
        # A root beyond the trusted range lies about one more step on, give or take that step.
        step = jnp.where(settled, 0.0, jnp.clip(step, -1, 1))
        slack = jnp.abs(step).max(axis=0)[None] + jnp.minimum(4 * error + _SETTLED, guess.slack)
        usable = jnp.isfinite(point + slack).all(axis=0)[None]
        better = choose(usable, Guess(jnp.clip(point + step, lower, upper), slack), guess)
        held = newton.at_bound(better.values, lower, upper) | ~(settled & usable & group[None])
        values = implicit(live, better.values, held)
        return better._replace(values=values), jnp.where(settled & usable, error, jnp.inf)
