"""Frequency weights give what the repeated rows give."""

from functools import partial

import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional
from tests.samples import assert_same_json, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
X, Z, D = truncated(11, 45, grid=12, dependence=0.4)
COUNT = np.random.default_rng(0).integers(0, 4, 45)
TABLE = dict(
    x=X,
    z=Z,
    d=D,
    e=X > 0.3,
    ones=X >= 0,
    group=np.arange(45) % 2,
    lost=np.where(np.arange(45) % 9, Z, np.nan),
)
SAMPLE, PAIRS, PANEL = ("x", "z", "d"), ("x", "ones", "z", "d"), ("z", ["d", "e"])
CALLS = {
    "test": partial(jaxsurv.quasi_independence_test, *SAMPLE, weight="gumbel", strata="group"),
    "test, missing": partial(
        jaxsurv.quasi_independence_test, "x", "lost", "d", missing="drop", boundary="rounded"
    ),
    "test, B": partial(
        jaxsurv.quasi_independence_test, *SAMPLE, weight="frank", censoring="residual"
    ),
    "kendall": partial(jaxsurv.conditional_kendall_test, *SAMPLE, variance="jackknife"),
    "censoring": partial(jaxsurv.censoring_test, *SAMPLE),
    "lynden_bell": partial(jaxsurv.lynden_bell, *SAMPLE, start=0.3),
    "fit": partial(jaxsurv.fit_truncation_copula, *SAMPLE),
    "selection": partial(jaxsurv.select_copula, *SAMPLE, candidates="clayton"),
    "log-rank": partial(jaxsurv.paired_logrank_test, *PAIRS, weight="gehan", strata="group"),
    "independence": partial(jaxsurv.paired_independence_test, *PAIRS, method="LR2", weight="W4"),
    "joint survival": partial(jaxsurv.joint_survival, *PAIRS),
    "cvm": partial(jaxsurv.joint_survival_test, *PAIRS, n_resamples=49, seed=1),
    "ks": partial(jaxsurv.joint_survival_test, *PAIRS, statistic="ks", n_resamples=0, seed=1),
    "current status": partial(
        jaxsurv.current_status_test, *PANEL, weight="clayton", strata="group"
    ),
    "Qp": partial(jaxsurv.current_status_test, *PANEL, method="analytic", n_resamples=9, seed=1),
    "npmle": partial(jaxsurv.current_status_cdf, "z", "d"),
}


def described(result):
    values = result.to_dict() | {"text": str(result)}
    if isinstance(result, jaxsurv.JointSurvival):
        values["surface"] = result([0.2, 0.5], [0.9, 0.6]).tolist()
    return values


@pytest.mark.parametrize("name", CALLS)
def test_counts_equal_repeated_rows(name):
    call = partial(CALLS[name], accept="members_ordered")
    found = described(call(data=TABLE | {"count": COUNT}, case_weights="count"))
    expected = described(call(data={key: x.repeat(COUNT) for key, x in TABLE.items()}))
    assert_same_json(found, expected)


def test_every_variant_for_pairs_takes_counts():
    columns = [TABLE[name] for name in PAIRS]
    for function in jaxsurv.paired_logrank_table, jaxsurv.paired_independence_table:
        table = partial(function, accept="members_ordered")
        expected = table(*(x.repeat(COUNT) for x in columns)).z.to_numpy()
        assert table(*columns, case_weights=COUNT).z.to_numpy() == pytest.approx(
            expected, nan_ok=True
        )


@pytest.mark.usefixtures("x64")
def test_a_billion_subjects_need_no_table_of_that_length():
    x, z, d = truncated(1, 600)
    weights = np.full(600, 2e6)
    for ties in "table", "average":
        found = jaxsurv.quasi_independence_test(x, z, d, ties=ties, case_weights=weights)
        twin = functional.quasi_independence(
            x, z, d, ties=ties, variance="analytic", case_weights=weights
        )
        assert (found.n, found.statistic) == pytest.approx((1.2e9, float(twin.statistic)), rel=1e-9)
        assert found.stderr == pytest.approx(float(twin.stderr), rel=1e-4)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2, 0.5, 1], r"not whole in row 2 .* sampling weights"),
        ([1, -1, 1, 1], "negative or not whole in row 1"),
        ([1, np.nan, 1, 1], "case_weights is missing"),
        ([1, 1, 1], "lengths differ"),
        ([1, 0, 0, 1], "Too few rows: 2"),
        ([1, 1, 1, 2**31], "counts more than"),
    ],
)
def test_bad_counts_are_refused(weights, message):
    with pytest.raises(jaxsurv.InputError, match=message):
        jaxsurv.conditional_kendall_test([0, 1, 2, 3], [4, 6, 5, 9], case_weights=weights)


@pytest.mark.usefixtures("x64")
def test_the_scale_of_real_weights_does_not_open_or_close_a_gap():
    """Two cohorts that never meet: the risk set empties between them, whatever the rounding."""
    x, z, d = (
        np.append(column, column + shift)
        for column, shift in zip(truncated(5, 150), (50, 50, False), strict=True)
    )
    weights = np.random.default_rng(0).uniform(0.1, 2, 300)
    first, *others = (
        functional.lynden_bell(x, z, d, censoring="independent", case_weights=scale * weights)
        for scale in (1, 1e-12, 1e4, 1e12)
    )
    for found in others:
        for name in "c", "survival", "entry_cdf":
            np.testing.assert_allclose(getattr(found, name), getattr(first, name), rtol=1e-9)
    apart = np.arange(300.0), np.arange(300) + 0.5
    assert not functional.conditional_kendall(*apart, case_weights=1e4 * weights).ok
