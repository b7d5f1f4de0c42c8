"""Delimited text: its separator, its header and its rows."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from jaxsurv._errors import InputError
from jaxsurv._files import layout
from jaxsurv._files.encodings import as_utf8
from jaxsurv._files.layout import Row
from jaxsurv._files.options import Request
from jaxsurv._files.records import split_cells, stays_open
from jaxsurv._files.regular import read_regular
from jaxsurv._files.sheet import HEADER_SEARCH, Sheet, header_score, locate, starts_as_number
from jaxsurv._findings import Code, Findings, with_code
from jaxsurv._inputs.messages import name_lines
from jaxsurv._inputs.names import folded

_DELIMITERS = ",\t;| "
# The layout is judged from this many lines, or fewer if they have this many characters. A catalogue
# can have hundreds of comment lines above its header.
_TOP_LINES, _TOP_LENGTH = 2000, 2_000_000
# Rows are parsed once they have this many characters.
_BATCH_LENGTH = 200_000
# Not a spreadsheet's error value, such as #N/A.
_COMMENT = re.compile(r" *#(?!N/?A\b|[A-Z/0]+[!?])")


def read_delimited(content: bytes, request: Request) -> Sheet:
    """The wanted columns. Titles above the header and blank rows are passed over."""
    text = _checked(as_utf8(content, request))
    top = _top(_lines(text))
    skip, delimiter = _find_header(top, request.wanted, request.delimiter or _DELIMITERS)
    if delimiter != " " and b'" ' in text:
        text = re.sub(rb'" +(?=%s|[\r\n]|$)' % re.escape(delimiter.encode()), b'"', text)
    below = itertools.islice(_lines(text), skip + 1, None)
    lines = itertools.chain([_uncommented(top[skip], request.wanted)], below)
    comments: list[int] = []
    rows = _rows(lines, delimiter, skip, comments)
    line, header = next(rows, (skip + 1, []))
    try:
        positions, rows = locate(header, request.wanted, line), layout.below_rule(rows)
    except InputError as error:
        guesses = [x.message for x in with_code(request.findings, Code.ENCODING_GUESSED)]
        error.args = (" ".join([str(error), *guesses]),)
        raise
    first = list(itertools.islice(rows, _TOP_LINES // 2))
    shift = _row_names(first, len(header), top, delimiter, request.findings)
    sheet = None
    if len(first) == _TOP_LINES // 2 and not comments:
        sheet = read_regular(text, header, positions, first, shift, delimiter, request)
    if sheet is None:
        rows = layout.above_footnotes(itertools.chain(first, rows), request.findings)
        sheet = layout.collect(header, line, _fitted(rows, len(header), delimiter, shift), request)
    if comments:
        message = f"Left out as comments, since they start with '#': {name_lines(comments)}."
        message += " If they are subjects, remove the mark."
        request.findings.add(Code.LINES_SKIPPED, message, lines=comments)
    return replace(sheet, delimiter=delimiter)


def _checked(text: bytes) -> bytes:
    text = text.rstrip(b"\x1a")
    if not text or text.isspace():
        raise InputError("The file is empty.")
    if b"\0" in text:
        line = text.count(b"\n", 0, text.index(b"\0")) + 1
        raise InputError(f"The file is not text: line {line} has a NUL byte. Save it as CSV.")
    return text


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")


def _top(lines: Iterator[str]) -> list[str]:
    top, length = [], 0
    for line in itertools.islice(lines, _TOP_LINES):
        top.append(line)
        length += len(line)
        if length > _TOP_LENGTH and len(top) > 2:
            break
    return top


def _uncommented(header: str, wanted: Sequence[str]) -> str:
    """Strip a header's comment mark, which NumPy's savetxt and many catalogues add."""
    is_name = any(folded(header[:200]).startswith(folded(x)) for x in wanted if x.startswith("#"))
    return header if is_name else re.sub(r"^ *#+ *", "", header)


def _find_header(top: list[str], wanted: Sequence[str], delimiters: str) -> tuple[int, str]:
    """How many lines precede the header, and the separator."""
    remarks = sum(1 for _ in itertools.takewhile(lambda x: x.strip()[:1] in "#", top))
    starts = range(max(remarks - HEADER_SEARCH, 0), min(remarks + HEADER_SEARCH, len(top)))
    words = [folded(name).split()[-1:] for name in wanted]

    def has_names(skip: int) -> bool:
        line = folded(top[skip])
        return all(word in line for last in words for word in last)

    @cache
    def leading(skip: int, delimiter: str) -> list[str]:
        below = (x for x in top[skip + 1 : skip + 50] if x.strip())
        lines = itertools.chain([_uncommented(top[skip], wanted)], below)
        return list(itertools.islice(_leniently(lines, delimiter), 3))

    @cache
    def cells_of(delimiter: str) -> dict[str, list[str]]:
        records = list(dict.fromkeys(x for skip in starts for x in leading(skip, delimiter)))
        return dict(zip(records, split_cells(records, delimiter), strict=True))

    def score(candidate: tuple[int, str]) -> tuple[Any, ...]:
        skip, delimiter = candidate
        first, *following = map(cells_of(delimiter).__getitem__, leading(skip, delimiter))
        exact, near, width = header_score(first, wanted)
        # Words of a title can match by chance, but its next lines are not laid out alike.
        alike = width > 1 and any(len(row) - len(first) in (0, 1) for row in following)
        is_live = not top[skip].startswith("#")
        if not wanted:
            # Without names to go by, all the next lines must fit. A header in a comment is the
            # comment's last line.
            fits = alike and all(len(row) - len(first) in (0, 1) for row in following)
            return fits, alike, near, is_live, delimiter != " ", width if is_live else skip
        return exact == len(wanted) and alike, alike, exact, near, is_live, delimiter != " ", width

    likely = max(itertools.product(filter(has_names, starts), delimiters), key=score, default=None)
    if likely and score(likely)[0]:
        return likely
    return max(itertools.product(starts, delimiters), key=score)


def _leniently(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """The records under a separator that may be the wrong one. Stray quotes are dropped."""
    record, is_open = "", False
    for line in lines:
        record, state = record + line, stays_open(line, delimiter, is_open)
        if not (is_open := bool(state)):
            yield record.replace('"', "") if state is None else record
            record = ""
    if record:
        yield record.replace('"', "")


def _records(lines: Iterator[str], delimiter: str, skipped: int) -> Iterator[tuple[int, str, bool]]:
    """Each record with its first line's number, and whether it begins with a comment's mark."""
    start, parts = skipped + 1, list[str]()
    for number, line in enumerate(lines, skipped + 1):
        # A quoted cell may go on over a line that starts with the mark.
        if not parts and number > skipped + 1 and "#" in line and _COMMENT.match(line):
            yield number, next(_leniently([line], delimiter)), True
            continue
        start, is_open = start if parts else number, stays_open(line, delimiter, bool(parts))
        parts.append(line)
        if is_open is None:
            break
        if not is_open:
            yield start, "".join(parts), False
            parts = []
    if parts:
        raise InputError(
            f"The row that starts on line {start} has a stray or unclosed quote. Correct it."
        )


def _rows(lines: Iterator[str], delimiter: str, skipped: int, comments: list[int]) -> Iterator[Row]:
    """The rows that are not blank. The numbers of the lines of ``comments`` go to that list."""
    records, width = _records(lines, delimiter, skipped), 0

    def is_subject(cells: list[str]) -> bool:
        """Whether a line with the mark has a subject, as it does if an id begins with #."""
        is_apart = delimiter == " " and not cells[0].strip("#")
        return len(cells) == width and not is_apart and any(map(starts_as_number, cells[1:]))

    while batch := _batch(records, 1 if not width else _BATCH_LENGTH):
        each = split_cells([record for _, record, _ in batch], delimiter)
        for (number, record, is_marked), cells in zip(batch, each, strict=True):
            if is_marked and not is_subject(cells):
                comments.extend([number] * bool(record.strip("# \t\r\n")))
            elif "".join(cells).strip():
                width = width or len(cells)
                yield number, cells


