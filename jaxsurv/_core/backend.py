"""The one place that asks which kind of device the work is for."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")

# For a device that does not say.
_USUAL_MEMORY = 8 << 30
# Whether the code that is being traced will run on a CPU; None within a caller's own `jit`.
_is_for_cpu = jax.make_user_context(None)


@contextmanager
def own_settings() -> Iterator[None]:
    """Compute in 64 bits and with the usual promotion of types, whatever the user has set."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def devices(every_host: bool = False) -> list[Any]:
    """The device or the platform chosen by ``jax.default_device``; by default, all of them."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.devices(chosen) if every_host else jax.local_devices(backend=chosen)


def on_cpu() -> bool:
    """Whether the everyday layer's kernels run on a CPU."""
    return devices()[0].platform == "cpu"


def stated_memory() -> int | None:
    """The bytes that JAX may use on the smallest accelerator; None unless they all say."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in devices()]
    return min(limit or 0 for limit in limits) or None


def memory() -> int:
    """The bytes that JAX may use on the accelerator, or a guess if it does not say."""
    return stated_memory() or _USUAL_MEMORY


def tracing_for_this_device() -> AbstractContextManager[None]:
    """Within this block, ``by_platform`` traces only the way that the chosen device takes."""
    return _is_for_cpu(on_cpu())


def by_platform(
    cpu: Callable[..., Result], accelerator: Callable[..., Result], *arguments: Any
) -> Result:
    """Within a kernel, one of two ways to the same result, chosen when it is compiled."""
    if _is_for_cpu.value is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)
    return (cpu if _is_for_cpu.value else accelerator)(*arguments)


def programs_on(platform: str, params: Mapping[str, Any]) -> list[Any]:
    """The programs within a traced operation, without those that are for other platforms."""
    if choices := params.get("branches_platforms"):
        suits = [names is None or platform in names for names in choices]
        return [params["branches"][suits.index(True)]]
    return [x for x in jax.tree.leaves(list(params.values())) if hasattr(x, "eqns")]


def array_sizes(program: Any, platform: str) -> list[int]:
    """The elements of each array in a traced program."""
    sizes = [1]
    for equation in program.eqns:
        sizes += [math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars]
        for inner in programs_on(platform, equation.params):
            sizes += array_sizes(inner, platform)
    return sizes


def largest_array(program: Any, platform: str) -> int:
    """The most elements in any array of a traced program, by which its memory scales."""
    return max(array_sizes(program, platform))
