"""Loops that stay cheap in memory and under ``vmap``, and that reverse mode can go through."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsurv._core import backend

State = TypeVar("State")
Block = TypeVar("Block")

# Everyday calls pad a large sample to a multiple of the first of these sizes.
_BLOCK, _FEWEST_BLOCKS = 2048, 5


def most_in_batch(count: Array) -> Array:
    """The maximum over all enclosing ``vmap``s, so that a batch takes one branch together."""
    return _most.bind(lax.stop_gradient(count))


_most = Primitive("most_in_batch")
_most.def_impl(lambda count: count)
_most.def_abstract_eval(lambda count: count)
mlir.register_lowering(_most, lambda _, count: [count])
batching.primitive_batchers[_most] = lambda x, axes: (most_in_batch(x[0].max(axis=axes[0])), None)


def choose(condition: Array, chosen: State, other: State) -> State:
    """``where`` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def bounded_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State, most: int
) -> State:
    """``lax.while_loop`` for at most ``most`` steps, which reverse mode can go through."""

    def attempt(state: State, _: None) -> tuple[State, None]:
        goes = going(state)
        stepped = lax.cond(
            most_in_batch(goes), lambda x: choose(goes, step(x), x), lambda x: x, state
        )
        return stepped, None

    return lax.scan(jax.checkpoint(attempt), state, length=most)[0]


def in_chunks(function: Callable[..., Any], size: int, *columns: Array) -> Any:
    """Apply an elementwise function to a chunk of the rows at a time."""
    n = len(columns[0])
    chunks = tuple(jnp.pad(x, (0, -n % size), "edge").reshape(-1, size) for x in columns)
    results = lax.map(jax.checkpoint(lambda chunk: function(*chunk)), chunks)
    return jax.tree.map(lambda x: x.ravel()[:n], results)


def summed_over(function: Callable[[Any], Any], blocks: Any, used: Array | None = None) -> Any:
    """The sum of a function over the first axis, in the memory of one block.

    With ``used`` it is over only so many blocks, and reverse mode cannot go through it.
    """
    first = jax.tree.map(lambda x: x[0], blocks)
    if len(jax.tree.leaves(blocks)[0]) == 1:
        return function(first)
    term = jax.checkpoint(function) if used is None else jax.jit(function, inline=True)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first))

    def add(total: Any, block: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(block))

    if used is None:
        return lax.scan(lambda total, block: (add(total, block), None), zeros, blocks)[0]
    return lax.fori_loop(0, used, lambda k, x: add(x, jax.tree.map(lambda y: y[k], blocks)), zeros)


def fold_blocks(step: Callable[[State, Block], State], state: State, rows: Block) -> State:
    """Apply ``step(state, rows)`` to the rows a block at a time, and return the last state.

    That keeps intermediate values in a CPU's cache: a large temporary array costs more in fresh
    pages of memory than in arithmetic. An accelerator takes all the rows at once.
    """

    def in_blocks(state: State, rows: Block) -> State:
        stacked = jax.tree.map(lambda x: x.reshape(len(x) // _BLOCK, _BLOCK, *x.shape[1:]), rows)
        return lax.scan(lambda state, block: (step(state, block), None), state, stacked)[0]

    if not _is_divided(rows):
        return step(state, rows)
    return backend.by_platform(in_blocks, step, state, rows)


def sum_blocks(function: Callable[[Block], State], rows: Block) -> State:
    """Add up ``function(rows)`` over blocks of the rows."""
    if not _is_divided(rows):
        return function(rows)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, rows))
    return fold_blocks(
        lambda sums, block: jax.tree.map(operator.add, sums, function(block)), zeros, rows
    )


def _is_divided(rows: object) -> bool:
    n = len(jax.tree.leaves(rows)[0])
    return n >= _FEWEST_BLOCKS * _BLOCK and n % _BLOCK == 0
