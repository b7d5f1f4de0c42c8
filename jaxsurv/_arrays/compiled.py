"""``jit`` for the kernels that the host calls, with hooks for what the command reuses."""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import update_wrapper, wraps
from typing import Any, Generic, TypeVar

import jax

from jaxsurv._arrays import mappings

Returned = TypeVar("Returned")


@dataclass
class Session:
    """A run of many analyses in a short-lived process, where compiling is most of the time."""

    call: Callable[["Kernel[Any]", tuple[Any, ...]], Any]
    sizes: dict[str, int] = field(default_factory=dict)


_sessions: list[Session] = []


@contextmanager
def calls_through(
    call: Callable[["Kernel[Any]", tuple[Any, ...]], Any], release: Callable[[], None]
) -> Iterator[None]:
    """Hand every untraced kernel call, in any thread, to ``call``; ``release`` frees its code."""
    _sessions.append(Session(call))
    mappings.holders.append(release)
    try:
        yield
    finally:
        _sessions.pop()
        mappings.holders.pop()


def reused_size(name: str, size: int) -> int:
    """Within ``calls_through``, a small size grows to one already compiled for."""
    if not _sessions or size > 512:
        return size
    sizes = _sessions[-1].sizes
    sizes[name] = max(size, sizes.get(name, 0))
    return sizes[name]


class Kernel(Generic[Returned]):
    """A jitted function of positional arguments. ``hot`` ones work hard even on small inputs."""

    def __init__(
        self, function: Callable[..., Returned], static: Sequence[int] = (), hot: bool = False
    ) -> None:
        @wraps(function)
        def traced(*arguments: Any) -> Returned:
            mappings.expect_new_code()  # this runs only for arguments that are new to JAX
            return function(*arguments)

        self.jitted: Any = jax.jit(traced, static_argnums=static)
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.static, self.hot = static, hot
        update_wrapper(self, function)
        _kernels.add(self)

    def __call__(self, *arguments: Any) -> Returned:
        mappings.make_room()
        if _sessions and not any(
            isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)
        ):
            return _sessions[-1].call(self, arguments)
        return self.jitted(*arguments)


_kernels: weakref.WeakSet[Kernel[Any]] = weakref.WeakSet()
_programs: set[Hashable] = set()
# The code compiled for one program takes 7 MB for a test, and some tens for a fit.
_MAX_PROGRAMS = 16


def admit(program: Hashable) -> None:
    """Note a user's program that kernels will be compiled for. Past a few, start afresh."""
    if program not in _programs and len(_programs) >= _MAX_PROGRAMS:
        _programs.clear()
        for one in list(_kernels):
            one.jitted.clear_cache()
    _programs.add(program)


def kernel(
    *static: int, hot: bool = False
) -> Callable[[Callable[..., Returned]], Kernel[Returned]]:
    """Make a ``Kernel``, given the positions of the static arguments."""
    return lambda function: Kernel(function, static, hot)
