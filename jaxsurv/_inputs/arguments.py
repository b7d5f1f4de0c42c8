"""Checks of the arguments that are not columns."""

import secrets
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv._errors import InputError


def check_level(level: float) -> None:
    """Refuse a confidence or significance level outside (0, 1)."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level={level!r} must be a fraction between 0 and 1, such as 0.95.")


def check_count(name: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name}={value!r} must be a whole number of at least {least}.")
    return int(value)


def check_seed(seed: Any) -> int:
    """The user's seed, or a fresh one for the result to record."""
    if seed is None:
        return secrets.randbits(32)
    if check_count("seed", seed, 0) >= 2**63:
        raise InputError(f"seed={seed!r} is too large. Use a seed below 2**63.")
    return int(seed)


def check_traceable(argument: str, function: Callable[..., Any], n_arguments: int) -> None:
    """Refuse a user's function that JAX cannot trace."""
    try:
        jax.eval_shape(function, *[jax.ShapeDtypeStruct((7,), np.float64)] * n_arguments)
    except TypeError as error:
        raise InputError(
            f"The function passed as {argument} must take {n_arguments} array(s) and use "
            "jax.numpy only: jnp.log for np.log or math.log, jnp.where for if. It raised "
            f"{type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
