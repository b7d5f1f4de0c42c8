"""Long text files in which every line is one whole row, read a column at a time.

That saves time and memory over examining each row. It declines whatever it might read differently.
"""

import io
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsurv._files import layout
from jaxsurv._files.labels import MISSING
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet

_SUMMARY = rb'[ ",;\t|]*+(?=[a-z])(?:%s|[^\n,;\t|]{1,40} total)\b' % layout.SUMMARY_WORDS.encode()
# A comment or a summary, in a file without row names and in one with them.
_NOT_A_SUBJECT = [
    re.compile(rb"(?i)\n(?: *#|%s%s)" % (x, _SUMMARY)) for x in (b"", rb"[^,;\t| \n]*+")
]
# Before version 3.1, pandas' default can be wrong in the last digit.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD else {}
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_SPELLINGS = [spell(x) for x in MISSING for spell in (str.lower, str.upper)] + ["NaN", "None"]


def read_regular(
    text: bytes,
    header: Sequence[str],
    positions: Mapping[str, int],
    first: Sequence[layout.Row],
    shift: int,
    delimiter: str,
    request: Request,
) -> Sheet | None:
    """The rows from the first of ``first`` on, or None if any line is irregular."""
    stream = io.BytesIO(text)
    for _ in range(first[0][0] - 1):
        stream.readline()
    start, width = stream.tell(), len(header) + shift
    n = _whole_rows(text, start, width, delimiter)
    if not n or _NOT_A_SUBJECT[shift].search(text, start - 1):
        return None
    places = {name: i + shift for name, i in positions.items()}

    def are_plain(names: Sequence[str]) -> bool:
        return _are_plain([row[places[x]] for _, row in first for x in names], delimiter, request)

    names = request.numeric if request.wanted else [x for x in places if are_plain([x])]
    numeric = [places[x] for x in names] if are_plain(names) else []
    for floats in (numeric, [])[not numeric :]:
        stream.seek(start)
        try:
            frame = pd.read_csv(
                stream,
                sep=delimiter,
                names=range(width),
                usecols=set(places.values()),
                nrows=n,
                dtype={i: float if i in floats else object for i in places.values()},
                na_values=dict.fromkeys(floats, _SPELLINGS),
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
            )
        except ValueError:
            continue
        # Whole numbers this large are refused, which takes their text.
        if not any(frame[i].abs().between(2**53, 2**64).any() for i in floats):
            break
    else:
        return None
    columns = {name: frame[i].to_numpy() for name, i in places.items()}
    unfilled = [np.isnan(x) if x.dtype == float else x == "" for x in columns.values()]
    last = text[-1000:].rstrip().rpartition(b"\n")[2].decode(errors="replace").split(delimiter)
    if len(frame) != n or np.all(unfilled, axis=0).any() or layout.is_footnote(last):
        return None
    sheet = Sheet(columns, list(header), np.arange(n) + first[0][0])
    layout.refuse_total(sheet, names)
    return sheet


def _whole_rows(text: bytes, start: int, width: int, delimiter: str) -> int:
    """How many lines there are, if each has so many cells; else 0."""
    if not delimiter.isascii() or width < 2:
        return 0
    mark = delimiter.encode()
    if delimiter == " " and any(x in text for x in (b"  ", b"\n ", b" \n", b" \r")):
        return 0
    others = bytes(set(range(256)) - set(mark + b'"\r\n'))
    skeleton = text[start:].translate(None, others).replace(b'""', b"").replace(b"\r\n", b"\n")
    skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton).rstrip(b"\n") + b"\n"
    row = mark * (width - 1) + b"\n"
    n = len(skeleton) // len(row)
    # A last line of one cell has no separator, so it does not show among the separators and line
    # ends.
    ends_whole = mark in text[-(1 << 20) :].rstrip(b"\r\n").rpartition(b"\n")[2]
    return n if ends_whole and skeleton == row * n else 0


def _are_plain(cells: list[str], delimiter: str, request: Request) -> bool:
    """Whether these are numbers whose points are surely decimal ones."""
    numbers = [cell for cell in cells if cell.lower() not in MISSING]
    if request.decimal == "," or not numbers or not all(map(_PLAIN_NUMBER.fullmatch, numbers)):
        return False
    return delimiter == "," or any(re.search(r"\.(\d\d?|\d{4,})$", cell) for cell in numbers)
