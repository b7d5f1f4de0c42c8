"""The concordance under delayed entry."""

import json

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxsurv as js
from jaxsurv import functional
from tests.parts.samples import RULES, SEEDS, STEPS, channing, cohort
from tests.references import parts

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
ACCEPTED = ("piled_entries", "split_rows", "repeated_rows")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("n", [5, 40])
@given(seed=SEEDS, steps=STEPS, boundary=st.sampled_from(RULES), is_grouped=st.booleans())
def test_the_index_and_its_error_equal_their_definitions(n, seed, steps, boundary, is_grouped):
    columns, strata, risk = cohort(seed, n, steps)
    strata, cluster = (strata, np.arange(n) // 2) if is_grouped else (None, None)
    index, influence = parts.concordance(*columns, risk, boundary, strata)
    stderr = np.linalg.norm(np.bincount(cluster, influence) if is_grouped else influence)
    options = dict(risk=risk, boundary=boundary, strata=strata, cluster=cluster)
    if n > 5:
        twin = functional.concordance(*columns, **options)
        assert np.array(twin[:2]) == pytest.approx([index, stderr], abs=1e-12)
    is_used = (columns[0] < columns[1]) | (boundary == "closed")
    assume(is_used.sum() >= 3 and (is_used & columns[2]).any())
    found = js.concordance(*columns, accept=ACCEPTED, **options)
    assert found.estimate == pytest.approx(index, nan_ok=True)
    assert found.stderr == pytest.approx(stderr if stderr > 1e-12 else np.nan, nan_ok=True)
    assert (found.reason is None) == (stderr > 1e-12)


@given(seed=SEEDS, steps=STEPS)
def test_weights_repeat_rows(seed, steps):
    (columns, _, risk), counts = cohort(seed, 40, steps), 1 + np.arange(40) % 3
    found = js.concordance(
        *columns, risk=risk, case_weights=counts, boundary="open", accept=ACCEPTED
    )
    index, influence = parts.concordance(*(x.repeat(counts) for x in (*columns, risk)), "open")
    assert (found.estimate, found.stderr) == pytest.approx((index, np.linalg.norm(influence)))


def test_channing_house_has_rs_index(reference_data):
    columns, risk = channing(reference_data)
    found = js.concordance(*columns, risk=risk)
    assert (found.estimate, found.stderr) == pytest.approx((0.511828765, 0.024680490), abs=1e-9)
    assert json.loads(json.dumps(found.to_dict()))["interval"] == [*found.confidence_interval()]
    assert "0.5118" in repr(found)


def test_a_subjects_rows_are_one_unit_and_its_risk_may_change():
    (entry, time, event), _, risk = cohort(0, 200)
    middle, later = (entry + time) / 2, risk + np.arange(200) % 2
    rows = np.r_[entry, middle], np.r_[middle, time], np.r_[event & False, event]
    found = js.concordance(*rows, risk=np.r_[risk, later], id=np.tile(np.arange(200), 2))
    index, influence = parts.concordance(*rows, np.r_[risk, later], "open")
    stderr = np.linalg.norm(influence.reshape(2, -1).sum(axis=0))
    assert (found.estimate, found.stderr, found.n) == pytest.approx((index, stderr, 200))


def test_a_constant_score_has_no_error_and_says_why():
    found = js.concordance(*cohort(0, 40)[0], risk=np.ones(40))
    assert (found.estimate, found.tied > 0, found.concordant) == (0.5, True, 0)
    assert np.isnan(found.stderr) and "alike" in found.reason


@pytest.mark.simulation
def test_the_interval_covers_the_true_index_and_a_useless_score_has_one_half():
    """The second design breaks the usual index: a score that only says who enters early."""
    truth = integrate.quad(lambda x: 2 * special.expit(x) * stats.norm.pdf(x, 0, 2**0.5), 0, 20)[0]
    rng, covered = np.random.default_rng(0), []
    with js.many_calls():
        for _ in range(1000):
            risk, entry = rng.standard_normal(500), 3 * rng.random(500)
            useful = js.concordance(None, rng.exponential(np.exp(-risk)), risk=risk)
            stay = rng.exponential(size=500)
            useless = js.concordance(entry, entry + np.minimum(stay, 1), stay < 1, risk=-entry)
            each = (useful.confidence_interval(), truth), (useless.confidence_interval(), 0.5)
            covered.append([low < x < high for (low, high), x in each])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.02)
