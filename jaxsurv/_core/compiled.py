"""``jit`` for the kernels that the host calls, with the options that make a user wait least."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import update_wrapper, wraps
from typing import Any, Generic, Literal, Protocol, TypeVar, dataclass_transform

import jax
from jax.extend.core import find_top_trace

from jaxsurv._core import backend
from jaxsurv._core.memory import code_holders, expect_new_code, make_room

Returned = TypeVar("Returned")
Effort = Literal["quick", "draft", "light", "tuned", "long", "default"]

# Tuned code reuses its buffers, since fresh pages of memory can cost more than the arithmetic.
_TUNED = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
}
# XLA's options on a CPU. Quick code compiles in a quarter of the time, and runs a few times slower.
OPTIONS: dict[Effort, dict[str, Any]] = {
    "quick": {
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
    },
    # Quick code for one large program, which is worth compiling on all the cores.
    "draft": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    # Light code compiles in under two thirds of tuned code's time, and runs almost as fast.
    "light": {
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
        **_TUNED,
    },
    "tuned": _TUNED,
    # A long formula with many outputs compiles in half the time under XLA's older code generator.
    "long": {"xla_cpu_use_fusion_emitters": False},
    "default": {},
}
# A kernel whose inputs are all shorter than this runs in less time than optimising it would take.
_SHORT, _SHORT_IF_ONE_OFF = 20_000, 1 << 17

_is_repeated = ContextVar("is_repeated", default=False)
Class = TypeVar("Class")


@contextmanager
def repeated(is_so: bool = True) -> Iterator[None]:
    """Say that the work within is done many times, so that running outweighs compiling."""
    token = _is_repeated.set(is_so or is_repeated())
    try:
        yield
    finally:
        _is_repeated.reset(token)


def is_repeated() -> bool:
    """Whether the caller is within ``repeated``."""
    return _is_repeated.get()


def is_tracing() -> bool:
    """Whether the caller is within ``jit``, ``vmap`` or a derivative."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


class Cache(Protocol):
    """Compiled code that is kept outside JAX."""

    def __call__(self, kernel: "Kernel[Any]", effort: Effort, arguments: tuple[Any, ...]) -> Any:
        """Call the kernel."""
        ...

    def release(self) -> None:
        """Drop the code that is loaded."""
        ...


class _Process:
    cache: Cache | None = None
    is_one_off = False


def use(cache: Cache | None, is_one_off: bool = False) -> None:
    """Hand every later call, in any thread, to a cache.

    A one-off process calls each kernel only a few times, so less optimised code suits it.
    """
    _Process.cache, _Process.is_one_off = cache, is_one_off
    code_holders[:] = [] if cache is None else [cache.release]


class Kernel(Generic[Returned]):
    """A jitted function of positional arguments. ``hot`` ones work hard even on small inputs."""

    def __init__(
        self,
        function: Callable[..., Returned],
        static: Sequence[int] = (),
        hot: bool = False,
        optimised: Effort = "tuned",
    ) -> None:
        @wraps(function)
        def traced(*arguments: Any) -> Returned:
            expect_new_code()  # this runs only for arguments that are new to JAX
            with jax.numpy_dtype_promotion("standard"):
                return function(*arguments)

        self.function, self._traced, self.static, self.hot = function, traced, static, hot
        self.jitted: Any = jax.jit(traced, static_argnums=static)
        self._by_effort: dict[Effort, Any] = {"default": self.jitted}
        self._optimised = optimised
        self.name = f"{function.__module__}.{function.__qualname__}"
        update_wrapper(self, function)
        _kernels.add(self)

    def __call__(self, *arguments: Any) -> Returned:
        make_room()
        # Within another trace the kernel is part of that program, and can have no options.
        if is_tracing():
            return self.jitted(*arguments)
        with backend.tracing_for_this_device():
            return self._run(arguments)

    def _run(self, arguments: tuple[Any, ...]) -> Returned:
        effort, cache = self._effort(arguments), _Process.cache
        while True:
            options = OPTIONS[effort]
            try:
                return cache(self, effort, arguments) if cache else self.at(effort)(*arguments)
            except jax.errors.JaxRuntimeError as error:
                # The options only save time, and a later XLA may drop any of them.
                if not (dropped := [name for name in options if name in str(error)]):
                    raise
                OPTIONS[effort] = {k: v for k, v in options.items() if k not in dropped}
                for one in list(_kernels):
                    one._by_effort.pop(effort, None)

    def at(self, effort: Effort) -> Any:
        """The function, jitted with one set of ``OPTIONS``."""
        return self._by_effort.get(effort) or self._by_effort.setdefault(
            effort,
            jax.jit(self._traced, static_argnums=self.static, compiler_options=OPTIONS[effort]),
        )

    def _effort(self, arguments: tuple[Any, ...]) -> Effort:
        if not backend.on_cpu():
            return "default"
        if self.hot or is_repeated():
            return self._optimised
        lengths = (n for x in jax.tree.leaves(arguments) for n in getattr(x, "shape", ()))
        if max(lengths, default=0) < (_SHORT_IF_ONE_OFF if _Process.is_one_off else _SHORT):
            return "quick"
        return "light" if _Process.is_one_off else self._optimised

    def clear(self) -> None:
        """Drop its compiled code."""
        for jitted in list(self._by_effort.values()):
            jitted.clear_cache()


_kernels: weakref.WeakSet[Kernel[Any]] = weakref.WeakSet()
_programs: set[Hashable] = set()
# The code compiled for one program takes 7 MB for a test, and some tens for a fit.
_MAX_PROGRAMS = 16


def admit(program: Hashable) -> None:
    """Note a user's program that will be compiled. After a few, drop all compiled code."""
    if program not in _programs and len(_programs) >= _MAX_PROGRAMS:
        _programs.clear()
        for one in list(_kernels):
            one.clear()
    _programs.add(program)


def kernel(
    *static: int, hot: bool = False
) -> Callable[[Callable[..., Returned]], Kernel[Returned]]:
    """Make a ``Kernel``, given the positions of the static arguments."""
    return lambda function: Kernel(function, static, hot)


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program rather than one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Class]) -> type[Class]:
    """Make ``cls`` a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
