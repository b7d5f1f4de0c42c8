"""Random data for the tests."""

import itertools
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from jaxsurv import simulate

# The options under which the estimates are the papers' own, from the first entry on.
AS_PUBLISHED = dict(censoring="independent", boundary="closed", accept="thin_start")


def truncated(seed, n, grid=None, censoring=0.5, dependence=0.0, entry_grid=None):
    """Exponential (entry, time, event), optionally rounded down to 1 / grid."""
    rng = np.random.default_rng(seed)
    shared, own = rng.standard_normal((2, 8 * n + 50))
    other = dependence * shared + np.sqrt(1 - dependence**2) * own
    x, y = np.logaddexp(0, 1.7 * shared) / 2, np.logaddexp(0, 1.7 * other)
    c = rng.exponential(1 / censoring, len(x)) if censoring else np.inf
    z = np.minimum(y, c)
    kept = np.flatnonzero(x <= z)[:n]
    x, z, d = x[kept], z[kept], (y <= c)[kept]
    if grid:
        x, z = np.floor(x * grid) / grid, np.floor(z * grid) / grid
    if entry_grid:
        x = np.floor(x * entry_grid) / entry_grid
    return x, z, d


def cohort(seed, n, design, **options):
    """``simulate.cohort``, as NumPy columns."""
    return drawn(simulate.cohort, seed, n, design=design, **options)


@st.composite
def small_truncated(draw, max_size=14):
    """Tiny samples full of ties, censoring and gaps in the risk set."""
    n = draw(st.integers(3, max_size))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    span, stay = draw(st.sampled_from([(2, 3), (6, 3), (6, 8), (1000, 300), (1000, 3000)]))
    x = rng.integers(0, span, n) - 1.0
    d = rng.random(n) >= draw(st.sampled_from([0, 0.3, 0.7]))
    d[0] = True
    z = x + rng.integers(0, stay, n)
    z[:3] += z[:3] == x[:3]  # so that the open boundary keeps three rows and an event
    return x, z, d


def padded(*columns, size=16):
    """Columns at one length, filled with NaN, and the mask of the real rows."""
    n = len(columns[0])
    filled = [np.concatenate([c, np.full((size - n, *c.shape[1:]), np.nan)]) for c in columns]
    return filled, np.arange(size) < n


@st.composite
def small_pairs(draw, shared=False):
    """Tiny censored pairs with ties; each member has at least one event."""
    n, span = draw(st.integers(3, 14)), draw(st.sampled_from([3, 8, 1000]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    failure = rng.integers(0, span, (2, n)) - 1.0
    limit = rng.integers(0, span * draw(st.sampled_from([1, 2, 99])), (1 if shared else 2, n)) - 1.0
    limit[:, 0] = span
    time, event = np.minimum(failure, limit), failure <= limit
    return time[0], event[0], time[1], event[1]


@st.composite
def small_panels(draw, outcomes=2, common=True):
    """Tiny current-status samples, as (n, k) times and statuses."""
    n, span = draw(st.integers(3, 16)), draw(st.sampled_from([2, 6, 1000]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    time = rng.integers(0, span, (n, 1 if common else outcomes)) + np.zeros((n, outcomes))
    status = rng.random((n, outcomes)) < 0.2 + draw(st.sampled_from([0, 0.6])) * time / span
    status[0, 0] = True
    return time, status


@cache
def jitted(function, **options):
    """One compilation for each set of options, across Hypothesis examples."""
    return jax.jit(partial(function, **options))


def assert_same_json(found, expected):
    """Equal trees of JSON values, with floats equal up to rounding."""
    (found, structure), (expected, wanted) = map(jax.tree.flatten, (found, expected))
    assert structure == wanted
    assert found == [pytest.approx(x, rel=1e-9) if isinstance(x, float) else x for x in expected]


def without_findings(tree):
    """JSON values without the doubts, which may differ between two forms of the same data."""
    if not isinstance(tree, dict):
        return tree
    return {k: without_findings(x) for k, x in tree.items() if k not in ("findings", "cautions")}


def split(entry, time, event, step=0.25):
    """(start, stop] rows, cut at every multiple of the step."""
    rows = []
    for subject, (x, z, d) in enumerate(zip(entry, time, event, strict=True)):
        cuts = [x, *(step * np.arange(x // step + 1, np.ceil(z / step))), z]
        rows += [(subject, a, b, d and b == z) for a, b in itertools.pairwise(cuts)]
    return pd.DataFrame(rows, columns=["id", "entry", "time", "event"])


@st.composite
def small_windows(draw):
    """Tiny doubly truncated samples with ties and infinite limits, three rows strictly inside."""
    n, rng = draw(st.integers(3, 24)), np.random.default_rng(draw(st.integers(0, 2**32)))
    span, reach = draw(st.sampled_from([(4, 3), (8, 3), (8, 6), (1000, 300), (1000, 900)]))
    time = rng.integers(0, span, n) * 1.0
    gaps = rng.integers(0, reach, (2, n)) + (np.arange(n) < 3)
    gaps = np.where(rng.random((2, n)) < draw(st.sampled_from([0, 0.2])), np.inf, gaps)
    return time - gaps[0], time, time + gaps[1]


def drawn(sampler, seed, n, **options):
    """A sampler of ``simulate``, as NumPy columns."""
    with jax.enable_x64(True):
        return tuple(map(np.array, jitted(sampler, n=n, **options)(jax.random.key(seed))))
