import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsurv import BoundaryWarning, DegenerateWarning, InputError, functional, simulate
from jaxsurv import double_truncation_test as tau_test
from tests.references import double_truncation as reference
from tests.samples import drawn, padded, small_windows

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
COLUMNS = "lower", "time", "upper"


@quietly
@pytest.mark.parametrize(
    ("name", "df", "expected"),
    [
        ("seven_points", 2, (-0.142857, 0.714286, np.nan, np.nan)),
        ("quasars", 2, (0.047319, 0.066439, 3.178195, 3.354462)),
        ("aids_double", 1, (0.072169, 0.072169, 3.673114, 3.784031)),
        ("child_cancer", 1, (-0.012293, -0.012293, 0.136933, 0.143794)),
    ],
)
def test_published_data(reference_data, name, df, expected):
    data = reference_data(f"{name}.csv")
    ours, theirs = (
        tau_test(*COLUMNS, data=data, variance=x, boundary="closed")
        for x in ("unbiased", "martin-betensky")
    )
    found = (*ours.tau.values(), ours.chi_square, theirs.chi_square)
    assert (ours.df, found) == (df, pytest.approx(expected, abs=6e-7, nan_ok=True))


@quietly
@pytest.mark.parametrize(
    ("name", "covariate", "expected"),
    [("seven_points", "covariate", (3, 7, 1.133893)), ("quasars", "lower", (443, 9362, 1.033933))],
)
def test_published_covariates(reference_data, name, covariate, expected):
    found = tau_test(
        *COLUMNS, covariate=covariate, data=reference_data(f"{name}.csv"), boundary="closed"
    )
    details = found.details
    assert (details["score"]["covariate"], details["pairs"], found.z) == pytest.approx(
        expected, abs=6e-7
    )


@quietly
@settings(max_examples=120)
@given(
    sample=small_windows(),
    boundary=st.sampled_from(["closed", "open"]),
    variance=st.sampled_from(["unbiased", "martin-betensky"]),
    levels=st.sampled_from([0, 0, 3, 100]),
)
def test_tiny_samples_equal_the_reference(sample, boundary, variance, levels):
    covariate = np.random.default_rng(0).integers(0, levels, len(sample[0])) if levels else None
    found = tau_test(*sample, covariate=covariate, boundary=boundary, variance=variance)
    inside = np.diag(reference.covers(sample[0], sample[2], sample[1], boundary))
    against = [covariate] if levels else sample[::2]
    score, covariance, pairs = reference.tau_sums(
        *(x[inside] for x in sample), [x[inside] for x in against], variance, boundary
    )
    assert ([*found.details["score"].values()], found.details["pairs"]) == (score.tolist(), pairs)
    values = np.linalg.eigvalsh(covariance)
    if found.reason:
        assert (values > 1e-9).sum() < max(found.df, 1)
    else:
        assert (values > 1e-9).sum() == found.df
        assert found.chi_square == pytest.approx(score @ np.linalg.pinv(covariance, 1e-12) @ score)


@quietly
@pytest.mark.parametrize("with_covariate", [False, True])
def test_strata_add_counts_repeat_and_the_twin_agrees(with_covariate, x64):
    sample = np.array(drawn(simulate.doubly_truncated, 0, 60, width=(0.3, 0.8))).round(1)
    strata, counts, other = np.arange(60) % 2, 1 + np.arange(60) % 3 // 2, np.arange(60) % 7
    options = dict(variance="martin-betensky", boundary="closed")
    found = tau_test(
        *sample,
        covariate=other if with_covariate else None,
        strata=strata,
        case_weights=counts,
        **options,
    )
    rows = np.random.default_rng(0).permutation(np.arange(60).repeat(counts))
    parts = []
    for own in (rows[strata[rows] == k] for k in (0, 1)):
        against = [other[own]] if with_covariate else sample[::2, own]
        parts.append(reference.tau_sums(*sample[:, own], against, **options))
    score, covariance, _ = map(sum, zip(*parts, strict=True))
    assert found.chi_square == pytest.approx(score @ np.linalg.solve(covariance, score))
    (*columns, other), mask = padded(*sample[:, rows], other[rows], size=83)
    options |= dict(strata=np.append(strata[rows], [0] * 3), mask=mask)
    twin = functional.double_truncation(
        *columns, covariate=other if with_covariate else None, **options
    )
    assert jax.device_get((twin.chi_square, twin.pvalue)) == pytest.approx(
        (found.chi_square, found.pvalue)
    )


def test_windows_of_one_width_have_one_tau_and_a_direction():
    sample = drawn(simulate.doubly_truncated, 0, 400, copula="frank", tau=0.7)
    found = tau_test(*sample, alternative="positive")
    assert (found.df, found.direction, found.pvalue < 0.01) == (1, "positive", True)
    assert "tau, lower" in str(found)
    with pytest.raises(InputError, match="needs one tau"):
        tau_test(*drawn(simulate.doubly_truncated, 0, 60, width=(0.3, 0.8)), alternative="positive")
    with pytest.warns(DegenerateWarning, match="not all alike"):
        assert np.isnan(tau_test(None, sample[1], None).pvalue)


@pytest.mark.heavy
def test_rounded_times_mislead_the_closed_rule_with_a_warning():
    sample = np.floor(np.array(drawn(simulate.doubly_truncated, 0, 20_000, width=(0.1, 0.5))) * 40)
    with pytest.warns(BoundaryWarning, match="boundary='rounded'"):
        assert tau_test(*sample, boundary="closed").pvalue < 1e-6
    assert tau_test(*sample).pvalue > 0.05


@quietly
@pytest.mark.heavy
@pytest.mark.simulation
def test_its_level_holds_when_rows_have_few_partners():
    samples = [
        drawn(simulate.doubly_truncated, seed, 400, width=(0.005, 0.02)) for seed in range(300)
    ]
    ours, theirs = (
        np.mean([tau_test(*x, variance=v).pvalue < 0.05 for x in samples])
        for v in ("unbiased", "martin-betensky")
    )
    assert 0.02 < ours < 0.08
    assert theirs > 0.12
