"""Covariates as users pass them: numbers as they are, and categories as columns of 0 and 1."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.arrays import (
    ColumnSet,
    Data,
    as_array,
    declared_categories,
    look_up,
    names_columns,
    table_columns,
)
from jaxsurv._inputs.columns import Columns, CovariateKey
from jaxsurv._inputs.messages import label_order, listed, quoted, same_label
from jaxsurv._wording import option

# Text with more distinct numbers than this is a measurement, and not the codes of categories.
_MOST_CODES = 12
# Each category is a column of the model, and more than this would take minutes.
_MOST_CATEGORIES = 500


class Covariates(NamedTuple):
    """Each covariate's name, by the key that it has among the columns, and its values."""

    names: dict[str, str]
    numbers: dict[str, Any]
    labels: dict[str, Any]
    orders: dict[str, list[Any]]  # of the categories, where the column declares one
    references: Mapping[str, Any] = {}  # the categories that the user chose to compare with
    are_named: bool = False  # whether they were given as names of a table's columns

    def against(self, reference: Mapping[str, Any] | None) -> "Covariates":
        """The same covariates, with a ``reference`` option's categories."""
        keys = {name: key for key, name in self.names.items() if key in self.labels}
        if not isinstance(reference or {}, Mapping) or (reference or {}).keys() - keys.keys():
            raise InputError(
                f"{option('reference')} must give a category for some of the categorical "
                f"covariates, which are: {quoted(keys) or 'none'}."
            )
        return self._replace(references={keys[x]: label for x, label in (reference or {}).items()})


def read_covariates(covariates: ColumnSet, data: Data) -> Covariates:
    """Read covariates from a name, names, a table, a column or a matrix."""
    given = Covariates({}, {}, {}, {}, are_named=names_columns(covariates))
    for name, values in _by_name(covariates, data).items():
        key = CovariateKey.of(name)
        given.names[key] = str(name)
        declared = declared_categories(values)
        if declared is not None or is_text(key, values):
            given.labels[key], given.orders[key] = values, declared or []
        else:
            given.numbers[key] = values
    return given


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


class Term(NamedTuple):
    """A column of the model: a number, or whether a subject is in one category."""

    name: str
    key: str
    code: int | None = None

    def of(self, covariate: Any) -> Any:
        """The term's value, given that of its covariate."""
        return covariate if self.code is None else covariate == self.code

    def values(self, columns: Columns) -> np.ndarray:
        """The term's value in each row."""
        return self.of(columns[self.key])


class References(dict[str, Any]):
    """For each categorical covariate, the category that the others are compared with."""

    def to_dict(self) -> dict[str, str]:
        """As strict JSON values: a label is text, even if it is a number."""
        return {name: str(label) for name, label in self.items()}


def terms_of(
    given: Covariates, columns: Columns, event: np.ndarray | None = None
) -> tuple[list[Term], References]:
    """The model's columns, and each categorical covariate's reference: its first with an event."""
    terms, references = [], References()
    for key, name in given.names.items():
        if key in given.numbers:
            terms.append(Term(name, key))
            continue
        levels, codes = columns.levels[key], columns[key].astype(np.int64)
        declared = {level: place for place, level in enumerate(given.orders[key])}
        present = sorted(
            np.flatnonzero(np.bincount(codes)),
            key=lambda k: (declared.get(levels[k], len(declared)), label_order(str(levels[k]))),
        )
        failing = np.bincount(codes, columns["event"] if event is None else event) > 0
        check_categories(key, len(present), columns)
        usable = [code for code in present if failing[code]]
        chosen = [x for x in usable if same_label(levels[x], given.references.get(key, levels[x]))]
        if not chosen:
            raise InputError(
                f"{option('reference')} has {given.references[key]!r} for {name!r}. Choose one of "
                f"its categories that have events: {quoted(levels[x] for x in usable)}."
            )
        reference = chosen[0]
        references[name] = levels[reference]
        others = [code for code in present if code != reference]
        terms += [Term(f"{name} = {levels[k]}", key, int(k)) for k in others] or [
            Term(name, key, int(reference))
        ]
    if twice := [x for x, count in Counter(term.name for term in terms).items() if count > 1]:
        owners = [given.names[term.key] for term in terms if term.name == twice[0]]
        raise InputError(
            f"The covariates {quoted(owners)} both give a term named {twice[0]!r}. Rename one."
        )
    return terms, references


def check_categories(shown: str, count: int, columns: Columns) -> None:
    """Refuse at once a covariate with so many categories that it is probably an identifier."""
    if count > _MOST_CATEGORIES or (count > _MOST_CODES and 2 * count > columns.subjects()):
        raise InputError(
            f"{shown} has {count:,} categories among {columns.subjects():,} subjects, which is too "
            "many to compare. If it identifies subjects, leave it out of the covariates. Otherwise "
            f"merge the rare categories, or pass it as {option('strata')}."
        )
