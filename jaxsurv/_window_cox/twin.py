"""The traceable fit of Cox's model in windows."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._data.traced import truncated_data
from jaxsurv._double_truncation.data import traced_windows
from jaxsurv._double_truncation.npmle.twin import traced_npmle
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Boundary, CoxFitTies, check_option
from jaxsurv._regression.calls.cox import Cox
from jaxsurv._regression.calls.model import TracedModel, entries_or_none
from jaxsurv._regression.cox.fit import EXACT_PARTS
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.score import ModelOptions, outcome
from jaxsurv._window_cox import influence


@compiled
def double_truncation_cox(
    lower: ArrayLike,
    time: ArrayLike,
    upper: ArrayLike,
    *,
    covariates: ArrayLike,
    cluster: ArrayLike | None = None,
    ties: CoxFitTies = "efron",
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Cox:
    """The twin of ``jaxsurv.fit_double_truncation_cox``, without its tests and curves.

    A missing limit is infinite. The coefficients, though not their errors, have first derivatives
    in the covariates and in positive ``case_weights``. ``loglik`` is that of the model with its
    offset, and is no basis for a test. No row is left out: if an outlying time shares no window
    with the others, ``ok`` is False until ``mask`` excludes it.
    """
    check_option("ties", ties, CoxFitTies)
    windows, valid = traced_windows(lower, time, upper, mask, boundary)
    sample, at, exists = traced_npmle(windows, valid, case_weights)
    data = truncated_data(
        entries_or_none(None, time), time, None, windows.used, case_weights, "closed"
    )
    numbers = dict(
        covariates=covariates, offset=jnp.where(exists, influence.offsets(sample, at), 0)
    )
    options = ModelOptions(0, "rank", ties, True)
    fitted = TracedModel(data, numbers, cluster, (strata, n_strata), options)
    model, beta = lax.stop_gradient((fitted.model, fitted.search.trial))
    if not len(beta) or model.units is None:
        raise InputError("Cox's model needs a covariate, but covariates has no column.")
    npmle = influence.Windows(*lax.stop_gradient((sample, at)), jnp.arange(len(windows.used)))
    on_score = influence.on_score(model, beta, Method(ties, EXACT_PARTS), npmle, Driver())
    sums = lax.stop_gradient(fitted.sums())._replace(meat=model.units.covariance(on_score))
    covariance = outcome(sums, fitted.search.kept, model.stays.failures.sum()).covariance
    ok = exists & fitted.has_variance(fitted.search.kept.sum()) & fitted.search.kept.any()
    coef, stderr = fitted.coefficients(covariance, ok)
    finite, scale = jnp.isfinite(stderr), model.scaled.scale
    covariance = jnp.where(jnp.outer(finite, finite), covariance / jnp.outer(scale, scale), jnp.nan)
    return Cox(coef, stderr, covariance, jnp.where(ok, sums.loglik, jnp.nan), ok, None, None, None)
