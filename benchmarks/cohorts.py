"""Truncated, censored cohorts, as recorded at several precisions."""

import jax
import numpy as np

from jaxsurv import simulate

_END_OF_STUDY = 4.0
_STEPS = {"months": 200, "days": 10_000}


def cohort(kind, n):
    """Frank's copula at tau = -0.1, so that every family's fit has a root to find."""
    if kind == "biobank":
        return _biobank(n)
    with jax.enable_x64(True):
        drawn = simulate.truncated(
            jax.random.key(0), n + n // 10, copula="frank", tau=-0.1, censoring_rate=0.5
        )
        entry, time, event = map(np.array, drawn)
    if kind in _STEPS:
        event &= time < _END_OF_STUDY
        entry, time = (
            np.floor(np.minimum(x / _END_OF_STUDY, 1) * _STEPS[kind]) for x in (entry, time)
        )
    kept = np.flatnonzero(entry < time)[:n]  # R refuses the others
    entry, time, event = entry[kept], time[kept], event[kept]
    if kind == "100 tied pairs":
        entry[:100] = entry[100:200] = np.minimum(entry[:100], entry[100:200])
    return entry, time, event


def _biobank(n):
    """Ages 45 to 75 at entry and 8 to 14 years of follow-up, in days, under independence.

    The hazard is 0.04 exp(0.1 (age - 80)) a year, which leaves 87% censored.
    """
    rng, size = np.random.default_rng(0), n + n // 10
    entry = rng.uniform(45, 75, size)
    death = 80 + 10 * np.log(np.exp((entry - 80) / 10) + rng.exponential(size=size) / 0.4)
    end = entry + rng.uniform(8, 14, size)
    entry, time = np.floor(entry * 365.25), np.floor(np.minimum(death, end) * 365.25)
    kept = np.flatnonzero(entry < time)[:n]
    return entry[kept], time[kept], (death <= end)[kept]
