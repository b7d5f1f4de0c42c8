"""What surrounds an everyday call: precision, warnings, limits, progress and compiled code."""

import functools
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, ParamSpec, Self, TypeVar

import jax
import numpy as np

from jaxsurv._core import backend, compiled
from jaxsurv._core.backend import own_settings
from jaxsurv._core.drivers import Meter
from jaxsurv._errors import InputError, WorkLimitError
from jaxsurv._findings import Finding
from jaxsurv._wording import either, option

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_PACKAGE = str(Path(__file__).parent)
# A call shows no progress until it has taken this long, on more than compiling.
_QUIET_SECONDS, _QUIET_WORK = 3.0, 1e8
# A bar is not full while its call runs.
_LAST_SHARE = 0.99
# A sample is padded by up to this factor, and no method needs more than this many bytes for a row.
_PADDING, MOST_BYTES = 1.25, 2000
_switches: list[bool] = []


def everyday(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run a function in float64, without touching JAX's global settings; warn of its findings."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        if any(isinstance(value, jax.core.Tracer) for value in (*args, *kwargs.values())):
            raise InputError(
                f"{function.__name__} cannot run under jit, vmap or grad. Use its twin in "
                "jaxsurv.functional."
            )
        try:
            with own_settings():
                result = function(*args, **kwargs)
        except jax.errors.JaxRuntimeError as error:
            if backend.on_cpu() or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise InputError(
                f"The device ran out of memory in {function.__name__}. If no other array or "
                f"program holds any, at least {_rows_that_fit(MOST_BYTES)} rows fit. "
                + _more_room()
            ) from error
        warn_of(getattr(result, "findings", ()))
        return result

    return wrapper


def _rows_that_fit(bytes_each: float) -> str:
    rows = int(backend.memory() / (_PADDING * bytes_each))
    step = 10 ** max(len(str(rows)) - 2, 0)
    return f"{rows - rows % step:,}"


def _more_room() -> str:
    on_cpu = either("within `with jax.default_device('cpu'):`", "with JAX_PLATFORMS=cpu set")
    return (
        f"Run it on the CPU, {on_cpu}; or let JAX use more than 75% of the card, by setting "
        "XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 before it starts."
    )


def require_room(rows: int, bytes_each: float, what: str = "rows", at_most: float = 0) -> None:
    """Refuse a sample that an accelerator cannot hold, given the bytes for each row.

    The size that is said to fit also allows for later steps, which need ``at_most`` so many.
    """
    memory = None if backend.on_cpu() else backend.stated_memory()
    if memory is not None and _PADDING * bytes_each * rows > memory:
        fitting = _rows_that_fit(max(bytes_each, at_most))
        raise InputError(
            f"The sample has {rows:,} {what}, but only about {fitting} fit in "
            f"the {memory / 1e9:.3g} GB that JAX may use on the "
            f"{backend.devices()[0].device_kind}. {_more_room()}"
        )


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_of(findings: Iterable[Finding]) -> None:
    """Give each finding as a warning of its class."""
    for found in findings:
        if found._warning is not None:
            warn(found.message, found._warning)


@contextmanager
def progress_bars(wanted: bool) -> Iterator[None]:
    """Turn progress bars off within a block, in every thread, unless ``wanted``."""
    _switches.append(wanted)
    try:
        yield
    finally:
        _switches.pop()


def shows_progress() -> bool:
    """Whether to show bars: on a terminal, unless JAXSURV_PROGRESS is 0."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return is_terminal and all(_switches) and os.environ.get("JAXSURV_PROGRESS") != "0"


def _no_limit() -> str:
    return either("max_work=None", "--max-work inf")


class Budget(Meter):
    """Refuses work past a limit, and shows a progress bar on stderr once a call takes a while."""

    def __init__(self, task: str, max_work: float | None = None, cheaper: str = "") -> None:
        if max_work is not None and not (
            isinstance(max_work, int | float | np.number) and max_work > 0
        ):
            raise InputError(f"{option('max_work', max_work)} must be positive, or {_no_limit()}.")
        self._task, self._limit, self._cheaper = task, max_work, cheaper
        self._expected = self._foreseen = self._done = self._share = 0.0
        self._started, self._lock = time.monotonic(), threading.Lock()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def check(self, work: float) -> None:
        self._foreseen = max(self._foreseen, self._expected + work)
        if self._limit is not None and self._expected + work > self._limit:
            raise WorkLimitError(
                f"{self._task} needs about {self._expected + work:.1e} units of work on these "
                f"data, over the limit of {self._limit:.1e} (1e9 takes some seconds). "
                f"{self._cheaper} Or lift the limit with {_no_limit()}."
            )

    def expect(self, work: float) -> None:
        with self._lock:
            self.check(work)
            self._expected += work

    def advance(self, work: float) -> None:
        with self._lock:
            # More work can come to light, so each step covers its part of what is left of the bar.
            left = max(self._foreseen - self._done, work, 1.0)
            step = (_LAST_SHARE - self._share) * work / left
            self._done, self._share = self._done + work, self._share + step
            slow = time.monotonic() - self._started > _QUIET_SECONDS
            if self._bar is not None:
                self._bar.update(step)
            elif slow and self._foreseen > _QUIET_WORK and shows_progress():
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self._task,
                    total=1.0,
                    initial=self._share,
                    leave=False,
                    mininterval=0.5,
                    bar_format="{l_bar}{bar}| {elapsed}",
                )


def use_cache(enabled: bool = True) -> None:
    """Keep compiled code on disk from now on, as the command does, so later sessions start at once.

    The folder is ``jaxsurv`` under ``XDG_CACHE_HOME``, or ``~/.cache``, and takes 256 MB at most.
    It holds the code of simulation studies on one device, with any numbers that their functions
    spell out. No other code of yours is stored, and neither are any data.

    Parameters
    ----------
    enabled
        False stops using the cache. What it holds stays, and can be deleted at any time.
    """
    from jaxsurv._core import cache

    if not isinstance(enabled, bool):
        raise InputError(
            f"enabled={enabled!r} must be True or False. To move the folder, set XDG_CACHE_HOME."
        )
    folder = cache.private_folder() if enabled else None
    if enabled and folder is None:
        raise InputError(
            "The cache's folder cannot be made, or others can write to it. Its contents are run as "
            "code, so set XDG_CACHE_HOME to a folder of your own."
        )
    compiled.use(cache.CompiledKernels(folder) if folder else None)


def many_calls() -> AbstractContextManager[None]:
    """Within this block, compile small samples for speed, as suits a loop of thousands of calls.

    Outside it, a sample of under 4,096 rows gets code that compiles in a quarter of the time and
    serves every such size, but runs a few times slower. The results agree to rounding.

    Examples
    --------
    >>> import jaxsurv
    >>> homes = jaxsurv.datasets.load_channing()
    >>> with many_calls():
    ...     tests = [
    ...         jaxsurv.conditional_kendall_test("entry", "time", "event", data=homes[k::2])
    ...         for k in range(2)
    ...     ]
    >>> [test.n for test in tests]
    [229, 229]
    """
    return compiled.repeated()
