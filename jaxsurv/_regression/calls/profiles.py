"""Values of the covariates as users give them: one profile, or a table of subjects."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import as_codes, as_numbers, column_names, look_up
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import at_rows, quoted, same_label
from jaxsurv._inputs.terms import keys_of
from jaxsurv._regression.calls.model import HostModel


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"The profile has {value!r} for {name!r}, which must be a finite number.")


def _code(columns: Columns, key: str, name: str, value: Any) -> int:
    """The code of a label, which some fitted row must have."""
    present = {int(code): columns.levels[key][int(code)] for code in np.unique(columns[key])}
    for code, label in present.items():
        if same_label(label, value):
            return code
    raise InputError(
        f"The profile has {value!r} for {name!r}, which no fitted row has. Use one of "
        f"{quoted(sorted(present.values(), key=str))}."
    )


def names_of(sample: HostModel) -> dict[str, str]:
    """What a profile must give, by key among the columns. An array is named for its argument."""
    columns, names = sample.columns, dict(sample.covariates.names)
    for key in ("strata", "offset"):
        if key in columns.values:
            own = columns.names.get(key)
            names[key] = own if isinstance(own, str) else key
    return names


def needed_by(*samples: HostModel) -> list[str]:
    """The keys that a whole profile must give: all but the covariates that were left out."""
    kept = keys_of(
        x for y in samples for x, is_kept in zip(y.terms, y.search.kept, strict=True) if is_kept
    )
    return [
        key for key in names_of(samples[0]) if key in kept or key not in samples[0].covariates.names
    ]


def check_range(sample: HostModel, key: str, values: Any, whose: str, findings: Findings) -> None:
    """Note values of a covariate that lie beyond the data."""
    name, low, high = names_of(sample)[key], sample.columns[key].min(), sample.columns[key].max()
    if (beyond := np.extract((values < low) | (values > high), values)).size:
        findings.add(
            Code.OUTSIDE_RANGE,
            f"{whose} has {beyond[0]:g} for {name!r}, but the data run from {low:g} to {high:g}. "
            "The curve assumes that its effect goes on in the same form.",
            column=name,
        )


def read_profile(
    sample: HostModel, profile: Mapping[str, Any], findings: Findings, needed: Collection[str]
) -> dict[str, Any]:
    """The profile's numbers and codes, by key. It must have the ``needed`` keys."""
    names, columns = names_of(sample), sample.columns
    if not hasattr(profile, "keys"):
        raise InputError(f"The profile must be a dict with values for {quoted(names.values())}.")
    profile, several = dict(profile), columns.names.get("strata")
    if isinstance(several, list | tuple) and all(name in profile for name in several):
        profile["strata"] = tuple(profile.pop(name) for name in several)
    faults = {
        "names {}, which the model does not have": [x for x in profile if x not in names.values()],
        "lacks {}": [names[key] for key in needed if names[key] not in profile],
    }
    for fault, faulty in faults.items():
        if faulty:
            wanted = (
                f"each of {quoted(names[key] for key in needed)}"
                if needed
                else f"any of {quoted(names.values())}"
            )
            raise InputError(
                f"The profile {fault.format(quoted(faulty))}. Give one value for {wanted}."
            )
    values: dict[str, Any] = {}
    for key, name in names.items():
        if name in profile and key in columns.levels:
            values[key] = _code(columns, key, name, profile[name])
        elif name in profile:
            values[key] = _number(name, profile[name])
            check_range(sample, key, values[key], "The profile", findings)
    return values


def read_table(
    sample: HostModel, table: Any, known: Collection[str], findings: Findings
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """What the model needs of a table, apart from the ``known`` keys; and its rows' weights."""
    names, values = names_of(sample), {}
    if not (header := column_names(table)):
        raise InputError("over must be 'sample', 'population', or a data frame of covariates.")
    for key in (x for x in needed_by(sample) if x not in known):
        name, shown = names[key], f"over (column {names[key]!r})"
        column = look_up("over", name, table)
        codes, labels = (
            as_codes(shown, column)
            if key in sample.columns.levels
            else (as_numbers(shown, column), None)
        )
        if (absent := ~np.isfinite(codes)).any():
            raise InputError(
                f"{shown} is missing {at_rows(np.flatnonzero(absent), None)}. Leave those out."
            )
        if labels is None:
            check_range(sample, key, codes, "The table", findings)
        else:
            present, codes = np.unique(codes.astype(int), return_inverse=True)
            codes = np.array([_code(sample.columns, key, name, labels[k]) for k in present])[codes]
        values[key] = codes
    if len(lengths := {len(x) for x in (*values.values(), table[header[0]])}) > 1 or 0 in lengths:
        raise InputError("over must have at least one row, and columns of one length.")
    return values, np.ones(lengths.pop())


def name_of(profile: Mapping[str, Any]) -> str:
    """A name for the profile's curve, such as "sex = male, age = 60"."""
    return ", ".join(f"{name} = {value}" for name, value in dict(profile).items())
