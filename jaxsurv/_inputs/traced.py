"""The arguments that the twins have in common."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.precision import require_x64
from jaxsurv._core.undefined import nan_slopes_where_nan, without_slope_in
from jaxsurv._errors import InputError
from jaxsurv._inputs.arrays import device_array

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_TIMES = ("entry", "time", "time1", "time2", "lower", "upper", "value", "limit")


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Jit a twin with its options static, so that plain calls do not compile its loops anew."""
    return compiled_with()(function)


def compiled_with(
    **readers: Callable[[Mapping[str, Any]], Any],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """``compiled``, for a twin with arguments that may hold a user's function.

    At every call, each reader gives one argument its present value, from all that were passed.
    """

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        signature = inspect.signature(function)

        @kernel(0, hot=True)
        def twin(options: tuple[tuple[str, Any], ...], inputs: dict[str, Any]) -> Any:
            found = function(**dict(options), **inputs)  # type: ignore[call-arg]
            return nan_slopes_where_nan(found, inputs)

        twin.name = f"{function.__module__}.{function.__qualname__}"

        @wraps(function)
        def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
            require_x64()
            given = signature.bind(*args, **kwargs).arguments
            imported = {name: device_array(name, x) for name, x in given.items()}
            given |= {name: x for name, x in imported.items() if x is not None}
            _require_doubles(given)
            strata = given.get("strata")
            if strata is not None and given.get("n_strata") is None:
                if isinstance(strata, jax.core.Tracer):
                    raise InputError("Under jit or vmap, pass the number of strata as n_strata=.")
                given["n_strata"] = int(np.max(np.asarray(strata))) + 1
            given |= {name: read(given) for name, read in readers.items() if name in given}
            inputs: dict[str, Any] = {
                name: jnp.asarray(x) for name, x in given.items() if _is_array(name, x)
            }
            inputs |= {name: x for name, x in given.items() if is_dataclass(x)}
            return twin(tuple((name, x) for name, x in given.items() if name not in inputs), inputs)

        return wrapper

    return decorate


def _require_doubles(given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        dtype = getattr(value, "dtype", None)
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating) or dtype == jnp.float64:
            continue
        if name in _TIMES:
            raise InputError(
                f"{name} is {dtype}, which may have rounded distinct times into ties. Make the "
                "array in float64, once 64-bit mode is on. If these values are exact, pass "
                f"{name}.astype(float)."
            )


def _is_array(name: str, value: Any) -> bool:
    if name == "candidates" or value is None or isinstance(value, str):
        return False
    if isinstance(value, jax.Array | list | tuple) or np.ndim(value) > 0:
        return True
    # A new value of these should not compile the twin again.
    return name in ("s", "t", "start", "horizon", "profile", "stratum", "before_entry", "above")


def require_key(key: Array | None, resamples: bool, n_resamples: int, default: int) -> None:
    """Refuse to resample without a key, or to take a key or a count that would go unused."""
    if not resamples:
        if key is not None or n_resamples != default:
            raise InputError("key and n_resamples go together, and only with a bootstrap.")
    elif key is None:
        raise InputError("This method resamples. Pass key=jax.random.key(seed).")
    elif not isinstance(n_resamples, int) or n_resamples < 2:
        raise InputError(f"n_resamples={n_resamples!r} must be a whole number of at least 2.")


class Traced(NamedTuple):
    """Columns with harmless values in the rows that do not count."""

    times: list[Array]
    flags: list[Array]
    mask: Array
    valid: Array


def traced_columns(
    times: Mapping[str, Any],
    flags: Mapping[str, Any],
    mask: Any,
    matrices: bool = False,
    infinite: Mapping[str, Any] | None = None,
    differentiable: bool = False,
) -> Traced:
    """Check what can be checked while tracing; what cannot becomes ``valid``."""
    arrays = {name: jnp.asarray(value) for name, value in {**times, **flags}.items()}
    first = next(iter(arrays.values()))
    mask = jnp.ones(first.shape[:1], bool) if mask is None else jnp.asarray(mask).astype(bool)
    shapes = {name: array.shape for name, array in {**arrays, "mask": mask}.items()}
    ranks_allowed = (1, 2) if matrices else (1,)
    if any(len(x) not in ranks_allowed or x[:1] != mask.shape or not x[0] for x in shapes.values()):
        raise InputError(
            f"Each argument must have one row per subject, but the shapes are {shapes}. Use "
            "jax.vmap for a batch of samples."
        )

    def used(array: Array) -> Array:
        return mask.reshape(-1, *(1,) * (array.ndim - 1))

    cleaned = {name: jnp.where(used(array), array, 0) for name, array in arrays.items()}
    allowed = {name: (infinite or {}).get(name, 0.0) for name in times}
    valid = [(jnp.isfinite(cleaned[x]) | (cleaned[x] == allowed[x])).all() for x in times]
    valid += [((cleaned[name] == 0) | (cleaned[name] == 1)).all() for name in flags]
    numbers = [cleaned[name].astype(float) for name in times]
    return Traced(
        numbers if differentiable else lax.stop_gradient(numbers),
        [cleaned[name] == 1 for name in flags],
        mask,
        jnp.stack(valid).all(),
    )


def traced_weights(case_weights: Any, mask: Array) -> Array:
    """Each row's case weight. A row of weight 0 is left out, and has no slope."""
    if case_weights is None:
        return jnp.ones(mask.shape)
    weights = jnp.asarray(case_weights, float)
    if weights.shape != mask.shape:
        raise InputError(f"case_weights has shape {weights.shape}; give one for each subject.")
    return without_slope_in(weights, mask & (weights == 0))


def stratum_codes(strata: Any, n_strata: int | None, mask: Array) -> tuple[Array | None, Array]:
    """The codes, if there are strata, and whether they are valid."""
    if strata is None:
        if n_strata is not None:
            raise InputError("n_strata was given without strata. Pass both, or neither.")
        return None, jnp.asarray(True)
    assert n_strata is not None
    return traced_codes("strata", strata, n_strata, "n_strata - 1", mask)


def traced_codes(name: str, values: Any, count: int, last: str, mask: Array) -> tuple[Array, Array]:
    """Integer codes, and whether all are below ``count``. ``last`` names the largest allowed."""
    codes = jnp.asarray(values)
    if codes.shape != mask.shape or codes.dtype.kind not in "biu":
        raise InputError(f"{name} must hold one integer code per subject, from 0 to {last}.")
    return codes, (~mask | ((codes >= 0) & (codes < count))).all()


def over_strata(
    sums: Callable[[Array, Array], Any], mask: Array, strata: Any, n_strata: int | None
) -> tuple[Any, Array]:
    """Add up ``sums(mask, number)`` over the strata, and say whether their codes are valid."""
    codes, in_range = stratum_codes(strata, n_strata, mask)
    if codes is None or n_strata is None:
        return sums(mask, jnp.asarray(0)), in_range
    each = lax.map(lambda code: sums(mask & (codes == code), code), jnp.arange(n_strata))
    return jax.tree.map(lambda x: x.sum(axis=0), each), in_range
