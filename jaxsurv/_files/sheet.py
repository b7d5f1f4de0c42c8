"""The wanted columns of a file, as they were written, with the line each row came from."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import listed, suggestion

# How far down a file the header may be.
HEADER_SEARCH = 200


def folded(text: object) -> str:
    """Text without regard to case, padding or the spelling of its accents."""
    visible = unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.casefold().split())


@dataclass(frozen=True)
class Sheet:
    """Columns hold text, or numbers and dates where the format has types."""

    columns: dict[str, np.ndarray]  # by the name that the user gave
    header: list[str]
    lines: np.ndarray
    delimiter: str | None = None
    codes: dict[str, np.ndarray] = field(default_factory=dict)  # behind Stata's value labels

    def refuse(self, name: str, faulty: np.ndarray, problem: str, remedy: str) -> NoReturn:
        """Raise an error that names the column, the lines and the values."""
        rows = np.flatnonzero(faulty)
        cells = self.columns[name][rows[:1000]]
        found = list(dict.fromkeys(repr("" if x is None else str(x)[:40]) for x in cells))
        raise InputError(
            f"Column {name!r} {problem} on line{'s' * (len(rows) > 1)} {listed(self.lines[rows])}: "
            f"found {listed(found)}. {remedy}"
        )


def refuse_summary_row(cells: Sequence[Any], line: int) -> None:
    """A spreadsheet's closing row of totals could pass for one more subject."""
    first = next((folded(cell) for cell in cells if cell is not None and str(cell).strip()), "")
    if first.rstrip(":") in ("total", "totals", "grand total", "sum", "mean", "average"):
        raise InputError(f"Line {line} is a summary row ({first!r}), not a subject. Remove it.")


def header_score(cells: Sequence[Any], wanted: Iterable[str]) -> tuple[int, int, int]:
    """How much a row looks like the header: exact matches, near ones, and its width."""
    names = [folded(cell) for cell in cells if cell is not None and str(cell).strip()]
    exact = sum(folded(name) in names for name in wanted)
    near = sum(bool(difflib.get_close_matches(folded(name), names, n=1)) for name in wanted)
    return exact, near, len(names)


def locate(header: Sequence[str], wanted: Iterable[str], line: int) -> dict[str, int]:
    """The position of each wanted column. A name as typed wins over one that differs in case."""
    positions, where = {}, f" on line {line}" if line else ""
    for name in wanted:
        same = [i for i, cell in enumerate(header) if folded(cell) == folded(name)]
        same = [i for i in same if header[i].strip() == name.strip()] or same
        if not same:
            hint = suggestion(name, [cell.strip() for cell in header if cell.strip()])
            raise InputError(f"There is no column {name!r} in the header{where}.{hint}")
        if len(same) > 1:
            raise InputError(
                f"The header{where} has {len(same)} columns named {name!r}. Rename one."
            )
        positions[name] = same[0]
    return positions
