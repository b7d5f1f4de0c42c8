"""A user's own settings of JAX change no result."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional, simulate
from tests.samples import truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
SAMPLE = truncated(0, 40)


def test_a_seed_means_the_same_under_another_generator():
    test = partial(jaxsurv.conditional_kendall_test, *SAMPLE, n_resamples=99, seed=1)
    expected = test().pvalue
    with jax.default_prng_impl("rbg"):
        assert test(batch_size=7).pvalue == expected


def test_strict_promotion_of_types():
    def results():
        drawn = simulate.truncated(jax.random.key(0), 40, tau=0.2, censoring_rate=0.5)
        study = simulate.run(lambda key: simulate.cohort(key, 5).time.sum(), 2, seed=0)
        curve = jaxsurv.lynden_bell(*SAMPLE).survival
        return [functional.conditional_kendall(*drawn).z, curve.stderr(1.0), *study.results]

    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        found = results()
    with jax.enable_x64(True):
        assert np.array(found) == pytest.approx(np.array(results()))


def test_a_gradient_taken_outside_64_bit_mode_is_refused():
    def statistic(weights):
        with jax.enable_x64(True):
            return functional.conditional_kendall(*SAMPLE, case_weights=weights).statistic

    with pytest.raises(jaxsurv.InputError, match="64-bit"):
        jax.grad(statistic)(np.ones(40))
