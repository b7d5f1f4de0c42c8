import io
from importlib import import_module

import pytest

from jaxsurv._cli.parser import build_parser


@pytest.fixture
def read(tmp_path):
    def read(content, *flags, name="truncation"):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = build_parser().parse_args([name, str(path), *flags])
        return import_module(f"jaxsurv._cli.{name.replace('-', '_')}").read(options)

    return read


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()
