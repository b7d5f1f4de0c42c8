"""The data behind ``--example``: bundled, or simulated."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import pandas as pd

import jaxsurv
from jaxsurv import datasets
from jaxsurv._errors import InputError
from jaxsurv._options import PAIR_COLUMNS


class Example(NamedTuple):
    """A table, its unit, and the flags that name its columns."""

    load: Callable[[], pd.DataFrame]
    unit: str | None
    flags: dict[str, Any]


def _simulated(sampler: str, *names: str, **options: Any) -> pd.DataFrame:
    with jax.enable_x64(True):
        draw = jax.jit(partial(getattr(jaxsurv.simulate, sampler), n=400, **options))
        return pd.DataFrame(dict(zip(names, jax.device_get(draw(jax.random.key(0))), strict=True)))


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
        {"entry": "incubation", "time": "lapse", "right_truncated": True},
    ),
    "retinopathy": Example(datasets.load_retinopathy, "months", _named(*PAIR_COLUMNS)),
    "skin-grafts": Example(datasets.load_skin_grafts, "days", _named(*PAIR_COLUMNS)),
    "coal-miners": Example(
        datasets.load_coal_miners,
        "years",
        {"time": ["age"], "status": ["breathlessness", "wheeze"]},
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


def fill_in_example(options: Namespace) -> None:
    """Check that there is one source of data, and name an example's columns."""
    if (options.file is None) == (options.example is None):
        raise InputError("Give either a FILE (- for standard input) or --example.")
    if options.example is not None:
        _, unit, flags = EXAMPLES[options.example]
        if options.unit not in (None, unit):
            raise InputError(f"This example is in {unit or 'no unit'}. Leave out --unit.")
        options.unit = unit
        for name, value in flags.items():
            setattr(options, name, getattr(options, name) or value)
