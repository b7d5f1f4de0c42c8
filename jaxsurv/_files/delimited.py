"""Delimited text: its encoding, its separator, its header and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._files.sheet import (
    HEADER_SEARCH,
    Sheet,
    folded,
    header_score,
    locate,
    refuse_summary_row,
)
from jaxsurv._runtime import warn

_DELIMITERS = ",\t;| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


def decode(raw: bytes, encoding: str | None, expected: Sequence[str]) -> str:
    """The file's text. Among legacy code pages, the one that spells ``expected`` is taken."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if marked is None and head.count(0) > len(head) / 8:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from error
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        # Legacy text is almost never valid UTF-8 by chance, so mostly valid text is damaged UTF-8.
        lenient = raw[:1_000_000].decode("utf-8", errors="replace")
        damaged = 2 * lenient.count("\ufffd") < sum(not c.isascii() for c in lenient)
        if encoding or marked or damaged:
            raise InputError(
                f"Line {line} is not valid {encoding or marked or 'UTF-8'} text. "
                "Name the file's encoding with --encoding, or save it again as UTF-8."
            ) from error
    special = [folded(word) for word in expected if not word.isascii()]

    def fit(page: str) -> tuple[int, bool]:
        sample = raw[:1_000_000].decode(page, errors="replace")
        return sum(word in folded(sample) for word in special), "\ufffd" not in sample

    page = max(_CODE_PAGES, key=fit)
    warn(
        f"The file is not UTF-8 (see line {line}), so it was read as {page}. If labels look wrong, "
        "name the encoding with --encoding.",
        JaxsurvWarning,
    )
    # Undecodable bytes stay distinct, so that two labels never merge.
    return raw.decode(page, errors="backslashreplace")


def _reader(lines: Iterator[str], delimiter: str, strict: bool) -> Any:
    if delimiter == " ":
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_header(text: str, wanted: Sequence[str], delimiters: str) -> tuple[int, str]:
    """How many lines precede the header, and the separator."""
    lines = list(itertools.islice(io.StringIO(text[:2_000_000], newline=""), HEADER_SEARCH))

    def score(candidate: tuple[int, str]) -> tuple[Any, ...]:
        skip, delimiter = candidate
        first, *following = itertools.islice(_reader(iter(lines[skip:]), delimiter, False), 3)
        exact, near, width = header_score(first, wanted)
        # Words of a title can match by chance, but its next lines are not laid out alike.
        alike = width > 1 and any(len(row) - len(first) in (0, 1) for row in following)
        return exact == len(wanted) and alike, alike, exact, near, delimiter != " ", width

    return max(itertools.product(range(len(lines)), delimiters), key=score)


def read_delimited(text: str, wanted: Sequence[str], delimiter: str | None) -> Sheet:
    """The wanted columns. Titles above the header and blank rows are passed over."""
    text = text.rstrip("\x1a")
    if not text.strip():
        raise InputError("The file is empty.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"The file is not text: line {line} has a NUL byte. Save it as CSV, xlsx, Parquet, "
            "Stata or SAS."
        )
    csv.field_size_limit(2**31 - 1)
    skip, delimiter = _find_header(text, wanted, delimiter or _DELIMITERS)
    if delimiter != " ":
        text = re.sub(f'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text)
    lines = itertools.islice(io.StringIO(text, newline=""), skip, None)
    reader = _reader(lines, delimiter, strict=True)
    line, rows, numbers = skip + 1, [], []
    try:
        header = next(reader)
        positions, width = locate(header, wanted, line), len(header)
        line, shift = skip + reader.line_num + 1, None
        for row in reader:
            if "".join(row).strip():
                if shift is None:
                    # R's write.table puts row names in a first column that has no header.
                    shift = int(delimiter in " \t" and len(row) == width + 1 and bool(row[-1]))
                cells = row[shift:]
                if len(cells) != width:
                    cells = _fit_to_header(cells, width, line, delimiter, shift)
                rows.append([cells[i] for i in positions.values()])
                numbers.append(line)
                last = row
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"The row that starts on line {line} has a stray or unclosed quote ({error}). "
            "Correct it."
        ) from error
    if rows:
        refuse_summary_row(last, numbers[-1])
    table = np.array(rows, object).reshape(len(rows), len(positions))
    return Sheet(
        dict(zip(positions, table.T, strict=True)), header, np.array(numbers, int), delimiter
    )


def _fit_to_header(
    cells: list[str], width: int, line: int, delimiter: str, shift: int
) -> list[str]:
    """Allow for empty cells at the end of a row, which spreadsheets add or leave out."""
    # Runs of spaces hide an empty cell, and so may a row name that was not one.
    could_be_shifted = len(cells) < width and (delimiter == " " or shift)
    if "".join(cells[width:]).strip() or could_be_shifted:
        raise InputError(
            f"Line {line} has {len(cells)} cells but the header has {width}. Put quotes around "
            f"values that contain the separator {delimiter!r}, such as decimal commas."
        )
    return cells + [""] * (width - len(cells))
