"""The everyday structural transformation model."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._core.compiled import repeated
from jaxsurv._data import prepared, rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, STRUCTURAL_BOUNDS, Boundary, Missing, Scale
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._results.inference import critical_value
from jaxsurv._runtime import Budget, everyday
from jaxsurv._surveys.curves import (
    bootstrapped,
    cheaper,
    limited_survival,
    needs_resamples,
    resampling,
)
from jaxsurv._surveys.models import check_bounds
from jaxsurv._surveys.result import TransformationFit
from jaxsurv._surveys.roots import PAST_ROOT
from jaxsurv._surveys.search import Search, conclude, usual_work
from jaxsurv._surveys.structural.curves import for_censoring
from jaxsurv._surveys.structural.data import ScaledRows
from jaxsurv._truncation.calls.kendall import check_censoring
from jaxsurv._wording import either


@everyday
def fit_transformation(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    scale: Scale | Callable[[Any], Any] = "linear",
    bounds: tuple[float, float] = STRUCTURAL_BOUNDS,
    n_resamples: int = 0,
    seed: int | None = None,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> TransformationFit:
    """Fit the structural transformation model (Chiou, Austin, Qian and Betensky, 2019).

    It takes the lifetime X to be quasi-independent of a latent entry U, where
    ``h(U) = (h(entry) + a h(X)) / (1 + a)``. Positive association is a < 0. Censoring must be
    independent of entry: the call refuses if it is clearly entry plus a follow-up. The curve
    is for lifetimes that end where events can be seen, so it always falls to 0.

    Parameters
    ----------
    scale
        h: "linear", "log", "exp", or an increasing function.

    The other arguments are those of ``efron_petrosian``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> fit = fit_transformation("incubation", "lapse", data=load_aids(), boundary="closed")
    >>> len(fit.roots), fit.estimate < 0
    (1, True)
    """
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(entry, time, event, data, handling, case_weights=case_weights, id=id)
    return structural_of(cohort, scale, bounds, n_resamples, seed, boundary, max_work)


def structural_of(
    cohort: Cohort,
    scale: Scale | Callable[[Any], Any],
    bounds: tuple[float, float],
    n_resamples: int,
    seed: int | None,
    stated: Boundary | None,
    max_work: float | None,
) -> TransformationFit:
    """``fit_transformation`` of a checked sample."""
    limits, (n_resamples, seed) = check_bounds(bounds, -1), resampling(n_resamples, seed)
    cohort.require_no_gaps()
    rule = cohort.rule(stated, "fit")
    sample, closed = cohort.ranked(boundary := rule.boundary), rule.boundary == "closed"
    findings = cohort.findings("the transformation model")
    remedy = either("Use fit_truncation_copula.", "Use `jaxsurv truncation`.")
    affected = "a and the curve, so that this model is invalid"
    check_censoring(sample, affected, findings, remedy, is_stated=False)
    if rule.recording is not None:
        rule.judge("a", *rounding.of_association(sample), findings)
    scaled = ScaledRows.of(cohort.ever_at_risk(boundary), scale)

    def refit(count: np.ndarray) -> Curve | None:
        drawn = scaled._replace(count=count)
        if not drawn.count[drawn.event].any():
            return None
        return _lifetimes(Search(drawn.model(), limits, closed, budget), drawn, Findings())

    with (
        Budget("The transformation model", max_work, cheaper()) as budget,
        repeated(n_resamples > 0),
    ):
        model = scaled.model()
        budget.check(usual_work(len(model.rows.count)) * (1 + n_resamples))
        search = Search(model, limits, closed, budget)
        curve = _lifetimes(search, scaled, findings)
        if curve is not None and n_resamples:
            curve = bootstrapped(curve, scaled.count, refit, n_resamples, seed, findings)
        misfit = math.nan if curve is None else search.misfit(critical_value(0.95))
        if misfit > critical_value(0.95) ** 2:
            findings.add(
                Code.POOR_FIT,
                "Early and late events ask for different values of a, so the model may not fit. "
                "Try another scale, or a copula.",
                chi_square=misfit,
            )
        return TransformationFit(
            **conclude(search, "a", findings, curve),
            method="Structural transformation model (Chiou et al., 2019)",
            options=dict(scale=option_name(scale), boundary=boundary),
            fit_chi_square=None if math.isnan(misfit) else misfit,
            n_resamples=n_resamples,
            seed=seed,
            **sample.counts(),
        )


def _lifetimes(search: Search, scaled: ScaledRows, findings: Findings) -> Curve | None:
    if len(search.roots) != 1:
        return None
    model: Any = search.model
    latent, rows = model.latent(search.estimate + PAST_ROOT, np), model.rows
    survival = limited_survival(latent, rows.value, rows.count, search.closed, findings)[1]
    used = scaled.count > 0
    seen = prepared.ranked(
        *(x[used] for x in (scaled.entry, scaled.time, scaled.event, scaled.count))
    )
    seen = seen if search.closed else seen.opened()
    times = np.unique(scaled.time[used & scaled.event])
    padded = host.pad(times, len(survival), times[-1])
    values = jax.device_get(for_censoring(survival, padded, seen.rows, seen.order.exit_times))
    return Curve(
        name="Survival under the transformation model",
        times=times,
        values=values[: len(times)],
        n=seen.n,
        n_events=seen.n_events,
        _initial=1.0,
        _why_no_stderr=needs_resamples(),
    )
