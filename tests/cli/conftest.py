import json
from typing import NamedTuple

import pytest

from jaxsurv._cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path_factory):
    """Run the command in this process, from a string of words and any further arguments."""

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))

    def run(words, *more):
        status = main([*words.split(), *map(str, more)])
        return Run(status, *capsys.readouterr())

    return run
