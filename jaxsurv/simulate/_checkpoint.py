"""Keep a study's replicates in a file, without ever mixing two functions' results or losing any."""

import hashlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_seed
from jaxsurv._inputs.failures import Failure
from jaxsurv.simulate._archive import Archive, Entry, locked, read, write
from jaxsurv.simulate._replicates import Fields, count_of
from jaxsurv.simulate._scenarios import described, name_of

# Saving waits at least this many seconds, and takes at most a twentieth of the time.
_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING = 5.0, 20
# Another device or batch size rounds differently, and a search can magnify that.
_SAME_WITHIN = 1e-6
# A field that is all below this may be the round-off of a difference that should be 0.
_ROUND_OFF = 1e-11


def digest_of_args(args: Any) -> str:
    """A hash that is equal for arrays of equal values. Random keys count by their bits."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(args):
        values = np.asarray(leaf if isinstance(leaf, np.ndarray) else jax.random.key_data(leaf))
        digest.update(f"{values.shape}{values.dtype.str}".encode() + values.tobytes())
    return digest.hexdigest()


class Comparison:
    """Tells whether a function still gives an entry's replicates."""

    def __init__(self, saved: Entry) -> None:
        self._fields, self._slack = saved.fields, {}
        for name, values in saved.fields.items():
            sizes = np.abs(np.nan_to_num(values * 1.0, posinf=0, neginf=0))
            # A number is judged by its own size and its column's usual one, never by the largest.
            self._slack[name] = _SAME_WITHIN * np.quantile(sizes, 0.25, axis=0, method="lower")
            if saved.fingerprint is None:  # otherwise the function is known to be another
                self._slack[name] += _ROUND_OFF * (sizes.max(axis=0) < _ROUND_OFF)

    def holds(self, found: Fields, start: int = 0) -> bool:
        """Whether some replicates from ``start`` on agree, as far as both have them."""
        return all(
            name in found and self._agrees(name, found[name], start) for name in self._fields
        )

    def _agrees(self, name: str, found: np.ndarray, start: int) -> bool:
        saved = self._fields[name][start : start + len(found)]
        found = found[: len(saved)]
        if found.shape != saved.shape or not np.issubdtype(saved.dtype, np.inexact):
            return np.array_equal(found, saved)
        return np.allclose(found, saved, _SAME_WITHIN, self._slack[name], equal_nan=True)

    def telling(self) -> list[int]:
        """The replicates at each field's extremes, which hold any rare values."""
        columns = (x.reshape(len(x), -1).real for x in self._fields.values() if x.size)
        ends = (end(x, axis=0)[:8] for x in columns for end in (np.argmin, np.argmax))
        return [int(k) for each in ends for k in each]


# The fields that twins have, but that the earliest checkpoints lack.
_LATER_FIELDS = ("failure", "tau_stderr")


def taken_up(saved: Entry, example: Fields) -> Fields | None:
    """The saved replicates in the fields of an ``example``, or None if they are not its own.

    It is empty if a field is lacking that only computing the replicates again can give.
    """
    lacking = {name: name.rpartition(".") for name in example if name not in saved.fields}
    may_lack = _LATER_FIELDS if saved.fingerprint is None else ()
    if any(last not in may_lack for _, _, last in lacking.values()):
        return None
    fields = dict(saved.fields)
    for name, (parent, dot, last) in lacking.items():
        flags = [fields[k] for x in ("ok", "converged") if (k := parent + dot + x) in fields]
        if last != "failure" or not flags:
            return {}
        fields[name] = np.where(flags[0], 0, Failure.UNRECORDED).astype(np.int8)
    return {name: fields[name] for name in example}


