import jax
import numpy as np
import pytest
from hypothesis import given

import jaxsurv
from jaxsurv import functional, simulate
from jaxsurv._inputs.missing import Handling
from jaxsurv._paired import distances
from jaxsurv._paired import joint_survival as lin_ying
from jaxsurv._paired.calls.sample import CheckedPairs
from jaxsurv._paired.distances import blank, resample
from jaxsurv.datasets import load_retinopathy, load_skin_grafts
from tests.references import association
from tests.references import paired as reference
from tests.samples import drawn, jitted, padded, small_pairs

COLUMNS = ("time1", "event1", "time2", "event2")
EYES = tuple(load_retinopathy()[name].to_numpy() for name in COLUMNS)


@pytest.mark.parametrize("statistic", ["cvm", "ks"])
@given(small_pairs(shared=True))
def test_distances_equal_the_literal_ones(statistic, sample):
    columns, mask = padded(*sample)
    for horizon in (np.inf, max(sample[0][0], sample[2][0])):
        expected = reference.distances(*sample, horizon)[statistic]
        found = jaxsurv.joint_survival_test(
            *sample, statistic=statistic, horizon=horizon, n_resamples=0
        )
        assert found.statistic == pytest.approx(expected, abs=1e-12)
        with jax.enable_x64(True):
            twin = jitted(functional.joint_survival, statistic=statistic)(
                *columns, mask=mask, horizon=horizon
            )
        assert float(twin.statistic) == pytest.approx(expected, abs=1e-12)


@pytest.mark.filterwarnings("ignore:Follow-up ends")
@given(small_pairs(shared=True))
def test_lin_ying_equals_the_literal_one(sample):
    points = np.array([-5, *sample[0][:3], sample[2][1] + 0.5, 1e9])
    expected = [[reference.lin_ying(*sample, s, t) for t in points] for s in points]
    surface = jaxsurv.joint_survival(*sample)
    assert surface(points[:, None], points) == pytest.approx(np.array(expected), abs=1e-12)
    assert surface.margins[1](points) == pytest.approx(
        [reference.kaplan_meier(*sample[2:], t) for t in points]
    )


def test_retinopathys_statistic():
    found = jaxsurv.joint_survival_test(*EYES, n_resamples=99, seed=0)
    assert found.statistic == pytest.approx(0.084924, abs=5e-7)


@pytest.mark.heavy
@pytest.mark.slow
def test_retinopathys_pvalues():
    found = jaxsurv.joint_survival_test(*EYES, n_resamples=4999, seed=0)
    # Independent runs of 5,000 resamples gave .045, and .007 up to 60 months: allow 3.5 errors.
    assert found.pvalue == pytest.approx(0.045, abs=0.015)
    early = jaxsurv.joint_survival_test(*EYES, n_resamples=4999, seed=0, horizon=60)
    assert early.pvalue == pytest.approx(0.007, abs=0.006)


@pytest.mark.slow
def test_a_seed_fixes_the_pvalue_whatever_the_batches_the_row_order_or_the_layer():
    first = jaxsurv.joint_survival_test(*EYES, n_resamples=99)
    again = jaxsurv.joint_survival_test(
        *(x[::-1] for x in EYES), n_resamples=99, seed=first.seed, batch_size=7
    )
    with jax.enable_x64(True):
        twin = jitted(functional.joint_survival, n_resamples=99)(
            *EYES, key=jax.random.key(first.seed)
        )
    assert first.pvalue == again.pvalue == pytest.approx(float(twin.pvalue))


def test_the_grid_can_be_cut_into_pieces(monkeypatch):
    whole = jaxsurv.joint_survival_test(*EYES, statistic="ks", n_resamples=49, seed=1)
    monkeypatch.setattr(distances, "_BAND_CELLS", 1)
    monkeypatch.setattr(distances, "_BANDS_PER_PIECE", 5)
    with jax.enable_x64(True):
        cut = jitted(functional.joint_survival, statistic="ks", n_resamples=49)(
            *EYES, key=jax.random.key(1)
        )
    assert (float(cut.statistic), float(cut.pvalue)) == pytest.approx(
        (whole.statistic, whole.pvalue)
    )


@pytest.mark.usefixtures("x64")
def test_resamples_follow_the_fitted_curves():
    pairs = CheckedPairs.check(EYES, None, Handling("raise")).pairs()
    fitted = lin_ying.pair_curves(pairs)
    keys = jax.random.split(jax.random.key(0), 400)
    refitted = jax.jit(
        jax.vmap(
            lambda key: lin_ying.pair_curves(resample(key, blank(pairs, len(pairs.count)), fitted))
        )
    )(keys)
    early = np.searchsorted(pairs.times, 55)
    for ours, theirs in zip(fitted, refitted, strict=True):
        assert np.mean(theirs, axis=0)[:early].tolist() == pytest.approx(
            ours[:early].tolist(), abs=0.01
        )


def test_a_member_without_events_gives_p_of_one():
    found = jaxsurv.joint_survival_test([1, 2, 3], [1, 1, 1], [5, 5, 5], [0, 0, 0], n_resamples=19)
    assert (found.statistic, found.pvalue) == (0, 1)


def test_censoring_that_is_not_shared_is_refused():
    grafts = load_skin_grafts().assign(event2=lambda d: d.event2.mask(d.index == 4, 0))
    for function in (jaxsurv.joint_survival, jaxsurv.joint_survival_test):
        with pytest.raises(jaxsurv.InputError, match=r"row 4 .*paired_independence_test"):
            function(*COLUMNS, data=grafts)


@given(small_pairs(shared=True))
def test_the_error_is_the_infinitesimal_jackknife(data):
    time1, event1, time2, event2 = data
    later, lost = np.maximum(time1, time2), ~(event1 & event2)
    s, t = np.median(time1), np.median(time2)

    def estimate(count):
        followed = 1.0
        for u in np.unique(later[lost & (later <= max(s, t))]):
            leaving = count[lost & (later == u)].sum()
            followed *= 1 - leaving / (leaving + count[later > u].sum())
        return count[(time1 > s) & (time2 > t)].sum() / count.sum() / (followed or 1)

    joint = jaxsurv.joint_survival(*data)
    expected = association.jackknife_stderr(estimate, len(later), 1e-5)
    assert joint.stderr(s, t) == pytest.approx(expected, abs=1e-6)
    lower, upper = joint.confidence_interval(s, t)
    assert 0 <= lower <= joint(s, t) + 1e-12 <= upper + 2e-12 <= 1 + 2e-12


def test_without_censoring_z_is_that_of_the_two_by_two_table():
    time1, event, time2, _ = drawn(simulate.censored_pairs, 0, 200, tau=0.2)
    joint = jaxsurv.joint_survival(time1, event, time2, event)
    assert joint.z(0.5, 1) == pytest.approx(200**0.5 * np.corrcoef(time1 > 0.5, time2 > 1)[0, 1])
    assert joint.z([0, 99], 1).tolist() == [0, 0]


@pytest.mark.heavy
def test_under_independence_z_is_standard_normal_with_heavy_censoring():
    def replicate(key):
        sample = simulate.censored_pairs(key, 300, censoring_rate=1.0, shared_censoring=True)
        return functional.joint_survival_pointwise(*sample, [0.2, 0.8], [0.9, 0.5]).z

    z = simulate.run(replicate, 1000, seed=0, progress=False).results
    assert np.std(z, axis=0) == pytest.approx([1, 1], abs=0.07)
