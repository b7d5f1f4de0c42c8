"""A twin says why it failed."""

import pickle

import jax
import numpy as np
import pytest

from jaxsurv import functional as f
from jaxsurv.functional import Failure
from tests.samples import truncated

pytestmark = pytest.mark.usefixtures("x64")
X, Z, D = truncated(0, 30)
STEPS = np.arange(30.0)
CALLS = {
    Failure.NONE: lambda: f.conditional_kendall(X, Z, D),
    Failure.INVALID_DATA: lambda: f.restricted_mean(Z, X, D, horizon=1.0),
    Failure.TIED_TIMES: lambda: f.conditional_kendall(np.floor(X), np.floor(Z), D),
    Failure.NO_EVENTS: lambda: f.conditional_kendall(X, Z, D & False),
    Failure.NO_VARIANCE: lambda: f.conditional_kendall(STEPS, STEPS + 0.5, D),
    Failure.OUT_OF_RANGE: lambda: f.restricted_mean(X, Z, D & (Z < 1), horizon=99.0),
    Failure.NOT_IDENTIFIED: lambda: f.double_truncation_npmle(STEPS - 0.2, STEPS, STEPS + 0.2),
    Failure.AT_EDGE: lambda: f.truncation_copula(
        *truncated(0, 60, censoring=0, dependence=0.7)[:2], copula="gumbel"
    ),
    Failure.FEW_CLUSTERS: lambda: f.logrank(X, Z, D, group=D * 1, cluster=np.zeros(30, int)),
}


@pytest.mark.parametrize("failure", CALLS, ids=lambda x: x.name)
def test_each_cause_has_its_code_and_its_words(failure):
    found = CALLS[failure]()
    assert (found.failure, found.reason) == (failure, failure.text or None)
    assert found.ok == (not failure)


def test_a_result_unpacks_as_its_items_and_keeps_its_failure_through_a_batch_and_a_pickle():
    found = jax.vmap(f.conditional_kendall)(np.stack([X, Z]), np.stack([Z, X]))
    *numbers, ok = found
    assert len(numbers) == 4 and ok.tolist() == [True, False]
    for same in pickle.loads(pickle.dumps(found)), found._replace(z=None):
        assert type(same) is f.Test and same.reason == [None, Failure.INVALID_DATA.text]
