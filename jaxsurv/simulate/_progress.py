"""A study's finished batches, saved from time to time if it has a checkpoint."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsurv._core.batches import joined
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_seed
from jaxsurv.simulate._checkpoint import Saved, digest_of, read, write
from jaxsurv.simulate._study import fields_of

# Saving waits at least this many seconds, and takes at most a twentieth of the time.
_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING = 5.0, 20
# Another device or batch size rounds differently, and a search can magnify that.
_SAME_WITHIN = 1e-6


class Progress:
    """A study's finished batches. Of several processes, only the first writes the checkpoint."""

    def __init__(self, path: Path | None, seed: int | None, args: Any) -> None:
        self._path, self.seed = path, check_seed(seed)
        self._args = "" if path is None else digest_of(args)
        self._saved = Saved(self.seed, self._args, {})
        self._batches: list[Any] = []
        if path is not None and path.exists():
            self._saved = read(path)
            if seed is not None and seed != self._saved.seed:
                self._refuse(f"has seed {self._saved.seed}, not {seed}")
            if self._args != self._saved.args:
                self._refuse("was run with other args")
            self.seed = self._saved.seed
        if jax.process_count() > 1:
            self._agree_with_other_processes()
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES
        if not self._saved.fields:  # a path that cannot be written should fail before any work
            self._write({})

    def _refuse(self, why: str) -> None:
        raise InputError(
            f"The study in checkpoint={str(self._path)!r} {why}. Name another file to start "
            "afresh; simulate.load reads this one."
        )

    def _agree_with_other_processes(self) -> None:
        from jax.experimental import multihost_utils

        own = np.array([self.seed, self._saved.n_replicates], np.int64)
        seeds, done = np.asarray(multihost_utils.process_allgather(own)).T
        if (done != done[0]).any():
            self._refuse("is not the same for every process, as it would be in a shared folder")
        self.seed = int(seeds[0])

    @property
    def n_done(self) -> int:
        """How many replicates are finished."""
        return sum(len(jax.tree.leaves(batch)[0]) for batch in self._batches)

    def resume(self, run_first: Callable[[], Iterator[Any]]) -> None:
        """Take up the saved replicates, if the function still gives the first batch of them."""
        if not (saved := self._saved.fields):
            return
        first = next(run_first())
        found = fields_of(first)
        if list(found) != list(saved) or not all(map(_agree, found.values(), saved.values())):
            self._refuse("has results that this function does not give")
        self._batches = [jax.tree.unflatten(jax.tree.structure(first), list(saved.values()))]

    def add(self, batch: Any) -> None:
        """Note a finished batch."""
        self._batches.append(batch)
        if (start := time.monotonic()) > self._due:
            self.save()
            taken = time.monotonic() - start
            self._due = start + max(_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING * taken)

    def save(self) -> None:
        """Write whatever is new."""
        if self._path is not None and self.n_done > self._saved.n_replicates:
            self._write(fields_of(self.results()))

    def _write(self, fields: dict[str, np.ndarray]) -> None:
        saved = Saved(self.seed, self._args, fields)
        if self._path is not None and jax.process_index() == 0:
            write(self._path, saved)
        self._saved = saved

    def results(self) -> Any:
        """The results of all the finished replicates."""
        self._batches = [joined(self._batches)]
        return self._batches[0]


def _agree(found: np.ndarray, saved: np.ndarray) -> bool:
    found, saved = found[: len(saved)], saved[: len(found)]
    if (found.shape, found.dtype) != (saved.shape, saved.dtype):
        return False
    scale = np.abs(saved[np.isfinite(saved)].astype(float)).max(initial=0.0)
    return np.allclose(found, saved, _SAME_WITHIN, _SAME_WITHIN * scale, equal_nan=True)
