"""Equations (18) to (20) of Emura, Wang and Hung (2011): the margins and the equation for c."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.sums import apart, cumsum, sums_from, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.deletions import floor_at
from jaxsurv.copulas._family import Family


@pytree
class Margins:
    """A family at given parameters and c, with the Lai-Ying floor on risk sets."""

    family: Family = static()
    params: Any
    log_c: Any
    n: Any
    floor_rule: tuple[Any, Any]

    @property
    def floor(self) -> Array:
        """The smallest risk set that takes a step."""
        return floor_at(self.floor_rule, self.n)

    @property
    def _below_floor(self) -> Array:
        """The largest risk set that the floor skips, if that is more than one subject.

        The entry steps telescope from the first term up. With the steps below the floor left
        out, the first term must start from this size, or c is too large by this factor.
        """
        size = jnp.ceil(self.floor) - 1
        return jnp.where(size > 1, size, 0.0)

    def _step(self, risk: Array, remaining: Array, size: Array, counts: Array) -> Array:
        counts &= (risk >= self.floor) & tl.remains(risk, risk - remaining)
        larger, smaller = (
            jnp.where(counts, jnp.exp(self.log_c) * x / size, 0.5) for x in (risk, remaining)
        )
        return jnp.where(counts, self.family.phi_step(larger, smaller, self.params), 0.0)

    def event_step(self, size: Array, counts: Array) -> tl.Step:
        """The rise of phi(S_Y) at each exit slot where ``counts`` holds."""
        return lambda risk, events: -self._step(risk, risk - events, size, counts)

    def entry_step(self, rows: Rows, size: Array, counts: Array) -> tl.Step:
        """The (negative) rise of phi(F_X) at each entry slot where ``counts`` holds."""
        size = apart(take(size, rows.first_exit))

        def step(risk: Array, entering: Array) -> Array:
            earlier = risk - entering
            lifted = jnp.where(
                tl.remains(risk, entering), jnp.maximum(earlier, self._below_floor), 0.0
            )
            return self._step(risk, lifted, size, counts)

        return step

    def first_term(self, opening_size: Array) -> Array:
        """phi(F_X) just before the first exit."""
        size = jnp.maximum(opening_size, self._below_floor)
        return self.family.phi(jnp.exp(self.log_c) * size / self.n, self.params)

    def equation(self, rows: Rows, line: tl.Timeline, size: Array) -> Array:
        """Equation (20): phi(F_X) at the last entry, which must be zero."""
        steps = self.entry_step(rows, size, ~line.opening)(line.entry_risk, line.entering)
        return self.first_term(tl.opening_size(line)) + steps.sum()

    def phi_survival(self, line: tl.Timeline, size: Array) -> Array:
        """phi(S_Y) at each exit slot."""
        return cumsum(self.event_step(size, line.events > 0)(line.risk, line.events))

    def phi_entry_cdf(self, rows: Rows, line: tl.Timeline, size: Array) -> Array:
        """phi(F_X) at each entry slot, summed down from F_X = 1, which is the stabler way."""
        steps = self.entry_step(rows, size, line.entering > 0)(line.entry_risk, line.entering)
        return -sums_from(steps)[1:]
