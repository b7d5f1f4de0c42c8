"""The wanted columns of a file, as they were written, with the line each row came from."""

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from jaxsurv._errors import AbsentColumnError, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.messages import at_rows, listed, suggestion
from jaxsurv._inputs.missing import if_it_is_a_code
from jaxsurv._inputs.names import folded

# How far down a file the header may be.
HEADER_SEARCH = 200
# Near matches are slow to find, so only this many cells, of this many letters, are compared.
_COMPARED = 200


@dataclass(frozen=True)
class Sheet:
    """A file's columns. They hold text, or numbers and dates where the format has types."""

    columns: dict[str, np.ndarray]  # by the name that the user gave
    header: list[str]
    lines: np.ndarray | None  # None for a table in memory, whose rows count from 0
    delimiter: str | None = None
    codes: dict[str, np.ndarray] = field(default_factory=dict)  # behind value labels
    units: dict[str, Any] = field(default_factory=dict)  # astropy's, where a catalogue has them
    categories: dict[str, list[Any]] = field(default_factory=dict)  # in their declared order
    findings: Findings = field(default_factory=Findings)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def at(self, rows: np.ndarray) -> str:
        """Name the rows of a mask, after "in" or "on"."""
        return at_rows(np.flatnonzero(rows), self.lines)

    def refuse(self, name: str, faulty: np.ndarray, problem: str, remedy: str) -> NoReturn:
        """Raise an error that names the column, the lines and the values."""
        raise InputError(self._message(name, faulty, problem, remedy))

    def _message(self, name: str, faulty: np.ndarray, problem: str, remedy: str) -> str:
        rows = np.flatnonzero(faulty)
        cells = self.columns[name][rows[:1000]]
        found = list(dict.fromkeys(repr("" if x is None else str(x)[:40]) for x in cells))
        return f"Column {name!r} {problem} {self.at(faulty)}: found {listed(found)}. {remedy}"

    def doubt_code(self, name: str, rows: np.ndarray, meaning: str) -> None:
        """Refuse the one value in some rows, which looks like a code with this meaning."""
        cell = self.codes.get(name, self.columns[name])[rows][0]
        code = str(cell.astype("M8[D]")) if isinstance(cell, np.datetime64) else cell
        remedy = if_it_is_a_code(
            name, float(code) if isinstance(code, float | np.number) else str(code)
        )
        message = self._message(name, rows, f"looks like a code for {meaning}", remedy)
        self.findings.refuse(Code.SUSPECTED_CODE, message, column=name)


def typed_sheet(
    header: Sequence[Any],
    wanted: Sequence[str],
    column: Callable[[int], np.ndarray],
    levels: Callable[[int], list[Any] | None] = lambda _: None,
) -> Sheet:
    """Make a sheet of a format with types.

    ``column`` reads one column by its position, and ``levels`` then gives any declared categories.
    """
    names = [str(name) for name in header]
    places = locate(names, wanted, 0)
    columns = {name: column(i) for name, i in places.items()}
    categories = {name: x for name, i in places.items() if (x := levels(i)) is not None}
    lines = np.arange(1, len(next(iter(columns.values()), ())) + 1)
    return Sheet(columns, names, lines, categories=categories)


def timestamps(seconds: np.ndarray, epoch: str = "1970-01-01") -> np.ndarray:
    """Dates from the seconds since a day; NaN becomes NaT, and infinity a far-off year."""
    return np.datetime64(epoch, "ms") + np.round(1e3 * seconds.clip(-5e10, 2.6e11)).astype("m8[ms]")


def is_filled(cell: Any) -> bool:
    """Whether a cell of a text file or a workbook has anything in it."""
    return cell is not None and bool(str(cell).strip())


def starts_as_number(cell: Any) -> bool:
    """Whether a cell is, or begins like, a number."""
    return bool(re.match(r"\s*[-+]?[.,]?\d", str(cell)))


def header_score(cells: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int, int]:
    """How much a row looks like the header: exact matches, near ones, and its width.

    When no column is asked for by name, a row without a number comes nearest.
    """
    names = [folded(cell) for cell in cells if is_filled(cell)]
    exact = sum(folded(name) in names for name in wanted)
    short = [name for name in names[:_COMPARED] if len(name) < _COMPARED]
    near = sum(bool(difflib.get_close_matches(folded(name), short, n=1)) for name in wanted)
    if not wanted:
        near = len(names) > 1 and not any(map(starts_as_number, names))
    return exact, near, len(names)


def locate(header: Sequence[str], wanted: Sequence[str], line: int) -> dict[str, int]:
    """The position of each wanted column. A name as typed wins over one that differs in case."""
    positions, where = {}, f" on line {line}" if line else ""
    by_name: dict[str, list[int]] = {}
    for position, cell in enumerate(header):
        by_name.setdefault(folded(cell), []).append(position)
    for name in wanted or [cell.strip() for cell in header if cell.strip()]:
        same = by_name.get(folded(name), [])
        same = [i for i in same if header[i].strip() == name.strip()] or same
        if not same:
            hint = suggestion(name, [cell.strip() for cell in header if cell.strip()])
            raise AbsentColumnError(
                f"There is no column {name!r} in the header{where}.{hint}", name
            )
        if len(same) > 1:
            raise InputError(
                f"The header{where} has {len(same)} columns named {name!r}. Rename one."
            )
        positions[name] = same[0]
    return positions
