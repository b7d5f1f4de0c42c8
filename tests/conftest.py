import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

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
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def unoptimised_unless_heavy(request):
    heavy = request.node.get_closest_marker("heavy") is not None
    quick = "JAXSURV_QUICK_COMPILE" in os.environ and not heavy
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def reference_data():
    """Read a file of the reference data, which is not part of the project."""
    folder = os.environ.get("JAXSURV_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXSURV_REFERENCE_DATA is not set")
    return lambda name: pd.read_csv(Path(folder) / name)
