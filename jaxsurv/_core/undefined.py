"""Mark derivatives that do not exist as NaN, where the guards of a kernel would leave a 0.

Multiplying by NaN would also spoil what does not depend on the marked entry, as 0 times NaN is NaN.
So the marks go through ``custom_linear_solve``, which takes a rule for each mode of autodiff.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsurv._core.precision import back_in_64_bits


def _marks(
    values: Array, forward: Callable[[Array], Array], reverse: Callable[[Array], Array]
) -> Array:
    """NaN where a rule marks the values, and 0 elsewhere.

    The rule is ``forward`` in forward-mode differentiation, and ``reverse`` in reverse mode.
    """

    def by(rule: Callable[[Array], Array], _: Any, values: Array) -> Array:
        return jnp.where(rule(values), jnp.nan, jnp.zeros_like(values))

    return lax.custom_linear_solve(lambda x: x, values, partial(by, forward), partial(by, reverse))


@jax.custom_jvp
def without_slope_in(values: Array, marked: Array) -> Array:
    """The same values. Whatever is computed from them has a NaN slope in the marked ones."""
    return values


@without_slope_in.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    (values, marked), change = primals, tangents[0]
    marks = _marks(change, lambda x: marked & (x != 0), lambda _: marked)
    return without_slope_in(values, marked), change + marks


@jax.custom_jvp
def _tied_to(value: Array, inputs: list[Array]) -> Array:
    return value


@partial(_tied_to.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, list[Array]], tangents: tuple[Any, list[Any]]) -> tuple[Array, Array]:
    (value, inputs), (change, changes) = primals, tangents
    change = jnp.zeros_like(value) if isinstance(change, SymbolicZero) else change
    if moved := [x.sum() for x in changes if not isinstance(x, SymbolicZero)]:
        failed, total = jnp.isnan(value), jnp.broadcast_to(sum(moved), value.shape)
        change += _marks(total.astype(value.dtype), lambda _: failed, lambda x: failed & (x != 0))
        change = back_in_64_bits(change)
    return _tied_to(value, inputs), change


def nan_slopes_where_nan(results: Any, inputs: Any) -> Any:
    """The same results. Each NaN among them has a NaN slope in all the inputs."""

    def is_real(x: Any) -> bool:
        return isinstance(x, Array) and jnp.issubdtype(x.dtype, jnp.floating)

    sources = list(filter(is_real, jax.tree.leaves(inputs)))
    return jax.tree.map(lambda x: _tied_to(x, sources) if is_real(x) else x, results)
