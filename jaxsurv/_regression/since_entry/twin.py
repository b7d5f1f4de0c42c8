"""The traceable test for a healthier or sicker spell after entry."""

from typing import NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._data.stretches import STRETCHES
from jaxsurv._data.traced import truncated_data
from jaxsurv._inputs.traced import compiled
from jaxsurv._options import Boundary, CoxFitTies, CoxVariance
from jaxsurv._regression.calls import cox
from jaxsurv._regression.calls.model import TracedModel, chi_square, coefficients
from jaxsurv._regression.cox import fit
from jaxsurv._regression.since_entry.pieces import clock_of, fit_stretches


class TimeSinceEntry(NamedTuple):
    """A chi-square test, and three stretches' log hazard ratios against the fourth.

    ``cuts`` are the times since entry at which those end. Where ties leave a stretch empty, its
    cut is -inf and its ratio NaN. ``ok`` is False for invalid data, or if there is no test.
    """

    chi_square: Array
    df: Array
    pvalue: Array
    cuts: Array
    coefficients: Array
    stderr: Array
    ok: Array


@compiled
def time_since_entry(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ties: CoxFitTies = "efron",
    variance: CoxVariance | None = None,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> TimeSinceEntry:
    """The twin of ``jaxsurv.time_since_entry_test``. Its derivatives hold the cuts still."""
    options = cox.Options(ties=ties, variance=variance, has_clusters=cluster is not None).of_model
    data = truncated_data(entry, time, event, mask, case_weights, boundary, True, True)
    numbers = {"covariates": covariates}
    fitted = TracedModel(data, numbers, cluster, (strata, n_strata), options)
    model = fitted.model
    clock = clock_of(data.entry, data.time, lax.stop_gradient(model.stays))
    model = model._replace(scaled=fit.side_by_side([model.scaled, fitted.entry_terms()]))
    found = fit_stretches(model, fitted.search.trial, clock, ties, Driver(differentiable=True))
    df, search, scaled = found.test.tested.sum(), found.search, found.pieces.scaled
    ok = fitted.has_variance(df) & found.without.settled & (df > 0) & found.test.full_rank
    effects = coefficients(search, scaled, found.covariance, ok & search.settled)
    test, own = chi_square(found.test, ok), slice(-len(STRETCHES), None)
    return TimeSinceEntry(*test[:3], clock.cuts, effects[0][own], effects[1][own], ok)
