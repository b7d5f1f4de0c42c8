import gc
import os
from contextlib import contextmanager
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from jaxsurv._core import backend, compiled
from jaxsurv._surveys import statistic
from jaxsurv._truncation.tables import plans

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite spends its time compiling. Set XLA_FLAGS, even to nothing, for XLA's usual settings.
if "XLA_FLAGS" not in os.environ:
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join(flags)
    os.environ["JAXSURV_QUICK_COMPILE"] = "1"  # for the workers of pytest-xdist
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
# JAX's caches are millions of objects that live on, and sweeping them takes a fifth of the time.
gc.set_threshold(200_000)
os.environ.setdefault("MPLBACKEND", "agg")
# A worker's idle OpenBLAS threads would spin on the cores that the other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# By default each worker, and each process that a test starts, claims most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@pytest.fixture(autouse=True)
def unoptimised_unless_heavy(request):
    heavy = request.node.get_closest_marker("heavy") is not None
    quick = "JAXSURV_QUICK_COMPILE" in os.environ and not heavy
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True, scope="session")
def optimised_survey_kernel():
    """This kernel runs for far longer than it compiles, so it is optimised for every test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(compiled.OPTIONS["tuned"], "xla_backend_optimization_level", 2)
        statistic._pair_sums.at("tuned")


@pytest.fixture(autouse=True)
def keep_compiled_kernels():
    """The suite as a whole has more users' functions than a process keeps code for."""
    compiled._programs.clear()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Linux gives a process 65,530 memory mappings. Compiled code takes them, and XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles during a test."""
    names = []

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def as_accelerator():
    """A context in which the CPU takes every branch that is meant for an accelerator."""

    @contextmanager
    def forced():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(backend, "on_cpu", lambda: False)
            patch.setattr(backend, "by_platform", lambda _, other, *arguments: other(*arguments))
            # This changes nothing in float64, but JAX keeps what it compiles under it apart.
            jax.config.update("jax_default_matmul_precision", "highest")
            try:
                yield
            finally:
                jax.config.update("jax_default_matmul_precision", None)

    return forced


@pytest.fixture
def reference_data():
    """Read a file of the reference data, which is not part of the project."""
    folder = os.environ.get("JAXSURV_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXSURV_REFERENCE_DATA is not set")
    return lambda name: pd.read_csv(Path(folder) / name)


@pytest.fixture
def no_dense_tables(monkeypatch):
    """Send small samples through the events' runs and the columns."""
    monkeypatch.setattr(plans, "_DENSE_SLOTS", (0, 0))
