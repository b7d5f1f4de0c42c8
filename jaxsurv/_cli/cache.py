"""The command's own cache of compiled kernels. The library never writes to disk.

JAX's persistent cache is keyed on the traced program, and tracing alone takes longer than a
small report should. This one is keyed on the source code and the arguments' shapes.
"""

import contextlib
import functools
import hashlib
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
from jaxsurv._arrays import backend
from jaxsurv._arrays.compiled import Kernel

# A kernel with inputs smaller than this runs in less time than optimising it would take.
_TINY = 1 << 17
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_KEPT_VERSIONS = 3


def private_folder() -> Path | None:
    """A folder that only this user can write, or None: its contents are run as code."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache") / "jaxsurv"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            return None
        current = folder / f"kernels-{_fingerprint()}"
        current.mkdir(mode=0o700, exist_ok=True)
        current.touch()
        for stale in sorted(folder.glob("kernels-*"), key=os.path.getmtime)[:-_KEPT_VERSIONS]:
            shutil.rmtree(stale, ignore_errors=True)
    except (OSError, RuntimeError):
        return None
    return current


def _fingerprint() -> str:
    """All that compiled code depends on, apart from its arguments."""
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_")))
    # A home folder may be shared by machines with different processors.
    machine = (
        platform.node(),
        platform.machine(),
        platform.python_version(),
        jax.devices()[0].device_kind,
    )
    digest = hashlib.sha256(repr((jax.__version__, jaxlib.__version__, machine, settings)).encode())
    for source in sorted(Path(jaxsurv.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK on first lowering a call of it; stored code that is sooner crashes."""
    jax.jit(jax.lax.linalg.eigh).lower(np.eye(2, dtype=np.float32))


class CompiledKernels:
    """Calls kernels, compiling each shape once, and only once per user if given a folder."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._loaded: dict[str, Any] = {}
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def __call__(self, kernel: Kernel[Any], arguments: tuple[Any, ...]) -> Any:
        if jax.device_count() > 1:  # sharded calls need jit's own dispatch
            return kernel.jitted(*arguments)
        static = [arguments[i] for i in kernel.static]
        dynamic = [x for i, x in enumerate(arguments) if i not in kernel.static]
        leaves, structure = jax.tree.flatten(dynamic)
        types = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
        key = hashlib.sha256(
            repr((kernel.name, static, str(structure), types)).encode()
        ).hexdigest()
        with self._locks[key]:
            if key not in self._loaded:
                tiny = not kernel.hot and max(map(np.size, leaves)) < _TINY
                self._loaded[key] = self._read(key) or self._compile(key, kernel, arguments, tiny)
        return self._loaded[key](*dynamic)

    def _read(self, key: str) -> Any:
        if self._folder is not None:
            # A missing, damaged or outdated entry is simply compiled again.
            with contextlib.suppress(Exception):
                stored = (self._folder / key).read_bytes()
                if b"lapack" in stored:
                    _load_lapack()
                return serialize_executable.deserialize_and_load(*pickle.loads(stored))
        return None

    def _compile(
        self, key: str, kernel: Kernel[Any], arguments: tuple[Any, ...], tiny: bool
    ) -> Any:
        options: dict[str, Any] = {}
        if tiny and backend.on_cpu():
            options |= _UNOPTIMISED
            if jax.__version_info__ < (0, 11):  # later versions have only the slower emitters
                options["xla_cpu_use_fusion_emitters"] = False
        compiled = kernel.jitted.lower(*arguments).compile(options)
        if self._folder is not None:
            with contextlib.suppress(Exception):  # a full disk must not cost the user the report
                unfinished = self._folder / f"{key}.{os.getpid()}"
                unfinished.write_bytes(pickle.dumps(serialize_executable.serialize(compiled)))
                unfinished.replace(self._folder / key)
        return compiled
