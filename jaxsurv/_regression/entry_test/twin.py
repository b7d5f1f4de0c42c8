"""The traceable test of smooth terms in entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.permutation.twin import permutes, traced_pvalue
from jaxsurv._data.traced import truncated_data
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Association, Boundary, CoxTies, CoxVariance, EntryBasis
from jaxsurv._regression.entry_test.options import (
    DEFAULT_DF,
    check_exchangeable,
    check_sides,
    resolve,
)
from jaxsurv._regression.entry_test.permuted import smooth
from jaxsurv._regression.model.twin import TracedModel
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._results.traced import z_test


class EntryScore(NamedTuple):
    """A chi-square test, and the covariates' log hazard ratios with their errors.

    ``z`` is that of the first term alone. A covariate that was left out, as constant or collinear,
    has NaN; one whose ratio is 0 or infinite has an infinite error. ``ok`` is False, and the rest
    NaN, for invalid data or if there is no test.
    """

    chi_square: Array
    df: Array
    z: Array
    pvalue: Array
    coefficients: Array
    stderr: Array
    ok: Array


@compiled
def entry_score(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    df: int = DEFAULT_DF,
    basis: EntryBasis = "rank",
    ties: CoxTies | None = None,
    variance: CoxVariance | None = None,
    cluster: ArrayLike | None = None,
    key: Array | None = None,
    n_resamples: int | None = None,
    boundary: Boundary = "closed",
    alternative: Association = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> EntryScore:
    """The twin of ``jaxsurv.entry_score_test``, with first derivatives in covariates and weights.

    ``covariates`` is a column or a matrix of numbers, and ``cluster`` any integer codes.
    """
    adjusts, clustered = covariates is not None, cluster is not None
    options = resolve(df, basis, ties, variance, adjusts, clustered)
    check_sides(alternative, options)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, basis == "linear")
    fitted = TracedModel(
        data, {"covariates": covariates}, cluster, (strata, n_strata), options, boundary
    )
    found, ok = fitted.test_entry(data.entry)
    tested = found.tested.sum()
    pvalue = chi_square_pvalue(found.chi_square, tested, jnp)
    if options.df == 1:
        pvalue = z_test(found.z, jnp.ones(()), ok, alternative, "negative").pvalue
    pvalue = jnp.where(ok, pvalue, jnp.nan)
    if permutes(key, n_resamples, case_weights):
        check_exchangeable(adjusts, clustered)
        pvalue = traced_pvalue(
            fitted.data,
            fitted.strata,
            boundary,
            lambda x: smooth(x, boundary, options, alternative),
            alternative,
            n_resamples,
            key,
        )
    coefficients, stderr = fitted.coefficients(found.covariance, ok)
    return EntryScore(
        chi_square=jnp.where(ok, found.chi_square, jnp.nan),
        df=tested,
        z=jnp.where(ok, found.z, jnp.nan),
        pvalue=pvalue,
        coefficients=coefficients,
        stderr=stderr,
        ok=ok,
    )
