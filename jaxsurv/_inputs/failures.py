"""Why a twin failed.

While a twin is traced, its checks ``note`` what they find. If its result is not ``ok``, the most
basic of those faults becomes the result's ``failure``.
"""

import enum
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import find_top_trace
from jax.tree_util import GetAttrKey

Class = TypeVar("Class")
Holds = TypeVar("Holds")
Returned = TypeVar("Returned")


class Failure(enum.IntEnum):
    """The codes in the ``failure`` of a twin's result, with their ``text``. They never change."""

    text: str

    def __new__(cls, code: int, text: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_, member.text = code, text
        return member

    NONE = 0, ""
    INVALID_DATA = 1, "invalid data, such as NaN, an entry after its exit, or a bad weight or code"
    TIED_TIMES = 2, "tied times, for which boundary or bands must be stated"
    LARGE_STRATUM = 3, "a stratum above max_stratum_size"
    NOT_SYMMETRIC = 4, "a kernel that is not symmetric"
    NO_EVENTS = 5, "no events"
    NOT_IDENTIFIED = 6, "entries or windows that cannot identify the estimate"
    AT_EDGE = 7, "an estimate at the edge of the family's range"
    SEVERAL_ROOTS = 8, "several solutions"
    NO_SOLUTION = 9, "no solution"
    INACCURATE = 10, "a jackknife that missed its tolerance"
    FEW_CLUSTERS = 11, "too few clusters"
    NO_VARIANCE = 12, "no variance, as when too few subjects are comparable"
    OUT_OF_RANGE = 13, "a time or a parameter that is out of range"
    UNRECORDED = 14, "a cause that was not recorded"


# The trace of the twin that is being traced, and the code that each of its checks gives.
_noted: ContextVar[tuple[object, list[Array]] | None] = ContextVar("noted", default=None)


def note(holds: Holds, otherwise: Failure) -> Holds:
    """The same condition, noted as the explanation of a failure in which it does not hold."""
    _note_code(lambda: jnp.where(holds, 0, otherwise.value))  # type: ignore[call-overload]
    return holds


def _note_code(code: Callable[[], Array]) -> None:
    # A value from within one of the twin's loops could not leave that loop.
    if (noted := _noted.get()) is not None and noted[0] is find_top_trace(()):
        noted[1].append(code())


def passed_on(result: Returned) -> Returned:
    """A twin's result, whose failure also explains that of any twin that called it."""
    if isinstance(result, _Explained):
        _note_code(lambda: result.failure)
    return result


def explained(twin: Callable[[], Returned]) -> Returned:
    """What a twin returns, with the ``failure`` of that and of each result within it."""
    codes: list[Array] = []
    token = _noted.set((find_top_trace(()), codes))
    try:
        found = twin()
    finally:
        _noted.reset(token)
    noted = jnp.array([Failure.NONE.value, *codes])
    first = noted.min(where=noted > 0, initial=len(Failure))

    def with_failure(result: Any) -> Any:
        if not isinstance(result, _Explained):
            return result
        cause = jnp.where(noted.any(), first, result._usual_failure.value)
        inner = {name: with_failure(x) for name, x in result._asdict().items()}
        return result._replace(**inner, failure=jnp.where(result.ok, 0, cause).astype(jnp.int8))

    return with_failure(found)


class _Explained:
    """A named tuple with further attributes, which are in its pytree but are not unpacked."""

    failure: Array
    ok: Array
    _asdict: Callable[[], dict[str, Any]]
    _attributes: tuple[str, ...]
    _usual_failure: Failure

    def __new__(cls, *values: Any, **named: Any) -> Self:
        further = {name: named.pop(name, None) for name in cls._attributes}
        result = super().__new__(cls, *values, **named)
        vars(result).update(further)
        return result

    def _all(self) -> dict[str, Any]:
        return self._asdict() | {name: getattr(self, name, None) for name in self._attributes}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._all() | changes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={x!r}' for k, x in self._all().items())})"

    @property
    def reason(self) -> Any:
        """The failure in words, or None if there is none; for a batch, a list of those."""
        texts = np.array([x.text or None for x in Failure], object)
        return np.asarray(texts[np.asarray(self.failure, int)]).tolist()


def twin_result(usual: Failure, *further: str) -> Callable[[type[Class]], type[Class]]:
    """Give a named tuple a ``failure`` and any ``further`` attributes, but no more items.

    The ``usual`` failure is the one that remains if no check explains it.
    """

    def decorate(fields: Any) -> Any:
        kept = {name: getattr(fields, name) for name in ("__module__", "__doc__")}
        own = dict(_attributes=(*further, "failure"), _usual_failure=usual)
        result = type(fields.__name__, (_Explained, fields), kept | own)
        names = (*fields._fields, *further, "failure")
        jax.tree_util.register_pytree_with_keys(
            result,
            lambda x: ([(GetAttrKey(name), getattr(x, name, None)) for name in names], None),
            lambda _, values: result(**dict(zip(names, values, strict=True))),
        )
        return result

    return decorate
