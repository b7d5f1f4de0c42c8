"""Sums of terms over consecutive risk sets: from a prefix table, a closed form or quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.range_sums import Stepping, range_sum, real_range_sum
from jaxsurv._core.sums import cumsum, take
from jaxsurv._truncation.tables.terms import Terms


@dataclass(frozen=True)
class Summing:
    """How a plan sums runs. It is part of the compiled code."""

    average: bool = False  # ties="average"
    whole: bool = True  # the counts are whole, and no derivative in them is wanted
    table: int = 0  # a bound on the risk sets, if they are few enough to tabulate


class Runs:
    """The runs of one pair of terms, each over low < R <= low + length."""

    def __init__(self, terms: Terms, summing: Summing, unrolled: bool = False) -> None:
        self._terms, self._whole = terms, summing.whole
        self._stepping = Stepping(reversible=not summing.whole, unrolled=unrolled)
        self._at_size_one: Callable[[Array, Array], tuple[Array, Array]] | None = None
        if terms.separates and summing.whole and summing.table and not terms.telescopes:
            self._at_size_one = _tabulated(terms, summing.table)
        elif terms.has_closed_runs:
            self._at_size_one = terms.closed_run

    def of_b(self, low: Array, length: Array, size: Array) -> Array:
        """The sum of b over each run."""
        if self._at_size_one is not None:
            return self._at_size_one(low, length)[0] * self._terms.size_factor(size)
        return self._integral(lambda risk: self._terms.at(risk, size)[1], low, length, size)

    def of_tie(self, low: Array, length: Array, size: Array) -> tuple[Array, Array]:
        """The sums of b and of a - (R - low) b."""
        if self._at_size_one is not None:
            of_b, of_rest = self._at_size_one(low, length)
            factor = self._terms.size_factor(size)
            return of_b * factor, (of_rest + low * of_b) * factor

        def both(risk: Array) -> tuple[Array, Array]:
            a, b = self._terms.at(risk, size)
            return b, a - (risk - low) * b

        return self._integral(both, low, length, size)

    def _integral(
        self, term: Callable[[Array], Any], low: Array, length: Array, size: Array
    ) -> Any:
        rule = range_sum if self._whole else real_range_sum
        return rule(term, low, low + length, *self._terms.kink_and_pole(size), self._stepping)


def _tabulated(terms: Terms, largest: int) -> Callable[[Array, Array], tuple[Array, Array]]:
    risk = jnp.arange(largest + 1.0)
    a, b = terms.at(risk, jnp.ones(()))
    tables = cumsum(b), cumsum(a - risk * b)

    def look_up(low: Array, length: Array) -> tuple[Array, Array]:
        ends = low.astype(jnp.int32), (low + length).astype(jnp.int32)
        of_b, of_rest = (take(table, ends[1]) - take(table, ends[0]) for table in tables)
        return of_b, of_rest

    return look_up
