"""The everyday Efron-Petrosian method and structural model."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv._arrays import host
from jaxsurv._arrays.drivers import HostDriver
from jaxsurv._errors import DegenerateWarning, FitWarning, InputError
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._inputs.columns import check_columns, within_limits
from jaxsurv._options import EVOLUTION_BOUNDS, MAX_WORK, STRUCTURAL_BOUNDS
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import critical_value
from jaxsurv._runtime import Budget, Cautions, everyday
from jaxsurv._truncation.data.checked import check_truncated, ever_at_risk, rank_truncated
from jaxsurv._truncation.data.doubts import thin_start
from jaxsurv._truncation.kendall.everyday import check_censoring
from jaxsurv._truncation.lynden_bell.product_limit import product_limit
from jaxsurv._truncation.ranks import Ranked, rank_on_host, with_open_boundary
from jaxsurv._truncation.transformation.assembly import Search, assemble, bootstrapped, usual_work
from jaxsurv._truncation.transformation.cohort import Cohort
from jaxsurv._truncation.transformation.curves import for_censoring
from jaxsurv._truncation.transformation.models import check_bounds
from jaxsurv._truncation.transformation.result import TransformationFit
from jaxsurv._truncation.transformation.roots import PAST_ROOT
from jaxsurv._truncation.transformation.survey import side_of, survey_model

_NEEDS_RESAMPLES = "they must allow for the fitted parameter. Fit again with n_resamples=200."
_CHEAPER = "Fewer n_resamples are cheaper."


@everyday
def efron_petrosian(
    value: Any,
    limit: Any,
    covariate: Any,
    *,
    transform: str | Callable[[Any, Any, float], Any],
    bounds: tuple[float, float] = EVOLUTION_BOUNDS,
    side: str | None = None,
    n_resamples: int = 0,
    seed: int | None = None,
    boundary: str = "closed",
    case_weights: Any = None,
    data: Any = None,
    missing: str = "raise",
    max_work: float | None = MAX_WORK,
) -> TransformationFit:
    """Fit how limited values evolve with a covariate (Efron and Petrosian, 1992).

    k solves z(k) = 0, where z compares each transformed value's covariate with those of the rows
    that could have been seen at that value. The curve is Lynden-Bell's for the transformed values.
    A limit that is set too low, so that the survey is incomplete above it, biases k.

    Parameters
    ----------
    value, limit, covariate
        Such as a luminosity, the least that the survey could have seen at that redshift, and the
        redshift. An infinite limit is none.
    transform
        For luminosities that grow as ``(1 + redshift)^k``, the scale that they are on:
        "luminosity", "log10" or "magnitude". Or a function of (value, covariate, k) that increases
        with the value.
    bounds
        The range in which to search for the parameter.
    side
        Whether the limits are "lower" or "upper" ones. By default upper for magnitudes and lower
        for the other names; for a function, as the data show.
    n_resamples, seed
        For the curve's errors: a bootstrap that fits the parameter again in each resample.
    boundary
        "closed" counts a value on its limit as seen. "open" leaves such rows out, and "rounded" is
        the same.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> import jax
    >>> from jaxsurv import simulate
    >>> with jax.enable_x64(True):
    ...     survey = simulate.flux_limited(jax.random.key(0), 400, evolution=3)
    >>> lower, upper = efron_petrosian(*survey, transform="log10").confidence_interval()
    >>> lower < 3 < upper
    True
    """
    limits, (n_resamples, seed) = check_bounds(bounds), _resampling(n_resamples, seed)
    columns = check_columns(
        {"value": value, "limit": limit},
        {},
        numbers={"covariate": covariate},
        infinite={"limit": (-np.inf, np.inf)},
        data=data,
        missing=missing,
        case_weights=case_weights,
    )
    side, total = side_of(columns, transform, side), columns.subjects()
    columns = within_limits(columns, boundary, columns["value"] != columns["limit"])
    model, closed, cautions = (
        survey_model(columns, transform, side, limits),
        boundary == "closed",
        Cautions(columns.cautions),
    )

    def refit(count: np.ndarray) -> Curve | None:
        search = Search(model.subset(slice(None), count), limits, closed, budget)
        return _de_evolved(search, Cautions(quiet=True))

    with Budget("The Efron-Petrosian fit", max_work, _CHEAPER) as budget:
        budget.check(usual_work(len(model.covariate)) * (1 + n_resamples))
        search = Search(model, limits, closed, budget)
        curve = _de_evolved(search, cautions)
        if curve is not None and n_resamples:
            curve = bootstrapped(curve, model.rows.count, refit, n_resamples, seed, cautions)
        return assemble(
            search,
            "k",
            cautions,
            method="Efron-Petrosian fit (1992)",
            options=dict(transform=option_name(transform), side=side, boundary=boundary),
            n=columns.subjects(),
            n_dropped=columns.n_dropped,
            n_excluded=total - columns.subjects(),
            n_resamples=n_resamples,
            seed=seed,
            _survival=curve,
        )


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
    limits, (n_resamples, seed) = check_bounds(bounds, -1), _resampling(n_resamples, seed)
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
    cohort = Cohort.of(ever_at_risk(columns, boundary), scale)

    def refit(count: np.ndarray) -> Curve | None:
        drawn = cohort._replace(count=count)
        if not drawn.count[drawn.event].any():
            return None
        return _lifetimes(
            Search(drawn.model(), limits, closed, budget), drawn, Cautions(quiet=True)
        )

    with Budget("The transformation model", max_work, _CHEAPER) as budget:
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


def _resampling(n_resamples: Any, seed: Any) -> tuple[int, Any]:
    if check_count("n_resamples", n_resamples, 0):
        return check_count("n_resamples", n_resamples, 2), check_seed(seed)
    if seed is not None:
        raise InputError("seed is for the bootstrap. Pass n_resamples=200 too.")
    return 0, None


def _product_limit(
    limit: Any, value: Any, count: Any, closed: bool, cautions: Cautions
) -> tuple[Ranked, np.ndarray]:
    """The ranks of the rows that count, and the survival at each exit slot."""
    used = count > 0
    ranked = rank_on_host(limit[used], value[used], used[used], count[used])
    ranked = ranked if closed else with_open_boundary(ranked)
    if thin_start(ranked).reason:
        cautions.add(
            "After the transformation, a few rows at the limit decide the curve: a risk set there "
            "is tiny, or empties. Its shape further on is sound, but its level is not. Leave out "
            "the rows nearest the edge of what can be seen for a steadier one.",
            DegenerateWarning,
        )
    return ranked, np.asarray(product_limit(ranked.rows, 1.0, False).survival)


def _de_evolved(search: Search, cautions: Cautions) -> Curve | None:
    if len(search.roots) != 1:
        return None
    rows = search.model.at(search.estimate + PAST_ROOT, HostDriver())
    ranked, survival = _product_limit(rows.limit, rows.value, rows.count, search.closed, cautions)
    times, values = ranked.exit_times, survival[: len(ranked.exit_times)]
    if search.model.sign < 0:
        times, values = -times[::-1], 1 - np.append(1.0, values[:-1])[::-1]
    name = "De-evolved distribution"
    return Curve(
        name=name,
        times=times,
        values=values,
        n=ranked.n,
        _initial=1.0,
        _why_no_stderr=_NEEDS_RESAMPLES,
    )


def _lifetimes(search: Search, cohort: Cohort, cautions: Cautions) -> Curve | None:
    if len(search.roots) != 1:
        return None
    model: Any = search.model
    latent, rows = model.latent(search.estimate + PAST_ROOT, np), model.rows
    survival = _product_limit(latent, rows.value, rows.count, search.closed, cautions)[1]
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
        _why_no_stderr=_NEEDS_RESAMPLES,
    )
