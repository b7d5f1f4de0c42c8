"""Take up what a checkpoint holds of each scenario, and compute the rest."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import jax
from tqdm import tqdm

from jaxsurv._core.host import in_threads
from jaxsurv._findings import Code, Findings
from jaxsurv._runtime import shows_progress
from jaxsurv.simulate._archive import Entry
from jaxsurv.simulate._checkpoint import Checkpoint, Comparison, taken_up
from jaxsurv.simulate._replicates import (
    CompiledFunction,
    Fields,
    PythonFunction,
    concatenated,
    count_of,
)
from jaxsurv.simulate._scenarios import described

# How long a study's saved replicates are checked for, if its function cannot be recognised.
_SECONDS_OF_CHECKING = 10.0
# The threads are given so many batches at a time.
_QUEUED = 1024


@contextmanager
def naming(labels: dict[str, Any], replicate: int | None = None) -> Iterator[None]:
    """Say in an error where in a study it arose."""
    try:
        yield
    except Exception as error:
        places = [f"replicate {replicate}"] * (replicate is not None)
        if places := places + [f"the scenario {described(labels)}"] * bool(labels):
            error.add_note(f"This was in {' of '.join(places)}.")
        raise


@dataclass(eq=False)
class Job:
    """One scenario, and its finished replicates."""

    function: CompiledFunction | PythonFunction
    args: Any
    labels: dict[str, Any]
    args_digest: str = ""
    n_done: int = 0
    batches: list[Fields] = field(default_factory=list)

    def batch(self, seed: int, start: int, n_replicates: int) -> Fields:
        """Compute the batch from ``start`` on."""
        end = min(start + self.function.batch_size, n_replicates)
        with naming(self.labels, start if isinstance(self.function, PythonFunction) else None):
            return self.function(self.args, seed, start, end)

    def add(self, fields: Fields) -> None:
        """Note the next replicates."""
        self.batches += [fields] * bool(fields)
        self.n_done += count_of(fields)

    def entry(self) -> Entry:
        """All that is finished."""
        if len(self.batches) > 1:
            self.batches = [concatenated(self.batches)]
        fields = self.batches[0] if self.batches else {}
        return Entry(self.labels, self.args_digest, self.function.fingerprint, fields)

    def results(self, n_replicates: int) -> Any:
        """The first replicates, in the structure that the function returns."""
        leaves = [x[:n_replicates] for x in self.entry().fields.values()]
        return self.function.structure.unflatten(leaves)


def _computed(
    tasks: Iterator[tuple[Job, int]], seed: int, n_replicates: int
) -> Iterator[tuple[Job, int, Fields]]:
    """The batches of some jobs from some starts, in order. Threads compile and run side by side."""

    def compute(task: tuple[Job, int]) -> tuple[Job, int, Fields]:
        return *task, task[0].batch(seed, task[1], n_replicates)

    while queued := list(islice(tasks, _QUEUED)):
        # Several processes must start their batches in one order, and Python code may keep state.
        is_compiled = isinstance(queued[0][0].function, CompiledFunction)
        yield from in_threads(compute, queued, is_compiled and jax.process_count() == 1)


def resume(job: Job, checkpoint: Checkpoint, n_replicates: int, seconds: float) -> int:
    """Take up a job's saved replicates, and say how many of those went unchecked.

    Unless the function is recognised, they are computed again and compared: all of them if it is
    known to have changed, and otherwise for some ``seconds``, with the most telling ones first.
    """
    saved, size = checkpoint.saved(job.labels), job.function.batch_size
    if not saved.fields:
        return 0
    is_recognised = saved.fingerprint and saved.fingerprint == job.function.fingerprint
    if is_recognised and list(saved.fields) == job.function.names:
        job.add(saved.fields)
        return 0
    comparison, total = Comparison(saved), min(count_of(saved.fields), n_replicates)
    first = job.batch(checkpoint.seed, 0, total)
    fields = taken_up(saved, first)
    if fields is None or not comparison.holds(first):
        checkpoint.refuse("has results that this function does not give", job.labels)
    must = dict.fromkeys(k - k % size for k in comparison.telling() if size <= k < total)
    starts = [*must, *(x for x in range(size, total, size) if x not in must)]
    is_complete = saved.fingerprint is not None or jax.process_count() > 1
    deadline, checked = time.monotonic() + seconds, count_of(first)
    for _, start, batch in _computed(((job, x) for x in starts), checkpoint.seed, total):
        if not comparison.holds(batch, start):
            checkpoint.refuse("has results that this function does not give", job.labels)
        checked += count_of(batch)
        if not is_complete and start not in must and time.monotonic() > deadline:
            break
    job.add(fields)
    return total - checked if fields else 0


def _remaining(
    jobs: Sequence[Job], seed: int, n_replicates: int
) -> Iterator[tuple[Job, int, Fields]]:
    """The batches that are left. One of each function comes first, since that one compiles it."""
    firsts = {x.function: (x, x.n_done) for x in reversed(jobs) if x.n_done < n_replicates}
    yield from _computed(reversed(firsts.values()), seed, n_replicates)
    ranges = [(x, range(x.n_done, n_replicates, x.function.batch_size)) for x in jobs]
    yield from _computed(((x, k) for x, starts in ranges for k in starts), seed, n_replicates)


def finish(
    jobs: Sequence[Job], n_replicates: int, checkpoint: Checkpoint, progress: bool
) -> Findings:
    """Bring every job to so many replicates, and say what went wrong with the checkpoint."""
    quiet = not (progress and shows_progress()) or jax.process_index() > 0
    findings, seconds = Findings("the study"), _SECONDS_OF_CHECKING / len(jobs)
    if unchecked := sum(resume(job, checkpoint, n_replicates, seconds) for job in jobs):
        findings.add(
            Code.PARTLY_CHECKED,
            f"The checkpoint cannot identify this function. Some saved replicates were computed "
            f"again and agreed, but {unchecked:,} were not. If you have changed the function, "
            "name another file.",
            unchecked=unchecked,
        )
    done = sum(min(job.n_done, n_replicates) for job in jobs)
    shown = dict(total=len(jobs) * n_replicates, initial=done, unit=" replicates", leave=False)
    try:
        try:
            with tqdm(disable=quiet, **shown) as bar:
                for job, _, batch in _remaining(jobs, checkpoint.seed, n_replicates):
                    job.add(batch)
                    bar.update(count_of(batch))
                    if checkpoint.is_due:
                        checkpoint.save([x.entry() for x in jobs])
        finally:
            checkpoint.save([x.entry() for x in jobs])
    except KeyboardInterrupt as error:
        kept = (
            "The same call resumes it."
            if checkpoint.path
            else "Pass checkpoint= to keep such work."
        )
        had = f"had {sum(job.n_done for job in jobs):,} replicates"
        error.add_note(f"The study with seed={checkpoint.seed} {had}. {checkpoint.problem or kept}")
        raise
    if checkpoint.problem:
        message = "The results are whole, but not all are saved; to_frame() gives them to keep."
        findings.add(Code.NOT_SAVED, f"{checkpoint.problem} {message}")
    return findings
