import pytest

from jaxsurv._truncation import interpolation
from jaxsurv._truncation.tables import engine


@pytest.fixture
def no_dense_tables(monkeypatch):
    """Send small samples through the rank engine and the sweep."""
    monkeypatch.setattr(engine, "_DENSE_SLOTS", (0, 0))


@pytest.fixture
def large_sample_paths(monkeypatch):
    """Give small samples the interpolation tolerance and grouping of large ones."""
    monkeypatch.setattr(interpolation, "_STRICT_ROWS", 0)
