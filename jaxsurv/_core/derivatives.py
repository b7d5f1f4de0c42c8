"""Derivatives that are right, NaN or an error.

``implicit`` is the one rule by which every solve is differentiated.

A kernel's guards would leave a 0 where a derivative does not exist, so those are marked as NaN.
Multiplying by NaN would also spoil what does not depend on the marked entry, as 0 times NaN is NaN.
So the marks go through ``custom_linear_solve``, which takes a rule for each mode of autodiff.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv._core import newton
from jaxsurv._core.own_slopes import with_slope
from jaxsurv._errors import InputError

Results = TypeVar("Results")


def require_x64() -> None:
    """Refuse to run in 32 bits, where distinct times would be rounded into ties."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "This function needs 64-bit mode, or distinct times would be rounded into ties. Call "
            "jax.config.update('jax_enable_x64', True) before making any array, or use the "
            "everyday functions in jaxsurv, which need no setting. If you turn it on only for a "
            "block, take any gradient inside that block too."
        )


def _on_the_way_back(cotangent: Array, _: Any) -> list[Any]:
    require_x64()
    return [cotangent]


# This must fail only in reverse mode. A primitive's transposition rule is the one hook of JAX that
# runs then and at no other time.
_checked = Primitive("back_in_64_bits")
_checked.def_impl(lambda x: x)
_checked.def_abstract_eval(lambda x: x)
mlir.register_lowering(_checked, lambda _, x: [x])
batching.defvectorized(_checked)
ad.deflinear2(_checked, _on_the_way_back)


def back_in_64_bits(tangent: Array) -> Array:
    """The same tangent, which refuses if reverse mode comes back after 64-bit mode has ended."""
    return _checked.bind(tangent)


def _marks(
    values: Array, forward: Callable[[Array], Array], reverse: Callable[[Array], Array]
) -> Array:
    """NaN where a rule marks the values, and 0 elsewhere.

    The rule is ``forward`` in forward-mode differentiation, and ``reverse`` in reverse mode.
    """

    def by(rule: Callable[[Array], Array], _: Any, values: Array) -> Array:
        return jnp.where(rule(values), jnp.nan, jnp.zeros_like(values))

    return lax.custom_linear_solve(lambda x: x, values, partial(by, forward), partial(by, reverse))


def _marked_change(arrays: list[Array], changes: list[Any]) -> Array:
    marked, change = arrays[1], changes[0]
    return change + _marks(change, lambda x: marked & (x != 0), lambda _: marked)


def without_slope_in(values: Array, marked: Array) -> Array:
    """The same values. Whatever is computed from them has a NaN slope in the marked ones."""
    return with_slope(_marked_change, values, marked)


def _moved(inputs: list[Array], changes: list[Any]) -> list[Array]:
    """The changes that may not be zero. They depend on the inputs, so a mark lasts at any order."""
    each = zip(inputs, changes, strict=True)
    return [change * (1 + slope_of(x)) for x, change in each if change is not None]


def _is_real(x: object) -> bool:
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jnp.floating)


def _change_unless_nan(arrays: list[Array], changes: list[Any]) -> Array:
    value = arrays[0]
    change = jnp.zeros_like(value) if changes[0] is None else changes[0]
    if moved := [x.sum() for x in _moved(arrays[1:], changes[1:])]:
        failed, total = jnp.isnan(value), jnp.broadcast_to(sum(moved), value.shape)
        change += _marks(total.astype(value.dtype), lambda _: failed, lambda x: failed & (x != 0))
        change = back_in_64_bits(change)
    return change


def nan_slopes_where_nan(results: Results, inputs: Any) -> Results:
    """The same results. Each NaN among them has a NaN slope in all the inputs."""
    sources = list(filter(_is_real, jax.tree.leaves(inputs)))
    return jax.tree.map(
        lambda x: with_slope(_change_unless_nan, x, *sources) if _is_real(x) else x, results
    )


def _nan_if_moved(arrays: list[Array], changes: list[Any]) -> Array:
    def moves(change: Array) -> Array:
        return change != 0

    marks = [_marks(x, moves, moves).sum() for x in _moved(arrays[1:], changes[1:])]
    return sum(marks, jnp.zeros(()))


def nan_slopes_in(results: Results, inputs: Any) -> Results:
    """The same results, with a NaN slope in some inputs whose true effect is not traced."""
    zero = with_slope(_nan_if_moved, jnp.zeros(()), *filter(_is_real, jax.tree.leaves(inputs)))
    # The factor makes the mixed derivatives NaN too.
    return jax.tree.map(lambda x: x + zero * (1 + slope_of(x)) if _is_real(x) else x, results)


def implicit(
    equations: Callable[[Array], Array],
    root: Array,
    held: Array | None = None,
    solve: Callable[[Callable[[Array], Array], Array, Any], Array] | None = None,
    known: Any = None,
) -> Array:
    """A root that was found, with the derivatives of the implicit function theorem, to any order.

    The derivatives are in whatever ``equations`` closes over. The ``held`` unknowns stay where they
    are. ``solve(linear, target, known)`` inverts the equations' linear part; by default its matrix
    is written out. It must take any arrays that it needs from ``known``, which has no derivative.
    Unless the call is differentiated, none of this is compiled.
    """
    root = lax.stop_gradient(root)

    def pinned(point: Array) -> Array:
        if held is None:
            return equations(point)
        return jnp.where(held, point - root, equations(jnp.where(held, root, point)))

    traced = jax.make_jaxpr(pinned)(root)

    def evaluate(point: Array, inputs: list[Array]) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs, point)[0]

    extras, structure = jax.tree.flatten(lax.stop_gradient(known))
    end = 1 + len(traced.consts)

    def change_of_root(arrays: list[Array], changes: list[Any]) -> Array:
        point, inputs = arrays[0], arrays[1:end]
        moving = {k: x for k, x in enumerate(changes[1:end]) if x is not None}

        def in_inputs(moved: dict[int, Array]) -> Array:
            return evaluate(point, [moved.get(k, x) for k, x in enumerate(inputs)])

        def linear(step: Array) -> Array:
            return jax.jvp(lambda x: evaluate(x, inputs), (point,), (step,))[1]

        change = jax.jvp(in_inputs, ({k: inputs[k] for k in moving},), (moving,))[1]
        return -(solve or _solve_densely)(
            linear, change, jax.tree.unflatten(structure, arrays[end:])
        )

    return with_slope(change_of_root, root, *traced.consts, *extras)


def _solve_densely(linear: Callable[[Array], Array], target: Array, _: None) -> Array:
    """Solve for a few unknowns. Any further axes of the target are a batch."""
    matrix = jax.vmap(linear, out_axes=1)(newton.unit_steps(target))
    return newton.times(newton.invert(matrix), target)


def _change_of_input(_: list[Array], changes: list[Any]) -> Array:
    return changes[1]


def slope_of(values: Array) -> Array:
    """Zeros that have the derivatives of ``values``, to add to an equal number that has none.

    Unless the call is differentiated, nothing uses ``values``, so XLA never computes them.
    """
    return with_slope(_change_of_input, jnp.zeros_like(values), values)
