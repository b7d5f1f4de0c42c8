"""A user's function as it is right now.

``jit`` knows a function by its identity. So it misses a change in a variable that the function
reads, and it compiles anew, and for ever, for each fresh lambda. A *snapshot* is traced at every
call instead. Its *program* is known by its operations, and its numbers are inputs to that program.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var

from jaxsurv._arrays.compiled import admit
from jaxsurv._arrays.pytrees import pytree, static
from jaxsurv._errors import InputError

NUMBER = jax.ShapeDtypeStruct((), np.float64)
# The example for an elementwise function, which may count on getting an array.
ELEMENT = jax.ShapeDtypeStruct((1,), np.float64)


@dataclass(frozen=True)
class Program:
    """Takes the numbers, the arrays and then the arguments."""

    key: Hashable
    outputs: Any
    jaxpr: Any = field(compare=False, repr=False)


@pytree
class Snapshot:
    """Callable with arguments like those that it was traced for."""

    numbers: Any
    arrays: list[Any]  # what the function closed over, which may be under differentiation
    program: Program = static()

    def __call__(self, *arguments: Any) -> Any:
        inputs = (*self.numbers, *jax.tree.leaves(arguments))
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, *inputs)
        return jax.tree.unflatten(self.program.outputs, outputs)

    def elementwise(self, *arguments: Any, outputs: int = 1) -> Array:
        """For a function traced on ``ELEMENT``s. Its outputs are stacked along the first axis."""

        def at_one(*elements: Array) -> Array:
            return jnp.asarray(self(*elements), float).reshape(outputs)

        arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in arguments))
        values = jax.vmap(at_one, out_axes=1)(*(x.reshape(-1, 1) for x in arrays))
        return values.reshape(outputs, *arrays[0].shape)

    def fingerprint(self) -> Hashable:
        """Equal for snapshots that compute the same values."""
        return self.program, _described([self.numbers, *self.arrays])


def snapshot(function: Callable[..., Any], *examples: Any) -> Snapshot:
    """Trace a function for arguments with the shapes of the examples."""
    # The fresh lambda keeps JAX from answering with an earlier trace.
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
    jaxpr, numbers = traced.jaxpr, {}

    def as_input(atom: Any) -> Any:
        if not isinstance(atom, Literal) or (atom.aval.shape, atom.aval.dtype) != ((), np.float64):  # type: ignore[attr-defined]
            return atom
        variable = Var(atom.aval)
        numbers[variable] = atom.val
        return variable

    steps = [step.replace(invars=list(map(as_input, step.invars))) for step in jaxpr.eqns]
    outputs = list(map(as_input, jaxpr.outvars))
    jaxpr = jaxpr.replace(
        invars=[*numbers, *jaxpr.invars],
        outvars=outputs,
        eqns=steps,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    program = Program(_operations(jaxpr), jax.tree.structure(shapes), jaxpr)
    admit(program)
    return Snapshot(np.array(list(numbers.values()), float), list(traced.consts), program)


def snapshot_of(argument: str, function: Callable[..., Any], examples: Sequence[Any]) -> Snapshot:
    """``snapshot``, with a clear error for a function that JAX cannot trace."""
    if isinstance(function, Snapshot):
        return function
    try:
        return snapshot(function, *examples)
    except TypeError as error:
        raise InputError(
            f"The function passed as {argument} must take {len(examples)} array(s) and use "
            "jax.numpy only: jnp.log for np.log or math.log, jnp.where for if. It raised "
            f"{type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error


_known: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _operations(jaxpr: Any) -> Hashable:
    """What a jaxpr does, whatever its variables are named."""
    if jaxpr in _known:
        return _known[jaxpr]
    places: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, _described(np.asarray(x.val))
        return x.aval, places.setdefault(x, len(places))

    def step(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            params = {"call_jaxpr": params["call_jaxpr"]}  # the rules are fresh closures each time
        atoms = tuple(map(atom, (*equation.invars, *equation.outvars)))
        return equation.primitive, _described(sorted(params.items())), atoms

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    found = _Hashed((inputs, tuple(map(step, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))))
    _known[jaxpr] = found
    return found


class _Hashed:
    """A long tuple whose hash is computed once: ``jit`` asks for it at every call."""

    def __init__(self, content: tuple[Any, ...]) -> None:
        self._content, self._hash = content, hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._content == other._content


def _described(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return _operations(getattr(value, "jaxpr", value)), _described(getattr(value, "consts", ()))
    if isinstance(value, list | tuple):
        return tuple(map(_described, value))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array) or not isinstance(value, Hashable):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    return value