def _batch(records: Iterator[tuple[int, str, bool]], length: int) -> list[tuple[int, str, bool]]:
    """The next records, up to about so many characters."""
    batch = []
    for record in records:
        batch.append(record)
        if (length := length - len(record[1])) <= 0:
            break
    return batch


def _row_names(
    first: list[Row], width: int, top: list[str], delimiter: str, findings: Findings
) -> int:
    """1 if the rows start with names that have no header, as R's write.table has them; else 0."""
    first = [row for row in first if not layout.is_footnote(row[1])]
    names = [cells[0] for _, cells in first]
    if not first or len(set(names)) < len(names) or {len(x) for _, x in first} != {width + 1}:
        return 0
    written = [top[line - 1] for line, _ in first if line <= len(top)]
    quoted = all(line.startswith('"') for line in written)
    counted = len(names) > 2 and names == [str(k + 1) for k in range(len(names))]
    if any(cells[-1] for _, cells in first):
        return int(delimiter in " \t" or quoted or counted)
    # The last column is empty, or each row ends with a separator. R quotes no number but a row's.
    bare_numbers = any(re.search(rf"{re.escape(delimiter)}-?\d", line) for line in written)
    if quoted and bare_numbers and all(name.isdecimal() for name in names):
        return 1
    if counted or (quoted and bare_numbers):
        findings.add(
            Code.EXTRA_CELL,
            "Each row has one cell more than the header. It was taken as a separator at the end. "
            "If the rows start with R's row names instead, the columns are shifted: save the file "
            "with row.names=FALSE.",
        )
    return 0


def _fitted(rows: Iterable[Row], width: int, delimiter: str, shift: int) -> Iterator[Row]:
    """Fit a row to the header's width, since spreadsheets add or omit empty last cells."""
    for line, cells in rows:
        cells = cells[shift:] if shift else cells
        if len(cells) != width:
            # Runs of spaces hide an empty cell, and so may a row name that was not one.
            could_be_shifted = len(cells) < width and (delimiter == " " or shift)
            if "".join(cells[width:]).strip() or could_be_shifted:
                raise InputError(
                    f"Line {line} has {len(cells)} cells but the header has {width}. Put quotes "
                    f"around values that contain the separator {delimiter!r}, such as decimal "
                    "commas."
                )
            cells = [*cells, *[""] * (width - len(cells))]
        yield line, cells
