"""Small cohorts with any ties, in no order."""

import numpy as np
from hypothesis import strategies as st

SEEDS, STEPS = st.integers(0, 10_000), st.sampled_from([None, 1, 4])
RULES = ["closed", "open", "rounded"]


def cohort(seed, n, steps=None):
    """The entries, exits and statuses; three strata; and a score."""
    rng = np.random.default_rng(seed)
    entry = rng.exponential(size=n)
    times = entry, entry + rng.exponential(size=n), rng.standard_normal(n)
    entry, time, score = times if steps is None else (np.floor(x * steps) for x in times)
    return (entry, time, rng.random(n) < 0.7), rng.integers(0, 3, n), score


def channing(reference_data):
    """The columns, and a score."""
    table = reference_data("channing_boot.csv").query("entry <= time")
    entry, time, event = (table[x].to_numpy(float) for x in ("entry", "time", "event"))
    return (entry, time, event == 1), 0.3 * (table.sex == "Male").to_numpy() + 0.001 * (entry - 900)
