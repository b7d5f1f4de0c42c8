"""The data behind ``--example``: bundled, or simulated."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import pandas as pd

import jaxsurv
from jaxsurv import datasets
from jaxsurv._core.backend import own_settings
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import seeded_key
from jaxsurv._options import PAIR_COLUMNS


class Example(NamedTuple):
    """A table, its unit, and the flags that name its columns."""

    load: Callable[[], pd.DataFrame]
    unit: str | None
    flags: dict[str, Any]


def _simulated(sampler: str, *names: str, **options: Any) -> pd.DataFrame:
    with own_settings():
        draw = jax.jit(partial(getattr(jaxsurv.simulate, sampler), n=400, **options))
        return pd.DataFrame(dict(zip(names, jax.device_get(draw(seeded_key(0))), strict=True)))


def _named(*names: str) -> dict[str, Any]:
    return {name: name for name in names}


_COHORT, _WINDOWS, _SURVEY = (
    ("entry", "time", "event"),
    ("lower", "time", "upper"),
    ("value", "limit", "redshift"),
)
EXAMPLES = {
    "channing": Example(datasets.load_channing, "months", _named(*_COHORT)),
    "aids": Example(
        datasets.load_aids,
        "years",
        # The data cannot show how these quarters were recorded, so the example states a rule.
        {"entry": "incubation", "time": "lapse", "right_truncated": True, "boundary": "closed"},
    ),
    "retinopathy": Example(datasets.load_retinopathy, "months", _named(*PAIR_COLUMNS)),
    "skin-grafts": Example(datasets.load_skin_grafts, "days", _named(*PAIR_COLUMNS)),
    "coal-miners": Example(
        datasets.load_coal_miners,
        "years",
        {"time": ["age"], "status": ["breathlessness", "wheeze"]},
    ),
    "simulated-stages": Example(
        datasets.make_registry, "years", _named(*_COHORT) | {"covariates": ["stage"]}
    ),
    "simulated-cohort": Example(
        partial(_simulated, "truncated", *_COHORT, copula="frank", tau=0.2), None, _named(*_COHORT)
    ),
    "simulated-registry": Example(
        partial(_simulated, "doubly_truncated", *_WINDOWS, width=(0.3, 0.7)),
        None,
        _named(*_WINDOWS),
    ),
    "simulated-survey": Example(
        partial(_simulated, "flux_limited", *_SURVEY),
        None,
        _named(*_SURVEY) | {"transform": "log10"},
    ),
}


def example_arguments(command: str, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The example's data and unit, and the names of the columns that the user did not name."""
    load, unit, flags = EXAMPLES[name]
    flags = flags | {"covariates": ["sex"]} if command == "cox" and not given["formula"] else flags
    if given["unit"] not in (None, unit) or given["serial_days"]:
        raise InputError(
            f"This example is in {unit or 'no unit'}. Leave out --unit and --serial-days."
        )
    return {"data": load(), "unit": unit} | {flag: given[flag] or x for flag, x in flags.items()}
