"""Cohorts with a known truth, written down in the ways that studies record times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

LOG_RATIO = np.log(2.0)


class Design(NamedTuple):
    entry: Callable  # from a uniform
    hazard: Callable  # cumulative, for x = 0
    time_at: Callable  # its inverse
    follow_up: tuple[int, int]
    read_at: float  # where the curve is judged


AGES = Design(
    lambda u: 50 + 40 * u,
    lambda t: 0.35 * (np.exp((t - 80) / 10) - np.exp(-3)),
    lambda h: 80 + 10 * np.log(h / 0.35 + np.exp(-3)),
    (8, 14),
    78,
)
DURATIONS = Design(
    lambda u: 14 * u**1.3,
    lambda t: 0.5 * (t / 10) ** 1.6,
    lambda h: 10 * (2 * h) ** (1 / 1.6),
    (4, 7),
    9,
)


def survival(design, time):
    """The population's survival: half of it has twice the hazard."""
    return (np.exp(-design.hazard(time)) + np.exp(-2 * design.hazard(time))) / 2


class Recording(NamedTuple):
    """``write`` turns true entries, lifetimes and follow-ups into entries, exits and events."""

    design: Design
    write: Callable
    start: float = 0.0  # the true time, past a recorded one, at which its step starts
    end: float = 0.0  # and ends
    has_visits: bool = False  # whether people enter at whole times, and stay for whole years


def _exact(entry, lifetime, follow_up):
    return entry, np.minimum(lifetime, entry + follow_up), lifetime <= entry + follow_up


def floored(design, steps, last=np.inf):
    def write(entry, lifetime, follow_up):
        entry, time, event = _exact(entry, lifetime, np.minimum(follow_up, last - entry))
        return np.floor(entry * steps) / steps, np.floor(time * steps) / steps, event

    return Recording(design, write, 0.0, 1 / steps)


def _whole_entry_plus(whole):
    def write(*times):
        entry, time, event = _exact(*times)
        return np.floor(entry), np.floor(entry) + whole(time - entry), event

    return write


def _at_visits(lag):
    def write(*times):
        entry, time, event = _exact(*times)
        return entry, np.ceil(time) - lag, event

    return write


_FROM_ZERO = DURATIONS._replace(entry=np.zeros_like, follow_up=(5, 5), read_at=5)
_TO_80 = AGES._replace(entry=lambda u: 50 + 29 * u, read_at=79)
RECORDINGS = {
    "exact": Recording(AGES, _exact),
    "ages in days": floored(AGES, 365),
    "ages in months": floored(AGES, 12),
    "ages in years": floored(AGES, 1),
    "ages in years, ending at 80": floored(_TO_80, 1, 80 - 1e-9),
    "durations in months": floored(DURATIONS, 12),
    "durations in years": floored(DURATIONS, 1),
    "whole entry plus completed years": Recording(AGES, _whole_entry_plus(np.floor), 0.5, 1.5),
    "whole entry plus years rounded up": Recording(AGES, _whole_entry_plus(np.ceil), 0.5, 0.5),
    "discrete, at risk on entry": Recording(DURATIONS, _at_visits(1), 0.0, 1.0, True),
    "discrete (start, stop]": Recording(DURATIONS, _at_visits(0), 0.0, 0.0, True),
    "from 0, yearly, ending at 5": Recording(_FROM_ZERO, _at_visits(0), 0.0, 0.0, True),
}


def population(recording, rng, size, correlation=0.0):
    """True entries, lifetimes, follow-ups and covariates, before truncation."""
    design, (first, second) = recording.design, rng.normal(size=(2, size))
    x, entry = rng.integers(2, size=size), design.entry(ndtr(first))
    survives = ndtr(-correlation * first - np.sqrt(1 - correlation**2) * second)
    lifetime = design.time_at(-np.log(survives) / np.exp(LOG_RATIO * x))
    follow_up = rng.uniform(*design.follow_up, size)
    if recording.has_visits:
        entry, follow_up = np.floor(entry), np.round(follow_up)
    return entry, lifetime, follow_up, x


def draw(recording, seed, n, correlation=0.0):
    """The recorded entries, exits, events and covariates of n subjects."""
    everybody = population(recording, np.random.default_rng(seed), 3 * n, correlation)
    *times, x = (column[everybody[0] < everybody[1]][:n] for column in everybody)
    return *recording.write(*times), x


def split_at_treatment(entry, time, event, x, seed):
    """(start, stop] rows, with a treatment that starts at some visit and does nothing."""
    switch = entry + np.random.default_rng(seed).integers(1, 8, len(entry))
    is_split, subject = switch < time, np.arange(len(entry))
    first = (subject, entry, np.minimum(time, switch), event & ~is_split, x, 0 * x)
    second = (column[is_split] for column in (subject, switch, time, event, x, 0 * x + 1))
    names = ("id", "start", "stop", "event", "x", "treated")
    return {name: np.append(*parts) for name, *parts in zip(names, first, second, strict=True)}
