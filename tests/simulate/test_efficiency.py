import numpy as np
import pytest
from scipy import stats

import jaxsurv
from jaxsurv import functional, simulate


@pytest.mark.parametrize(("copula", "best"), [("clayton", 0), ("frank", 1)])
def test_figure_1_of_emura_and_wang(copula, best):
    rhos = best + np.array([-0.1, 1e-9, 0.1])
    for entry in stats.expon(), stats.uniform(), stats.chi2(1):
        assert (
            np.argmax([simulate.efficiency(x, copula=copula, entry=entry).local for x in rhos]) == 1
        )


RARE_EVENTS = dict(entry=stats.uniform(0, 10), time=stats.weibull_min(1.5, scale=25))
RARE_EVENTS |= dict(censoring_time=stats.uniform(3, 3), censoring="residual")
SIMULATION = pytest.mark.simulation


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("weight", "design", "power"),
    [
        pytest.param("clayton", dict(tau=0.15), 0.8, marks=pytest.mark.slow),
        pytest.param("clayton", dict(tau=0.06), 0.8, marks=SIMULATION),
        pytest.param("clayton", dict(tau=0.4), 0.9, marks=SIMULATION),
        pytest.param("gehan", dict(copula="frank", tau=0.4, **RARE_EVENTS), 0.8, marks=SIMULATION),
        pytest.param("frank", dict(copula="gumbel", tau=-0.4), 0.5, marks=SIMULATION),
    ],
)
def test_the_sample_size_gives_the_power_in_fresh_samples(weight, design, power):
    found = simulate.efficiency(weight, **design)
    n = found.sample_size(power)
    assert found.power(n - 1) < power <= found.power(n)

    def replicate(key):
        test = functional.quasi_independence(*simulate.truncated(key, n, **design), weight=weight)
        return test.pvalue <= 0.05

    rate = simulate.run(replicate, 8000, seed=1).mean().value
    assert rate == pytest.approx(power, abs=0.03)


def test_large_samples_take_the_formula_and_say_so_where_events_are_few():
    found = simulate.efficiency(tau=0.005)
    assert found.sample_size() == found.sample_size(simulated=False) > 10_000
    found = simulate.efficiency(
        tau=0.1, censoring_time=stats.expon(scale=0.01), censoring="residual"
    )
    with pytest.warns(jaxsurv.JaxsurvWarning, match="large-sample figure"):
        assert found.power(1 << 16) == found.power(1 << 16, simulated=False)


def test_bad_designs():
    with pytest.raises(jaxsurv.InputError, match="entry must be a distribution"):
        simulate.efficiency(entry=2.0)
    with pytest.raises(jaxsurv.InputError, match="no dependence to detect"):
        simulate.Efficiency(0.0, 1.0).sample_size()
    with pytest.raises(jaxsurv.InputError, match="overlap"):
        simulate.efficiency(0.5, entry=stats.uniform(2, 1), time=stats.uniform())
