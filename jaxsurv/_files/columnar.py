"""Parquet and Feather, read by Arrow."""

import base64
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet, locate, typed_sheet
from jaxsurv._inputs.arrays import as_array, declared_categories


def read_parquet(content: bytes, request: Request) -> Sheet:
    """Read a Parquet file, unpacking only the wanted columns."""
    from pyarrow import BufferReader, DictionaryType, ipc, parquet, py_buffer

    file = parquet.ParquetFile(BufferReader(content))
    names = file.schema_arrow.names
    request.check_size(8 * file.metadata.num_rows * request.width(names))
    sheet = _sheet(names, request, lambda i: file.read(columns=[names[i]]).column(0))
    # Arrow restores only dictionaries of text. Those of numbers are known by its stored schema.
    stored = (file.metadata.metadata or {}).get(b"ARROW:schema")
    types = ipc.read_schema(py_buffer(base64.b64decode(stored))).types if stored else []
    for name, position in locate(sheet.header, request.wanted, 0).items():
        if position < len(types) and isinstance(types[position], DictionaryType):
            sheet.categories.setdefault(name, [])
    return sheet


def read_feather(content: bytes, request: Request) -> Sheet:
    """Read a Feather file of either version."""
    import pyarrow as pa
    from pyarrow import feather

    if content.startswith(b"FEA1"):
        table = feather.read_table(pa.BufferReader(content))
        return _sheet(table.column_names, request, table.column)

    def column(position: int) -> Any:
        only = pa.ipc.IpcReadOptions(included_fields=[position])
        file, parts, size = pa.ipc.open_file(content, options=only), [], 0
        for number in range(file.num_record_batches):
            parts.append(file.get_batch(number).column(0))
            size += parts[-1].nbytes
            request.check_size(size * request.width(names))
        return pa.chunked_array(parts, file.schema.types[0])

    names = pa.ipc.open_file(content).schema.names
    return _sheet(names, request, column)


def _sheet(names: Sequence[str], request: Request, column: Callable[[int], Any]) -> Sheet:
    orders: dict[int, list[Any] | None] = {}

    def values(position: int) -> np.ndarray:
        stored = column(position)
        orders[position] = declared_categories(stored)
        return as_array(names[position], stored)

    return typed_sheet(names, request.wanted, values, orders.get)
