"""The log-rank test, restricted means and the cumulative incidence, beside literal references."""

import json
import pickle

import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import InputError, cumulative_incidence, functional, logrank_test, lynden_bell
from tests.references import regression as reference
from tests.samples import jitted, padded, small_truncated, split, truncated

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning"),
    pytest.mark.usefixtures("x64"),
]
X, Z, D = truncated(0, 150, grid=20)
CAUSE, GROUP = D * (1 + np.arange(150) % 2), np.arange(150) % 3


@given(
    small_truncated(), st.sampled_from(["closed", "open"]), st.integers(2, 4), st.integers(0, 99)
)
def test_logrank(sample, boundary, groups, seed):
    (x, z, d), rng = sample, np.random.default_rng(seed)
    group, strata = rng.integers(0, groups, len(x)), rng.integers(0, 1 + seed % 2, len(x))
    assume(len(set(group[x < z])) == len(set(group)) > 1)
    chi_square, expected = reference.logrank(x, z, d, group, boundary, strata)
    test = logrank_test(x, z, d, group=group, strata=strata, boundary=boundary)
    assert [x for _, x in sorted(test.expected.items())] == pytest.approx(expected, abs=1e-9)
    assert (0 if test.reason else test.chi_square) == pytest.approx(chi_square, abs=1e-8)
    columns, mask = padded(x, z, d)
    codes = {
        name: np.resize(values, 16) for name, values in dict(group=group, strata=strata).items()
    }
    twin = functional.logrank(
        *columns, **codes, n_groups=4, n_strata=2, mask=mask, boundary=boundary
    )
    assert float(twin.pvalue) == pytest.approx(test.pvalue, nan_ok=True)


