import io
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from jaxsurv._cli.call import make_report
from jaxsurv._cli.parser import build_parser
from jaxsurv._files.roles import read_source
from jaxsurv._inputs.checking import check_columns
from jaxsurv._inputs.missing import Handling
from jaxsurv._runtime import warn_of
from jaxsurv._wording import for_the_command


class Read(Exception):
    """Stops a report once it has read its file."""


def stop_after_reading(*arguments):
    raise Read(read_source(*arguments))


def read_by_command(*words):
    """The complete rows of what the command reads, which may be too few for any method."""
    options = build_parser().parse_args(list(map(str, words)))
    with for_the_command():
        with mock.patch("jaxsurv.reports._arguments.read_source", stop_after_reading):
            try:
                make_report(options)
            except Read as stopped:
                (source,) = stopped.args
        names = {f"column {k}": x for k, x in enumerate(source) if x != options.case_weights}
        shared = dict(
            data=source, handling=Handling(options.missing), case_weights=options.case_weights
        )
        rows = check_columns(names, {}, **shared)
    warn_of(rows.findings)
    kept = slice(None) if rows.kept is None else rows.kept
    return SimpleNamespace(
        columns={name: rows[key] for key, name in names.items()},
        groups=source.by and source.by[1][kept],
        counts=rows.weights,
        lines=np.asarray(source.lines)[kept],
        n_dropped=rows.n_dropped,
        unit=source.unit,
    )


@pytest.fixture
def read(tmp_path):
    def read(content, *flags, name="truncation"):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_by_command(name, path, *flags)

    return read


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()
