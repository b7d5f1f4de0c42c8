"""From lines of text to rows of cells. A *record* is the text of one row: a line, or several.

pandas' parser reads the cells. It passes over a stray quote in silence, and does not say on which
line a row began, so the quotes are checked first.
"""

import io
import re
from collections.abc import Sequence
from functools import cache

import pandas as pd

_WITHIN_QUOTES = r'(?:[^"]++|"")*+'
_QUOTED_OR_SPACES = re.compile(rf'((?<![^ ])"{_WITHIN_QUOTES}")| +')


@cache
def _grammar(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    cell = rf' *+(?:"{_WITHIN_QUOTES}"|(?!")[^{mark}]*+)'
    return re.compile(rf'(?:{cell}{mark})*+(?:{cell}|( *+"{_WITHIN_QUOTES}))')


def stays_open(line: str, delimiter: str, is_open: bool = False) -> bool | None:
    """Whether a line ends within a quoted cell, given whether it begins in one; None if stray."""
    if '"' not in line:
        return is_open
    found = _grammar(delimiter).fullmatch('"' * is_open + line.rstrip("\r\n"))
    return found and found[1] is not None


def split_cells(records: Sequence[str], delimiter: str) -> list[list[str]]:
    """The cells of some records whose quotes are sound."""
    records = [x.rstrip("\r\n") for x in records]
    if delimiter == " ":
        records = [_QUOTED_OR_SPACES.sub(lambda x: x[1] or " ", x.strip(" ")) for x in records]
    # pandas wants rows of one width, and is slow on wide ones. So each cell is a line of its own.
    everything = "".join(records)
    unused = (
        x for x in map(chr, [*range(14, 32), *range(1, 9)]) if x not in everything + delimiter
    )
    end, cell_end, never = next(unused), next(unused), next(unused)
    text = "".join(f"{end}{delimiter}{x}{delimiter}" for x in records).replace(delimiter, cell_end)
    options = dict(na_filter=False, skip_blank_lines=False, skipinitialspace=True)
    column = pd.read_csv(
        io.StringIO(text + end),
        sep=never,
        lineterminator=cell_end,
        dtype=object,
        names=[0],
        **options,
    )[0]
    rows: list[list[str]] = []
    for cell in column.tolist():
        if cell == end:
            rows.append([])
        else:
            rows[-1].append(cell.replace(cell_end, delimiter))
    return rows[:-1]
