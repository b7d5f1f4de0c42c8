"""Which columns to sum, and what each of their tables adds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.loops import choose, most_in_batch
from jaxsurv._truncation.tables.runs import Runs
from jaxsurv._truncation.tables.terms import Terms

PerFailure = Callable[[Array, Array, Array], Any]


class Chosen(NamedTuple):
    """The ascending entry slots ``columns[first:end]``."""

    columns: Any
    first: Any
    end: Any
    edges: Any  # per entry slot, its first row
    last_exit: Any  # per entry slot, the last exit slot whose table adds anything


def per_failure(terms: Terms, runs: Runs | None, runs_used: Any) -> PerFailure:
    """What a table adds per failure beyond what the runs hold, given (R, N1., size).

    It comes three ways: as it is, less an earlier entrant, and less one of the column's own.
    """

    def whole(risk: Array, entering: Array, size: Array) -> Array:
        return -entering * terms.at(risk, size)[1]

    def of_a_pair(risk: Array, entering: Array, size: Array) -> Array:
        return jnp.where(entering > 1, terms.at(risk - 1, size)[1] - terms.at(risk, size)[1], 0.0)

    def of_a_crowd(risk: Array, entering: Array, size: Array) -> Array:
        assert runs is not None
        tied = entering > 1
        run = runs.of_b(risk - tied * entering, tied * entering, size)
        return jnp.where(tied, whole(risk, entering, size) + run, 0.0)

    def three_ways(term: Callable[..., Array], risk: Array, entering: Array, size: Array) -> Any:
        # Deletion can ask about tables that cannot exist; any finite value serves for those.
        counts = ((risk, entering), (risk - 1, entering), (risk - 1, entering - 1))
        return [term(r, jnp.clip(a, 0, jnp.maximum(r, 0)), size) for r, a in counts]

    def correction(risk: Array, entering: Array, size: Array) -> Any:
        # Most ties in continuous data are pairs, which need no run.
        ways = [partial(three_ways, term) for term in (of_a_pair, of_a_crowd)]
        crowded = most_in_batch((entering * runs_used).max() > 2)
        corrected = partial(lax.cond, crowded, ways[1], ways[0], risk, entering, size)
        if runs_used is True:
            return corrected()

        def either() -> Any:
            return choose(runs_used, corrected(), three_ways(whole, risk, entering, size))

        plain = partial(three_ways, whole, risk, entering, size)
        return lax.cond(most_in_batch(runs_used), either, plain)

    return partial(three_ways, whole) if runs is None else correction
