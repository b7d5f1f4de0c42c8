"""Spreadsheets (xlsx, xlsb, xls and ods), read by calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._files import layout
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import HEADER_SEARCH, Sheet, header_score, is_filled, locate
from jaxsurv._inputs.messages import name_lines

# Calamine holds every cell of the rectangle that a sheet's values span.
_CELL_BYTES = 32
_FILLED_CELL = re.compile(rb'<c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FORMULA = re.compile(
    rb'<c r="([A-Z]+)(\d+)"([^>]*)><f\b[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v>(0?)</v>)?</c>'
)


def read(content: bytes, request: Request) -> Sheet:
    """The sheet that has the columns, below whatever titles."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.PasswordError as error:
        raise InputError("The workbook has a password. Save it without one.") from error
    titles = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
    parts, tops = _Parts(content), {}
    pages = {}
    for title in filter(request.admits, titles):
        request.check_size(
            parts.cells(title, request) * _CELL_BYTES,
            f"Sheet {title!r}, with the empty cells between its far-apart values,",
        )
        pages[title] = book.get_sheet_by_name(title, load_merged_cells=not parts.is_ods)
        top = zip(range(HEADER_SEARCH), _rows(pages[title], parts), strict=False)
        rows = [row for _, row in top] or [(1, [])]
        tops[title] = max(rows, key=lambda row: header_score(row[1], request.wanted))
    title = request.choose({x: tops[x][1] if x in tops else () for x in titles})
    line, header = tops[title][0], [_text(cell) for cell in tops[title][1]]
    rows_below = layout.below_rule(row for row in _rows(pages[title], parts) if row[0] > line)
    sheet = layout.collect(
        header, line, layout.above_footnotes(rows_below, request.findings), request
    )
    unsaved = parts.unsaved_formulas(title)
    for name, position in locate(header, request.wanted, line).items():
        if lines := [row for column, row in unsaved if column == position and row > line]:
            raise InputError(
                f"Column {name!r} has a formula without a saved value on {name_lines(lines)}. Open "
                "the workbook in a spreadsheet, recalculate it and save it."
            )
    return sheet


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _rows(page: Any, parts: "_Parts") -> Iterator[layout.Row]:
    """The rows that are not blank. A cell merged over several rows stands in each of them."""
    if page.start is None:
        return
    above = {
        (row, column): top
        for (top, column), (bottom, _) in (() if parts.is_ods else page.merged_cell_ranges)
        for row in range(top + 1, min(bottom, page.end[0]) + 1)
    }
    merged_rows = {row for row, _ in above}
    previous: list[Any] = []
    margin = [""] * page.start[1]
    for index, cells in enumerate(page.iter_rows()):
        cells = margin + cells
        filled = any(map(is_filled, cells))
        if index in merged_rows:
            cells = [previous[i] if (index, i) in above else x for i, x in enumerate(cells)]
        previous = cells
        if filled:
            yield index + 1, cells


def _column(letters: bytes) -> int:
    return int(np.polyval([letter - 64 for letter in letters], 26)) - 1


class _Parts:
    """What calamine does not tell of an xlsx file. Other workbooks have no such parts."""

    def __init__(self, content: bytes) -> None:
        self._paths: dict[str, str] = {}
        self.is_ods = False  # of which calamine cannot give the merged cells
        if not content.startswith(b"PK"):
            return
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        self.is_ods = "content.xml" in self._archive.namelist()
        if "xl/workbook.xml" not in self._archive.namelist():
            return
        book, links = (
            ElementTree.fromstring(self._archive.read(path))
            for path in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        targets = {x.get("Id"): x.get("Target", "") for x in links}
        for page in book.iterfind(".//{*}sheet"):
            target = next(targets[x] for key, x in page.items() if key.endswith("}id"))
            self._paths[page.get("name", "")] = "xl/" + target.lstrip("/").removeprefix("xl/")
        # Libraries that write formulas cannot compute them. They store 0, and set this.
        settings = book.find("{*}calcPr")
        self._is_stale = settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")

    def _xml(self, title: str) -> bytes:
        return self._archive.read(self._paths[title]) if title in self._paths else b""

    def cells(self, title: str, request: Request) -> int:
        """An upper bound on a sheet's cells, made exact if the rough bound is over the limit."""
        xml = self._xml(title)
        wide = {b"Z", *re.findall(rb' r="([A-Z]{2,3})\d', xml)}
        last = re.match(rb'<row [^>]*?\br="(\d+)', xml[max(xml.rfind(b"<row "), 0) :][:500])
        most = (int(last[1]) if last else 0) * (max(map(_column, wide)) + 1)
        if most * _CELL_BYTES <= request.max_size * 1e6:
            return most
        columns, rows = {b"A"}, 0
        for cell in _FILLED_CELL.finditer(xml):
            columns.add(cell[1])
            rows = max(rows, int(cell[2]))
        return rows * (max(map(_column, columns)) + 1)

    def unsaved_formulas(self, title: str) -> list[tuple[int, int]]:
        """The column, from 0, and the line of each formula that has no saved value."""
        xml = self._xml(title)
        found = _FORMULA.findall(xml) if b"<f" in xml else []
        if not found:
            return []
        only_zeros = self._is_stale and len(found) == len(re.findall(rb"<f[ >]", xml))
        return [
            (_column(letters), int(line))
            for letters, line, attributes, zero in found
            if (only_zeros if zero else b't="str"' not in attributes)
        ]
