"""A user's distribution, as a quantile function that can be traced."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy.special import ndtr

from jaxsurv._errors import InputError

# A quantile function, or one of SciPy's distributions.
Margin: TypeAlias = Any
Quantile = Callable[[Array], Array]

# A distribution that JAX cannot trace is tabulated at these normal scores, 1e-15 from 0 and 1.
_SCORES = np.linspace(-8, 8, 4097)
_SHARES = np.clip(ndtr(_SCORES), 0, 1 - 1e-15)


def _refusal(name: str, fault: str) -> InputError:
    return InputError(
        f"{name} {fault}. Pass a distribution, such as scipy.stats.weibull_min(2, scale=10), or a "
        "quantile function, such as lambda p: 10 * p."
    )


def _tabulated(name: str, function: Callable[..., Any], distribution: Any) -> Quantile:
    try:
        with np.errstate(all="ignore"):
            table = np.asarray(function(_SHARES), float)
    except (TypeError, ValueError) as error:
        raise _refusal(name, f"gives no quantiles: {error}") from error
    is_sound = table.shape == _SHARES.shape and np.isfinite(table[np.abs(_SCORES) < 5]).all()
    if not is_sound or (np.diff(table[np.abs(_SCORES) < 5]) < 0).any():
        raise _refusal(name, "does not give one finite, rising quantile for each share")
    scores, table = _SCORES[np.isfinite(table)], table[np.isfinite(table)]
    if hasattr(distribution, "pmf") and (table == table.round()).all():
        values = np.unique(table)
        steps = distribution.cdf(values)[:-1]
        return lambda share: jnp.asarray(values)[jnp.searchsorted(steps, share)]
    return lambda share: jnp.interp(ndtri(share), scores, table)


def quantile_of(name: str, margin: Margin) -> Quantile:
    """The quantile function of a margin. It takes shares from 0 to 1, ends included."""
    if (own := getattr(margin, "ppf", None) or getattr(margin, "icdf", None)) is not None:
        return _tabulated(name, own, margin)
    if not callable(margin):
        raise _refusal(name, f"is {margin!r:.40}")
    try:
        found = jax.eval_shape(lambda p: margin(p), jax.ShapeDtypeStruct((3,), float))
    except jax.errors.JAXTypeError:  # it is written in NumPy or SciPy
        return _tabulated(name, margin, getattr(margin, "__self__", None))
    except TypeError as error:
        raise _refusal(name, f"cannot be called with shares: {error}") from error
    if getattr(found, "shape", None) not in ((), (3,)):
        raise _refusal(name, "does not give one quantile for each share")
    return lambda p: jnp.broadcast_to(margin(jnp.clip(p, 1e-300, 1 - 1e-16)), p.shape) * 1.0


def in_place_of(name: str, margin: Margin, **options: tuple[Any, Any]) -> Quantile | None:
    """That of a margin, if one is given. The ``options``, as (value, default), must be unset."""
    if margin is None:
        return None
    for option, (value, default) in options.items():
        if not (isinstance(value, int | float | tuple | None) and value == default):
            raise InputError(f"{name} takes the place of {option}. Pass one of them.")
    return quantile_of(name, margin)


def for_each_member(name: str, margins: Margin, shares: Array, **options: tuple[Any, Any]) -> Array:
    """The quantiles of some rows of shares, given one margin or one for each row."""
    each = margins if isinstance(margins, tuple | list) else [margins] * len(shares)
    if len(each) != len(shares) or any(x is None for x in each):
        raise InputError(f"{name} must be one margin, or one for each time that it describes.")
    quantiles = (in_place_of(name, x, **options) for x in each)
    return jnp.stack(
        [quantile(x) for quantile, x in zip(quantiles, shares, strict=True) if quantile]
    )
