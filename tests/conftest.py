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

jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ.setdefault("MPLBACKEND", "agg")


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
    return lambda name: pd.read_csv(Path(folder) / name, float_precision="round_trip")
