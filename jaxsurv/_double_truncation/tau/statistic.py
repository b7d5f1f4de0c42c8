"""From the rows' sums to the taus and their chi-square."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import ratio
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
    """Test against the covariate, or else the limits. ``size`` is that of each row's stratum."""
    if covariate is not None:
        return driver.fetch(_test(covariate_sums(windows, covariate, driver), size, variance))
    windows, order = in_time_order(windows, driver)
    return driver.fetch(_test(limit_sums(windows, driver), size[order], variance))


def category_taus(
    windows: Windows, codes: Any, count: int, size: Any, variance: str, driver: Driver
) -> Taus:
    """The tau of time against being in each of so many categories, and the test of them all."""
    xp = driver.xp
    member = (codes[None] == xp.arange(count)[:, None]).astype(xp.int32)

    def of(own: Any) -> RowSums:
        return covariate_sums(windows, own, driver)

    each = lax.map(of, member) if driver.traces else jax.tree.map(_stacked, *map(of, member))
    return driver.fetch(_test_categories(each, member, size, variance))


def _stacked(*parts: Any) -> Any:
    return np.stack(parts)


@kernel(3)
def _test_categories(each: RowSums, member: Array, size: Array, variance: str) -> Taus:
    sums, later = each.sums[:, 0], each.products[:, 0, 0]
    # A pair from two categories adds 1 to the square of each kernel, and -1 to their product.
    own, other = (
        (1.0, 1.0)
        if variance == "unbiased"
        else (x * ratio(size - 1.0, size - 2.0)[None] for x in (1, 2))
    )
    between = (member * other) @ ((1 - member) * later).T
    between += between.T
    covariance = (own * sums) @ sums.T + between - jnp.diag(between.sum(axis=1))
    score, pairs, varies = sums.sum(axis=1) / 2, each.pairs[0].sum(), between.sum(axis=1) > 0
    # The scores add up to 0, so one category is left out.
    tested = varies & (jnp.cumsum(varies) > 1)
    values, vectors = jnp.linalg.eigh(
        jnp.where(jnp.outer(tested, tested), covariance, jnp.eye(len(score)))
    )
    defined = tested.any() & (values[0] > 1e-13 * values[-1])
    chi_square = ratio(((score * tested) @ vectors) ** 2, values).sum()
    errors = jnp.where(jnp.diag(covariance) > 0, jnp.sqrt(jnp.abs(jnp.diag(covariance))), jnp.nan)
    z = (score / errors)[tested.argmax()]
    return Taus(score / pairs, errors / pairs, score, pairs, tested, chi_square, z, defined)


@kernel(2)
def _test(rows: RowSums, size: Array, variance: str) -> Taus:
    """The test. Squared row sums count a pair's variance twice; the published form drops both."""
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
