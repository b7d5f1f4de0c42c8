"""Values on real data. Each says where it came from."""

import numpy as np
import pytest

import jaxsurv
from jaxsurv.datasets import load_aids, load_channing
from tests.samples import AS_PUBLISHED

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxsurv.BoundaryWarning",
    "ignore::jaxsurv.CensoringWarning",
    "ignore:The risk set empties",
)
CHANNING, AIDS = load_channing(), load_aids()
MEN = CHANNING.query("sex == 'male'")


def columns(frame):
    return (
        (frame.entry, frame.time, frame.event)
        if "entry" in frame
        else (frame.incubation, frame.lapse)
    )


# The men's row is Emura and Wang's Table 4, apart from Frank (B). The rest were computed from
# their formulas by an independent implementation, on the public copies of the data.
@pytest.mark.parametrize(
    ("frame", "boundary", "expected"),
    [
        (MEN, "closed", (-1.2860, -1.3794, -1.1164, -1.9693, -2.0329, 0.1986, 2.0207, 2.0530)),
        (CHANNING, "closed", (-0.4600, -1.6342, -1.1229, -1.6736, -1.7319, 0.0870, 1.7480, 1.8187)),
        (CHANNING, "open", (-0.3452, -1.4995, -0.9888, -1.5154, -1.5588, 0.0792, 1.5928, 1.6510)),
        (
            AIDS.query("group == 'adult'"),
            "closed",
            (-5.1359, -3.1478, -3.8772, -3.1478, -3.1478, 0.1195, 2.7859, 3.0252),
        ),
        (
            AIDS.query("group == 'child'"),
            "closed",
            (-1.8181, -1.2661, -1.3284, -1.2661, -1.2661, 0.1143, 0.9673, 1.5013),
        ),
    ],
)
def test_z_values(frame, boundary, expected):
    weights = [
        ("clayton", "independent"),
        ("frank", "independent"),
        ("gumbel", "independent"),
        ("frank", "residual"),
        ("gehan", "independent"),
    ]
    found = [
        jaxsurv.quasi_independence_test(*columns(frame), weight=w, censoring=c, boundary=boundary).z
        for w, c in weights
    ]
    tsai, other = (
        jaxsurv.conditional_kendall_test(
            *columns(frame), variance=name, boundary=boundary, tied_censoring="omit"
        )
        for name in ("tsai", "martin-betensky")
    )
    assert [*found, tsai.statistic, tsai.z, other.z] == pytest.approx(expected, abs=5e-5)


def statistics(*sample):
    weights = ("clayton", "frank", "gumbel")
    return [
        jaxsurv.quasi_independence_test(*sample, weight=name, boundary="closed").statistic
        for name in weights
    ]


def test_statistics_equal_depend_truncation():
    assert statistics(*columns(CHANNING)) == pytest.approx(
        [-5.416951, -11.365642, -6.482947], abs=5e-7
    )


def test_log_likelihoods_of_the_men():
    """Printed as -139.297, -139.267 and -140.268."""
    found = jaxsurv.select_copula(*columns(MEN), **AS_PUBLISHED)
    assert found.loglik == pytest.approx(
        {"clayton": -139.297, "frank": -139.273, "gumbel": -140.267}, abs=5e-4
    )
    assert found.best == "frank"


@pytest.mark.parametrize(
    ("copula", "method", "estimates", "intervals_and_wald"),
    [
        ("clayton", "likelihood", (-0.2034735, 0.3362366), (-0.295, -0.112, 0.201, 0.472, 19.173)),
        ("clayton", "concordance", (-0.1953400, 0.3293209), (-0.326, -0.064, 0.176, 0.483, 8.562)),
        ("frank", "likelihood", (3.752289, 0.5425875), (2.272, 5.232, 0.356, 0.729, 24.696)),
        ("frank", "concordance", (3.735855, 0.5407781), (2.256, 5.215, 0.354, 0.727, 24.495)),
    ],
)
def test_table_3_of_emura_wang_and_hung(
    copula, method, estimates, intervals_and_wald, reference_data
):
    aids = reference_data("aids_kalbfleisch_lawless.csv")
    fit = jaxsurv.fit_truncation_copula(
        aids.incubation_jittered, aids.lapse_jittered, copula=copula, method=method, **AS_PUBLISHED
    )
    assert fit.log_alpha == pytest.approx(estimates[0], abs=1e-6 if copula == "frank" else 5e-8)
    assert fit.c == pytest.approx(estimates[1], abs=5e-8)
    found = (*fit.confidence_interval(), *fit.confidence_interval("c"), fit.wald)
    assert found == pytest.approx(intervals_and_wald, abs=5e-4)


@pytest.mark.parametrize(
    ("copula", "expected"), [("clayton", (-0.2014, 0.3554)), ("frank", (3.7307, 0.5721))]
)
def test_fits_to_the_tied_aids_data(copula, expected, reference_data):
    aids = reference_data("aids_kalbfleisch_lawless.csv")
    fit = jaxsurv.fit_truncation_copula(
        aids.incubation, aids.lapse, copula=copula, variance=None, **AS_PUBLISHED
    )
    assert (fit.log_alpha, fit.c) == pytest.approx(expected, abs=5e-5)


def test_censored_sample_equals_the_r_packages(reference_data):
    """From depend.truncation 3.0 and tranSurv 1.2.4."""
    sample = columns(reference_data("simulated_censored.csv"))
    assert statistics(*sample) == pytest.approx(
        [-32.902123826, -7.832694012, -16.614610948], abs=1e-9
    )
    kendall = jaxsurv.conditional_kendall_test(*sample)
    assert (kendall.statistic, kendall.z) == pytest.approx((0.127471029, 2.411717728), abs=1e-9)
    expected = {
        ("clayton", "likelihood"): (-0.2564561, 0.1275298, 0.6730570, 0.5987965, 0.4586229),
        ("clayton", "concordance"): (-0.2563365, 0.1274710, 0.6730245, 0.5987730, 0.4586062),
        ("frank", "likelihood"): (1.8940367, 0.2033296, 0.7310548, 0.6433737, 0.4946073),
        ("frank", "concordance"): (1.9074339, 0.2046719, 0.7318145, 0.6439098, 0.4949991),
    }
    for (copula, method), values in expected.items():
        fit = jaxsurv.fit_truncation_copula(
            *sample, copula=copula, method=method, variance=None, **AS_PUBLISHED
        )
        found = np.array([fit.log_alpha, fit.tau, fit.c, fit.survival(1), fit.entry_cdf(0.5)])
        assert found == pytest.approx(values, abs=1e-7)