@given(
    small_truncated(),
    st.sampled_from(["closed", "open", "rounded"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_cumulative_incidence(sample, boundary, clustered, seed):
    (x, z, d), rng = sample, np.random.default_rng(seed)
    cause, times = d * rng.integers(1, 3, len(x)), np.arange(-2, z[x < z].max() + 1)
    cluster = rng.integers(0, 5, len(x)) if clustered else None
    risks = cumulative_incidence(
        x, z, cause, cluster=cluster, boundary=boundary, accept="thin_start"
    )
    columns, mask = padded(x, z)
    options = dict(cluster=None if cluster is None else np.resize(cluster, 16), mask=mask)
    twin = functional.cumulative_incidence(
        *columns, np.resize(cause, 16), boundary=boundary, **options
    )
    for wanted in risks:

        def estimate(m, wanted=wanted):
            curve = reference.incidence(x, z, cause, m, boundary, wanted, times)
            return np.append(curve, curve[:-1].sum())

        ones, curve = np.ones(len(x)), risks[wanted]
        expected = np.array([estimate(ones), reference.jackknife_errors(estimate, ones, cluster)])
        lost = curve.restricted_mean(times[-1])
        found = [[*curve(times), lost.estimate], [*curve.stderr(times), lost.stderr]]
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
        at = np.searchsorted(twin.times, times, "right")
        traced = [np.append(0, values[wanted - 1])[at] for values in (twin.incidence, twin.stderr)]
        np.testing.assert_allclose(traced, expected[:, :-1], rtol=1e-7, atol=1e-7)


@given(small_truncated(), st.sampled_from(["closed", "open"]))
def test_restricted_mean(sample, boundary):
    x, z, d = sample
    horizon, mean, variance = z[x < z].max(), 0.0, 0.0
    grid = np.arange(-1, horizon)
    survival = 1 - reference.incidence(x, z, d * 1, np.ones(len(x)), boundary, 1, grid)
    for t in grid:
        present = reference.at_risk(x, z, t, boundary)
        n, k = present.sum(), (present & d & (z == t)).sum()
        variance += survival[grid >= t].sum() ** 2 * k / (n * (n - k)) if n > k else 0
    mean = -1 + survival.sum()
    curve = lynden_bell(x, z, d, boundary=boundary, accept="thin_start").survival
    found = curve.restricted_mean(horizon)
    assert (found.estimate, found.stderr**2) == pytest.approx((mean, variance), abs=1e-7)
    columns, mask = padded(x, z, d)
    twin = functional.restricted_mean(*columns, horizon=horizon, mask=mask, boundary=boundary)
    assert (float(twin.estimate), float(twin.stderr) ** 2) == pytest.approx(
        (mean, variance), abs=1e-7
    )


def test_counts_splits_and_labels_change_nothing():
    kept, copies = X < Z, 1 + np.arange(150) % 3
    x, z, cause, group, copies = (values[kept] for values in (X, Z, CAUSE, GROUP, copies))

    def numbers(x, z, cause, group, censored=0, loss=1, **options):
        curve = cumulative_incidence(x, z, cause, censored=censored, boundary="open", **options)[
            loss
        ]
        test = logrank_test(x, z, cause != censored, group=group, boundary="open", **options)
        return [curve(1), curve.stderr(1), curve.n, curve.n_events, test.chi_square, test.n]

    expected = numbers(*(np.repeat(values, copies) for values in (x, z, cause, group)))
    words = np.array(["alive", "loss", "birth"])[cause]
    assert numbers(x, z, words, group, "alive", "loss", case_weights=copies) == pytest.approx(
        expected
    )
    rows = split(x, z, cause > 0)
    own = dict(id=rows.id, case_weights=copies[rows.id])
    pieces = (rows.entry, rows.time, rows.event * cause[rows.id], group[rows.id])
    assert numbers(*pieces, **own) == pytest.approx(expected)

    whole = rows[(rows.entry != 0.5) | (rows.time != 0.75) | rows.event]
    columns = (
        whole.entry.to_numpy(),
        whole.time.to_numpy(),
        (whole.event * cause[whole.id]).to_numpy(),
    )
    errors = reference.jackknife_errors(
        lambda m: reference.incidence(*columns, m, "open", 1, np.ones(1)),
        np.ones(len(whole)),
        whole.id.to_numpy(),
    )
    assert cumulative_incidence(*columns, id=whole.id, boundary="open")[1].stderr(
        1
    ) == pytest.approx(errors[0])


def test_the_twins_slopes_in_the_weights():
    def numbers(weights):
        options = dict(case_weights=weights, boundary="closed")
        risks = functional.cumulative_incidence(X, Z, CAUSE, **options)
        mean = functional.restricted_mean(X, Z, D, horizon=1.5, **options)
        test = functional.logrank(X, Z, D, group=GROUP, n_groups=3, **options)
        return jax.numpy.array(
            [risks.incidence[0, 40], risks.stderr[0, 40], *mean[:2], test.chi_square]
        )

    weights, change = np.random.default_rng(0).uniform(1, 2, (2, 150))
    ahead, behind = (jitted(numbers)(weights + k * change) for k in (1e-6, -1e-6))
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(numbers))(weights) @ change,
        (ahead - behind) / 2e-6,
        rtol=1e-5,
        atol=1e-9,
    )


def test_results_print_plot_and_serialise():
    risks, test = cumulative_incidence(X, Z, CAUSE * 1.0), logrank_test(X, Z, D, group=GROUP == 0)
    means = [
        lynden_bell(X[own], Z[own], D[own], start=0.3).survival.restricted_mean(1.5)
        for own in (GROUP == 0, GROUP > 0)
    ]
    for result in risks, test, means[0], means[0] - means[1]:
        json.dumps(result.to_dict(), allow_nan=False)
        assert "undefined" not in str(result)
    with jax.enable_x64(False):
        loaded = pickle.loads(pickle.dumps(risks))
    assert loaded[1].restricted_mean(1).stderr == risks[1].restricted_mean(1).stderr
    assert list(risks) == [1, 2]
    assert risks.to_frame([1, 2]).cause.tolist() == [1, 1, 2, 2]
    assert len(risks.plot().collections) >= 2
    assert risks[1](1) + risks[2](1) == pytest.approx(1 - lynden_bell(X, Z, D).survival(1))
    assert test.z**2 == pytest.approx(test.chi_square)
    assert (test.z > 0) == (test.observed[True] > test.expected[True])


def test_what_cannot_be_answered():
    curve, risks = lynden_bell(X, Z, D & (Z < 2)).survival, cumulative_incidence(X, Z, CAUSE)
    late = lynden_bell(*(x[X > 0.6] for x in (X, Z, D))).survival
    refused = {
        "past the end of follow-up": lambda: curve.restricted_mean(99),
        "after the curve's start": lambda: curve.restricted_mean(-1),
        "Use one horizon": lambda: curve.restricted_mean(1) - late.restricted_mean(2),
        "start=0.65": lambda: curve.restricted_mean(1) - late.restricted_mean(1),
        "same subjects": lambda: risks[1].restricted_mean(1) - risks[2].restricted_mean(1),
        "censored=None": lambda: cumulative_incidence(X, Z, np.where(D, "dead", "alive")),
        "^cause is missing .* row 0 ": lambda: cumulative_incidence(X, Z, [np.nan, *CAUSE[1:]]),
        "-9 looks like a code": lambda: cumulative_incidence(X, Z, [-9, *CAUSE[1:]]),
        "different values": lambda: cumulative_incidence(X, Z, np.arange(150)),
        "1 different value": lambda: logrank_test(X, Z, D, group=np.zeros(150)),
        "each row needs its start": lambda: logrank_test(None, Z, D, group=GROUP, id=GROUP),
    }
    for message, call in refused.items():
        with pytest.raises(InputError, match=message):
            call()
    apart = logrank_test(X + 99 * (GROUP == 0), Z + 99 * (GROUP == 0), D, group=GROUP == 0)
    assert np.isnan(apart.pvalue)
    assert "at risk together" in apart.reason
    entries = lynden_bell(X, Z, D).entry_cdf.restricted_mean(1)
    assert np.isnan(entries.stderr)
    assert "no standard error" in entries.reason
    men = jaxsurv.datasets.load_channing().query("sex == 'male'")
    assert (
        cumulative_incidence("entry", "time", "event", data=men).findings[0].values["start"] == 782
    )
