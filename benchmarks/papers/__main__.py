"""Rerun the papers' simulations, and give a z-score for each printed cell.

Each paper has a checkpoint, so a stopped run resumes where it was.
"""

import argparse
import json
import warnings
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv
from benchmarks.papers import designs
from jaxsurv import simulate

HERE = Path(__file__).parent
# Samples for each design: in the paper, and here by default.
RUNS = {
    "jeong": (1000, 4000),
    "emura_wang_hung": (500, 500),
    "kim_cai": (1000, 500),
    "emura_wang": (500, 300),
    "ding_wang": (4000, 200),
}
QUICK_RUNS, QUICK_DESIGNS = 50, 2


def parse_design(text):
    def value(word):
        return word if word.isalpha() else json.loads(word)

    return {name: value(word) for name, word in (item.split("=") for item in text.split())}


def simulated(paper, names, runs, folder):
    """Each design's study, by its name."""

    def replicate(key, salt, **design):
        # The paper's designs had samples of their own, so their z-scores should be independent.
        return getattr(designs, paper)(jax.random.fold_in(key, jnp.uint32(salt)), **design)

    scenarios = [
        designs.scenario(paper, parse_design(x)) | {"salt": float(zlib.crc32(x.encode()))}
        for x in names
    ]
    options = dict(seed=0, checkpoint=folder / f"{paper}.npz", traced=paper != "ding_wang")
    return dict(zip(names, simulate.grid(replicate, runs, scenarios, **options), strict=True))


def z_score(cell, printed, their_runs, mean, variance, used):
    """The difference over its Monte Carlo error in both studies, and the print's rounding."""
    if not cell.endswith((".bias", ".mse")):
        pooled = (printed * their_runs + mean * used) / (their_runs + used)
        variance, grain = pooled * (1 - pooled), 1e-3
    else:
        grain = 1e-4
    return (mean - printed) / np.sqrt(variance * (1 / used + 1 / their_runs) + grain**2 / 12)


def compare(paper, runs, quick, folder):
    table = pd.read_csv(HERE / "printed" / f"{paper}.csv", dtype={"table": str})
    table = table.groupby("table").head(QUICK_DESIGNS) if quick else table
    studies = simulated(paper, table.design.unique(), runs, folder)
    printed = table.melt(["table", "design"], var_name="cell").dropna()
    for number, design, cell, value in printed.itertuples(index=False):
        ours = studies[design].mean(cell)
        z = z_score(
            cell, value, RUNS[paper][0], ours.value, ours.mc_error**2 * ours.n_used, ours.n_used
        )
        yield paper, number, design, cell, value, ours.value, z, ours.n_used, ours.n_failed


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--paper", action="append", choices=RUNS, help="default: all five")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="two designs a table, 50 samples each")
    size.add_argument("--runs", type=int, help="samples for each design")
    parser.add_argument("--results", type=Path, default=HERE / "results", help="where to save")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)  # failures are counted instead
    options.results.mkdir(parents=True, exist_ok=True)
    rows = []
    for paper in options.paper or RUNS:
        runs = QUICK_RUNS if options.quick else options.runs or RUNS[paper][1]
        rows += compare(paper, runs, options.quick, options.results)
    names = ["paper", "table", "design", "cell", "printed", "ours", "z", "used", "failed"]
    cells = pd.DataFrame(rows, columns=names)
    cells.to_csv(options.results / "cells.csv", index=False)
    summary = cells.groupby(["paper", "table"], sort=False).agg(
        cells=("z", "size"),
        mean_z=("z", "mean"),
        rms_z=("z", lambda z: np.sqrt((z**2).mean())),
        beyond_3=("z", lambda z: (z.abs() > 3).sum()),
        most_failed=("failed", "max"),
    )
    print(summary.round(2).to_string())
    print(f"\nEvery cell is in {options.results / 'cells.csv'}")


if __name__ == "__main__":
    main()
