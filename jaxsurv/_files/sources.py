"""From a path to the bytes of one table: unpacked, within the limits, and with its format."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from jaxsurv._errors import InputError
from jaxsurv._files.options import Request
from jaxsurv._wording import option

# How many bytes to look at. A journal's catalogue has its signature after a title and authors.
HEAD = 1 << 16

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0\0|FEA1\0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "SAS transport": rb"HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]@",
    "rds": rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
    "RData": rb"RD[XA][23]\r?\n",
    "FITS": rb"SIMPLE  = ",
    "VOTable": rb"(\xef\xbb\xbf)?\s*(?=<).*?<(\w+:)?VOTABLE",
    "ECSV": rb"# %ECSV",
    "CDS": rb"(?!#).*?\nByte-by-byte Description",
    "IPAC": rb"(\\[^\n]*\n)*+\|[^\n]*\|\s*?\n\|[ -]*(?i:double|int|char|long|real|float)[ -]*\|",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml))",
    "PDF": rb"%PDF-",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7z or RAR": rb"7z\xbc\xaf|Rar!\x1a",
    "tar": rb".{257}ustar[\0 ]",
    "HDF5": rb"\x89HDF",
    "SAS CPORT": rb"\*\*COMPRESSED\*\*",
}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_CHUNK = 1 << 20
# Content that unpacks to more than this is measured before it is kept, so that refusing it takes
# little memory.
_KEPT_BYTES = 1 << 27
# A gzipped file in a zip is ordinary; an archive can also be made to contain itself.
_MAX_LAYERS = 4


def format_of(content: bytes) -> str:
    """The name of the format; "text" for anything without a signature."""
    head = content[:HEAD]
    return next((x for x, start in _SIGNATURES.items() if re.match(start, head, re.S)), "text")


def load(path: str, request: Request) -> tuple[str, bytes, Request]:
    """A file's format and content, and the request without the part that chose a zip's member."""
    if path == "-":
        content = _read(partial(nullcontext, sys.stdin.buffer), request, again=False)
    else:
        request.check_size(Path(path).stat().st_size)
        content = _read(partial(open, path, "rb"), request, again=Path(path).is_file())
    for _ in range(_MAX_LAYERS):
        name = format_of(content)
        if name in _STREAMS:
            content = _read(partial(_unpacking, name, content), request)
        elif name != "zip":
            return name, content, request
        else:
            archive = zipfile.ZipFile(io.BytesIO(content))
            if _is_workbook(archive):
                _check_parts(archive, request)
                return "workbook", content, request
            member, request = _member(archive, request)
            request.check_size(member.file_size)
            content = _read(partial(archive.open, member), request)
    raise InputError("The file is an archive within archives. Unpack the table first.")


def _unpacking(name: str, packed: bytes) -> Any:
    return _STREAMS[name](io.BytesIO(packed))


def _read(opened: Callable[[], Any], request: Request, again: bool = True) -> bytes:
    """All of a stream, unless it passes a limit. ``again`` says that it can be opened twice."""
    kept, size, lines = io.BytesIO(), 0, None
    with opened() as stream:
        for chunk in iter(partial(stream.read, _CHUNK), b""):
            if size == 0 and format_of(chunk) == "text":
                lines = _Lines(request.max_line)
            size += len(chunk)
            request.check_size(size)
            if lines is not None:
                lines.check(chunk)
            if size <= _KEPT_BYTES or not again:
                kept.write(chunk)
    if kept.tell() == size:
        return kept.getvalue()
    del kept
    with opened() as stream:
        return stream.read(size)


class _Lines:
    """Measures the lines of a text as its chunks pass."""

    def __init__(self, megabytes: float) -> None:
        self._megabytes, self._run = megabytes, 0

    def check(self, chunk: bytes) -> None:
        # Within a piece no longer than the limit, only the first line can be over it.
        limit = self._megabytes * 1e6
        step = int(max(min(limit, _CHUNK), 1))
        for start in range(0, len(chunk), step):
            piece = chunk[start : start + step].replace(b"\r", b"\n")
            first, last = piece.find(b"\n"), piece.rfind(b"\n")
            if self._run + (len(piece) if first < 0 else first) > limit:
                raise InputError(
                    f"The file has a line longer than the limit of {self._megabytes:,g} MB. If it "
                    f"is a table, raise the limit with {option('max_line')} (in MB; inf for none)."
                )
            self._run = self._run + len(piece) if last < 0 else len(piece) - last - 1


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))


def _check_parts(archive: zipfile.ZipFile, request: Request) -> None:
    request.check_size(sum(member.file_size for member in archive.infolist()))
    # This also finds a part that is larger than it claims.
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(f"its part {damaged} is damaged")


def _member(archive: zipfile.ZipFile, request: Request) -> tuple[zipfile.ZipInfo, Request]:
    def is_table(member: zipfile.ZipInfo) -> bool:
        path = PurePosixPath(member.filename.lower())
        hidden = any(part.startswith((".", "__macosx")) for part in path.parts)
        return not (member.is_dir() or hidden or path.stem in ("readme", "license", "licence"))

    tables = list(filter(is_table, archive.infolist()))
    named = [x for x in tables if request.sheet is not None and request.admits(x.filename)]
    if len(named or tables) != 1:
        found = ", ".join(repr(x.filename) for x in tables[:30])
        remedy = f"Choose one with {option('sheet')}: {found}." if tables else "Give a table."
        raise InputError(f"The zip holds {len(tables):,} files. {remedy}")
    member = (named or tables)[0]
    if member.flag_bits & 1:
        raise InputError("The zip has a password. Unpack it first.")
    return member, replace(request, sheet=None) if named else request
