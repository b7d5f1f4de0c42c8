import jax
import numpy as np
import pytest
from hypothesis import given
from statsmodels.duration.survfunc import survdiff

import jaxsurv
from jaxsurv import functional
from jaxsurv.datasets import load_retinopathy, load_skin_grafts
from tests.references import paired as reference
from tests.samples import jitted, padded, small_pairs

COLUMNS = ("time1", "event1", "time2", "event2")
quiet = pytest.mark.filterwarnings("ignore::jaxsurv.DegenerateWarning")


def assert_matches(found, statistic, variance):
    assert found.statistic == pytest.approx(statistic, abs=1e-11)
    if variance > 1e-11:
        assert found.stderr**2 == pytest.approx(variance, rel=1e-9)
    else:
        assert np.isnan(found.z)


@quiet
@given(small_pairs())
def test_every_variant_equals_the_literal_one(sample):
    for (weight, variance), row in jaxsurv.paired_logrank_table(*sample).iterrows():
        statistic, variances = reference.logrank(*sample, weight)
        assert_matches(row, statistic, variances[variance])
    for (weight, method), row in jaxsurv.paired_independence_table(*sample).iterrows():
        assert_matches(row, *reference.independence(*sample, weight)[method])


@pytest.mark.usefixtures("x64")
@given(small_pairs())
def test_the_twins_equal_the_literal_ones_in_any_row_order(sample):
    columns, mask = padded(*(column[::-1] for column in sample))
    statistic, variances = reference.logrank(*sample, "prentice")
    found = jitted(functional.paired_logrank, weight="prentice")(*columns, mask=mask)
    assert_matches(jax.device_get(found), statistic, variances["V10"])
    found = jitted(functional.paired_independence, weight="W3")(*columns, mask=mask)
    assert_matches(jax.device_get(found), *reference.independence(*sample, "W3")["SL2"])


def test_jeongs_tables_8_and_9(reference_data):
    grafts = load_skin_grafts()
    tables = {
        8: jaxsurv.paired_logrank_table(*COLUMNS, data=grafts),
        9: jaxsurv.paired_independence_table(*COLUMNS, data=grafts, alternative="positive"),
    }
    expected, misprinted = reference_data("skin_graft_expected.csv"), []
    assert len(expected) == 50
    for cell in expected.itertuples():
        found = tables[cell.table].loc[cell.weight, cell.test]
        assert (found.z, found.pvalue) == pytest.approx((cell.z, cell.p), abs=6e-9)
        if round(found.pvalue, 3) != cell.printed_p:
            misprinted.append((cell.weight, cell.test))
    assert misprinted == [("logrank", "V4"), ("W1", "SL1"), ("W6", "SL1")]


@pytest.mark.parametrize(
    ("weight", "theirs"),
    [
        ("logrank", {}),
        ("gehan", {"weight_type": "gb"}),
        ("prentice", {"weight_type": "fh", "fh_p": 1}),
    ],
)
def test_v1_equals_statsmodels(weight, theirs):
    eyes = load_retinopathy()
    time, event = np.append(eyes.time1, eyes.time2), np.append(eyes.event1, eyes.event2)
    expected = survdiff(time, event, np.repeat([1, 2], len(eyes)), **theirs)[0]
    found = jaxsurv.paired_logrank_test(*COLUMNS, data=eyes, weight=weight, variance="V1")
    assert found.chi_square == pytest.approx(expected, rel=1e-12)


def test_one_sided_alternatives_and_strata():
    eyes = load_retinopathy()
    less, both = (
        jaxsurv.paired_logrank_test(*COLUMNS, data=eyes, alternative=side)
        for side in ("less", "two-sided")
    )
    assert (less.direction, less.pvalue) == ("less", pytest.approx(both.pvalue / 2))
    parts = [
        jaxsurv.paired_independence_test(*COLUMNS, data=part) for _, part in eyes.groupby("laser")
    ]
    whole = jaxsurv.paired_independence_test(*COLUMNS, data=eyes, strata="laser")
    assert whole.statistic == pytest.approx(sum(part.statistic for part in parts))
    assert whole.stderr**2 == pytest.approx(sum(part.stderr**2 for part in parts))


def test_identical_members_have_no_variance():
    time, event = np.arange(9.0), np.ones(9)
    with pytest.warns(jaxsurv.DegenerateWarning, match="identical"):
        assert np.isnan(jaxsurv.paired_logrank_test(time, event, time, event).pvalue)


def test_large_tied_samples_equal_the_twin():
    rng = np.random.default_rng(0)
    sample = (
        rng.random(9000).round(2),
        rng.random(9000) < 0.7,
        rng.random(9000),
        rng.random(9000) < 0.7,
    )
    with jax.enable_x64(True):
        expected = float(jitted(functional.paired_logrank)(*sample).z)
    assert jaxsurv.paired_logrank_test(*sample).z == pytest.approx(expected, rel=1e-10)


def test_few_double_events_are_warned_of():
    """300 pairs, with about six events for each member, and with about eighty."""
    rng = np.random.default_rng(0)
    failure = rng.exponential(size=(2, 300))

    def test(limit):
        columns = zip(np.minimum(failure, limit), failure <= limit, strict=True)
        return jaxsurv.paired_independence_test(*(x for member in columns for x in member))

    with pytest.warns(jaxsurv.DegenerateWarning, match=r"Only 0\.\d+ pairs are expected"):
        assert "both events" in str(test(0.02))
    assert test(0.3).cautions == ()
