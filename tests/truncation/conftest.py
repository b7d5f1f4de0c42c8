import pytest

from jaxsurv._truncation.jackknife import rounds
from jaxsurv._truncation.tables import plans


@pytest.fixture
def no_dense_tables(monkeypatch):
    """Send small samples through the events' runs and the columns."""
    monkeypatch.setattr(plans, "_DENSE_SLOTS", (0, 0))


@pytest.fixture
def large_sample_paths(monkeypatch):
    """Give small samples the interpolation tolerance of large ones."""
    monkeypatch.setattr(rounds, "_STRICT_ROWS", 0)
