"""Compute in 64 bits within a caller's 32-bit program, under any of JAX's transformations.

Entering 64-bit mode inside a function is not enough, since JAX builds a gradient after the function
has returned and the mode has ended. So the function becomes one operation with 32-bit ends. Its
batch, its derivative and the transpose of that are the same operation on a transformed function.

Those functions are frozen dataclasses, so that equal ones share their compiled code. Each takes
arrays, and returns a list of arrays.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv._core.backend import own_settings
from jaxsurv._core.compiled import is_tracing, kernel

FlatFunction = Callable[..., list[Array]]


def in_doubles(function: Callable[..., Array], static: tuple[Hashable, ...], *arrays: Any) -> Array:
    """``function(*static, *arrays)`` in float64. The result has the caller's own precision."""
    leaves, structure = jax.tree.flatten(arrays)
    widened = _Widened(function, static, structure, jnp.result_type(float))
    if jax.config.jax_enable_x64 or not is_tracing():  # type: ignore[attr-defined]
        return _evaluate(*leaves, function=widened)[0]
    return _operation.bind(*map(jnp.asarray, leaves), function=widened)[0]


@dataclass(frozen=True)
class _Widened:
    function: Callable[..., Array]
    static: tuple[Hashable, ...]
    structure: Any
    precision: jnp.dtype

    def __call__(self, *arrays: Array) -> list[Array]:
        wide = [x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in arrays]
        return [self.function(*self.static, *self.structure.unflatten(wide)).astype(self.precision)]


@dataclass(frozen=True)
class _Batched:
    function: FlatFunction
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Array) -> list[Array]:
        return jax.vmap(self.function, self.axes)(*arrays)


def _varying(
    function: FlatFunction, arrays: Sequence[Array | None], places: tuple[int, ...]
) -> FlatFunction:
    """The function of the arguments at some places, with the others fixed."""
    fixed = dict(enumerate(arrays))
    return lambda *varied: function(*(fixed | dict(zip(places, varied, strict=True))).values())


@dataclass(frozen=True)
class _Tangent:
    """Takes the function's arguments, and then the changes in those that are ``moving``."""

    function: FlatFunction
    moving: tuple[int, ...]

    def __call__(self, *arrays: Array) -> list[Array]:
        point, changes = arrays[: -len(self.moving)], arrays[-len(self.moving) :]
        moved = tuple(point[k] for k in self.moving)
        return jax.jvp(_varying(self.function, point, self.moving), moved, changes)[1]


@dataclass(frozen=True)
class _Transposed:
    """Takes the arguments that are known, and then the cotangents of the function's results."""

    function: FlatFunction
    linear: tuple[jax.ShapeDtypeStruct | None, ...]  # the form of each argument that is not known

    def __call__(self, *arrays: Array) -> list[Array]:
        given = iter(arrays)
        known = [next(given) if x is None else None for x in self.linear]
        zeros = {k: jnp.zeros_like(x) for k, x in enumerate(self.linear) if x is not None}
        pull_back = jax.vjp(_varying(self.function, known, tuple(zeros)), *zeros.values())[1]
        return list(pull_back(list(given)))


@kernel(0)
def _apply(function: FlatFunction, *arrays: Array) -> list[Array]:
    return function(*arrays)


def _evaluate(*arrays: Array, function: FlatFunction) -> list[Array]:
    with own_settings():
        return _apply(function, *arrays)


def _form(array: jax.core.ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _shapes(*arrays: jax.core.ShapedArray, function: FlatFunction) -> list[jax.core.ShapedArray]:
    found = jax.eval_shape(partial(_evaluate, function=function), *map(_form, arrays))
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in found]


def _lowered(context: mlir.LoweringRuleContext, *arrays: Any, function: FlatFunction) -> Any:
    with own_settings():
        return mlir.lower_fun(partial(_evaluate, function=function))(context, *arrays)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, function: FlatFunction
) -> tuple[list[Array], list[int]]:
    found = _operation.bind(*arrays, function=_Batched(function, tuple(axes)))
    return found, [0] * len(found)


def _derivative(
    point: Sequence[Array], changes: Sequence[Array | ad.Zero], *, function: FlatFunction
) -> tuple[list[Array], list[Array]]:
    moving = {k: x for k, x in enumerate(changes) if not isinstance(x, ad.Zero)}
    tangent = _Tangent(function, tuple(moving))
    values = _operation.bind(*point, function=function)
    return values, _operation.bind(*point, *moving.values(), function=tangent)


def _transpose(cotangents: list[Any], *arrays: Any, function: FlatFunction) -> list[Array | None]:
    linear = tuple(_form(x.aval) if ad.is_undefined_primal(x) else None for x in arrays)
    known = [x for x in arrays if not ad.is_undefined_primal(x)]
    given = map(ad.instantiate_zeros, cotangents)
    found = iter(_operation.bind(*known, *given, function=_Transposed(function, linear)))
    return [None if x is None else next(found) for x in linear]


_operation = Primitive("in_doubles")
_operation.multiple_results = True
_operation.def_impl(_evaluate)
_operation.def_abstract_eval(_shapes)
mlir.register_lowering(_operation, _lowered)
batching.primitive_batchers[_operation] = _batch
ad.primitive_jvps[_operation] = _derivative
ad.primitive_transposes[_operation] = _transpose
