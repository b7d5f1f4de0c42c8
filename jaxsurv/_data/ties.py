"""Sums over the rows that share an entry or an exit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.sums import cumsum, edges_of, run_starts, sums_before, take
from jaxsurv._data.ranks import Rows


class Ties(NamedTuple):
    """Where each row's ties begin and end. A cell is the rows that share entry and exit."""

    column: tuple[Array, Array]
    cell: tuple[Array, Array]
    exit_group: tuple[Array, Array]  # these two as positions in exit order
    cell_by_exit: tuple[Array, Array]
    exit_position: Array

    def same_entry(self, values: Array) -> tuple[Array, Array, Array]:
        """Sums over the rows with the same entry and an earlier, equal and later exit."""
        return _three_parts(values, self.column, self.cell)

    def same_exit(self, values: Array) -> tuple[Array, Array, Array]:
        """Sums over the rows with the same exit and an earlier, equal and later entry."""
        by_exit = jnp.zeros_like(values).at[self.exit_position].set(values, unique_indices=True)
        return _three_parts(by_exit, self.exit_group, self.cell_by_exit)


class NoTies(NamedTuple):
    """The same sums when every entry and exit is distinct."""

    def same_entry(self, values: Array) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(values), values, jnp.zeros_like(values)

    def same_exit(self, values: Array) -> tuple[Array, Array, Array]:
        return self.same_entry(values)


def _three_parts(
    values: Array, outer: tuple[Array, Array], inner: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    running = sums_before(values)
    a, b, c, d = (take(running, at) for at in (outer[0], *inner, outer[1]))
    return b - a, c - b, d - c


def _extent(group: Array, size: int, ascends: bool) -> tuple[Array, Array]:
    edges = edges_of(group, size, ascends=ascends)
    return take(edges, group), take(edges, group + 1)


def ties(rows: Rows, untied: bool = False) -> Ties | NoTies:
    """Find the groups of tied rows, unless the caller knows that there are none."""
    if untied:
        return NoTies()
    n, slots = rows.entry.shape[0], rows.first_exit.shape[0]
    cell = _extent(cumsum(run_starts(rows.entry, rows.exit).astype(jnp.int32)) - 1, n, ascends=True)
    offset = rows.exit_position - jnp.arange(n, dtype=jnp.int32)
    return Ties(
        column=_extent(rows.entry, slots, ascends=True),
        cell=cell,
        exit_group=_extent(rows.exit, slots, ascends=False),
        cell_by_exit=(cell[0] + offset, cell[1] + offset),
        exit_position=rows.exit_position,
    )
