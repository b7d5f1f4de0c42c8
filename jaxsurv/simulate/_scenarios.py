"""The scenarios of a grid: which there are, which of their values are traced, and their names."""

import itertools
import json
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv._errors import InputError

# The columns that a grid's frames add to those of its scenarios.
_RESERVED = {"field", "element", "value", "mc_error", "n_used", "n_failed", "failures"}
_RESERVED |= {"replicate", "reason", "failed"}
MOST_SCENARIOS = 100_000


def label_of(value: Any) -> Any:
    """A value as a table shows it: a number, a text, None, or a tuple of those."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray):
        return label_of(value.tolist())
    if isinstance(value, tuple | list):
        return tuple(map(label_of, value))
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # one of SciPy's distributions
        given = [*map(str, value.args), *(f"{k}={x}" for k, x in value.kwds.items())]
        return f"{value.dist.name}({', '.join(given)})"
    return getattr(value, "name", None) or getattr(value, "__name__", None) or str(value)


def name_of(labels: Mapping[str, Any]) -> str:
    """What a checkpoint knows a scenario by."""
    return json.dumps(labels, sort_keys=True)


def described(labels: Mapping[str, Any]) -> str:
    """A scenario for people to read."""
    return ", ".join(f"{name}={value!r}" for name, value in labels.items())


class Scenario(NamedTuple):
    """The values that a function is compiled for, those that are its inputs, and their labels."""

    static: dict[str, Any]
    traced: dict[str, np.ndarray]
    labels: dict[str, Any]

    def compiles_as(self) -> tuple[Any, ...]:
        """A key that is equal for scenarios that can share their code."""

        def identity(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(identity, value))
            return repr(value) if isinstance(value, str | int | float | None) else id(value)

        return identity(tuple(self.static.items())), *(x.shape for x in self.traced.values())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value) if value.ndim else value.item()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")


def _column(name: str, given: Any) -> list[Any]:
    """A name's values. Whole numbers among floats are floats, as the 0 in [0, 0.1, 0.2]."""
    if isinstance(given, set | frozenset):
        raise InputError(f"The values of {name!r} are a set, which has no order. Pass a list.")
    is_single = isinstance(given, str) or not hasattr(given, "__iter__")
    values = [_plain(x) for x in ([given] if is_single else given)]
    if not values:
        raise InputError(f"scenarios has no value for {name!r}. Give it at least one.")
    if missing := [k for k, x in enumerate(values) if isinstance(x, float) and math.isnan(x)]:
        raise InputError(f"{name!r} is missing in row {missing[0]} of scenarios. Give it a value.")
    has_floats = any(isinstance(x, float) for x in values)
    return [float(x) if has_floats and type(x) is int else x for x in values]


def _rows(given: Any) -> list[dict[str, Any]]:
    if isinstance(given, Mapping):
        columns = [_column(name, x) for name, x in given.items()]
        if (count := math.prod(map(len, columns))) > MOST_SCENARIOS:
            raise InputError(f"scenarios crosses to {count:,}. Run at most {MOST_SCENARIOS:,}.")
        return [dict(zip(given, row, strict=True)) for row in itertools.product(*columns)]
    if hasattr(given, "columns"):
        listed = {name: given[name].to_list() for name in given.columns}
    elif isinstance(given, Sequence) and all(isinstance(x, Mapping) for x in given):
        if odd := [k for k, x in enumerate(given) if x.keys() != given[0].keys()]:
            raise InputError(f"Row {odd[0]} of scenarios has other names than row 0. Match them.")
        listed = {name: [x[name] for x in given] for name in (given[0] if given else ())}
    else:
        raise InputError(
            "scenarios must be a dict of lists to cross, such as {'n': [100, 400], 'tau': [0.0, "
            "0.2]}; or a data frame, or a list of dicts, with a row for each scenario."
        )
    columns = [_column(name, x) for name, x in listed.items()]
    return [dict(zip(listed, row, strict=True)) for row in zip(*columns, strict=True)]


def scenarios_from(given: Any, static: str | Collection[str], traced: bool) -> list[Scenario]:
    """Check the scenarios. Floats are traced, unless nothing is or they are named as ``static``."""
    rows, static = _rows(given), [static] if isinstance(static, str) else list(static)
    if not rows or not rows[0]:
        raise InputError("scenarios is empty. For a single scenario, use simulate.run.")
    if bad := [x for x in rows[0] if not isinstance(x, str) or x in _RESERVED]:
        raise InputError(
            f"A scenario's value cannot be named {bad[0]!r}. Use any text but that of the "
            f"summaries' own columns: {', '.join(sorted(_RESERVED))}."
        )
    if unknown := [x for x in static if x not in rows[0]]:
        raise InputError(f"static names {unknown[0]!r}. Use some of {', '.join(rows[0])}.")
    if static and not traced:
        raise InputError("With traced=False every value is static. Leave static out.")
    found: dict[str, Scenario] = {}
    for row in rows:
        inputs = {
            name: np.asarray(x, float)
            for name, x in row.items()
            if traced and _is_float(x) and name not in static
        }
        labels = {name: label_of(x) for name, x in row.items()}
        if name_of(labels) in found:
            raise InputError(
                f"scenarios has {described(labels)} twice. List each once; for functions or other "
                "objects that have no name, list names and look them up in your function."
            )
        fixed = {name: x for name, x in row.items() if name not in inputs}
        found[name_of(labels)] = Scenario(fixed, inputs, labels)
    return list(found.values())


def rebuilt(labels: dict[str, Any], others: Sequence[Scenario]) -> dict[str, Any] | None:
    """The values behind a saved scenario's labels, if they are plain or the others have them."""
    found = {}
    for name, label in labels.items():
        known = {x.labels[name]: (x.static | x.traced)[name] for x in others}
        are_plain = all(isinstance(_plain(x), str | int | float | None) for x in known.values())
        if label not in known and not are_plain:
            return None
        found[name] = known.get(label, label)
    return found
