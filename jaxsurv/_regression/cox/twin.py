"""The traceable fit of Cox's model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.traced import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Boundary, CoxFitTies, CoxVariance
from jaxsurv._regression.cox.baseline import Profile, cumulative_hazard
from jaxsurv._regression.cox.options import resolve
from jaxsurv._regression.cox.proportional import sums_with_time
from jaxsurv._regression.model.fit import EXACT_PARTS
from jaxsurv._regression.model.risk_sets import Method
from jaxsurv._regression.model.score import Outcome, outcome
from jaxsurv._regression.model.twin import (
    ChiSquare,
    TracedModel,
    chi_square,
    entries_or_none,
    stays_of,
)
from jaxsurv._results.inference import root_of


class ProfileCurve(NamedTuple):
    """A survival curve at ascending times, which may repeat and are padded with infinity.

    Its value at t is that at the last of ``times`` which is at most t.
    """

    times: Array
    survival: Array
    stderr: Array
    ok: Array


class Cox(NamedTuple):
    """The log hazard ratios with their errors, and whatever else was asked for.

    A covariate that was left out, as constant or collinear, has NaN; one whose ratio is 0 or
    infinite has an infinite error. ``ok`` is False, and the rest NaN, for invalid data or if the
    fit does not converge. ``entry_test`` is None without entries.
    """

    coef: Array
    stderr: Array
    covariance: Array
    loglik: Array
    ok: Array
    entry_test: ChiSquare | None
    proportional_hazards: ChiSquare | None
    curve: ProfileCurve | None


@compiled
def cox(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike,
    cluster: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    ties: CoxFitTies = "efron",
    variance: CoxVariance | None = None,
    test_proportional: bool = False,
    profile: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    start: ArrayLike | None = None,
    boundary: Boundary = "closed",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Cox:
    """The twin of ``jaxsurv.fit_cox``, with first derivatives in covariates, offsets and weights.

    ``covariates`` is a column or a matrix of numbers, and ``cluster`` any integer codes. For split
    follow-up, pass the subjects as ``cluster`` if you want robust errors, and ignore
    ``entry_test``, which takes the start of each row as an entry.

    Parameters
    ----------
    test_proportional
        Whether to add the test of ``proportional_hazards``.
    profile, stratum, start
        Add the ``curve`` for these values of the covariates and an offset of 0, in the stratum with
        this code, for somebody alive at this time.
    """
    options = resolve(ties, variance, cluster is not None, sampling_weights is not None)
    if profile is None and not (stratum is None and start is None):
        raise InputError("stratum and start are those of a curve. Pass profile too.")
    if profile is not None and (stratum is None) != (strata is None):
        raise InputError(
            "A profile has a stratum just when the model has strata. Pass both or neither."
        )
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    numbers = dict(covariates=covariates, sampling_weights=sampling_weights, offset=offset)
    fitted = TracedModel(
        data,
        numbers,
        cluster,
        (strata, n_strata),
        options,
        boundary,
        is_counted=case_weights is not None,
    )
    model, search, method = fitted.model, fitted.search, Method(ties, EXACT_PARTS)
    if not len(search.trial):
        raise InputError("Cox's model needs a covariate, but covariates has no column.")
    sums = fitted.sums()
    found = outcome(sums, search.kept, model.stays.failures.sum())
    ok = fitted.has_variance(search.kept.sum()) & search.kept.any()
    coef, stderr = fitted.coefficients(found.covariance, ok)
    finite, scale = jnp.isfinite(stderr), model.scaled.scale
    proportional = curve = None
    if test_proportional:
        pooled = model.stays if strata is None else stays_of(data, None, boundary)
        proportional = chi_square(*fitted.test(sums_with_time(model, pooled, search.trial, method)))
    if profile is not None:
        among = data.time >= (-jnp.inf if start is None else start)
        among &= True if stratum is None else fitted.strata == stratum
        curve = _curve(
            fitted, found, jnp.atleast_1d(jnp.asarray(profile, float)), among, method, ok
        )
    return Cox(
        coef=coef,
        stderr=stderr,
        covariance=jnp.where(
            jnp.outer(finite, finite), found.covariance / jnp.outer(scale, scale), jnp.nan
        ),
        loglik=jnp.where(ok, sums.loglik, jnp.nan),
        ok=ok,
        entry_test=None if entry is None else chi_square(*fitted.test_entry(data.entry)),
        proportional_hazards=proportional,
        curve=curve,
    )


def _curve(
    fitted: TracedModel, found: Outcome, profile: Array, among: Array, method: Method, ok: Array
) -> ProfileCurve:
    """The profile's curve. ``among`` marks the rows whose events are its steps."""
    stays, beta = fitted.model.stays, fitted.search.trial
    if profile.shape != beta.shape:
        raise InputError(f"profile has shape {profile.shape}; give one value for each covariate.")
    slots = jnp.zeros(len(stays.failures), bool).at[stays.own_slot()].set(among, mode="drop")
    whose = Profile(profile, jnp.zeros(()), slots)
    hazard, variance = cumulative_hazard(fitted.model, beta, found, whose, None, method)
    ok, survival = ok & slots.any() & jnp.isfinite(profile).all(), jnp.exp(-hazard)
    values = (jnp.where(ok, x, jnp.nan) for x in (survival, survival * root_of(variance, jnp)))
    return ProfileCurve(stays.slot_times(fitted.data.time, among), *values, ok)  # type: ignore[call-arg]
