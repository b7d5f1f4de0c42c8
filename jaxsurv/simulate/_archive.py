"""The file of a checkpoint: a NumPy archive with a JSON header.

A single study has version 1 of the format, and a grid version 2. The manual describes both.
"""

import json
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv.simulate._replicates import Fields
from jaxsurv.simulate._scenarios import label_of, name_of

SINGLE, GRID = 1, 2
_SECONDS_FOR_LOCK = 120


class Entry(NamedTuple):
    """The first replicates of one scenario. There are no fields until a batch is done."""

    labels: dict[str, Any]  # empty for a single study
    args: str  # a hash of them, for a single study
    fingerprint: str | None  # of the function
    fields: Fields


class Archive(NamedTuple):
    """A seed, and the entries by their scenarios' names."""

    seed: int
    entries: dict[str, Entry]

    @property
    def is_grid(self) -> bool:
        """Whether it is not that of a single study."""
        return name_of({}) not in self.entries


def checked_path(checkpoint: Any) -> Path:
    """The file itself, behind any links."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint={checkpoint!r} must be a path, such as 'study.npz'.")
    return Path(os.path.realpath(Path(checkpoint).expanduser()))


def read(path: Path) -> Archive:
    """Read a checkpoint. Any other file is refused, so that it is never overwritten."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read checkpoint={str(path)!r}: {error.strerror}.") from error
    try:
        with file, np.lib.npyio.NpzFile(file) as stored:
            header = json.loads(str(stored["header"]))
            if not (version := header["version"]) > GRID:
                return _parsed(header, stored)
    except Exception as error:  # zipfile, zlib and NumPy each have their own ways to fail
        raise InputError(
            f"checkpoint={str(path)!r} is not a saved study, or is damaged. Name another file."
        ) from error
    raise InputError(
        f"checkpoint={str(path)!r} has version {version} of the format, and this jaxsurv reads up "
        f"to {GRID}. Upgrade jaxsurv."
    )


def _parsed(header: dict[str, Any], stored: Any) -> Archive:
    def entry(prefix: str, about: dict[str, Any]) -> Entry:
        fields = {name: stored[f"{prefix}{k}"] for k, name in enumerate(about["fields"])}
        are_sound = [
            isinstance(name, str) and x.dtype.kind in "biufc" and len(x)
            for name, x in fields.items()
        ]
        if not all(are_sound) or len({len(x) for x in fields.values()}) > 1:
            raise ValueError("The fields are not numbers for the same replicates.")
        labels = {name: label_of(x) for name, x in about["values"].items()} if prefix else {}
        return Entry(labels, "" if prefix else about["args"], about.get("function"), fields)

    seed, version = header["seed"], header["version"]
    if type(seed) is not int or not 0 <= seed < 2**63 or version not in (SINGLE, GRID):
        raise ValueError("The header has no seed or version.")
    if version == SINGLE:
        entries = [entry("", header)]
    else:
        entries = [entry(f"{k}.", about) for k, about in enumerate(header["scenarios"])]
    return Archive(seed, {name_of(x.labels): x for x in entries})


def _dump(file: IO[bytes], archive: Archive) -> None:
    arrays: dict[str, Any] = {}
    each = []
    for k, entry in enumerate(archive.entries.values()):
        prefix = f"{k}." * archive.is_grid
        arrays |= {f"{prefix}{j}": x for j, x in enumerate(entry.fields.values())}
        own = {"values": entry.labels} if archive.is_grid else {"args": entry.args}
        each.append(own | {"function": entry.fingerprint, "fields": list(entry.fields)})
    header = (
        dict(version=GRID, scenarios=each) if archive.is_grid else each[0] | {"version": SINGLE}
    )
    np.savez(file, header=json.dumps(header | {"seed": archive.seed}), **arrays)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only thread of any process that writes the file. An ``OSError`` says why not."""
    from filelock import SoftFileLock

    if path.exists():
        os.close(os.open(path, os.O_WRONLY))  # replacing a file would ignore its being read-only
    unfinished = re.compile(rf"{re.escape(path.name)}(\.\d+)?\.part")
    left_by_killed_runs = [x for x in path.parent.iterdir() if unfinished.fullmatch(x.name)]
    with SoftFileLock(f"{path}.lock", timeout=_SECONDS_FOR_LOCK):
        for left in left_by_killed_runs:
            left.unlink(missing_ok=True)
        yield


def write(path: Path, archive: Archive) -> None:
    """Write a ``locked`` file. The old one stays whole until the new one is complete."""
    unfinished, old = Path(f"{path}.part"), path.stat() if path.exists() else None

    def created(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if old is None else 0o600)

    try:
        with open(unfinished, "xb", opener=created) as file:
            _dump(file, archive)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            for owner in -1, old.st_uid:  # a user may set the group alone
                with suppress(OSError, AttributeError):
                    os.chown(unfinished, owner, old.st_gid)
            unfinished.chmod(stat.S_IMODE(old.st_mode))
        unfinished.replace(path)
    finally:
        with suppress(OSError):
            unfinished.unlink()
