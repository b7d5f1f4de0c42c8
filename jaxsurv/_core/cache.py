"""Compiled kernels on disk: for the command, and for a Python user who asks for it.

JAX's persistent cache is keyed on the traced program, and tracing alone takes longer than a
small report should. This one is keyed on the source code and the arguments' shapes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import os
import pickle
import platform
import re
import sys
import threading
from collections import defaultdict
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxsurv._core import backend
from jaxsurv._core.compiled import Effort, Kernel
from jaxsurv._core.memory import expect_new_code
from jaxsurv._core.snapshots import Program

# Room for the kernels of many reports and sample sizes.
MAX_BYTES = 256_000_000
# The name of an entry, with the number of a process while that is writing it.
_ENTRY = re.compile(r"[0-9a-f]{64}(\.\d+)?")


def private_folder() -> Path | None:
    """A folder that only this user can write, or None: its contents are run as code."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache") / "jaxsurv"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            return None
    except (OSError, RuntimeError):
        return None
    return folder


def _processor() -> list[Any]:
    """The processor's features: code for another one may hold illegal instructions."""
    found: list[Any] = [platform.machine()]
    with contextlib.suppress(Exception):
        found.append(np.show_config("dicts")["SIMD Extensions"])
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        found += itertools.islice((x for x in lines if x.startswith(("flags", "Features"))), 1)
    return found


@functools.cache
def _described(device: jax.Device) -> list[Any]:
    """What code for a device depends on. One machine keeps code for its CPU and for its cards."""
    found = [str(device), device.device_kind, device.client.platform_version]
    with contextlib.suppress(Exception):  # what JAX's own cache goes by; not public
        from jax._src.lib import xla_client

        found.append(xla_client.get_topology_for_devices([device]).fingerprint())
    return found


def _fingerprint() -> str:
    """A hash of everything that compiled code depends on, apart from its arguments and device."""
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_")))
    versions = [jax.__version__, jaxlib.__version__, np.__version__]
    versions += [*map(metadata.version, ("optax", "scipy")), sys.version, platform.release()]
    digest = hashlib.sha256(repr((versions, _processor(), settings)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class Store:
    """Entries on disk. A damaged one reads as absent, and the least recently used make room."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._fingerprint = folder, _fingerprint()

    def _path(self, key: str) -> Path:
        return self._folder / hashlib.sha256((self._fingerprint + key).encode()).hexdigest()

    def read(self, key: str) -> bytes | None:
        """The stored entry, or None if it is absent or is not exactly what was written."""
        path = self._path(key)
        with contextlib.suppress(OSError):
            if (content := _content(path, path.read_bytes())) is not None:
                with contextlib.suppress(OSError):
                    path.touch()
                return content
        return None

    def write(self, key: str, content: bytes) -> None:
        """Store an entry. A full disk is ignored, since it must not cost the user the report."""
        path = self._path(key)
        unfinished = path.with_suffix(f".{os.getpid()}")
        with contextlib.suppress(OSError):
            try:
                unfinished.write_bytes(_seal(path, content) + content)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)
                self._make_room()

    def _make_room(self) -> None:
        """Delete the oldest entries. Whatever else is in the folder is the user's, and stays."""
        named = (x for x in self._folder.iterdir() if _ENTRY.fullmatch(x.name) and x.is_file())
        total = 0
        for status, path in sorted(((x.stat(), x) for x in named), key=lambda x: -x[0].st_mtime_ns):
            total += status.st_size
            if total > MAX_BYTES and _content(path.with_suffix(""), path.read_bytes()) is not None:
                path.unlink(missing_ok=True)


def _content(path: Path, stored: bytes) -> bytes | None:
    """An entry without its seal, or None unless the seal shows that it was written here, whole."""
    return stored[32:] if stored[:32] == _seal(path, stored[32:]) else None


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK on first lowering a call of it; stored code that is sooner crashes."""
    jax.jit(jax.lax.linalg.eigh).lower(np.eye(2, dtype=np.float32))


def _is_plain(value: Any) -> bool:
    """Whether a static value's ``repr`` says all that it does. That of a user's function cannot."""
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, static = value.node_data() or (tuple, None)
        return _is_plain([kind, static, *value.children()])
    if isinstance(value, type):
        return value.__module__.partition(".")[0] in ("builtins", "jaxsurv", "optax")
    if isinstance(value, Program):
        return value.digest is not None
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, x.name) for x in dataclasses.fields(value))
        return _is_plain([type(value), *fields])
    return isinstance(value, str | int | float | None) or getattr(value, "is_built_in", False)


_is_plain_tree = functools.lru_cache(1024)(_is_plain)


class CompiledKernels:
    """Calls kernels, and compiles each shape only once for a user."""

    def __init__(self, folder: Path) -> None:
        self._store = Store(folder)
        self._loaded: dict[str, Any] = {}
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def release(self) -> None:
        """Drop the loaded code. What is stored stays."""
        self._loaded.clear()

    def __call__(self, kernel: Kernel[Any], effort: Effort, arguments: tuple[Any, ...]) -> Any:
        static = [arguments[i] for i in kernel.static]
        dynamic = [x for i, x in enumerate(arguments) if i not in kernel.static]
        (leaves, structure), device = jax.tree.flatten(dynamic), backend.devices()[0]
        is_elsewhere = any(isinstance(x, jax.Array) and x.devices() != {device} for x in leaves)
        if is_elsewhere or not (_is_plain(static) and _is_plain_tree(structure)):
            return kernel.at(effort)(*arguments)  # such a call needs jit's own dispatch
        types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
        setting = (effort, _described(device), jax.config.values)
        key = repr((kernel.name, setting, static, str(structure), types))
        with self._locks[key]:
            if (loaded := self._loaded.get(key)) is None:
                expect_new_code()
                # Whatever is wrong with a stored entry shows by the end of its first call.
                with contextlib.suppress(Exception):
                    if stored := self._read(key, device, dynamic):
                        result = jax.block_until_ready(stored(*dynamic))
                        self._loaded[key] = stored
                        return result
                loaded = self._loaded[key] = kernel.at(effort).lower(*arguments).compile()
                self._write(key, loaded)
        return loaded(*dynamic)

    def _read(self, key: str, device: jax.Device, arguments: list[Any]) -> Any:
        if not (stored := self._store.read(key)):
            return None
        if b"lapack" in stored:
            _load_lapack()
        (code, outputs), inputs = pickle.loads(stored), jax.tree.structure((tuple(arguments), {}))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )

    def _write(self, key: str, compiled: Any) -> None:
        config: Any = jax.config
        if config.jax_enable_compilation_cache and config.jax_compilation_cache_dir:
            return  # code that came out of JAX's own cache cannot be stored again
        with contextlib.suppress(Exception):  # not every backend can serialise its code
            code, _, outputs = serialize_executable.serialize(compiled)
            self._store.write(key, pickle.dumps((code, outputs)))
