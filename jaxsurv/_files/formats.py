"""Hand a file to the reader of its format."""

import importlib.util
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jaxsurv._errors import InputError
from jaxsurv._files import catalogues, columnar, r_data, sources, statistical, workbooks
from jaxsurv._files.delimited import read_delimited
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet
from jaxsurv._findings import Code
from jaxsurv._inputs.arguments import require_extra
from jaxsurv._wording import option


class _Format(NamedTuple):
    read: Callable[[bytes, Request], Sheet]
    flags: tuple[str, ...] = ()  # those of encoding, delimiter and sheet that apply
    needs: tuple[str, str] | None = None  # a module, and the extra that has it


_FORMATS = {
    "text": _Format(read_delimited, ("encoding", "delimiter")),
    "workbook": _Format(workbooks.read, ("sheet",), ("python_calamine", "xlsx")),
    "Parquet": _Format(columnar.read_parquet, (), ("pyarrow", "parquet")),
    "Feather": _Format(columnar.read_feather, (), ("pyarrow", "parquet")),
    "rds": _Format(r_data.read, ("sheet", "encoding"), ("rdata", "r")),
    "RData": _Format(r_data.read, ("sheet", "encoding"), ("rdata", "r")),
    **{x: _Format(partial(statistical.read, x), ("encoding",)) for x in statistical.READERS},
    **{
        x: _Format(partial(catalogues.read, x), ("sheet",), ("astropy", "astro"))
        for x in catalogues.READERS
    },
}


def read_file(path: str, request: Request) -> Sheet:
    """Read a path, or standard input for "-"."""
    name = None
    try:
        name, content, request = sources.load(path, request)
        sheet = _reader(name, request)(content, request)
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # Each library has errors of its own for a damaged file, and Rust's are not Exceptions.
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        reason = getattr(error, "strerror", None) or (
            f"it is damaged, or not a whole {name or 'archive'} file ({str(error)[:200]}). "
            "Save it again, or as CSV"
        )
        raise InputError(f"Cannot read {path!r}: {reason}.") from error
    if not len(sheet):
        raise InputError("The file has a header but no rows.")
    return replace(sheet, findings=request.findings)


def _reader(name: str, request: Request) -> Callable[[bytes, Request], Sheet]:
    if name not in _FORMATS:
        raise InputError(f"The file is {name}, which is not read. Save the table as CSV.")
    if name == "ECSV" and importlib.util.find_spec("astropy") is None:
        request.findings.add(
            Code.UNITS_UNCHECKED,
            "The file is read as plain text, without its units. To have them checked, install the "
            "extra jaxsurv[astro].",
        )
        name = "text"
    read, flags, needs = _FORMATS[name]
    for flag in ("sheet", "delimiter", "encoding"):
        if getattr(request, flag) is not None and flag not in flags:
            raise InputError(f"{option(flag)} does not apply to a {name} file. Leave it out.")
    if needs:
        require_extra(*needs, f"Reading this {name} file")
    return read
