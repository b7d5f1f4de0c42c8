"""What the calibrations share: each is a function of one sample, a grid of designs, and a table."""

import argparse
import warnings
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import jax
import numpy as np

import jaxsurv
from benchmarks.harness import table_header, table_row
from jaxsurv import simulate


def seed_of(key):
    """A replicate's seed, for NumPy and for the everyday calls."""
    return int(jax.random.key_data(key)[1])


def generator(key):
    return np.random.default_rng(seed_of(key))


@cache
def _compiled(sampler, **design):
    return jax.jit(partial(sampler, **design))


def draw(key, n, sampler=simulate.cohort, **design):
    """One of jaxsurv's samples, in NumPy."""
    return jax.device_get(_compiled(sampler, n=n, **design)(key))


def covers(interval, truth):
    return (interval[0] <= truth) & (truth <= interval[1])


def rejects(pvalue, level=0.05):
    """1 or 0; NaN for a test that failed."""
    return (pvalue <= level) + 0 * pvalue


def has(result, code):
    return any(x.code == code for x in result.findings)


@dataclass
class Calibration:
    """``function(key, **design)`` gives a dict of flags or numbers, with NaN where there is none.

    The table has a row for each design. It gives flags in percent and numbers by their mean, unless
    they have other ``summaries``. The count of any NaN is in brackets.
    """

    title: str
    function: Callable
    runs: int
    designs: dict | list
    traced: bool = False
    summaries: dict = field(default_factory=dict)

    def _cell(self, study, name):
        found, values = study.mean(name), study[name]
        is_flag = np.isin(values[~np.isnan(values)], (0, 1)).all()
        if not np.any(found.n_used):
            return "none"
        figures = self.summaries[name](values) if name in self.summaries else found.value
        text = ", ".join(f"{100 * x:.1f}" if is_flag else f"{x:.3g}" for x in np.ravel(figures))
        return text + f" ({np.max(found.n_failed):,})" * bool(np.any(found.n_failed))

    def show(self, runs, only):
        def in_order(key, **design):
            return OrderedDict(self.function(key, **design))

        runs = runs or self.runs
        listed = simulate.grid(lambda key, **_: 0, 1, self.designs, traced=False).scenarios
        if not (designs := [x for x in listed if all(word in str(x) for word in only)]):
            return
        grid = simulate.grid(in_order, runs, designs, seed=0, traced=self.traced)
        print(f"\n{self.title}, from {runs:,} samples")
        table_header(*designs[0], *grid[0].results)
        for design, study in zip(designs, grid, strict=True):
            table_row(*map(str, design.values()), *(self._cell(study, x) for x in study.results))


def main(description, **parts):
    """The command line of some calibrations."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--part", choices=parts, action="append", help="default: all")
    parser.add_argument("--only", action="append", default=[], help="the designs with this text")
    parser.add_argument("--runs", type=int, help="samples for each design")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)  # failures are counted instead
    for name in options.part or parts:
        parts[name].show(options.runs, options.only)
