"""From the rows' sums to the taus and their chi-square."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.drivers import Driver
from jaxsurv._arrays.sums import ratio
from jaxsurv._double_truncation.tau.covariate import covariate_sums
from jaxsurv._double_truncation.tau.limits import RowSums, in_time_order, limit_sums
from jaxsurv._double_truncation.windows import Windows

# Kernels that differ in under this share of the pairs are one, but for round-off in the limits.
_ALIKE = 1e-9


class Taus(NamedTuple):
    """Each kernel's tau, and the test of those that are ``tested``."""

    tau: Array
    stderr: Array
    score: Array
    pairs: Array
    tested: Array
    chi_square: Array
    z: Array  # of the first that is tested
    defined: Array


def taus(windows: Windows, covariate: Any, size: Any, variance: str, driver: Driver) -> Taus:
    """``size`` is that of each row's stratum."""
    if covariate is not None:
        return driver.fetch(_test(covariate_sums(windows, covariate, driver), size, variance))
    windows, order = in_time_order(windows, driver)
    return driver.fetch(_test(limit_sums(windows, driver), size[order], variance))


@kernel(2)
def _test(rows: RowSums, size: Array, variance: str) -> Taus:
    """Squared row sums count each pair's own variance twice. The published form drops both."""
    squares = rows.sums[:, None] * rows.sums[None]
    if variance == "unbiased":
        covariance = (squares - rows.products).sum(axis=-1)
    else:
        covariance = (squares - 2 * rows.products) @ ratio(size - 1.0, size - 2.0)
    score, pairs, products = rows.sums.sum(axis=1) / 2, rows.pairs.sum(), rows.products.sum(axis=-1)
    own, tested = jnp.diag(covariance), jnp.diag(products) > 0
    if len(score) == 2:
        differing = products[0, 0] + products[1, 1] - 2 * products[0, 1]
        tested = tested.at[1].set(tested[1] & (differing > _ALIKE * products[1, 1]))
    first = tested.argmax()
    z = score[first] / jnp.sqrt(jnp.where(own[first] > 0, own[first], 1.0))
    chi_square, defined = z**2, tested.any() & (own[first] > 0)
    if len(score) == 2:
        slope = ratio(covariance[0, 1], own[0])
        rest = own[1] - slope * covariance[0, 1]
        chi_square += tested.all() * ratio((score[1] - slope * score[0]) ** 2, rest)
        defined &= ~tested.all() | (rest > 1e-13 * own[1])
    stderr = jnp.where(own > 0, jnp.sqrt(jnp.abs(own)) / pairs, jnp.nan)
    return Taus(score / pairs, stderr, score, pairs, tested, chi_square, z, defined)
