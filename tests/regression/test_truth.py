"""The estimates beside a known truth, in designs that keep or break their assumptions."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxsurv

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
EFFECT, RATE, ALIVE = 0.5, 0.3, np.exp(-0.3 * 3)


def prevalent(link=0.0, size=12_000):
    """Those with w = 1 enter earlier. ``link`` ties entry to survival."""
    rng = np.random.default_rng(0)
    w, (luck, own) = rng.random(size) < 0.5, rng.standard_normal((2, size))
    life = -norm.logsf(luck) / (RATE * np.exp(EFFECT * w))
    delay = -norm.logsf(link * luck + np.sqrt(1 - link**2) * own) * np.where(w, 1, 2)
    entry = np.where(rng.random(size) < 0.25, 0, delay)
    time = np.minimum(life, entry + rng.uniform(2, 6, size))
    return [x[entry < life] for x in (entry, time, time == life, w)]


def z_of_effect(fit):
    return abs(fit.coef["x0"] - EFFECT) / fit.stderr["x0"]


def z_of_curve(curve, truth=ALIVE):
    return abs(curve(3) - truth) / curve.stderr(3)


def test_allowing_for_entry_gives_the_truth_and_ignoring_it_does_not():
    x, z, d, w = prevalent()
    fit, naive = (jaxsurv.fit_cox(entry, z, d, covariates=w) for entry in (x, None))
    assert fit.findings == ()
    assert z_of_effect(fit) < 2.5
    assert z_of_curve(fit.survival({"x0": 0})) < 2.5 < 8 < z_of_curve(naive.survival({"x0": 0}))
    mean = fit.survival({"x0": 0}).restricted_mean(3)
    assert abs(mean.estimate - (1 - ALIVE) / RATE) < 2.5 * mean.stderr
    x, z, cause = x[~w], z[~w], (d * (1 + np.arange(len(d)) % 2))[~w]
    assert z_of_curve(jaxsurv.cumulative_incidence(x, z, cause)[1], (1 - ALIVE) / 2) < 2.5


def test_sampling_weights_undo_a_selection_on_the_outcome():
    x, z, d, w = prevalent()
    chance = np.where(w & d, 1, 1 / 3)
    kept = np.random.default_rng(1).random(len(x)) < chance
    weighted, naive = (
        jaxsurv.fit_cox(x[kept], z[kept], d[kept], covariates=w[kept], sampling_weights=m)
        for m in (1 / chance[kept], None)
    )
    assert z_of_effect(weighted) < 2.5 < 4 < z_of_effect(naive)


def test_a_fit_that_dependent_entry_biases_says_so():
    x, z, d, w = prevalent(link=0.5)
    fit = jaxsurv.fit_cox(x, z, d, covariates=w)
    assert z_of_curve(fit.survival({"x0": 0})) > 2.5
    assert [found.code for found in fit.findings] == ["entry_related"]
