"""Refuse to compute in 32 bits, on the way forward and on a gradient's way back."""

from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv._errors import InputError


def require_x64() -> None:
    """Refuse to run in 32 bits, where distinct times would be rounded into ties."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "This function needs 64-bit mode, or distinct times would be rounded into ties. Call "
            "jax.config.update('jax_enable_x64', True) before making any array, or use the "
            "everyday functions in jaxsurv, which need no setting. If you turn it on only for a "
            "block, take any gradient inside that block too."
        )


def _on_the_way_back(cotangent: Any, _: Any) -> list[Any]:
    require_x64()
    return [cotangent]


# Of JAX's hooks, only a primitive's rule runs when the way back is taken, and not before.
_checked = Primitive("back_in_64_bits")
_checked.def_impl(lambda x: x)
_checked.def_abstract_eval(lambda x: x)
mlir.register_lowering(_checked, lambda _, x: [x])
batching.defvectorized(_checked)
ad.deflinear2(_checked, _on_the_way_back)


def back_in_64_bits(tangent: Array) -> Array:
    """The same tangent, which refuses if reverse mode comes back after 64-bit mode has ended."""
    return _checked.bind(tangent)
