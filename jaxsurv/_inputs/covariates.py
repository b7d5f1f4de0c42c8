"""Covariates as users pass them: which are numbers, and which are categories."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsurv._errors import InputError
from jaxsurv._inputs.arrays import (
    ColumnSet,
    Data,
    as_array,
    column_names,
    declared_categories,
    look_up,
    names_columns,
    table_columns,
)
from jaxsurv._inputs.columns import Columns, CovariateKey
from jaxsurv._inputs.formulas import Formula
from jaxsurv._inputs.messages import listed, quoted, suggestion
from jaxsurv._wording import option

# Text with more distinct numbers than this is a measurement, and not the codes of categories.
_MOST_CODES = 12
# Each category is a column of the model, and more than this would take minutes.
MOST_CATEGORIES = 500


class Covariates(NamedTuple):
    """Each covariate's name, by the key that it has among the columns, and its values."""

    names: dict[str, str]
    numbers: dict[str, Any]
    labels: dict[str, Any]
    orders: dict[str, list[Any]]  # of the categories, where the column declares one
    references: Mapping[str, Any] = {}  # the categories that the user chose to compare with
    are_named: bool = False  # whether they were given as names of a table's columns
    formula: Formula | None = None  # which makes the model's terms from them

    def against(self, reference: Mapping[str, Any] | None) -> "Covariates":
        """The same covariates, with a ``reference`` option's categories."""
        keys = {name: key for key, name in self.names.items() if key in self.labels}
        if not isinstance(reference or {}, Mapping) or (reference or {}).keys() - keys.keys():
            raise InputError(
                f"{option('reference')} must give a category for some of the categorical "
                f"covariates, which are: {quoted(keys) or 'none'}."
            )
        chosen = {keys[x]: label for x, label in (reference or {}).items()}
        if twice := [self.names[key] for key in chosen if key in self.references]:
            raise InputError(
                f"The formula and {option('reference')} both choose for {quoted(twice)}. Keep one."
            )
        return self._replace(references={**self.references, **chosen})


def read_covariates(
    covariates: ColumnSet, data: Data, formula: str | Formula | None = None
) -> Covariates:
    """Read covariates from a name, names, a table, a column or a matrix; or those of a formula."""
    parsed = formula if isinstance(formula, Formula) else parse_formula(formula, covariates)
    given = Covariates({}, {}, {}, {}, {}, bool(parsed) or names_columns(covariates), parsed)
    for name, values in (
        _in_formula(parsed, data) if parsed else _by_name(covariates, data)
    ).items():
        key = CovariateKey.of(name)
        given.names[key] = str(name)
        declared = declared_categories(values)
        if declared is not None or (parsed and name in parsed.categorical) or is_text(key, values):
            given.labels[key], given.orders[key] = values, declared or []
        else:
            given.numbers[key] = values
    return given.against(parsed.references if parsed else None)


def parse_formula(formula: str | None, covariates: ColumnSet) -> Formula | None:
    """A formula, if one is given. It takes the place of the covariates."""
    if formula is not None and covariates is not None:
        raise InputError(f"Give either {option('covariates')} or {option('formula')}, not both.")
    return None if formula is None else Formula.parse(formula)


def _in_formula(formula: Formula, data: Data) -> dict[str, Any]:
    if data is None or (known := column_names(data)) is None:
        raise InputError("A formula names columns, so pass a data frame or a dict as data=.")
    for name in formula.columns:
        if name not in known:
            formula.refuse_absent(
                name, f"There is no such column.{suggestion(name, [*map(str, known)])}"
            )
    return {name: look_up("formula", name, data) for name in formula.columns}


NO_COVARIATES = Covariates({}, {}, {}, {})


def _by_name(covariates: ColumnSet, data: Data) -> dict[Any, Any]:
    is_list = isinstance(covariates, list | tuple)
    if covariates is None or (is_list and not covariates):
        return {}
    if isinstance(covariates, str):
        return {covariates: look_up("covariates", covariates, data)}
    if is_list and data is not None and all(isinstance(x, str) for x in covariates):
        if len(set(covariates)) < len(covariates):
            raise InputError(
                "covariates names a column twice. Name each once, or pass the values as an array."
            )
        return {name: look_up("covariates", name, data) for name in covariates}
    if (table := table_columns(covariates)) is not None:
        return table
    array = as_array("covariates", covariates, in_place=True)
    if array.ndim == 2:
        return {f"x{k}": column for k, column in enumerate(array.T)}
    return {getattr(covariates, "name", None) or "x0": covariates}


def is_text(key: str, values: Any) -> bool:
    """Whether a column holds labels. Measurements that were read as text are refused."""
    import pandas as pd

    array = as_array(key, values, in_place=True)
    if array.dtype.kind not in "OUST" or array.ndim != 1:
        return False
    distinct = pd.factorize(array)[1]
    if not len(distinct) or not all(isinstance(x, str | bytes) for x in distinct):
        return False  # where words stand among numbers, the check of numbers names them
    words = [x for x in distinct if not re.fullmatch(r"\s*-?[\d.,][\d.,'\u2019\s]*", str(x))]
    if len(distinct) - len(words) > max(_MOST_CODES, len(words)):
        found = f", but for {listed([*map(repr, words)])}" if words else ""
        raise InputError(
            f"{key} is text that holds numbers{found}. Convert it to numbers, or to a categorical "
            "type if they are categories."
        )
    return True


def check_categories(shown: str, count: int, columns: Columns) -> None:
    """Refuse at once a covariate with so many categories that it is probably an identifier."""
    if count > MOST_CATEGORIES or (count > _MOST_CODES and 2 * count > columns.subjects()):
        raise InputError(
            f"{shown} has {count:,} categories among {columns.subjects():,} subjects, which is too "
            "many to compare. If it identifies subjects, leave it out of the covariates. Otherwise "
            f"merge the rare categories, or pass it as {option('strata')}."
        )
