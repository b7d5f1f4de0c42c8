"""Passes over many rows that keep their intermediate values in the cache.

On a CPU a large temporary array costs more in fresh pages of memory than in arithmetic. An
accelerator takes all the rows at once.
"""

import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsurv._core import backend

State = TypeVar("State")
Rows = TypeVar("Rows")

# Every large size that the everyday layer pads to is a multiple of the first.
_BLOCK, _FEWEST_BLOCKS = 2048, 5


def fold(step: Callable[[State, Rows], State], state: State, rows: Rows) -> State:
    """Apply ``step(state, rows)`` to the rows a block at a time, and return the last state."""

    def in_blocks(state: State, rows: Rows) -> State:
        stacked = jax.tree.map(lambda x: x.reshape(len(x) // _BLOCK, _BLOCK, *x.shape[1:]), rows)
        return lax.scan(lambda state, block: (step(state, block), None), state, stacked)[0]

    if not _is_divided(rows):
        return step(state, rows)
    return backend.by_platform(in_blocks, step, state, rows)


def total(function: Callable[[Rows], State], rows: Rows) -> State:
    """Add up ``function(rows)`` over blocks of the rows."""
    if not _is_divided(rows):
        return function(rows)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, rows))
    return fold(lambda sums, block: jax.tree.map(operator.add, sums, function(block)), zeros, rows)


def _is_divided(rows: object) -> bool:
    n = len(jax.tree.leaves(rows)[0])
    return n >= _FEWEST_BLOCKS * _BLOCK and n % _BLOCK == 0
