"""A key for a traced program: equal only for programs with the same values and derivatives.

Anything that these functions do not understand raises an error, and never gives a wrong key.
"""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A custom rule may call functions with rules of their own. The full likelihood's Hessian of a
# copula's density goes this deep.
ORDERS = 4
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")

_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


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
            params = {"call": params["call_jaxpr"], "rule": _rule(equation, orders)}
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
        if equation.primitive.name == "custom_jvp_call":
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
