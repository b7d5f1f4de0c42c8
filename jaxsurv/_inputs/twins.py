"""What every twin does with its arguments: compile for its options, and check its columns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.derivatives import nan_slopes_where_nan, require_x64, without_slope_in
from jaxsurv._core.own_slopes import with_slope
from jaxsurv._core.ranking import stable_order
from jaxsurv._core.sorting import search
from jaxsurv._core.sums import edges_of, placed, ratio, sums_by, take
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._inputs.arrays import device_array
from jaxsurv._inputs.failures import Failure, explained, note, passed_on

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
RowArrays = TypeVar("RowArrays")
Totals = TypeVar("Totals")
_TIMES = ("entry", "time", "time1", "time2", "lower", "upper", "value", "limit")
# Options that are inputs to the compiled code, so that a new value does not compile it again.
_NUMBERS = {"s", "t", "start", "horizon", "profile", "stratum", "before_entry", "above"}
_NUMBERS |= {"tau", "alpha", "c"}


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
        takes_slices = "max_stratum_size" in signature.parameters

        @kernel(0, hot=True)
        def twin(options: tuple[tuple[str, Any], ...], inputs: dict[str, Any]) -> Any:
            found = explained(partial(function, **dict(options), **inputs))
            return nan_slopes_where_nan(found, inputs)

        twin.name = f"{function.__module__}.{function.__qualname__}"

        @wraps(function)
        def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
            require_x64()
            given = signature.bind(*args, **kwargs).arguments
            imported = {name: device_array(name, x) for name, x in given.items()}
            given |= {name: x for name, x in imported.items() if x is not None}
            require_doubles(given)
            strata = given.get("strata")
            if strata is not None and given.get("n_strata") is None:
                if isinstance(strata, jax.core.Tracer):
                    raise InputError("Under jit or vmap, pass the number of strata as n_strata=.")
                given["n_strata"] = int(np.max(np.asarray(strata))) + 1
            is_known = strata is not None and not isinstance(strata, jax.core.Tracer)
            if is_known and takes_slices and given.get("max_stratum_size") is None:
                given["max_stratum_size"] = _largest_stratum(np.asarray(strata))
            given |= {name: read(given) for name, read in readers.items() if name in given}
            inputs: dict[str, Any] = {
                name: jnp.asarray(x) for name, x in given.items() if _is_array(name, x)
            }
            inputs |= {name: x for name, x in given.items() if is_dataclass(x)}
            options = tuple((name, x) for name, x in given.items() if name not in inputs)
            return passed_on(twin(options, inputs))

        return wrapper

    return decorate


def _largest_stratum(codes: np.ndarray) -> int:
    """Its rows, rounded up to a power of two so that similar samples share compiled code."""
    return 1 << int(np.unique(codes, return_counts=True)[1].max(initial=1) - 1).bit_length()


def require_doubles(given: Mapping[str, Any]) -> None:
    """Refuse times that have under 64 bits."""
    for name, value in given.items():
        dtype = getattr(value, "dtype", None)
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating) or dtype == jnp.float64:
            continue
        if name in _TIMES:
            raise InputError(
                f"{name} is {dtype}, which may have rounded distinct times into ties. Make the "
                "array in float64: in NumPy, or in JAX once 64-bit mode is on. If these values are "
                f"exact, pass {name}.astype(float)."
            )


def _is_array(name: str, value: Any) -> bool:
    if name == "candidates" or value is None or isinstance(value, str):
        return False
    if isinstance(value, jax.Array | list | tuple) or np.ndim(value) > 0:
        return True
    return name in _NUMBERS


def require_key(key: Array | None, resamples: bool, n_resamples: int, default: int) -> None:
    """Refuse to resample without a key, or to take a key or a count that would go unused."""
    if not resamples:
        if key is not None or n_resamples != default:
            raise InputError("key and n_resamples go together, and only with a bootstrap.")
    elif key is None:
        raise InputError("This method resamples. Pass key=jax.random.key(seed).")
    elif not isinstance(n_resamples, int) or n_resamples < 2:
        raise InputError(f"n_resamples={n_resamples!r} must be a whole number of at least 2.")


class TracedColumns(NamedTuple):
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
) -> TracedColumns:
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
    return TracedColumns(
        numbers if differentiable else lax.stop_gradient(numbers),
        [cleaned[name] == 1 for name in flags],
        mask,
        note(jnp.stack(valid).all(), Failure.INVALID_DATA),
    )


def moving_with(times: Array, column: Array, among: Array) -> Array:
    """Ascending times that were ranked from some rows of a column, with that column's derivatives.

    A time at which several rows tie moves as their mean does.
    """
    return with_slope(_change_of_times, lax.stop_gradient(times), column, among)


def _change_of_times(arrays: list[Array], changes: list[Any]) -> Array:
    times, column, among = lax.stop_gradient(arrays)
    slot = search(times, column)
    slot = jnp.where(among & (take(times, slot) == column) & jnp.isfinite(column), slot, len(times))
    change, rows = (sums_by(slot, x, len(times)) for x in (changes[1], jnp.ones(len(column))))
    return take(ratio(change, rows), search(times, times))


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
    codes, in_range = traced_codes("strata", strata, n_strata, "n_strata - 1", mask)
    return jnp.clip(codes.astype(jnp.int32), 0, n_strata - 1), in_range


def traced_codes(name: str, values: Any, count: int, last: str, mask: Array) -> tuple[Array, Array]:
    """Integer codes, and whether all are below ``count``. ``last`` names the largest allowed."""
    codes = jnp.asarray(values)
    if codes.shape != mask.shape or codes.dtype.kind not in "biu":
        raise InputError(f"{name} must hold one integer code per subject, from 0 to {last}.")
    return codes, note((~mask | ((codes >= 0) & (codes < count))).all(), Failure.INVALID_DATA)


def over_strata(
    sums: Callable[[RowArrays, Array, Array], tuple[Totals, Array | None]],
    columns: RowArrays,
    mask: Array,
    strata: Array | None,
    n_strata: int | None,
    most_rows: int | None,
) -> tuple[Totals, Array | None, Array]:
    """Run ``sums(columns, mask, number)`` on each stratum's own slice of ``most_rows`` rows.

    It gives sums, which are added up, and any value for each row. Last comes whether every stratum
    fits in its slice. Methods that sum over risk sets need no such loop.
    """
    if strata is None or n_strata is None:
        if most_rows is not None:
            raise InputError("max_stratum_size was given without strata. Pass both, or neither.")
        return *sums(columns, mask, jnp.asarray(0)), jnp.asarray(True)
    n = len(mask)
    size = n if most_rows is None else min(check_count("max_stratum_size", most_rows, 1), n)
    codes = jnp.where(mask, strata, n_strata).astype(jnp.int32)
    order, edges = stable_order(codes), edges_of(codes, n_strata)

    def of_stratum(number: Array) -> tuple[Totals, Array | None, Array]:
        places = edges[number] + jnp.arange(size)
        is_own, rows = places < edges[number + 1], take(order, places)
        own = jax.tree.map(lambda x: take(x, rows), columns)
        return *sums(own, is_own, number), jnp.where(is_own, rows, n)

    each, by_row, rows = lax.map(of_stratum, jnp.arange(n_strata))
    if by_row is not None:
        by_row = placed(rows.ravel(), by_row.ravel(), n, 0)
    fits = note((jnp.diff(edges) <= size).all(), Failure.LARGE_STRATUM)
    return jax.tree.map(lambda x: x.sum(axis=0), each), by_row, fits
