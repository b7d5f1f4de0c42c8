import pytest

from jaxsurv._core.drivers import HostDriver


@pytest.fixture
def steps(monkeypatch):
    """One item for each step that the host takes in a search or in the jackknife."""
    taken, loop = [], HostDriver.loop

    def counted(self, going, step, state):
        return loop(self, going, lambda x: taken.append(None) or step(x), state)

    monkeypatch.setattr(HostDriver, "loop", counted)
    return taken
