"""Run a function over replicates, for one scenario or a grid of them."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_batch_size, check_count
from jaxsurv._runtime import everyday
from jaxsurv.simulate._archive import checked_path, read
from jaxsurv.simulate._checkpoint import Checkpoint, digest_of_args
from jaxsurv.simulate._grid import Grid, grid_of
from jaxsurv.simulate._jobs import Job, finish, naming, resume
from jaxsurv.simulate._replicates import CompiledFunction, PythonFunction, count_of, on_host
from jaxsurv.simulate._scenarios import Scenario, rebuilt, scenarios_from
from jaxsurv.simulate._study import Study, study_of

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]
# A replicate's number is a 32-bit integer.
_MOST_REPLICATES = 2**31 - 1


@everyday
def run(
    function: Callable[..., Any],
    n_replicates: int,
    *,
    args: tuple[Any, ...] = (),
    seed: int | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
    traced: bool = True,
) -> Study:
    """Evaluate ``function(key, *args)`` for independent keys, and collect what it returns.

    The function returns a pytree of arrays, such as a result of ``jaxsurv.functional`` or a dict of
    them. It is traced at every call, so it sees the variables that it reads as they are now.
    ``args`` are traced, so one compilation serves all their values.
    Replicate i always gets the same key, whatever the batch size and the devices, which are all of
    them unless ``jax.default_device`` chooses.
    After ``jax.distributed.initialize``, every process makes the same call and gets every result.

    Parameters
    ----------
    function, args
        What to evaluate, and its arguments after the key: arrays, numbers or further keys.
    n_replicates
        How many keys.
    seed
        By default one is drawn, and the study records it.
    batch_size
        Replicates at a time; by default as many as fit a CPU's cache, or an accelerator's memory.
    progress
        Whether to show a bar, if stderr is a terminal.
    checkpoint
        A file that keeps the seed and the finished replicates. It is written every few seconds and
        on an interrupt. The same call then resumes, with the same results, and a larger
        ``n_replicates`` extends the study. Another seed, function or ``args`` is refused.
    traced
        False calls the function in plain Python, one replicate at a time. That is far slower, but
        it can then use the everyday functions, NumPy or any other library.

    Examples
    --------
    >>> from jaxsurv import functional, simulate
    >>> def replicate(key):
    ...     return functional.conditional_kendall(*simulate.truncated(key, 50, tau=0.5))
    >>> run(replicate, 100, seed=1, progress=False).rejection_rate().value > 0.9
    True
    """
    prepare, arrays = _preparer(function, n_replicates, batch_size, traced), _checked_args(args)
    args = arrays if traced else args
    job = Job(prepare(function, args, 1), args, {}, digest_of_args(arrays) if checkpoint else "")
    file = _opened(checkpoint, seed, [job], n_replicates)
    findings = finish([job], n_replicates, file, progress)
    return study_of(job.results(n_replicates), n_replicates, file.seed, findings)


@everyday
def grid(
    function: Callable[..., Any],
    n_replicates: int,
    scenarios: "Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame",
    *,
    static: str | Collection[str] = (),
    seed: int | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
    traced: bool = True,
) -> Grid:
    """``run`` for each of several scenarios, by ``function(key, **scenario)``.

    All scenarios get the same keys, so their differences have less noise than their errors suggest.

    Parameters
    ----------
    function
        What to evaluate.
    scenarios
        A dict of lists, which are crossed, with the last name varying fastest. Or a data frame, or
        a list of dicts, with a row for each scenario. Floats and arrays of them are traced. All
        else is static: the function is compiled for each combination of such values.
    static
        The names of any floats that must be static too.
    checkpoint
        One file for all the scenarios. More replicates or further scenarios extend it, and those
        that a call leaves out stay in it.

    Examples
    --------
    >>> from jaxsurv import functional, simulate
    >>> def replicate(key, n, tau):
    ...     return functional.conditional_kendall(*simulate.truncated(key, n, tau=tau))
    >>> studies = grid(replicate, 100, {"n": [50], "tau": [0.0, 0.5]}, seed=1)
    >>> (studies.rejection_rate().value > 0.5).tolist()
    [False, True]
    """
    prepare = _preparer(function, n_replicates, batch_size, traced)
    every = scenarios_from(scenarios, static, traced)
    shares = Counter(x.compiles_as() for x in every)
    functions: dict[Any, CompiledFunction | PythonFunction] = {}

    def job_of(scenario: Scenario) -> Job:
        if (alike := scenario.compiles_as()) not in functions:
            with naming(scenario.labels):
                given = partial(_with_values, function, scenario.static)
                functions[alike] = prepare(given, (scenario.traced,), shares[alike])
        return Job(functions[alike], (scenario.traced,), scenario.labels)

    jobs = list(map(job_of, every))
    file = _opened(checkpoint, seed, jobs, n_replicates)
    # A call for new scenarios alone must not put another function's results in the same file.
    if not any(file.saved(x.labels).fields for x in jobs):
        for witness in islice(filter(None, (rebuilt(x, every) for x in file.begun())), 1):
            resume(job_of(*scenarios_from([witness], static, traced)), file, n_replicates, 0.0)
    findings = finish(jobs, n_replicates, file, progress)
    studies = [study_of(job.results(n_replicates), n_replicates, file.seed) for job in jobs]
    return grid_of([x.labels for x in every], studies, findings)


@everyday
def load(checkpoint: FilePath) -> Study | Grid:
    """The replicates that a study or a grid has saved so far, without running it.

    A study's ``results`` are then a dict of its fields. A grid has the scenarios that were begun.

    Parameters
    ----------
    checkpoint
        The file that was given to ``run`` or ``grid``.
    """
    archive = read(checked_path(checkpoint))
    if not (begun := [x for x in archive.entries.values() if x.fields]):
        raise InputError(
            f"checkpoint={str(checkpoint)!r} holds only its seed, {archive.seed}: no batch was "
            "finished. Run the study again."
        )
    studies = [study_of(x.fields, count_of(x.fields), archive.seed) for x in begun]
    return grid_of([x.labels for x in begun], studies) if archive.is_grid else studies[0]


def _with_values(
    function: Callable[..., Any], static: dict[str, Any], key: jax.Array, traced: dict[str, Any]
) -> Any:
    return function(key, **static, **traced)


def _checked_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise InputError(f"args={args!r} must be a tuple. For one argument, write args=(value,).")
    arrays = jax.tree.map(on_host, tuple(args))
    for array in jax.tree.leaves(arrays):
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biufc":
            raise InputError(
                f"args holds {array.tolist()!r:.60}, but can hold only numbers, arrays and keys. "
                "Bind anything else with functools.partial, or vary it with simulate.grid."
            )
    return arrays


def _preparer(
    function: Any, n_replicates: int, batch_size: int | None, traced: bool
) -> Callable[[Callable[..., Any], Any, int], CompiledFunction | PythonFunction]:
    """Check the options, and say how to prepare a function for some args and so many scenarios."""
    if not callable(function):
        raise InputError("function must be a function of a key, and not its result.")
    if (each := check_count("n_replicates", n_replicates, 1)) > _MOST_REPLICATES:
        raise InputError(f"n_replicates={each:,} is too many. Run at most {_MOST_REPLICATES:,}.")
    if not isinstance(traced, bool):
        raise InputError(f"traced={traced!r} must be True or False.")
    size = check_batch_size(batch_size)
    if traced:
        return lambda given, args, uses: CompiledFunction(given, args, each, each * uses, size)
    if size is not None or jax.process_count() > 1:
        raise InputError(
            "traced=False runs one replicate at a time, in one process. Leave out batch_size, and "
            "jax.distributed.initialize."
        )
    return lambda given, *_: PythonFunction(given)


def _opened(
    path: FilePath | None, seed: int | None, jobs: Sequence[Job], n_replicates: int
) -> Checkpoint:
    file = None if path is None else checked_path(path)
    return Checkpoint(file, seed, [job.entry() for job in jobs], n_replicates)
