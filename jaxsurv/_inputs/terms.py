"""The columns of a model, from its covariates and any formula."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._core.stages import sent
from jaxsurv._errors import InputError
from jaxsurv._inputs.columns import Columns, CovariateKey
from jaxsurv._inputs.covariates import MOST_CATEGORIES, Covariates, check_categories
from jaxsurv._inputs.formulas import Expression, Factor
from jaxsurv._inputs.messages import label_order, quoted, same_label
from jaxsurv._wording import option

# Between the factors in the name of an interaction.
TIMES = " : "
# Knots are learned from each subject's own value, which takes memory for each.
_MOST_REPEATED = 20_000_000


class Basis:
    """An expression's columns, for any values of its covariates."""

    def __init__(self, factor: Factor, columns: Columns) -> None:
        self.name, self.keys = factor.name, [CovariateKey.of(x) for x in factor.columns]
        self._expression = Expression(factor)
        self._labels = {
            x: np.array(columns.levels[x], object) for x in self.keys if x in columns.levels
        }
        self._last: tuple[list[Any], np.ndarray] = [], np.empty(0)
        if factor.learns and columns.weights is not None:
            if columns.weights.sum() > _MOST_REPEATED:
                raise InputError(
                    f"The term {self.name!r} takes at most {_MOST_REPEATED:,} subjects with "
                    f"{option('case_weights')}. Compute its columns yourself."
                )
            self.of({x: np.repeat(columns[x], columns.weights.astype(int)) for x in self.keys})
        found = self.of(columns.values)
        self.width = found.shape[1]
        if (faulty := ~np.isfinite(found).all(axis=1)).any():
            raise InputError(
                f"In {option('formula')}, the term {self.name!r} is not finite "
                f"{columns.at(faulty)}. Correct those values, or change the term."
            )

    def of(self, values: Mapping[str, Any]) -> np.ndarray:
        """A row for each value. The last answer is kept, since each column asks for it in turn."""
        given, (before, found) = [values[x] for x in self.keys], self._last
        if len(before) != len(given) or any(x is not y for x, y in zip(given, before, strict=True)):
            each = np.broadcast_arrays(*map(np.atleast_1d, given))
            plain = (
                self._labels[key][x.astype(int)] if key in self._labels else x
                for key, x in zip(self.keys, each, strict=True)
            )
            self._last = given, (found := self._expression(*plain))
        return found


class Part(NamedTuple):
    """A covariate's number; whether it has the category ``code``; or that column of a ``basis``."""

    name: str
    keys: tuple[str, ...]
    code: int | None = None
    basis: Basis | None = None

    def of(self, values: Mapping[str, Any]) -> Any:
        if self.basis is not None:
            return self.basis.of(values)[:, self.code or 0]
        return values[self.keys[0]] if self.code is None else values[self.keys[0]] == self.code


@dataclass(frozen=True)
class Term:
    """A column of the model: a product of parts. ``group`` names its covariate or formula term."""

    group: str
    parts: tuple[Part, ...]

    @property
    def name(self) -> str:
        return TIMES.join(x.name for x in self.parts)

    @property
    def keys(self) -> list[str]:
        """Those of the covariates that it depends on."""
        return list(dict.fromkeys(key for x in self.parts for key in x.keys))

    @property
    def is_indicator(self) -> bool:
        """Whether it only says if a subject is in some categories."""
        return all(x.code is not None and x.basis is None for x in self.parts)

    @property
    def is_of_a_spline(self) -> bool:
        """Whether it is one of a basis's columns, whose coefficient means nothing by itself."""
        return any(x.basis is not None and x.basis.width > 1 for x in self.parts)

    def of(self, values: Mapping[str, Any]) -> Any:
        """Its values, given those of the covariates by key."""
        return reduce(np.multiply, (x.of(values) for x in self.parts))

    def values(self, columns: Columns) -> np.ndarray:
        """Its value in each row."""
        return np.asarray(self.of(columns.values))

    def sent(self, on_device: Callable[[str], Any], columns: Columns) -> Any:
        """Those values as a stage takes them. A formula's own columns are computed on the host."""
        if len(self.parts) > 1 or self.parts[0].basis is not None:
            return sent(self.values(columns) * 1.0)
        return self.parts[0].of({self.keys[0]: on_device(self.keys[0])})


