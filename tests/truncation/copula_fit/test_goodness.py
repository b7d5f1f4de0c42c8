"""A copula's goodness of fit beside the literal reference, and where the truth is known."""

import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxsurv import InputError, fit_truncation_copula, functional
from tests.references import entry_bias
from tests.samples import AS_PUBLISHED, cohort, jitted, small_truncated, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


def fitted(sample, **options):
    return fit_truncation_copula(
        *sample, **AS_PUBLISHED | dict(copula="frank", variance=None) | options
    )


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(25, 60), st.sampled_from([4, 16, 1024]), st.booleans())
def test_small_samples_equal_the_reference(seed, n, grid, is_residual):
    x, z, d = truncated(seed, n, grid, dependence=0.3)
    fit = fitted((x, z, d), censoring="residual" if is_residual else "independent")
    assume(not fit.reason and abs(fit.log_alpha) < 8)
    # The reference takes differences of F, which a step too narrow would spoil.
    steps = np.diff(fit.entry_cdf(np.unique(x)), prepend=0)
    assume(steps.min() > 1e-3 and fit.survival(z.max()) > 0)
    found, (observed, expected) = fit.goodness_of_fit(), entry_bias.frank_cells(x, z, d, fit)
    np.testing.assert_array_equal(found.observed, observed)
    np.testing.assert_allclose(found.expected, expected, rtol=1e-6, atol=1e-8)
    seen, mean = observed[expected > 0], expected[expected > 0]
    assert found.chi_square == pytest.approx(((seen - mean) ** 2 / mean).sum())
    assert 0 < found.df < observed.size


@settings(max_examples=15)
@given(small_truncated())
def test_a_tiny_sample_has_a_check_or_a_reason(sample):
    fit = fitted(sample)
    if np.isnan(fit.c):
        with pytest.raises(InputError, match="no"):
            fit.goodness_of_fit()
        return
    found = fit.goodness_of_fit()
    assert (found.fits is None) == np.isnan(found.pvalue) == bool(found.reason)
    assert json.loads(json.dumps(found.to_dict()))["copula"] == "frank"
    assert "Goodness of fit" in repr(found)


@pytest.mark.usefixtures("x64")
def test_the_twin_and_counted_rows_agree():
    sample, counts = truncated(1, 30, 16), 1 + np.arange(30) % 3
    expected = fitted([np.repeat(x, counts)[::-1] for x in sample]).goodness_of_fit()
    counted = fitted(sample, case_weights=counts).goodness_of_fit()
    twin = jitted(
        functional.copula_goodness_of_fit,
        copula="frank",
        censoring="independent",
        boundary="closed",
    )(*sample, case_weights=counts)
    for found in counted, twin:
        assert [found.chi_square, found.df, found.pvalue] == pytest.approx(
            [expected.chi_square, expected.df, expected.pvalue], rel=1e-6
        )


@pytest.mark.simulation
@pytest.mark.heavy
def test_the_true_family_holds_the_level_and_a_spell_fails():
    def check(seed, design, **truth):
        return fitted(cohort(seed, 2000, design, **truth), censoring="residual").goodness_of_fit()

    true = [check(seed, "registry", copula="frank", tau=0.2) for seed in range(40)]
    # Each sum has a deviation of about 4, so their mean has one of 0.65.
    assert np.mean([x.chi_square - x.df for x in true]) == pytest.approx(0, abs=2)
    assert sum(x.fits for x in true) >= 38
    spell = check(0, "volunteers")
    assert (spell.fits, spell.largest_gap > 0.2) == (False, True)
    assert spell.observed[:, 0].sum() < 0.85 * spell.expected[:, 0].sum()
    assert "observed over expected" in spell.plot().get_ylabel()
