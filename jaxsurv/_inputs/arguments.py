"""Checks of the arguments that are not columns, and of the optional libraries that they need."""

import importlib.util
import secrets

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsurv._errors import InputError
from jaxsurv._wording import option


def check_level(level: float) -> None:
    """Refuse a confidence or significance level outside (0, 1)."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level={level!r} must be a fraction between 0 and 1, such as 0.95.")


def check_count(name: str, value: object, least: int) -> int:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{option(name, value)} must be a whole number of at least {least}.")
    return int(value)


def check_batch_size(batch_size: object) -> int | None:
    """Refuse anything but a whole number, or None for a size that suits the device."""
    return None if batch_size is None else check_count("batch_size", batch_size, 1)


def seeded_key(seed: ArrayLike) -> jax.Array:
    """The key of a seed. Its generator is named, since others depend on the size of a batch."""
    return jax.random.key(seed, impl="threefry2x32")


def check_seed(seed: float | None) -> int:
    """The user's seed, or a fresh one for the result to record."""
    if seed is None:
        return secrets.randbits(32)
    if check_count("seed", seed, 0) >= 2**63:
        raise InputError(f"{option('seed', seed)} is too large. Use a seed below 2**63.")
    return int(seed)


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Name the extra that provides a missing library."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{purpose} needs {module}. Install the extra jaxsurv[{extra}]: in a checkout, "
            f'pip install ".[{extra}]".'
        )
