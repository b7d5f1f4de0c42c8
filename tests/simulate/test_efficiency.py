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


@pytest.mark.simulation
@pytest.mark.heavy
def test_the_sample_size_gives_the_power_in_simulation():
    design = dict(copula="frank", tau=0.4, censoring="residual")
    found = simulate.efficiency("gehan", censoring_time=stats.expon(), **design)
    n = found.sample_size(0.8)
    assert found.power(n - 1) < 0.8 <= found.power(n)

    def replicate(key):
        sample = simulate.truncated(key, n, censoring_rate=1.0, **design)
        return functional.quasi_independence(*sample, weight="gehan")

    rate = simulate.run(replicate, 1000, seed=0, progress=False).rejection_rate("pvalue")
    assert abs(rate.value - 0.8) < 3 * rate.mc_error


def test_bad_designs():
    with pytest.raises(jaxsurv.InputError, match="entry must be a distribution"):
        simulate.efficiency(entry=2.0)
    with pytest.raises(jaxsurv.InputError, match="no dependence to detect"):
        simulate.Efficiency(0.0, 1.0).sample_size()
    with pytest.raises(jaxsurv.InputError, match="overlap"):
        simulate.efficiency(0.5, entry=stats.uniform(2, 1), time=stats.uniform())
