from collections import Counter
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from jaxsurv import DegenerateWarning, conditional_kendall_test, entry_score_test, functional
from jaxsurv._data import decks
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._regression.cox.score import smooth as smooth_statistic
from jaxsurv._truncation.kendall import permuted_tau
from jaxsurv.datasets import load_channing
from tests.references import cox
from tests.samples import padded, small_truncated, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning")
X, Z = np.array([[1, 2, 2, 3, 4, 5, 6], [3, 3, 5, 6, 6, 8, 7]], float)
D = np.array([1, 1, 0, 1, 1, 0, 1], bool)


def near(pvalue, draws):
    """Within four Monte Carlo errors, and the rounding of a printed value."""
    return pytest.approx(pvalue, abs=4 * np.sqrt(pvalue * (1 - pvalue) / draws) + 5e-4)


@pytest.mark.parametrize("boundary", ["closed", "open"])
@pytest.mark.parametrize("strata", [None, np.array([0, 1, 0, 1, 0, 0, 1])])
def test_the_sampler_is_uniform_on_what_can_be_observed(boundary, strata, x64):
    every = cox.observable(X, Z, boundary)
    every = every if strata is None else every[(strata[every] == strata).all(axis=1)]
    draw = partial(functional.permute_entries, X, Z, boundary=boundary, strata=strata)
    drawn = jax.vmap(lambda key: draw(key=key))(jax.random.split(jax.random.key(0), 60_000))
    counts = Counter(map(tuple, np.asarray(drawn.index)))
    assert set(counts) == set(map(tuple, every))
    assert chisquare(list(counts.values())).pvalue > 0.001
    assert (drawn.entry == X[drawn.index]).all()


@given(
    small_truncated(),
    st.sampled_from([("closed", "omit"), ("closed", "after"), ("rounded", "half")]),
)
def test_the_statistics_of_a_permutation_equal_the_reference(sample, rules):
    (boundary, rule), ((x, z, d), mask) = rules, padded(*sample)
    with jax.enable_x64(True):
        columns = np.nan_to_num(x), np.nan_to_num(z), d == 1
        cards = jax.device_get(decks.deck(*columns, None, mask, boundary))
        dealt = jax.jit(decks.deal)(jax.random.key(len(sample[0])), cards.admitted)
        smooth = smooth_statistic(
            cards, boundary, ModelOptions(2, "rank", "exact", False), "two-sided"
        )
        found = [float(called(f, dealt)) for f in (permuted_tau(cards, boundary, rule), smooth)]
    rows = cards.exit_rows[cards.used]
    permuted = cards.entry[np.asarray(dealt)][cards.used], z[rows], d[rows] == 1
    assert found[0] == cox.permuted_tau(
        *permuted, boundary, {"omit": 0, "half": 0.5, "after": 1}[rule]
    )
    if np.ptp(permuted[0]):
        expected = cox.entry_score(*permuted, df=2, boundary=boundary, ties="exact")["model"]
        assert found[1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("rule", ["omit", "half"])
def test_large_samples_count_their_pairs_by_sorting(rule, x64):
    (x, z, d), strata = truncated(0, 600, grid=8), np.arange(600) % 2
    cards = decks.deck(x, z, d, strata, np.ones(600, bool), "open")
    found = called(permuted_tau(cards, "open", rule), cards.observed())
    parts = ((x[rows], z[rows], d[rows]) for rows in (strata == 0, strata == 1))
    assert found == sum(cox.permuted_tau(*part, "open", 0.5 * (rule == "half")) for part in parts)


@jax.jit
def called(statistic, dealt):
    return statistic(dealt)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("boundary", "total", "score", "as_far", "chi_square", "as_large"),
    [("closed", 1152, 6, 192, 2.808637, 404), ("open", 216, 2, 132, 1.072457, 164)],
)
def test_seven_rows_against_enumeration(boundary, total, score, as_far, chi_square, as_large):
    every = X[cox.observable(X, Z, boundary)]
    scores = np.array([cox.permuted_tau(x, Z, D, boundary) for x in every])
    assert (len(every), (abs(scores) >= score).sum()) == (total, as_far)
    options = dict(boundary=boundary, n_resamples=9999, seed=0)
    kendall = partial(conditional_kendall_test, variance="tsai", tied_censoring="omit")
    tau, smooth = (
        kendall(X, Z, D, **options),
        entry_score_test(X, Z, D, df=2, **options),
    )
    assert (tau.details["score"], tau.pvalue) == (score, near(as_far / total, 1e4))
    assert smooth.chi_square == pytest.approx(chi_square, abs=6e-7)
    assert smooth.pvalue == near(as_large / total, 1e4)
    for side, share in ("positive", scores >= score), ("negative", scores <= score):
        found = kendall(X, Z, D, alternative=side, **options)
        assert found.pvalue == near(share.mean(), 1e4)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("boundary", "tau", "smooth"), [("closed", 0.041, 0.163), ("open", 0.050, 0.180)]
)
def test_the_men_of_channing_house(boundary, tau, smooth):
    men = load_channing().query("sex == 'male'")
    options = dict(data=men, boundary=boundary, n_resamples=9999, seed=0)
    assert conditional_kendall_test("entry", "time", "event", **options).pvalue == near(tau, 5e3)
    assert entry_score_test("entry", "time", "event", **options).pvalue == near(smooth, 5e3)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("n", "score", "tau", "chi_square", "smooth"),
    [(30, 62, 0.0447194, 5.552528, 0.180), (200, 1122, 0.0211666, 13.576308, 0.005)],
)
def test_the_simulated_reference_sample(reference_data, n, score, tau, chi_square, smooth):
    options = dict(data=reference_data("simulated_censored.csv")[:n], n_resamples=9999, seed=0)
    kendall, found = (
        f("entry", "time", "event", **options) for f in (conditional_kendall_test, entry_score_test)
    )
    assert (kendall.details["score"], kendall.pvalue) == (score, near(tau, 1e4))
    assert (found.chi_square, found.pvalue) == (
        pytest.approx(chi_square, abs=6e-7),
        near(smooth, 5e3),
    )


@pytest.mark.parametrize(
    ("test", "twin"),
    [
        (conditional_kendall_test, functional.conditional_kendall),
        (entry_score_test, functional.entry_score),
    ],
)
def test_a_seed_gives_one_pvalue_however_the_rows_come(test, twin, x64):
    sample, counts, strata = (
        np.array(truncated(5, 30, grid=10)),
        1 + np.arange(30) % 2,
        np.arange(30) % 3 // 2,
    )
    rows = np.random.default_rng(0).permutation(np.arange(30).repeat(counts))
    expected = test(
        *sample, strata=strata, case_weights=counts, n_resamples=199, seed=3, boundary="open"
    )
    assert 0.01 < expected.pvalue < 0.99
    assert expected.pvalue == pytest.approx(expected.details["asymptotic_pvalue"], abs=0.15)
    options = dict(strata=strata[rows], n_resamples=199, boundary="open")
    assert test(*sample[:, rows], seed=3, batch_size=7, **options).pvalue == expected.pvalue
    assert twin(*sample[:, rows], key=jax.random.key(3), **options).pvalue == pytest.approx(
        expected.pvalue
    )


@pytest.mark.parametrize("test", [conditional_kendall_test, entry_score_test])
def test_a_single_permutation_gives_a_pvalue_of_one(test):
    with pytest.warns(DegenerateWarning) as caught:
        assert test([0, 2, 4], [1, 3, 5], n_resamples=199).pvalue == 1
    assert any("No other permutation" in str(x.message) for x in caught)
