"""The command's own cache of compiled kernels. The library never writes to disk.

JAX's persistent cache is keyed on the traced program, and tracing alone takes longer than a
small report should. This one is keyed on the source code and the arguments' shapes.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import platform
import shutil
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

import jaxsurv
from jaxsurv._arrays import backend, mappings
from jaxsurv._arrays.compiled import Kernel

# A kernel with inputs smaller than this runs in less time than optimising it would take.
_TINY = 1 << 17
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# Room for the kernels of many reports and sample sizes.
MAX_BYTES = 256_000_000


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
    found: list[Any] = [platform.machine(), jax.devices()[0].device_kind]
    with contextlib.suppress(Exception):  # what JAX's own cache goes by; not public
        from jax._src.lib import xla_client

        found.append(xla_client.get_topology_for_devices(jax.devices()).fingerprint())
    with contextlib.suppress(Exception):
        found.append(np.show_config("dicts")["SIMD Extensions"])
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        found += itertools.islice((x for x in lines if x.startswith(("flags", "Features"))), 1)
    return found


def _fingerprint() -> str:
    """All that compiled code depends on, apart from its arguments."""
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_")))
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    digest = hashlib.sha256(repr((versions, _processor(), jax.device_count(), settings)).encode())
    for source in sorted(Path(jaxsurv.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class Store:
    """Entries on disk. A damaged one reads as absent, and the least recently used make room."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._fingerprint = folder, _fingerprint()

    def _path(self, key: str) -> Path:
        return self._folder / hashlib.sha256((self._fingerprint + key).encode()).hexdigest()

    def read(self, key: str) -> bytes | None:
        """None unless it is as it was written, under this very key."""
        path = self._path(key)
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == _seal(path, stored[32:]):
                with contextlib.suppress(OSError):
                    path.touch()
                return stored[32:]
        return None

    def write(self, key: str, content: bytes) -> None:
        """A full disk must not cost the user the report."""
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
        for folder in self._folder.glob("kernels-*"):  # as earlier releases kept them
            shutil.rmtree(folder, ignore_errors=True)
        entries = [(x.stat(), x) for x in self._folder.iterdir() if x.is_file()]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            total += status.st_size
            if total > MAX_BYTES:
                path.unlink(missing_ok=True)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK on first lowering a call of it; stored code that is sooner crashes."""
    jax.jit(jax.lax.linalg.eigh).lower(np.eye(2, dtype=np.float32))


def _is_spread(value: Any) -> bool:
    return isinstance(value, jax.Array) and len(value.sharding.device_set) > 1


class CompiledKernels:
    """Calls kernels, compiling each shape once, and only once per user if given a folder."""

    def __init__(self, folder: Path | None) -> None:
        self._store = None if folder is None else Store(folder)
        self._loaded: dict[str, Any] = {}
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def release(self) -> None:
        """Drop the loaded code. What is stored stays."""
        self._loaded.clear()

    def __call__(self, kernel: Kernel[Any], arguments: tuple[Any, ...]) -> Any:
        static = [arguments[i] for i in kernel.static]
        dynamic = [x for i, x in enumerate(arguments) if i not in kernel.static]
        leaves, structure = jax.tree.flatten(dynamic)
        if any(map(_is_spread, leaves)):  # such a call needs jit's own dispatch
            return kernel.jitted(*arguments)
        types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
        key = repr((kernel.name, static, str(structure), types))
        with self._locks[key]:
            if (loaded := self._loaded.get(key)) is None:
                mappings.expect_new_code()
                # Whatever is wrong with a stored entry shows by the end of its first call.
                with contextlib.suppress(Exception):
                    if stored := self._read(key):
                        result = jax.block_until_ready(stored(*dynamic))
                        self._loaded[key] = stored
                        return result
                tiny = not kernel.hot and max(map(np.size, leaves)) < _TINY
                loaded = self._loaded[key] = self._compile(key, kernel, arguments, tiny)
        return loaded(*dynamic)

    def _read(self, key: str) -> Any:
        stored = self._store and self._store.read(key)
        if not stored:
            return None
        if b"lapack" in stored:
            _load_lapack()
        code, inputs, outputs = pickle.loads(stored)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=backend.devices()[:1]
        )

    def _compile(
        self, key: str, kernel: Kernel[Any], arguments: tuple[Any, ...], tiny: bool
    ) -> Any:
        options: dict[str, Any] = {}
        if tiny and backend.on_cpu():
            options |= _UNOPTIMISED
            if jax.__version_info__ < (0, 11):  # later versions have only the slower emitters
                options["xla_cpu_use_fusion_emitters"] = False
        lowered = kernel.jitted.lower(*arguments)
        try:
            compiled = lowered.compile(options)
        except Exception:  # the options only save time, and XLA may drop any of them
            compiled = lowered.compile()
        if self._store is not None:
            with contextlib.suppress(Exception):  # not every backend can serialise its code
                self._store.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled
