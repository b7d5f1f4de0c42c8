"""The traceable test of quasi-independence under double truncation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import sums_by, take
from jaxsurv._double_truncation.data import traced_windows
from jaxsurv._double_truncation.tau.statistic import category_taus, taus
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled, traced_codes, traced_columns
from jaxsurv._options import Association, Boundary, DoubleVariance, check_option
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._results.traced import z_test


class DoubleTruncationTest(NamedTuple):
    """A chi-square test, with the taus against the two limits, or against the covariate.

    ``z`` is that of the first tau that is tested. ``ok`` is False, and the test NaN, for invalid
    data, a variance that is not positive, or one side asked of several degrees of freedom.
    """

    chi_square: Array
    df: Array
    z: Array
    pvalue: Array
    tau: Array
    stderr: Array
    ok: Array


@compiled
def double_truncation(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    *,
    covariate: ArrayLike | None = None,
    n_categories: int | None = None,
    variance: DoubleVariance = "unbiased",
    boundary: Boundary | None = None,
    alternative: Association = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> DoubleTruncationTest:
    """The twin of ``jaxsurv.double_truncation_test``.

    Parameters
    ----------
    n_categories
        Take the covariate as integer codes of so many categories, from 0.
    """
    check_option("variance", variance, DoubleVariance)
    check_option("alternative", alternative, Association)
    windows, valid = traced_windows(lower, time, upper, mask, boundary, strata, n_strata)
    driver, ranks = Driver(), None
    if n_categories is not None:
        if covariate is None:
            raise InputError("n_categories describes a covariate. Pass that too.")
        ranks, in_range = traced_codes(
            "covariate", covariate, n_categories, "n_categories - 1", windows.used
        )
        valid &= in_range
    elif covariate is not None:
        (values,), _, _, finite = traced_columns({"covariate": covariate}, {}, windows.used)
        ranks, valid = driver.ranks(values), valid & finite
    codes = jnp.zeros_like(windows.time) if strata is None else jnp.asarray(strata, jnp.int32)
    size = take(sums_by(codes, windows.used * 1, n_strata or 1), codes)
    if n_categories is None:
        found = taus(windows, ranks, size, variance, driver)
    else:
        found = category_taus(windows, ranks, n_categories, size, variance, driver)
    df = found.tested.sum()
    ok = valid & found.defined & ((df == 1) | (alternative == "two-sided"))
    single = z_test(found.z, jnp.ones(()), ok, alternative, "positive")
    chi_square = jnp.where(ok, found.chi_square, jnp.nan)
    pvalue = jnp.where(df > 1, chi_square_pvalue(chi_square, df, jnp), single.pvalue)
    tau, stderr = (jnp.where(valid, x, jnp.nan) for x in found[:2])
    return DoubleTruncationTest(chi_square, df, single.z, pvalue, tau, stderr, ok)
