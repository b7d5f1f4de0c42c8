"""``time_since_entry_test`` beside the literal reference, and on spells that are known."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jaxsurv import InputError, functional, time_since_entry_test
from tests.references import entry_bias
from tests.regression.test_cox import codes
from tests.regression.test_entry_score import confounded
from tests.samples import cohort, jitted, small_truncated, split

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


def numbers(result):
    ratios = result.hazard_ratios.values()
    return [result.chi_square, *(x.log_ratio for x in ratios), *(x.stderr for x in ratios)]


@given(
    st.integers(0, 999),
    st.integers(30, 60),
    st.sampled_from([4, 10, 1000]),
    st.sampled_from(["closed", "open"]),
    st.sampled_from(["efron", "breslow"]),
    st.integers(0, 1),
)
def test_small_samples_equal_the_reference(seed, n, grid, boundary, ties, p):
    x, z, d, w = confounded(seed, n, grid)
    given = dict(covariates=w[:, :p] if p else None, boundary=boundary, ties=ties)
    found = time_since_entry_test(x, z, d, **given)
    assume(not found.reason and len(found.hazard_ratios) == len(found.cuts) == found.df)
    assume(max(x.stderr for x in found.hazard_ratios.values()) < 5)
    cuts, chi_square, logs, errors = entry_bias.time_since_entry(x, z, d, w[:, :p], boundary, ties)
    assert found.cuts == pytest.approx(cuts)
    np.testing.assert_allclose(numbers(found), [chi_square, *logs, *errors], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@given(small_truncated(), st.sampled_from(["closed", "open", "rounded"]))
def test_a_tiny_sample_has_a_result_or_a_reason(sample, boundary):
    found = time_since_entry_test(*sample, boundary=boundary)
    assert np.isnan(found.pvalue) == bool(found.reason)
    assert found.reason or "few_events" in codes(found)
    assert "time since entry" in repr(found)


def test_units_counts_order_and_split_rows_change_nothing():
    x, z, d, _ = confounded(1, 150, 10)
    x, z, d = x[x < z], z[x < z], d[x < z]
    expected = numbers(time_since_entry_test(x, z, d))
    # Tenths do not subtract exactly, which must not move an event across a cut.
    assert numbers(time_since_entry_test(x / 10, z / 10, d)) == pytest.approx(expected)
    pieces = time_since_entry_test("entry", "time", "event", id="id", data=split(x, z, d, 4))
    assert numbers(pieces) == pytest.approx(expected)
    counts = 1 + np.arange(len(x)) % 2
    order = np.random.default_rng(0).permutation(np.repeat(np.arange(len(x)), counts))
    counted = time_since_entry_test(x, z, d, case_weights=counts)
    assert numbers(counted) == pytest.approx(
        numbers(time_since_entry_test(x[order], z[order], d[order]))
    )
    with pytest.raises(InputError, match="needs the time since entry"):
        time_since_entry_test(np.where(counts == 1, -np.inf, x), z, d)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_twin_agrees():
    x, z, d, w = confounded(2, 120, 10)
    given = dict(covariates=w, cluster=np.arange(120) // 2)
    twin = jitted(functional.time_since_entry, boundary="rounded")(x, z, d, **given)
    expected = numbers(time_since_entry_test(x, z, d, boundary="rounded", **given))
    assert [twin.chi_square, *twin.coefficients, *twin.stderr] == pytest.approx(expected, rel=1e-6)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("design", "spell", "ratio"), [("volunteers", "healthier", 0.4), ("sick", "sicker", 2.5)]
)
def test_a_spell_is_named_and_its_lag_steps_over_it(design, spell, ratio):
    x, z, d = cohort(0, 20_000, design)
    found = time_since_entry_test(x, z, d)
    assert (found.spell, found.pvalue < 1e-10) == (spell, True)
    first = next(iter(found.hazard_ratios.values()))
    # The spell ends within a stretch, which draws the ratios part of the way towards 1.
    assert 0.5 < first.log_ratio / np.log(ratio) < 1
    assert 1.5 <= found.suggested_lag < 2.6
    stays = z >= x + found.suggested_lag
    after = time_since_entry_test(x[stays] + found.suggested_lag, z[stays], d[stays])
    assert after.pvalue > 0.01
    assert len(found.plot().get_yticklabels()) == 3


@pytest.mark.simulation
def test_a_drift_by_chance_does_not_reverse_the_spell():
    each = [time_since_entry_test(*cohort(seed, 2000, "volunteers")) for seed in range(60)]
    assert any(next(iter(x.hazard_ratios.values())).ratio > 0.7 for x in each)
    assert {x.spell for x in each} == {"healthier"}


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("design", ["registry", "trend", "jump"])
def test_other_kinds_of_dependence_are_not_taken_for_a_spell(design):
    assert time_since_entry_test(*cohort(1, 20_000, design)).pvalue > 0.01
