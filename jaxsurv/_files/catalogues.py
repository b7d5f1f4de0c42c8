"""Astronomers' tables, read by astropy."""

import io
import re
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet, locate, typed_sheet
from jaxsurv._inputs.arrays import as_array


def _fits(content: bytes) -> dict[str, Any]:
    from astropy.io import fits

    tables: dict[str, Any] = {}
    for number, part in enumerate(fits.open(io.BytesIO(content), uint=True)):
        if isinstance(part, fits.BinTableHDU | fits.TableHDU):
            name = part.name if part.name and part.name not in tables else str(number)
            is_binary = isinstance(part, fits.BinTableHDU)
            tables[name] = _binary_table(part) if is_binary else _ascii_table(part)
    return tables


def _binary_table(part: Any) -> Any:
    """Read a FITS table. Its null is a stored integer, which astropy seeks after scaling."""
    from astropy.table import MaskedColumn, Table

    table, stored = Table.read(part), part.data.view(np.ndarray)
    for column in part.columns:
        is_scaled = column.bscale not in (None, 1) or column.bzero not in (None, 0)
        if column.null is not None and is_scaled and column.name in table.colnames:
            absent = stored[column.name] == column.null
            if table[column.name].dtype.kind == "u":  # astropy itself marks these after the shift
                absent |= np.ma.getmaskarray(table[column.name])
            values, unit = np.asarray(table[column.name]), table[column.name].unit
            table[column.name] = MaskedColumn(values, mask=absent, unit=unit)
    return table


def _ascii_table(part: Any) -> Any:
    """Read a FITS text table, whose null astropy cannot take. A blank is missing too."""
    from astropy.table import MaskedColumn, Table
    from astropy.units import Unit

    table, stored = Table(), part.data.view(np.ndarray)
    for column in part.columns:
        marks = [b"", str(column.null or "").strip().encode()]
        absent = np.isin(np.char.strip(stored[column.name]), marks)
        unit = Unit(column.unit, parse_strict="silent") if column.unit else None
        table[column.name] = MaskedColumn(part.data[column.name], mask=absent, unit=unit)
    return table


def _votable(content: bytes) -> dict[str, Any]:
    from astropy.io import votable

    if re.search(rb"<(\w+:)?STREAM\b[^>]*\bhref", content):
        raise InputError("The VOTable only links to its data. Save it with the rows inside.")
    tables: dict[str, Any] = {}
    for number, part in enumerate(votable.parse(io.BytesIO(content)).iter_tables(), 1):
        name = part.name if part.name and part.name not in tables else str(number)
        tables[name] = part.to_table(use_names_over_ids=True)
    return tables


def _text(dialect: str, content: bytes) -> dict[str, Any]:
    from astropy.io import ascii

    lines = content.decode(errors="backslashreplace").splitlines()
    return {"the table": ascii.read(lines, format=dialect, guess=False)}


READERS = {"FITS": _fits, "VOTable": _votable} | {
    name: partial(_text, name.lower()) for name in ("ECSV", "IPAC", "CDS")
}


def read(name: str, content: bytes, request: Request) -> Sheet:
    """The table that has the columns, with their masks and units."""
    with warnings.catch_warnings(action="ignore"):  # about keywords and units outside the standard
        tables = READERS[name](content)
    table = tables[request.choose({title: x.colnames for title, x in tables.items()})]

    def column(position: int) -> np.ndarray:
        values = table.columns[position]
        return as_array(table.colnames[position], getattr(values, "datetime64", values))

    sheet = typed_sheet(table.colnames, request.wanted, column)
    places = locate(sheet.header, request.wanted, 0)
    units = {wanted: getattr(table.columns[i], "unit", None) for wanted, i in places.items()}
    return replace(
        sheet, units={wanted: x for wanted, x in units.items() if x is not None and str(x)}
    )
