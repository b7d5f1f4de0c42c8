"""A study's finished batches, and the file in which it saves them from time to time."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv._core.batches import joined
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_seed
from jaxsurv.simulate._study import fields_of

VERSION = 1
# Saving waits at least this many seconds, and takes at most a twentieth of the time.
_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING = 5.0, 20
# Another device or batch size rounds differently, and a search can magnify that.
_SAME_WITHIN = 1e-6


class Saved(NamedTuple):
    """The first replicates of a study, by field. There are no fields until a batch is done."""

    seed: int
    args: str
    fields: dict[str, np.ndarray]

    @property
    def n_replicates(self) -> int:
        """How many are done."""
        return len(next(iter(self.fields.values()), ()))


def digest_of(args: Any) -> str:
    """A hash that is equal for arrays of equal values. Random keys count by their bits."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(args):
        values = np.asarray(leaf if isinstance(leaf, np.ndarray) else jax.random.key_data(leaf))
        digest.update(f"{values.shape}{values.dtype.str}".encode() + values.tobytes())
    return digest.hexdigest()


def checked_path(checkpoint: Any) -> Path:
    """Refuse what is not a path."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint={checkpoint!r} must be a path, such as 'study.npz'.")
    return Path(checkpoint).expanduser()


def read(path: Path) -> Saved:
    """Read a checkpoint. Any other file is refused, so that it is never overwritten."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            header = json.loads(str(stored["header"]))
            if (version := header["version"]) == VERSION:
                fields = {name: stored[str(k)] for k, name in enumerate(header["fields"])}
                return Saved(header["seed"], header["args"], fields)
    except OSError as error:
        raise InputError(f"Cannot read checkpoint={str(path)!r}: {error.strerror}.") from error
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"checkpoint={str(path)!r} is not a saved study, or is damaged. Name another file."
        ) from error
    raise InputError(
        f"checkpoint={str(path)!r} has version {version} of the format, and this jaxsurv reads up "
        f"to {VERSION}. Upgrade jaxsurv."
    )


def write(path: Path, saved: Saved) -> None:
    """Write a checkpoint. The old file stays whole until the new one is complete."""
    header = dict(version=VERSION, seed=saved.seed, args=saved.args, fields=list(saved.fields))
    arrays: dict[str, Any] = {str(k): values for k, values in enumerate(saved.fields.values())}
    unfinished = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with unfinished.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write checkpoint={str(path)!r}: {error.strerror}. Name a file in a folder "
            "that exists and has room."
        ) from error
    finally:
        with suppress(OSError):
            unfinished.unlink()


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
