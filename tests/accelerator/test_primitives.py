"""The accelerator's forms of the primitives, against NumPy."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv._core.quadrants import quadrants
from jaxsurv._core.sorting import search
from jaxsurv._core.sums import sums_by

pytestmark = pytest.mark.usefixtures("x64")
# Enough values for an accelerator to sort them before it adds them up, in no round number.
MANY, GROUPS = 40_003, 500
_search = jax.jit(search, static_argnames="side")


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 30, GROUPS, 3 * GROUPS]), st.booleans())
def test_sums_by_group_whatever_the_ties(as_accelerator, seed, distinct, ascends):
    rng = np.random.default_rng(seed)
    group = (distinct * rng.random(MANY) ** 4).astype(np.int32)
    group, values = np.sort(group) if ascends else group, rng.standard_normal((MANY, 2))
    expected = np.zeros((3 * GROUPS, 2))
    np.add.at(expected, group, values)
    with as_accelerator():
        found = sums_by(group, values, GROUPS, ascends=ascends)
        counts = sums_by(group, np.ones_like(group), GROUPS, ascends=ascends)
    np.testing.assert_allclose(found, expected[:GROUPS], rtol=0, atol=1e-10)
    np.testing.assert_array_equal(counts, np.bincount(group, minlength=GROUPS)[:GROUPS])


def test_no_two_of_many_floats_are_scattered_to_one_place(as_accelerator):
    """On a GPU such additions wait for each other, and their order changes from run to run."""
    with as_accelerator():
        program = jax.make_jaxpr(lambda *x: sums_by(*x, GROUPS))(
            np.zeros(MANY, int), np.zeros(MANY)
        )
    assert re.findall(r"scatter-add\[.*?unique_indices=(\w+)", str(program), re.S) == ["True"]


@given(
    st.sampled_from([1, 7, 8, 9]).flatmap(
        lambda n: st.lists(st.sampled_from([-np.inf, 0, 1, 2, np.inf]), min_size=n, max_size=n)
    ),
    st.sampled_from(["left", "right"]),
)
def test_the_search_without_a_loop(as_accelerator, values, side):
    ascending, points = np.sort(np.float64(values)), np.array([-np.inf, -1, 0, 0.5, 2, 3, np.inf])
    with as_accelerator():
        found = _search(ascending, points, side=side)
    np.testing.assert_array_equal(found, np.searchsorted(ascending, points, side))


@pytest.mark.parametrize("n", [1, 17, 300])
def test_quadrant_sums_and_their_gradient(as_accelerator, n):
    rng = np.random.default_rng(n)
    rank, (weights, cotangent) = rng.permutation(n).astype(np.int32), rng.random((2, n))
    pairs = np.triu(rank[:, None] > rank[None])

    @jax.jit
    def sums(rank, weights):
        later, back = jax.vjp(quadrants(rank).later_smaller, weights)
        return later, quadrants(rank).earlier_larger(weights), back(cotangent)[0]

    with as_accelerator():
        found = sums(rank, weights)
    np.testing.assert_allclose(
        found, [pairs @ weights, weights @ pairs, cotangent @ pairs], 0, 1e-11
    )
