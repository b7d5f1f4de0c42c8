"""One large cohort for these tests, so that they share compiled code."""

from functools import cache

import jax
import numpy as np

from tests.samples import truncated

N = 200_000


@cache
def _columns():
    entry, time, event = truncated(0, N, dependence=0.01)
    covariates = np.random.default_rng(1).standard_normal((N, 2))
    return dict(entry=entry, time=time, event=event, covariates=covariates)


def cohort(*further, steps=None):
    """Fresh columns by name, with the times rounded down to ``1 / steps`` if that is given."""
    columns = {name: _columns()[name].copy() for name in ("entry", "time", "event", *further)}
    if steps:
        columns |= {name: np.floor(columns[name] * steps) / steps for name in ("entry", "time")}
    return columns


def on_device(columns):
    """The columns as JAX's arrays, in 64 bits."""
    with jax.enable_x64(True):
        return jax.device_put(columns)


class Foreign:
    """An array that offers only DLPack, as CuPy's does."""

    def __init__(self, values):
        self._values = on_device(values)

    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")