class Checkpoint:
    """The file of a study, if it has one. Of several processes, only the first writes it."""

    def __init__(
        self, path: Path | None, seed: int | None, wanted: Sequence[Entry], n_replicates: int
    ) -> None:
        self.path, self._archive = path, Archive(check_seed(seed), {})
        self.problem: str | None = None  # why the last save failed
        self._seen: tuple[int, ...] | None = None
        self._writes = path is not None and jax.process_index() == 0
        if path is not None:
            self._take_up(path, seed, wanted)
            has_work = any(count_of(self.saved(x.labels).fields) < n_replicates for x in wanted)
            if self._writes and has_work:
                self._claim(path, seed, wanted)
        if jax.process_count() > 1:
            self._agree_with_other_processes()
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    @property
    def seed(self) -> int:
        """The study's seed."""
        return self._archive.seed

    def saved(self, labels: dict[str, Any]) -> Entry:
        """What the file holds of a scenario."""
        return self._archive.entries.get(name_of(labels), Entry(labels, "", None, {}))

    def begun(self) -> list[dict[str, Any]]:
        """The labels of the scenarios that have results in the file."""
        return [x.labels for x in self._archive.entries.values() if x.fields]

    def refuse(self, why: str, labels: dict[str, Any] | None = None) -> NoReturn:
        """Stop, and leave the file as it is."""
        where = f", for {described(labels)}" if labels else ""
        raise InputError(
            f"The study in checkpoint={str(self.path)!r} {why}{where}. Name another file to start "
            "afresh; simulate.load reads this one."
        )

    def _take_up(self, path: Path, seed: int | None, wanted: Sequence[Entry]) -> None:
        """Read the file, if it is new to us, and refuse it if it is another study's."""
        if not path.exists() or (state := _state_of(path)) == self._seen:
            return
        found = read(path)
        if found.is_grid != bool(wanted[0].labels):
            self.refuse(f"was made by simulate.{'grid' if found.is_grid else 'run'}")
        if seed is not None and seed != found.seed:
            self.refuse(f"has seed {found.seed}, not {seed}")
        if not found.is_grid and found.entries[name_of({})].args != wanted[0].args:
            self.refuse("was run with other args")
        if odd := [x for x in found.entries.values() if x.labels.keys() != wanted[0].labels.keys()]:
            self.refuse(f"has scenarios with other names: {', '.join(odd[0].labels)}")
        self._archive, self._seen = found, state

    def _claim(self, path: Path, seed: int | None, wanted: Sequence[Entry]) -> None:
        """Write the seed and the scenarios, so that a file that cannot be written fails at once."""
        try:
            with locked(path):
                self._take_up(path, seed, wanted)
                known = self._archive.entries
                self._write(path, {k: x for x in wanted if (k := name_of(x.labels)) not in known})
        except OSError as error:
            raise InputError(
                f"Cannot write checkpoint={str(path)!r}: {error.strerror or error}. Name a file "
                "that you may write, in a folder that exists and has room."
            ) from error

    def _write(self, path: Path, entries: dict[str, Entry]) -> None:
        archive = self._archive._replace(entries=self._archive.entries | entries)
        write(path, archive)
        self._archive, self._seen = archive, _state_of(path)

    def _agree_with_other_processes(self) -> None:
        from jax.experimental import multihost_utils

        total = sum(count_of(x.fields) for x in self._archive.entries.values())
        own = np.array([self.seed, total], np.int64)
        seeds, done = np.asarray(multihost_utils.process_allgather(own)).T
        if (done != done[0]).any():
            self.refuse("is not the same for every process, as it would be in a shared folder")
        self._archive = self._archive._replace(seed=int(seeds[0]))

    @property
    def is_due(self) -> bool:
        """Whether it is time to save."""
        return self._writes and time.monotonic() > self._due

    def save(self, entries: Sequence[Entry]) -> None:
        """Add whatever is new to what the file holds by now. A failure becomes the ``problem``."""
        if self.path is None or not self._writes or not self._newer(entries):
            return
        start = time.monotonic()
        try:
            with locked(self.path):
                self._take_up(self.path, self.seed, entries)
                newer = self._newer(entries)
                for ours in newer.values():
                    theirs = self.saved(ours.labels)
                    is_same = ours.fingerprint and ours.fingerprint == theirs.fingerprint
                    if not (is_same or Comparison(theirs).holds(ours.fields)):
                        self.refuse("now has another function's results", ours.labels)
                self._write(self.path, newer)
            self.problem = None
        except OSError as error:
            self.problem = f"Cannot write checkpoint={str(self.path)!r}: {error.strerror or error}."
        except InputError as error:
            self.problem = str(error)
        taken = time.monotonic() - start
        self._due = start + max(_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING * taken)

    def _newer(self, entries: Sequence[Entry]) -> dict[str, Entry]:
        def extent(entry: Entry) -> tuple[int, int]:
            return count_of(entry.fields), len(entry.fields)

        return {name_of(x.labels): x for x in entries if extent(x) > extent(self.saved(x.labels))}


def _state_of(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
