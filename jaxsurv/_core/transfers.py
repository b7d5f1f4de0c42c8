"""Bring arrays from the device to the host."""

from typing import Any, TypeVar

import jax
import numpy as np

Value = TypeVar("Value")


def on_host(value: Value) -> Value:
    """The same pytree with NumPy's arrays in place of JAX's. On a CPU nothing is copied."""
    if isinstance(value, dict):  # JAX would sort its keys, which may be of several types
        return {key: on_host(item) for key, item in value.items()}  # type: ignore[return-value]
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, value)


class HoldsDeviceArrays:
    """Pickles its arrays as NumPy's. Outside 64-bit mode, JAX would load its own in 32 bits."""

    def __getstate__(self) -> dict[str, Any]:
        return on_host(vars(self))
