"""The columns that a report is given: names in a file or a frame, or arrays."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading, ReadOptions
from jaxsurv._files.roles import Roles, is_file, read_source
from jaxsurv._inputs.arrays import as_array, names_columns, table_columns
from jaxsurv._inputs.checking import Source
from jaxsurv._inputs.messages import quoted
from jaxsurv._wording import option

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | None


def require(hint: str = "", **columns: object) -> None:
    """Refuse a call that lacks some of these columns."""
    if absent := [option(name) for name, column in columns.items() if column is None]:
        raise InputError(f"Name the columns with {' and '.join(absent)}{hint}.")


class Names:
    """Gives every column a name. An array joins the table, under the name of its argument."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._core: dict[str, Any] = {}

    def one(self, argument: str, column: Any) -> Any:
        """The name of a column, or None if it was not given."""
        if column is None or isinstance(column, str):
            return column
        if is_file(self._data):
            raise InputError(f"With a file as data=, {argument} must be the name of a column.")
        self._core[argument] = column
        return argument

    def each(self, **columns: Any) -> dict[str, Any]:
        """The names of some columns, by argument."""
        return {argument: self.one(argument, column) for argument, column in columns.items()}

    def several(self, argument: str, columns: Any) -> list[str]:
        """The names of one or more columns, which may be given as a table or a matrix."""
        if columns is None or (isinstance(columns, list | tuple) and not columns):
            return []
        if names_columns(columns):
            return [columns] if isinstance(columns, str) else list(columns)
        table = table_columns(columns)
        if table is None and np.ndim(columns) == 2:
            table = {f"{argument}{k}": x for k, x in enumerate(as_array(argument, columns).T, 1)}
        return [self.one(str(name), x) for name, x in (table or {argument: columns}).items()]

    def read(self, roles: Roles, reading: Reading) -> Source:
        """The columns, once every one of them has been named."""
        if self._data is None and (unknown := set(roles.names()) - set(self._core)):
            raise InputError(
                f"To name columns, as {quoted(sorted(unknown))}, pass a table as data=."
            )
        data = self._data
        if self._core:
            data = {**((data is not None and table_columns(data)) or {}), **self._core}
        source = read_source(data, roles, ReadOptions.of(reading))
        if is_file(data):
            source.title = "standard input" if data == "-" else str(data)
        return source
