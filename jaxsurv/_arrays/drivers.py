"""Two ways to run one algorithm's outer loops: traced, or step by step from the host."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxsurv._arrays import host

State = TypeVar("State")


class Driver:
    """Traces its loops, for ``jit``, ``vmap`` and ``grad``."""

    def loop(
        self, going: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        """Step while going."""
        return lax.while_loop(going, step, state)

    def hold(self, blocks: Any) -> Any:
        """Prepare blocks, stacked along the first axis, for ``total``."""
        return blocks

    def total(self, function: Callable[[Any], Any], blocks: Any) -> Any:
        """The sum of a function over the blocks."""
        if len(jax.tree.leaves(blocks)[0]) == 1:
            return function(jax.tree.map(lambda x: x[0], blocks))
        return jax.tree.map(lambda x: x.sum(axis=0), lax.map(jax.checkpoint(function), blocks))


class HostDriver(Driver):
    """Calls the kernels one by one. That can be interrupted, and compiles none of them twice."""

    def __init__(self, after_total: Callable[[int], None] = lambda _: None) -> None:
        self._after_total = after_total

    def loop(
        self, going: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        while going(state):
            state = step(state)
        return state

    def hold(self, blocks: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.device_get(blocks))
        return [
            jax.tree.unflatten(structure, jax.device_put(each))
            for each in zip(*leaves, strict=True)
        ]

    def total(self, function: Callable[[Any], Any], blocks: Any) -> Any:
        parts = map(jax.device_get, host.in_threads(function, blocks))
        total = reduce(lambda total, part: jax.tree.map(np.add, total, part), parts)
        self._after_total(len(blocks))
        return total
