"""What a small sample compiles."""

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv._core import compiled, host
from jaxsurv._data.cohort import Cohort
from jaxsurv._inputs.missing import Handling
from tests.samples import truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
CALLS = (
    jaxsurv.quasi_independence_test,
    jaxsurv.conditional_kendall_test,
    jaxsurv.lynden_bell,
    jaxsurv.entry_score_test,
    jaxsurv.fit_truncation_copula,
)


@pytest.mark.parametrize("grid", [None, 40])
def test_a_second_size_compiles_nothing(grid, compilations):
    def analyse(n):
        sample = truncated(n, n, grid=grid)
        return [str(call(*sample)) for call in CALLS]

    analyse(400)
    compilations.clear()
    for n in (150, 1200, 3999):
        analyse(n)
    assert compilations == []


def test_only_short_inputs_outside_a_trace_get_quick_code():
    kernel = compiled.Kernel(lambda x: x + 1)

    def efforts():
        return set(kernel._by_effort) - {"default"}

    jax.jit(lambda: kernel(np.ones(3)))()
    assert efforts() == set()
    kernel(np.ones(host.ONE_SIZE))
    assert efforts() == {"quick"}
    kernel(np.ones(100_000))
    assert efforts() == {"quick", "tuned"}


def test_many_calls_and_many_strata_are_padded_snugly_with_the_same_result():
    sample, strata = truncated(0, 400, grid=40), np.arange(400) % 20
    once = jaxsurv.conditional_kendall_test(*sample).z
    with jaxsurv.many_calls():
        assert host.padded_size(400) == 512
        assert jaxsurv.conditional_kendall_test(*sample).z == pytest.approx(once, rel=1e-12)
    assert host.padded_size(400) == host.ONE_SIZE
    cohort = Cohort.check(*sample, None, Handling("raise"), strata=strata)
    assert {len(x.rows.count) for x in cohort.ranked("closed").strata} == {256}
