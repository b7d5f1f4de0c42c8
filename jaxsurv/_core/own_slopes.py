"""Give a value a derivative of its own, which survives every transformation.

JAX's ``custom_jvp`` does not. A second derivative through ``scan`` drops its rule, and ``vmap``
mixes up the axes of a rule that reads an input which the value does not. Both can be silent. So the
rule belongs to an operation of its own here, which costs nothing unless it is differentiated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# It takes the value and then the inputs, and the change in each; None is a change known to be 0.
SlopeRule = Callable[[list[Array], list[Any]], Array]


def with_slope(rule: SlopeRule, value: Array, *inputs: Array) -> Array:
    """The same value, whose change is what the rule gives.

    The value that the rule gets has this derivative too, so the rule holds to any order.
    """
    return OWN_SLOPE.bind(value, *inputs, rule=rule)


@dataclass(frozen=True)
class _Batched:
    rule: SlopeRule
    axes: tuple[int | None, ...]

    def __call__(self, arrays: list[Array], changes: list[Any]) -> Array:
        return jax.vmap(self.rule, (list(self.axes),) * 2)(arrays, changes)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, rule: SlopeRule
) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    value = batching.bdim_at_front(arrays[0], axes[0], size)
    return with_slope(_Batched(rule, (0, *axes[1:])), value, *arrays[1:]), 0


def _derivative(
    arrays: Sequence[Array], changes: Sequence[Any], *, rule: SlopeRule
) -> tuple[Array, Array]:
    value = with_slope(rule, *arrays)
    known = [None if isinstance(x, ad.Zero) or x.dtype == jax.float0 else x for x in changes]
    return value, rule([value, *arrays[1:]], known)


OWN_SLOPE = Primitive("own_slope")
OWN_SLOPE.def_impl(lambda value, *_, rule: value)
OWN_SLOPE.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(OWN_SLOPE, lambda _, value, *inputs, rule: [value], cacheable=False)
batching.primitive_batchers[OWN_SLOPE] = _batch
ad.primitive_jvps[OWN_SLOPE] = _derivative
