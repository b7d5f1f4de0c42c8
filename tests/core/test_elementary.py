from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest

from jaxsurv._core import special

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.heavy]
SMALL = np.geomspace(1e-15, 0.9, 500)


def test_the_logarithms_equal_numpys():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 5000), 1 + SMALL, 1 - SMALL, [1]])
    np.testing.assert_allclose(jax.jit(special.fast_log)(x), np.log(x), rtol=1e-15)
    x = np.concatenate([x, SMALL, -SMALL, [0]])
    np.testing.assert_allclose(jax.jit(special.fast_log1p)(x), np.log1p(x), rtol=1e-15)
    odd = np.array([0, -0.0, np.inf, -1, -np.inf, np.nan])
    np.testing.assert_equal(
        np.array(special.fast_log(odd)), [-np.inf] * 2 + [np.inf] + [np.nan] * 3
    )
    assert jax.grad(special.fast_log)(4.0) == jax.grad(special.fast_log1p)(3.0) == 0.25


def test_the_exponential_equals_numpys():
    x = np.concatenate([np.linspace(-900, 699, 5000), SMALL, -SMALL, [np.nan]])
    np.testing.assert_allclose(special.over_expm1(x), x / np.expm1(x), rtol=1e-15)
    assert special.over_expm1(0.0) == 1


@pytest.mark.parametrize("x", [0.0, 1e-9, -0.0499, 0.0501, -0.34, 0.35, 3.0, -20.0])
def test_its_first_three_derivatives_equal_differences_in_90_digits(x):
    function, step = special.over_expm1, Decimal("1e-15")
    for order in 1, 2, 3:
        function = jax.grad(function)
        with localcontext(prec=90):
            points = (Decimal(x) + (k + Decimal("0.5")) * step for k in range(order + 1))
            values = np.array([t / (t.exp() - 1) for t in points])
            expected = float(np.diff(values, order)[0] / step**order)
        assert float(function(x)) == pytest.approx(expected, abs=10.0 ** (1.5 * order - 15))


def test_single_precision_takes_the_usual_functions():
    x = np.float32([0.01, 2])
    assert np.array(special.fast_log(x)) == pytest.approx(np.log(x))
    assert np.array(special.over_expm1(x)) == pytest.approx(x / np.expm1(x))
