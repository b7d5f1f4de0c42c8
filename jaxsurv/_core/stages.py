"""Steps that are written once, and run as compiled code or in NumPy.

A *stage* prepares rows or summarises them. It is a kernel for a twin, and on an accelerator. For an
everyday call on a CPU the same source runs in NumPy instead: that sorts several times faster than
XLA does, and compiling so light a step would take longer than running it.

A stage takes its array functions from ``xp``, and otherwise calls only other stages and the
primitives that are marked ``with_numpy_form``. Only in NumPy may a length depend on the data.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import backend, host
from jaxsurv._core.compiled import Kernel, is_tracing
from jaxsurv._core.loops import most_in_batch

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# A field of a summary: an array without dimensions within a stage, and a number once it is read.
Scalar: TypeAlias = Any
# A column as a stage takes it: on the device, or in NumPy on a CPU.
EitherArray: TypeAlias = Array | np.ndarray

_in_numpy = ContextVar("in_numpy", default=False)
Value = TypeVar("Value")


class _ArrayLibrary:
    """NumPy within a stage that runs in it, and ``jax.numpy`` everywhere else."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np if _in_numpy.get() else jnp, name)


xp = _ArrayLibrary()


@contextmanager
def in_numpy() -> Iterator[None]:
    """Within this block every stage runs in NumPy, whatever the device."""
    token = _in_numpy.set(True)
    try:
        # As in a kernel, `where` discards what the padding makes of a formula.
        with np.errstate(all="ignore"):
            yield
    finally:
        _in_numpy.reset(token)


class Stage(Kernel[Returned]):
    """A kernel that runs in NumPy for an everyday call on a CPU."""

    def __call__(self, *arguments: Any) -> Returned:
        if _in_numpy.get():
            return self.function(*arguments)
        if is_tracing() or not backend.on_cpu():
            return super().__call__(*arguments)
        with in_numpy():
            return self.function(*on_host(arguments))


def stage(*static: int) -> Callable[[Callable[..., Returned]], Stage[Returned]]:
    """Make a ``Stage``, given the positions of the static arguments."""
    return lambda function: Stage(function, static)


def with_numpy_form(
    numpy_form: Callable[..., Any],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Give a primitive the form that it takes in a stage that runs in NumPy."""

    def decorate(traced_form: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @wraps(traced_form)
        def either(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
            return (numpy_form if _in_numpy.get() else traced_form)(*args, **kwargs)

        return either

    return decorate


@with_numpy_form(bool)
def surely(condition: Array | bool) -> bool:
    """Whether a condition is known to hold, to skip some work. Compiled code never knows."""
    return False


@with_numpy_form(lambda condition, compute, otherwise: compute() if condition else otherwise)
def only_if(condition: Array, compute: Callable[[], Returned], otherwise: Any) -> Returned:
    """A few numbers that are computed only if a condition holds, and else are ``otherwise``."""

    def as_floats(values: Any) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x, float), values)

    return lax.cond(condition, lambda: as_floats(compute()), lambda: as_floats(otherwise))


def _loop_in_numpy(
    going: Callable[[Returned], Array], step: Callable[[Returned], Returned], state: Returned
) -> Returned:
    while going(state):
        state = step(state)
    return state


@with_numpy_form(_loop_in_numpy)
def while_loop(
    going: Callable[[Returned], Array], step: Callable[[Returned], Returned], state: Returned
) -> Returned:
    """Apply ``step`` while ``going`` holds. The result has no derivative."""
    return lax.while_loop(going, step, state)


@with_numpy_form(lambda condition: condition)
def anywhere(condition: Array) -> Array:
    """Whether a condition holds for any sample of a batch, so that all take one branch."""
    return most_in_batch(condition)


def _resized_in_numpy(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    return values if len(values) == size else host.pad(values[:size], size, fill)


@with_numpy_form(_resized_in_numpy)
def resized(values: Array, size: int, fill: float = 0) -> Array:
    """A column that is cut to a length, or filled up to it."""
    others = [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.asarray(fill, values.dtype), [(0, size - len(values), 0), *others])


@with_numpy_form(lambda values, count, fill: values)
def with_padding_as(values: Array, count: Array | None, fill: ArrayLike) -> Array:
    """A column with ``fill`` in the rows of count 0. Rows that NumPy gets are never padded."""
    assert count is not None
    return jnp.where((count > 0).reshape(-1, *(1,) * (values.ndim - 1)), values, fill)


@stage(1, 2)
def _resized(values: Array, size: int, fill: float) -> Array:
    return resized(values, size, fill)


def padded(values: EitherArray, size: int, fill: float = 0) -> Any:
    """A column of any library, filled up to a length, on the device that kernels run on."""
    if backend.on_cpu():
        return _resized(values, size, fill)
    if isinstance(values, jax.Array):
        values = jax.device_put(values, backend.devices()[0])
    elif values.strides == (0,) and len(values):  # one value, which stands for every row
        values = jnp.full(len(values), values[0])
    else:
        # Padding on the device compiles for each length, and on the host it copies every row.
        values = jax.device_put(host.pad(values, size, fill) if size <= host.SMALL else values)
    return values if len(values) == size else _resized(values, size, fill)


def on_host(value: Value) -> Value:
    """The same pytree with NumPy's arrays in place of JAX's. On a CPU nothing is copied."""
    if isinstance(value, dict):  # JAX would sort its keys, which may be of several types
        return {key: on_host(item) for key, item in value.items()}  # type: ignore[return-value]
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, value)


class HoldsDeviceArrays:
    """Pickles its arrays as NumPy's. Outside 64-bit mode, JAX would load its own in 32 bits."""

    def __getstate__(self) -> dict[str, Any]:
        return on_host(vars(self))


def sent(values: EitherArray, fill: float = 0) -> Any:
    """A column as a stage takes it: padded on an accelerator, and as it is in NumPy on a CPU."""
    if backend.on_cpu():
        return on_host(values)
    return padded(values, host.padded_size(len(values)), fill)
