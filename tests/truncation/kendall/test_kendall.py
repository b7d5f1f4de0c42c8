"""The conditional Kendall's tau against brute force."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import functional
from tests.references import truncation as reference
from tests.samples import jitted, padded, small_truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
BOUNDARY = st.sampled_from(["closed", "open"])


@given(small_truncated(), BOUNDARY)
def test_kendall_equals_brute_force(sample, boundary):
    tau, pairs, tsai, martin_betensky = reference.kendall(*sample, boundary)
    jackknife = reference.jackknife(
        lambda *s: reference.kendall(*s, boundary)[0], *sample, boundary
    )
    variances = {
        "tsai": tsai,
        "martin-betensky": martin_betensky,
        "jackknife": (jackknife * pairs) ** 2,
    }
    columns, mask = padded(*sample)
    for name, variance in variances.items():
        options = dict(variance=name, boundary=boundary, tied_censoring="omit")
        results = [jaxsurv.conditional_kendall_test(*sample, **options)]
        if name == "jackknife":
            with jax.enable_x64(True):
                twin = jitted(functional.conditional_kendall, **options)
                results.append(jax.device_get(twin(*columns, mask=mask)))
        for found in results:
            if pairs and variance > 1e-12:
                assert found.statistic == pytest.approx(tau, abs=1e-12)
                assert found.stderr == pytest.approx(np.sqrt(variance) / pairs, rel=1e-9)
            else:
                assert np.isnan(found.z)
