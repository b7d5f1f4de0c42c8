"""The 2x2 tables written out, a band at a time. The sums are differentiable in the counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.loops import summed_over
from jaxsurv._core.sums import cumsum, sums_before, sums_by, take
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.tables.terms import Terms


class Tables(NamedTuple):
    """Counts for each entry slot (down) and each exit slot in ``band`` (across)."""

    band: Array
    observable: Array  # whether the entry is no later than the exit
    both: Array  # N11
    entering: Array  # N1.
    failing: Array  # N.1
    risk: Array

    def on(self, rows: Rows) -> "Tables":
        return tables(rows, self.band, len(self.risk))

    def total(self, terms: Terms, size: Array) -> Array:
        """The sum over each exit's tables, where ``size`` broadcasts against the counts."""
        a, b = terms.at(jnp.where(self.observable, self.risk, 0.0), size)
        return (self.both * a - self.entering * self.failing * b).sum(axis=0)

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        return sums_by(self.band, self.total(terms, take(size, self.band)[None]), size.shape[0])

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        risk, across = jnp.where(self.observable, self.risk, 0.0), take(size, self.band)[None]
        a, b = terms.at(risk, across)
        a_less, b_less = terms.at(risk - 1, across)
        pairs = self.entering * self.failing
        smaller = cumsum(self.both * (a_less - a) - pairs * (b_less - b), reverse=True)
        at_risk = sums_before((smaller + self.failing * b_less).T)
        failing = cumsum(self.entering * b_less, reverse=True) - b_less - a_less
        reached = _bands_reached(rows, self.band)
        own = rows.event & (take(self.band, reached - 1) == rows.exit)
        entry = jnp.minimum(rows.entry, risk.shape[0] - 1)
        change = at_risk[reached, entry] + jnp.where(own, failing[entry, reached - 1], 0.0)
        by_exit = sums_by(self.band, (self.both * a - pairs * b).sum(axis=0), size.shape[0])
        return by_exit, change

    def column(self, index: Array) -> "Tables":
        """The tables of one entry slot."""
        return Tables(self.band, *(lax.dynamic_slice_in_dim(x, index, 1) for x in self[1:]))

    def without(self, rows: Rows, row: Array, amount: Array, first: Array) -> "Tables":
        """The tables, from entry slot ``first`` on, with ``amount`` taken off one row's count."""
        column = first + jnp.arange(self.risk.shape[0])[:, None]
        here, entered = column == rows.entry[row], column >= rows.entry[row]
        stays = (amount * (self.band <= rows.exit[row]))[None]
        fails = (amount * ((self.band == rows.exit[row]) & rows.event[row]))[None]
        return self._replace(
            both=self.both - here * fails,
            entering=self.entering - here * stays,
            failing=self.failing - entered * fails,
            risk=self.risk - entered * stays,
        )


def _bands_reached(rows: Rows, band: Array) -> Array:
    """For each row, how many of the band's exits it survives to."""
    slots = rows.first_exit.shape[0]
    return take(cumsum(sums_by(band, jnp.ones_like(band), slots)), rows.exit)


def tables(rows: Rows, band: Array, columns: int) -> Tables:
    """Count the tables of the first ``columns`` entry slots; ``band`` is ascending exit slots."""
    reached = _bands_reached(rows, band)
    fails = rows.event & (take(band, reached - 1) == rows.exit)

    def spread(count: Array) -> Array:
        cells = (len(band) + 1) * columns
        cell = jnp.where(rows.entry < columns, reached * columns + rows.entry, cells)
        return sums_by(cell, count, cells).reshape(-1, columns)[1:]

    both = spread(rows.count * fails).T
    entering = cumsum(spread(rows.count), reverse=True).T
    observable = rows.first_exit[:columns, None] <= band[None]
    return Tables(band, observable, both, entering, cumsum(both), cumsum(entering))


@pytree
class Bands:
    """The tables of the first ``columns`` entry slots, counted anew for each row of ``bands``."""

    bands: Any
    columns: int = static()
    used: Any = None  # how many of the bands, if not all

    def on(self, rows: Rows) -> "Bands | Tables":
        return tables(rows, self.bands[0], self.columns) if len(self.bands) == 1 else self

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        return self._sum(rows, lambda counts: counts.by_exit(rows, terms, size))

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        return self._sum(rows, lambda counts: counts.with_deletions(rows, terms, size))

    def _sum(self, rows: Rows, share: Callable[[Tables], Any]) -> Any:
        def of_band(band: Array) -> Any:
            return share(tables(rows, band, self.columns))

        return summed_over(of_band, self.bands, self.used)
