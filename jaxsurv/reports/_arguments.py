"""The columns that a report is given: names in a file or a frame, or arrays."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv._errors import AbsentColumnError, InputError
from jaxsurv._files.options import Reading, ReadOptions
from jaxsurv._files.roles import Roles, is_file, read_source
from jaxsurv._inputs.arrays import as_array, names_columns, table_columns
from jaxsurv._inputs.checking import Source
from jaxsurv._inputs.covariates import Covariates, parse_formula, read_covariates
from jaxsurv._inputs.formulas import Formula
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
        self.formula: Formula | None = None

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

    def covariates(self, covariates: Any, categorical: Any, formula: str | None) -> dict[str, Any]:
        """The names of all the ``covariates``, and of those whose numbers are ``categorical``."""
        codes, self.formula = (
            self.several("categorical", categorical),
            parse_formula(formula, covariates),
        )
        if self.formula is None:
            every = list(dict.fromkeys([*self.several("covariate", covariates), *codes]))
            return {"covariates": every, "categorical": codes}
        if unused := [x for x in codes if x not in self.formula.columns]:
            raise InputError(
                f"{option('categorical')} names {quoted(unused)}, which the formula lacks."
            )
        codes = list(dict.fromkeys([*codes, *self.formula.categorical]))
        return {"covariates": list(self.formula.columns), "categorical": codes}

    def read_covariates(self, source: Source, names: Sequence[str]) -> Covariates:
        """Those covariates, from the columns that were read."""
        if self.formula is not None:
            return read_covariates(None, source, self.formula)
        return read_covariates({name: source[name] for name in names}, None)

    def read(self, roles: Roles, reading: Reading) -> Source:
        """The columns, once every one of them has been named."""
        if self._data is None and (unknown := set(roles.names()) - set(self._core)):
            raise InputError(
                f"To name columns, as {quoted(sorted(unknown))}, pass a table as data=."
            )
        data = self._data
        if self._core:
            data = {**((data is not None and table_columns(data)) or {}), **self._core}
        try:
            source = read_source(data, roles, ReadOptions.of(reading))
        except AbsentColumnError as error:
            if self.formula is not None and error.column in self.formula.columns:
                self.formula.refuse_absent(error.column, str(error))
            raise
        if is_file(data):
            source.title = "standard input" if data == "-" else str(data)
        return source
