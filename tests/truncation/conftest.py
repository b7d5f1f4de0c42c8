import pytest

from jaxsurv._truncation.jackknife import rounds


@pytest.fixture
def large_sample_paths(monkeypatch):
    """Give small samples the interpolation tolerance of large ones."""
    monkeypatch.setattr(rounds, "_STRICT_ROWS", 0)
