from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import fit_paired_copula, functional, simulate
from jaxsurv._association import likelihood
from jaxsurv._paired.calls import sample as sample_of_pairs
from jaxsurv.datasets import load_retinopathy
from tests.references import association as reference
from tests.samples import drawn, padded, small_pairs

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
COLUMNS = ("time1", "event1", "time2", "event2")


def pairs(n, seed=0, grid=None, **options):
    first, _, second, _ = drawn(simulate.censored_pairs, seed, n, **{"tau": 0.5} | options)
    times = np.array([first, second, *np.random.default_rng(seed).exponential(3, (2, n))])
    times = np.ceil(times * grid) if grid else times
    seen = np.minimum(times[:2], times[2:])
    return seen[0], times[0] <= times[2], seen[1], times[1] <= times[3]


def rule_out_shortcuts(monkeypatch):
    monkeypatch.setattr(likelihood, "by_formula", lambda x: {"any": np.flatnonzero(x.count)})
    monkeypatch.setattr(sample_of_pairs, "merged", lambda pairs: (pairs, len(pairs.count)))


def codes(fit):
    return [x.code for x in fit.findings]


def test_retinopathy():
    fit = fit_paired_copula(
        *COLUMNS, data=load_retinopathy(), copula=["clayton", "frank", "gumbel"]
    )
    clayton, frank, gumbel = fit.candidates.values()
    assert (clayton.alpha, clayton.alpha_stderr) == pytest.approx((1.951755, 0.3567), abs=5e-5)
    assert gumbel.alpha == pytest.approx(1.196672, abs=1e-6)
    table = load_retinopathy()
    sides = reference.paired_sides(
        *(table[x].to_numpy(float if "time" in x else bool) for x in COLUMNS)
    )
    assert np.log(frank.alpha) == pytest.approx(reference.maximum("frank", sides), abs=5e-7)
    taus = [x.tau for x in (clayton, frank, gumbel)]
    assert taus == pytest.approx([0.322437, 0.248606, 0.164349], abs=1e-6)
    assert (fit.copula, codes(fit)) == ("frank", ["extrapolated"])
    assert fit.to_dict()["tau_interval"] == pytest.approx(fit.confidence_interval())


@pytest.mark.parametrize("name", ["clayton", "frank", "gumbel"])
@given(small_pairs(), st.randoms())
def test_the_likelihood_is_the_literal_one_at_its_maximum_in_any_order(name, data, random):
    order = random.sample(range(len(data[0])), len(data[0]))
    fit = fit_paired_copula(*(x[order] for x in data), copula=name)
    if not fit.converged:
        assert fit.reason
    elif 1e-3 < abs(fit.tau) < 0.8 and "at_edge" not in codes(fit):
        sides = reference.paired_sides(*data)
        around = [reference.loglik(name, sides, np.log(fit.alpha) + x) for x in (-1e-4, 0, 1e-4)]
        assert fit.loglik == pytest.approx(float(around[1]), abs=1e-6)
        assert np.argmax(around) == 1


@pytest.mark.parametrize(("name", "grid"), [("clayton", 3), ("frank", None)])
def test_the_error_includes_the_margins(name, grid):
    data = pairs(25, grid=grid)
    fit = fit_paired_copula(*data, copula=name)
    expected = reference.jackknife_stderr(
        lambda count: reference.maximum(name, reference.paired_sides(*data, count), count), 25
    )
    assert fit.alpha_stderr / fit.alpha == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("grid", [None, 200, 2])  # narrow rectangles, wide ones, and merged rows
def test_a_large_sample_finds_the_truth_however_coarse(grid, monkeypatch):
    data = pairs(70_000, grid=grid)
    fit = fit_paired_copula(*data)
    assert abs(fit.tau - 0.5) < 3 * fit.tau_stderr < 0.015
    rule_out_shortcuts(monkeypatch)
    plain = fit_paired_copula(*data)
    assert plain.tau == pytest.approx(fit.tau, abs=1e-6)
    assert plain.tau_stderr == pytest.approx(fit.tau_stderr, rel=1e-5)


@pytest.mark.parametrize("grid", [None, 100])
@pytest.mark.parametrize("tau", [0.8, 0.84, -0.9])
def test_franks_copula_keeps_its_digits_at_a_strong_association(tau, grid):
    fit = fit_paired_copula(*pairs(3000, grid=grid, tau=tau, copula="frank"), copula="frank")
    assert abs(fit.tau - tau) < 3 * fit.tau_stderr < 0.015


def test_a_wide_rectangle_far_from_a_strong_association_keeps_its_digits(monkeypatch):
    first, first_event, second, second_event = pairs(400, grid=20, tau=0.9)
    first[0], second[0], first_event[0], second_event[0] = 1, 40, True, True
    fit = partial(fit_paired_copula, first, first_event, second, second_event)
    monkeypatch.setattr(likelihood, "_MANY_ROWS", 10)
    monkeypatch.setattr(likelihood, "_LONG_BLOCK", 1024)
    found = fit()
    rule_out_shortcuts(monkeypatch)
    assert (found.tau, found.loglik) == pytest.approx((fit().tau, fit().loglik))
    assert found.tau > 0.8


@pytest.mark.heavy
def test_strata_and_counts_agree_with_the_twin():
    data, strata, counts = pairs(60, grid=4), np.arange(60) % 2, 1 + np.arange(60) % 3
    fit = fit_paired_copula(*data, strata=strata, case_weights=counts)
    spelled_out = fit_paired_copula(*(x.repeat(counts) for x in data), strata=strata.repeat(counts))
    columns, mask = padded(*data, counts, size=64)
    with jax.enable_x64(True):
        twin = functional.paired_copula(
            *columns[:4], case_weights=columns[4], strata=np.arange(64) % 2, mask=mask
        )
    for other in (spelled_out, twin):
        assert (other.tau, other.tau_stderr) == pytest.approx((fit.tau, fit.tau_stderr))


@pytest.mark.heavy
def test_a_family_of_ones_own():
    own = jaxsurv.Copula(lambda t, alpha: (t ** (1 - alpha) - 1) / (alpha - 1), independence=1.0)
    data = pairs(200)
    found, expected = (fit_paired_copula(*data, copula=x) for x in (own, "clayton"))
    assert (found.tau, found.tau_stderr) == pytest.approx((expected.tau, expected.tau_stderr), 1e-4)


def test_data_that_a_family_cannot_answer():
    negative = pairs(300, copula="frank", tau=-0.4)
    gumbel = fit_paired_copula(*negative, copula="gumbel")
    assert (gumbel.tau, gumbel.converged, codes(gumbel)) == (0, False, ["at_edge"])
    assert "sign that it cannot express" in gumbel.reason
    assert fit_paired_copula(*negative, copula=["gumbel", "frank"]).copula == "frank"
    assert "few_events" in codes(fit_paired_copula(*pairs(8)))
    time, event = np.arange(30.0), np.ones(30)
    perfect = fit_paired_copula(time, event, time, event)
    assert np.isnan(perfect.tau)
    assert codes(perfect) == ["no_solution"]
    with pytest.raises(jaxsurv.InputError, match="event2"):
        fit_paired_copula(time, event, time, 0 * event)
