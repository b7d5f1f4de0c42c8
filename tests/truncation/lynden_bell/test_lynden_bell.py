import jax
import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import jaxsurv
from jaxsurv import functional
from jaxsurv.datasets import load_aids, load_channing
from tests.samples import AS_PUBLISHED, jitted, truncated

CHANNING = load_channing()
COLUMNS = ("entry", "time", "event")
# Channing House's ages are rounded, its censoring follows entry, and its first risk sets are tiny.
pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxsurv.BoundaryWarning",
    "ignore::jaxsurv.CensoringWarning",
    "ignore:The survival curve rests",
    "ignore:The fitted survival curve falls",
    "ignore:Follow-up ends",
)


def test_the_open_boundary_equals_statsmodels():
    rows = CHANNING.query("entry < time")
    # Its entrants count as at risk at once.
    theirs = SurvfuncRight(rows.time, rows.event, entry=rows.entry + 0.5)
    ours = jaxsurv.lynden_bell(*COLUMNS, data=CHANNING, boundary="open", accept="thin_start")
    assert ours.survival(theirs.surv_times) == pytest.approx(theirs.surv_prob)
    assert ours.survival.stderr(theirs.surv_times) == pytest.approx(theirs.surv_prob_se)
    assert (ours.median, ours.n, ours.n_excluded) == (theirs.quantile(0.5), 458, 4)


def test_the_open_boundary_equals_r():
    """From survfit in R's survival 3.5-3, with start.time for the men."""
    curve = jaxsurv.lynden_bell(
        *COLUMNS, data=CHANNING, boundary="open", accept="thin_start"
    ).survival
    assert curve([804, 900, 1000, 1100]) == pytest.approx(
        [0.788880541, 0.670198383, 0.457394649, 0.155020367]
    )
    assert curve.stderr([804, 900, 1000, 1100]) == pytest.approx(
        [0.112526337, 0.100229558, 0.071535745, 0.033028953]
    )
    men = jaxsurv.lynden_bell(
        *COLUMNS, data=CHANNING.query("sex == 'male'"), boundary="open", start=816
    )
    assert men.survival([900, 1000]) == pytest.approx([0.804531129, 0.500820399])


def test_it_equals_the_copula_fit_at_independence_and_its_twin():
    x, z, d = truncated(1, 150, grid=30)
    d[z == z.max()] = False  # the fit skips a last step to zero
    options = AS_PUBLISHED | {"boundary": "open"}
    plain = jaxsurv.lynden_bell(x, z, d, **options)
    fit = jaxsurv.fit_truncation_copula(x, z, d, copula="independence", variance=None, **options)
    assert fit.c == pytest.approx(plain.c)
    assert fit.survival(z) == pytest.approx(plain.survival(z))
    assert fit.entry_cdf(x) == pytest.approx(plain.entry_cdf(x))
    with jax.enable_x64(True):
        twin = jax.device_get(
            jitted(functional.lynden_bell, censoring="independent", boundary="open")(x, z, d)
        )
    assert twin.survival_stderr == pytest.approx(plain.survival.stderr(twin.exit_times))
    assert twin.entry_cdf == pytest.approx(plain.entry_cdf(twin.entry_times))


def test_the_entry_curve_is_the_survival_curve_in_reversed_time():
    aids = load_aids()
    forward = jaxsurv.lynden_bell(aids.incubation, aids.lapse, **AS_PUBLISHED).entry_cdf
    backward = jaxsurv.lynden_bell(-aids.lapse, -aids.incubation, **AS_PUBLISHED).survival
    between = np.array([1.1, 3.1, 5.1])
    assert forward(between) == pytest.approx(backward(-between))
    assert forward.stderr(between) == pytest.approx(backward.stderr(-between))


@pytest.mark.parametrize("boundary", [None, "closed", "open"])
def test_the_mens_curve_starts_after_its_collapse(boundary):
    men = dict(data=CHANNING.query("sex == 'male'"), boundary=boundary)
    with pytest.warns(jaxsurv.DegenerateWarning, match=r"alive at 782.*empties at time 781"):
        found = jaxsurv.lynden_bell(*COLUMNS, **men)
    assert (found.survival.conditional_on, found.median) == (782, 1009)
    assert jaxsurv.lynden_bell(*COLUMNS, **men, accept="thin_start").survival(800) == 0


def test_numbers_at_risk_follow_the_boundary():
    for boundary, entered in (("closed", np.less_equal), ("open", np.less)):
        curve = jaxsurv.lynden_bell(
            *COLUMNS, data=CHANNING, boundary=boundary, accept="thin_start"
        ).survival
        for t in (700, 840, 953, 1207):
            assert curve.at_risk(t) == (entered(CHANNING.entry, t) & (CHANNING.time >= t)).sum()
