"""Tell a file's format from its content, and read the wanted columns."""

import gzip
import io
import sys
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.delimited import decode, read_delimited
from jaxsurv._files.sheet import (
    HEADER_SEARCH,
    Sheet,
    folded,
    header_score,
    locate,
    refuse_summary_row,
)
from jaxsurv._inputs.extras import require_extra

_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
# What pandas makes of a zero in a SAS transport file.
_XPORT_ZERO = 2.0**-260


@dataclass(frozen=True)
class FileOptions:
    """What the user settled, where a file could be read in more than one way."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    labels: Sequence[str] = ()  # values expected in the file, which help to tell its encoding


def read_file(path: str, wanted: Sequence[str], options: FileOptions) -> Sheet:
    """Read a path, or standard input for "-"."""
    try:
        raw = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"Cannot read {path!r}: {reason}.") from error
    name, reader = _format(raw)
    given = {
        "sheet": name == "xlsx",
        "delimiter": name == "text",
        "encoding": name in ("text", "SAS"),
    }
    for option, applies in given.items():
        if getattr(options, option) is not None and not applies:
            raise InputError(f"--{option} does not apply to a {name} file. Leave it out.")
    try:
        sheet = reader(raw, wanted, options)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"Cannot read {path!r} as {name}: {error}. Save it again, or as CSV."
        ) from error
    if not len(sheet.lines):
        raise InputError("The file has a header but no rows.")
    return sheet


def _format(raw: bytes) -> tuple[str, Callable[[bytes, Sequence[str], FileOptions], Sheet]]:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "This is an old .xls, or a workbook with a password. Save it as xlsx or CSV."
        )
    if raw.startswith(b"PK\x03\x04"):
        return "xlsx", _read_xlsx
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return "Parquet", _read_parquet
    if raw.startswith(b"<stata_dta>") or raw[:3] in {
        bytes([v, order, 1]) for v in range(104, 116) for order in (1, 2)
    }:
        return "Stata", _read_stata
    if raw.startswith((_SAS7BDAT, b"HEADER RECORD*******")):
        return "SAS", _read_sas
    return "text", _read_text


def _read_text(raw: bytes, wanted: Sequence[str], options: FileOptions) -> Sheet:
    text = decode(raw, options.encoding, [*wanted, *options.labels])
    return read_delimited(text, wanted, options.delimiter)


def from_frame(frame: pd.DataFrame, wanted: Sequence[str]) -> Sheet:
    """The columns of a typed table, whose lines are its rows counted from 1."""
    header = [str(name) for name in frame.columns]
    columns = {name: frame.iloc[:, i].to_numpy() for name, i in locate(header, wanted, 0).items()}
    return Sheet(columns, header, np.arange(1, len(frame) + 1))


def _read_parquet(raw: bytes, wanted: Sequence[str], _: FileOptions) -> Sheet:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow import BufferReader, parquet

    return from_frame(parquet.read_table(BufferReader(raw)).to_pandas(ignore_metadata=True), wanted)


def _read_stata(raw: bytes, wanted: Sequence[str], _: FileOptions) -> Sheet:
    with pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
        coded = from_frame(reader.read(), wanted)
    names = [coded.header[i] for i in locate(coded.header, wanted, 0).values()]
    labelled = pd.read_stata(io.BytesIO(raw), columns=list(dict.fromkeys(names)))
    return replace(coded, columns=from_frame(labelled, wanted).columns, codes=coded.columns)


def _read_sas(raw: bytes, wanted: Sequence[str], options: FileOptions) -> Sheet:
    transport = raw.startswith(b"HEADER")
    encoding = options.encoding or ("latin-1" if transport else "infer")
    frame = pd.read_sas(
        io.BytesIO(raw), format="xport" if transport else "sas7bdat", encoding=encoding
    )
    return from_frame(frame.replace(_XPORT_ZERO, 0.0), wanted)


def _read_xlsx(raw: bytes, wanted: Sequence[str], options: FileOptions) -> Sheet:
    require_extra("openpyxl", "xlsx", "Reading xlsx")
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        candidates = {}
        for page in book.worksheets:
            if options.sheet is None or folded(options.sheet) == folded(page.title):
                page.reset_dimensions()  # the stored extent is often wrong
                top = list(page.iter_rows(max_row=HEADER_SEARCH, values_only=True)) or [()]
                scores = [header_score(row, wanted) for row in top]
                candidates[page.title] = (max(scores), scores.index(max(scores)))
        complete = [title for title, (score, _) in candidates.items() if score[0] == len(wanted)]
        if not candidates or len(complete) > 1:
            raise InputError(
                f"Choose a sheet with --sheet: {', '.join(map(repr, complete or book.sheetnames))}."
            )
        title = max(candidates, key=lambda title: candidates[title][0])
        first = candidates[title][1] + 1
        rows = book[title].iter_rows(min_row=first, values_only=True)
        header = ["" if cell is None else str(cell) for cell in next(rows, ())]
        positions = locate(header, wanted, first)
        filled: dict[int, list[Any]] = {}
        for line, row in enumerate(rows, first + 1):
            if any(cell is not None and str(cell).strip() for cell in row):
                filled[line], last = (
                    [row[i] if i < len(row) else None for i in positions.values()],
                    row,
                )
    if filled:
        refuse_summary_row(last, max(filled))
    table = np.array(list(filled.values()), object).reshape(len(filled), len(positions))
    return Sheet(dict(zip(positions, table.T, strict=True)), header, np.array(list(filled), int))