def keys_of(terms: Iterable[Term]) -> list[str]:
    """Those of the covariates that some terms depend on."""
    return list(dict.fromkeys(key for term in terms for key in term.keys))


class References(dict[str, Any]):
    """For each categorical covariate, the category that the others are compared with."""

    def to_dict(self) -> dict[str, str]:
        """As strict JSON values: a label is text, even if it is a number."""
        return {name: str(label) for name, label in self.items()}


def _categories(given: Covariates, key: str, columns: Columns, event: np.ndarray) -> list[int]:
    """The codes of a covariate's categories in order, but with its reference first."""
    levels, codes = columns.levels[key], columns[key].astype(np.int64)
    declared = {level: place for place, level in enumerate(given.orders[key])}
    present = sorted(
        np.flatnonzero(np.bincount(codes)).tolist(),
        key=lambda k: (declared.get(levels[k], len(declared)), label_order(str(levels[k]))),
    )
    failing = np.bincount(codes, event) > 0
    check_categories(key, len(present), columns)
    usable = [code for code in present if failing[code]]
    chosen = [x for x in usable if same_label(levels[x], given.references.get(key, levels[x]))]
    if not chosen:
        raise InputError(
            f"{option('reference')} has {given.references[key]!r} for {given.names[key]!r}. Choose "
            f"one of its categories that have events: {quoted(levels[x] for x in usable)}."
        )
    return [chosen[0], *(code for code in present if code != chosen[0])]


def terms_of(
    given: Covariates,
    columns: Columns,
    event: np.ndarray | None = None,
    whole: Columns | None = None,
) -> tuple[list[Term], References]:
    """The model's columns, and each categorical covariate's reference: its first with an event.

    The categories are those of ``columns``. A spline's knots come from the ``whole`` sample.
    """
    references, keys = References(), {name: key for key, name in given.names.items()}
    plain = [(Factor(name, (name,)),) for name in keys]
    products, bases = given.formula.terms if given.formula else plain, {}

    def parts(factor: Factor, has_contrasts: bool) -> list[Part]:
        if factor.code is not None:
            if factor not in bases:
                bases[factor] = Basis(factor, whole or columns)
            basis, name = bases[factor], factor.name
            names = [f"{name}[{k + 1}]" for k in range(basis.width)] if basis.width > 1 else [name]
            return [Part(x, tuple(basis.keys), k, basis) for k, x in enumerate(names)]
        if (key := keys[factor.name]) in given.numbers:
            return [Part(factor.name, (key,))]
        codes = _categories(given, key, columns, columns["event"] if event is None else event)
        references[factor.name], levels = columns.levels[key][codes[0]], columns.levels[key]
        found = [Part(f"{factor.name} = {levels[k]}", (key,), k) for k in codes[has_contrasts:]]
        return found or [Part(factor.name, (key,), codes[0])]

    terms: list[Term] = []
    # A category is compared with its reference if the term without it is in the model too.
    known = {frozenset(), *map(frozenset, products)}
    for product in products:
        group = TIMES.join(x.name for x in product)
        each = [parts(x, frozenset(product) - {x} in known) for x in product]
        if len(each) > 1 and (count := math.prod(map(len, each))) > MOST_CATEGORIES:
            raise InputError(f"The term {group!r} has {count:,} columns. Merge some categories.")
        terms += [Term(group, x) for x in itertools.product(*each)]
    if twice := [x for x, count in Counter(term.name for term in terms).items() if count > 1]:
        owners = [term.group for term in terms if term.name == twice[0]]
        raise InputError(
            f"The covariates {quoted(owners)} both give a term named {twice[0]!r}. Rename one."
        )
    return terms, references
