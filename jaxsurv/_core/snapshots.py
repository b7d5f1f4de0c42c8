"""A user's function as it is right now.

``jit`` knows a function by its identity. So it misses a change in a variable that the function
reads, and it compiles anew, and for ever, for each fresh lambda. A *snapshot* is traced at every
call instead. Its *program* is known by its operations, and its numbers are inputs to that program.

That reads JAX's own form of a program, which may change. If it is not understood, the program gets
a key that equals no other: it is then compiled at every call, which is slow but never wrong.
A key is equal only for programs with the same values and the same derivatives.
"""

import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import admit, pytree, static
from jaxsurv._core.own_slopes import OWN_SLOPE
from jaxsurv._errors import InputError

NUMBER = jax.ShapeDtypeStruct((), np.float64)
# The example for an elementwise function, which may count on getting an array.
ELEMENT = jax.ShapeDtypeStruct((1,), np.float64)
# A custom rule may call functions with rules of their own. The full likelihood's Hessian of a
# copula's density goes this deep.
ORDERS = 4
_CUSTOM = ("custom_jvp_call", "custom_vjp_call", OWN_SLOPE.name)
# How Python prints a function, or any object whose content it cannot show.
_ADDRESS = re.compile(r" at 0x|<function|<lambda|[Cc]allback")

_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Program:
    """A traced function. It takes its numbers, its arrays and then its own arguments."""

    key: Hashable = field(repr=False)
    outputs: Any
    jaxpr: Any = field(compare=False, repr=False)
    digest: str | None = None  # of the key, if the program's code may be kept on disk


@pytree
class Snapshot:
    """A user's function as traced, callable with arguments of the same shapes."""

    numbers: Any
    arrays: list[Any]  # what the function closed over, which may be under differentiation
    program: Program = static()

    def __call__(self, *arguments: Any) -> Any:
        inputs = (*self.numbers, *jax.tree.leaves(arguments))
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, *inputs)
        return jax.tree.unflatten(self.program.outputs, outputs)

    def elementwise(self, *arguments: Any, outputs: int = 1) -> Array:
        """Apply a function that was traced on ``ELEMENT``s, and stack its outputs first."""

        def at_one(*elements: Array) -> Array:
            return jnp.asarray(self(*elements), float).reshape(outputs)

        arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in arguments))
        values = jax.vmap(at_one, out_axes=1)(*(x.reshape(-1, 1) for x in arrays))
        return values.reshape(outputs, *arrays[0].shape)

    def fingerprint(self) -> Hashable:
        """A key that is equal for snapshots that compute the same values."""
        return self.program, described([self.numbers, *self.arrays])


def snapshot(function: Callable[..., Any], *examples: Any, differentiated: bool = True) -> Snapshot:
    """Trace a function for arguments with the shapes of the examples.

    Its custom derivative rules are part of its key, unless it will never be ``differentiated``.
    """
    # The fresh lambda keeps JAX from answering with an earlier trace.
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
    try:
        jaxpr, numbers = _with_numbers_as_inputs(traced.jaxpr)
        key = key_of(jaxpr, ORDERS if differentiated else 0)
    except Exception:
        jaxpr, numbers, key = traced.jaxpr, [], object()
    program = Program(key, jax.tree.structure(shapes), jaxpr)
    admit(program)
    return Snapshot(np.array(numbers, float), list(traced.consts), program)


def _with_numbers_as_inputs(jaxpr: Any) -> tuple[Any, list[Any]]:
    from jax.extend.core import Literal, Var

    numbers = {}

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
    return jaxpr, list(numbers.values())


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


def key_of(jaxpr: Any, orders: int) -> Hashable:
    """A key for what a jaxpr computes, with its derivative rules down to some order."""
    known = _known.setdefault(jaxpr, {})
    if orders in known:
        return known[orders]
    places: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if hasattr(x, "val"):  # a literal
            return x.aval, described(np.asarray(x.val))
        return x.aval, places.setdefault(x, len(places))

    def step(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CUSTOM:  # whose rules are fresh closures each time
            params = {"call": params.get("call_jaxpr"), "rule": _rule(equation, orders)}
        atoms = tuple(map(atom, (*equation.invars, *equation.outvars)))
        return equation.primitive, described(sorted(params.items()), orders), atoms

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    known[orders] = _Hashed((inputs, tuple(map(step, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))))
    return known[orders]


def _rule(equation: Any, orders: int) -> Hashable:
    """The key of an operation's derivative, traced by its custom rule as that is now."""
    if not orders:
        return None
    examples = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
    # The leading inputs are values that the function closed over, which the rule does not cover.
    first = equation.params.get("num_consts", 0)
    varied = [
        k for k, x in enumerate(examples) if k >= first and jnp.issubdtype(x.dtype, jnp.inexact)
    ]

    def derivative(*inputs: Any) -> Any:
        def call(*values: Any) -> Any:
            given = dict(enumerate(inputs)) | dict(zip(varied, values, strict=True))
            params = equation.primitive.get_bind_params(equation.params)
            functions, params = params if isinstance(params, tuple) else ((), params)
            return equation.primitive.bind(*functions, *given.values(), **params)

        point = [inputs[k] for k in varied]
        if equation.primitive.name != "custom_vjp_call":
            return jax.jvp(call, point, [-x for x in point])
        outputs, pull_back = jax.vjp(call, *point)
        return outputs, pull_back([-x for x in outputs])

    return described(jax.make_jaxpr(derivative)(*examples), orders - 1) if varied else None


class _Hashed:
    """A long tuple whose hash is computed once: ``jit`` asks for it at every call."""

    def __init__(self, content: tuple[Any, ...]) -> None:
        self._content, self._hash = content, hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._content == other._content


def described(value: Any, orders: int = 0) -> Hashable:
    """A key for an operation's parameter, or for arrays."""
    if hasattr(value, "eqns"):
        jaxpr, consts = getattr(value, "jaxpr", value), getattr(value, "consts", ())
        return key_of(jaxpr, orders), described(consts)
    if isinstance(value, list | tuple):
        return tuple(described(item, orders) for item in value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array) or not isinstance(value, Hashable):
        array = np.asarray(value)
        if array.dtype == object:  # whose bytes are addresses, which a later object may reuse
            raise TypeError(f"A {type(value).__name__} has no key.")
        return array.shape, array.dtype, array.tobytes()
    return value


def digest_of(key: Hashable) -> str | None:
    """A hash of a key that holds in any process; None if it has a part that only this one knows."""
    known: dict[int, str] = {}

    def text(part: Any) -> str:
        if isinstance(part, _Hashed):
            if id(part) not in known:
                known[id(part)] = hashlib.sha256(text(part._content).encode()).hexdigest()
            return known[id(part)]
        if isinstance(part, tuple):
            return f"({','.join(map(text, part))})"
        if isinstance(part, bytes):
            return hashlib.sha256(part).hexdigest()
        if id(part) not in known:
            known[id(part)] = repr(part)
            if _ADDRESS.search(known[id(part)]):
                raise LookupError
        return known[id(part)]

    try:
        return hashlib.sha256(text(key).encode()).hexdigest()
    except LookupError:
        return None
