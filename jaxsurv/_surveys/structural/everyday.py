"""The everyday structural transformation model."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv._arrays import host
from jaxsurv._errors import FitWarning
from jaxsurv._options import MAX_WORK, STRUCTURAL_BOUNDS
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import critical_value
from jaxsurv._runtime import Budget, Cautions, everyday
from jaxsurv._samples.cohort import check_truncated, ever_at_risk, rank_truncated
from jaxsurv._samples.ranks import rank_on_host, with_open_boundary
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
from jaxsurv._surveys.search import Search, assemble, usual_work
from jaxsurv._surveys.structural.curves import for_censoring
from jaxsurv._surveys.structural.data import ScaledRows
from jaxsurv._truncation.kendall.everyday import check_censoring


@everyday
def fit_transformation(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    scale: str | Callable[[Any], Any] = "linear",
    bounds: tuple[float, float] = STRUCTURAL_BOUNDS,
    n_resamples: int = 0,
    seed: int | None = None,
    boundary: str = "closed",
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
    max_work: float | None = MAX_WORK,
) -> TransformationFit:
    """Fit the structural transformation model (Chiou, Austin, Qian and Betensky, 2019).

    It takes the lifetime X to be quasi-independent of a latent entry U, where
    ``h(U) = (h(entry) + a h(X)) / (1 + a)``. Positive association is a < 0. Censoring must be
    independent of entry: if it is entry plus a follow-up the fit is invalid, and says so. The curve
    is for lifetimes that end where events can be seen, so it always falls to 0.

    Parameters
    ----------
    scale
        h: "linear", "log", "exp", or an increasing function.

    The other arguments are those of ``efron_petrosian``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> fit = fit_transformation("incubation", "lapse", data=load_aids())
    >>> len(fit.roots), fit.estimate < 0
    (1, True)
    """
    limits, (n_resamples, seed) = check_bounds(bounds, -1), resampling(n_resamples, seed)
    columns = check_truncated(entry, time, event, data, missing, case_weights=case_weights, id=id)
    sample, closed, cautions = (
        rank_truncated(columns, boundary),
        boundary == "closed",
        Cautions(columns.cautions),
    )
    check_censoring(
        sample,
        "a and the curve, so that this model is invalid",
        cautions,
        "Use fit_truncation_copula with censoring='residual'.",
    )
    cohort = ScaledRows.of(ever_at_risk(columns, boundary), scale)

    def refit(count: np.ndarray) -> Curve | None:
        drawn = cohort._replace(count=count)
        if not drawn.count[drawn.event].any():
            return None
        return _lifetimes(
            Search(drawn.model(), limits, closed, budget), drawn, Cautions(quiet=True)
        )

    with Budget("The transformation model", max_work, cheaper()) as budget:
        model = cohort.model()
        budget.check(usual_work(len(model.rows.count)) * (1 + n_resamples))
        search = Search(model, limits, closed, budget)
        curve = _lifetimes(search, cohort, cautions)
        if curve is not None and n_resamples:
            curve = bootstrapped(curve, cohort.count, refit, n_resamples, seed, cautions)
        misfit = math.nan if curve is None else search.misfit(critical_value(0.95))
        if misfit > critical_value(0.95) ** 2:
            cautions.add(
                "Early and late events ask for different values of a, so the model may not fit. "
                "Try another scale, or a copula.",
                FitWarning,
            )
        return assemble(
            search,
            "a",
            cautions,
            method="Structural transformation model (Chiou et al., 2019)",
            options=dict(scale=option_name(scale), boundary=boundary),
            fit_chi_square=None if math.isnan(misfit) else misfit,
            n_resamples=n_resamples,
            seed=seed,
            _survival=curve,
            **sample.counts(),
        )


def _lifetimes(search: Search, cohort: ScaledRows, cautions: Cautions) -> Curve | None:
    if len(search.roots) != 1:
        return None
    model: Any = search.model
    latent, rows = model.latent(search.estimate + PAST_ROOT, np), model.rows
    survival = limited_survival(latent, rows.value, rows.count, search.closed, cautions)[1]
    used = cohort.count > 0
    seen = rank_on_host(*(x[used] for x in (cohort.entry, cohort.time, cohort.event, cohort.count)))
    seen = seen if search.closed else with_open_boundary(seen)
    times = np.unique(cohort.time[used & cohort.event])
    padded = host.pad(times, len(survival), times[-1])
    values = jax.device_get(for_censoring(survival, padded, seen.rows, seen.slot_times()[1]))
    return Curve(
        name="Survival under the transformation model",
        times=times,
        values=values[: len(times)],
        n=seen.n,
        n_events=seen.n_events,
        _initial=1.0,
        _why_no_stderr=needs_resamples(),
    )
