"""The traceable test of smooth terms in entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._arrays.drivers import Driver
from jaxsurv._arrays.ranking import dense_ranks
from jaxsurv._arrays.sums import sums_by
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled, stratum_codes, traced_columns
from jaxsurv._options import Association, Boundary, CoxTies, CoxVariance, EntryBasis
from jaxsurv._regression.cox import fit
from jaxsurv._regression.cox.stays import traced_stays
from jaxsurv._regression.cox.sums import Method
from jaxsurv._regression.entry_test.options import (
    DEFAULT_DF,
    check_exchangeable,
    check_sides,
    resolve,
)
from jaxsurv._regression.entry_test.permuted import smooth
from jaxsurv._regression.entry_test.statistic import outcome, smooth_terms
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._results.traced import z_test
from jaxsurv._samples.keys import traced_keys
from jaxsurv._samples.permutation.twin import permutes, traced_pvalue
from jaxsurv._samples.traced import truncated_data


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
    codes, valid = stratum_codes(strata, n_strata, data.mask)
    n, columns = len(data.time), jnp.zeros((len(data.time), 0))
    if covariates is not None:
        (columns,), _, _, finite = traced_columns(
            {"covariates": covariates}, {}, data.mask, matrices=True, differentiable=True
        )
        columns, valid = columns.reshape(n, -1), valid & finite
    data = data._replace(valid=data.valid & valid)
    used = data.mask & ((data.entry < data.time) | (boundary == "closed"))
    count, size = jnp.where(used, data.weights, 0.0), columns.shape[1]
    stays = traced_stays(traced_keys(data.entry, data.time, codes), data.event, count, boundary)
    terms = data.entry[:, None]
    if basis == "rank":
        terms = smooth_terms(dense_ranks(data.entry)[0], count, options.df)
    scaled = fit.standardised(jnp.hstack([columns, terms]), count)
    if cluster is not None:
        if jnp.shape(cluster) != (n,):
            raise InputError(
                f"cluster has shape {jnp.shape(cluster)}; give one code for each subject."
            )
        cluster = dense_ranks(jnp.asarray(cluster))[0]
    model, driver = fit.Model(stays, scaled, cluster), Driver(differentiable=True)  # type: ignore[arg-type]
    search = fit.maximise(model, size, options.ties, driver)
    sums = model.sums(scaled.terms, search.trial, Method(options.ties, options.robust), driver)
    found = outcome(sums, search.kept, stays.failures.sum())
    tested = found.tested.sum()
    ok = data.valid & search.settled & (tested > 0) & found.full_rank
    if model.cluster is not None:
        ok &= (sums_by(model.cluster, count, n) > 0).sum() > tested
    pvalue = chi_square_pvalue(found.chi_square, tested, jnp)
    if options.df == 1:
        pvalue = z_test(found.z, jnp.ones(()), ok, alternative, "negative").pvalue
    pvalue = jnp.where(ok, pvalue, jnp.nan)
    if permutes(key, n_resamples, case_weights):
        check_exchangeable(adjusts, clustered)
        pvalue = traced_pvalue(
            data,
            codes,
            boundary,
            lambda x: smooth(x, boundary, options, alternative),
            alternative,
            n_resamples,
            key,
        )
    fitted, scale = ok & search.kept, scaled.scale[:size]
    errors = jnp.sqrt(jnp.where(fitted, jnp.diag(found.covariance), 1.0)) / scale
    return EntryScore(
        chi_square=jnp.where(ok, found.chi_square, jnp.nan),
        df=tested,
        z=jnp.where(ok, found.z, jnp.nan),
        pvalue=pvalue,
        coefficients=jnp.where(fitted, search.trial / scale, jnp.nan),
        stderr=jnp.where(
            fitted, jnp.where(fit.diverging(search, scaled), jnp.inf, errors), jnp.nan
        ),
        ok=ok,
    )
