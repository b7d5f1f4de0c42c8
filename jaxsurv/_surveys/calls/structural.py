"""The structural transformation model for a cohort (Chiou et al., 2019)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import repeated
from jaxsurv._core.ranking import dense_ranks, lexical_order, positions_of
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import padded, sent, stage, xp
from jaxsurv._core.sums import cumsum, marked, take
from jaxsurv._data import prepared, rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.prepared import Sent
from jaxsurv._data.ranks import Order, Ranks
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled_with
from jaxsurv._options import STRUCTURAL_BOUNDS, Boundary, Missing, Scale, check_option
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import option_name
from jaxsurv._results.inference import critical_value
from jaxsurv._runtime import Budget, everyday
from jaxsurv._surveys.calls.result import TransformationFit
from jaxsurv._surveys.calls.search import (
    RootSearch,
    SearchOptions,
    bootstrapped,
    cheaper,
    conclude,
    limited_survival,
    needs_resamples,
    usual_work,
)
from jaxsurv._surveys.calls.traced_search import (
    Transformation,
    counts_of,
    read_bounds,
    read_function,
    survival_of,
    traced_search,
)
from jaxsurv._surveys.curves import for_censoring
from jaxsurv._surveys.models import Structural, check_bounds, latent_entries, on_scale
from jaxsurv._surveys.roots import PAST_ROOT
from jaxsurv._surveys.statistic import Triples
from jaxsurv._truncation.calls.kendall import check_censoring
from jaxsurv._wording import either


@dataclass(frozen=True, kw_only=True)
class Options(SearchOptions):
    """The options of the everyday call."""

    scale: Scale | Callable[[Any], Any] = "linear"
    bounds: tuple[float, float] = STRUCTURAL_BOUNDS
    boundary: Boundary | None = None


def _on_scale(columns: Columns, scale: str | Callable[[Any], Any]) -> np.ndarray:
    """h of the entries, which may be -inf, and of the times. It must be finite and increasing."""
    times = np.stack([columns["entry"], columns["time"]])
    with np.errstate(all="ignore"):
        scaled = np.asarray(on_scale(scale, np)(times.ravel()), float)
    if scaled.shape != (times.size,):
        raise InputError(
            f"scale must return one number for each time, not the shape {scaled.shape}."
        )
    scaled = np.where(np.isneginf(times), -np.inf, scaled.reshape(2, -1))
    if (faulty := ~np.isfinite(scaled[1]) | ~(scaled[0] < np.inf)).any():
        raise InputError(
            f"scale is not finite in {columns.where(faulty)}. The logarithm needs positive "
            "times, and the exponential small ones: change the unit or the origin, or use "
            "another scale."
        )
    order = np.argsort(times, axis=None)
    ascending, images = times.flat[order], scaled.flat[order]
    # Rounding may merge neighbours, but the curve needs each exit to keep a step of its own.
    merges = len(np.unique(scaled[1])) < len(np.unique(times[1]))
    falls = (images[1:] < images[:-1]) | merges & (images[1:] == images[:-1]) & (
        ascending[1:] > ascending[:-1]
    )
    if falls.any():
        faulty[order[1:][falls] % len(faulty)] = True
        raise InputError(
            f"scale does not increase with time: see {columns.where(faulty)}. Pass one that does."
        )
    return scaled


class _ScaledRows(NamedTuple):
    """Rows in order of time, status and entry, so that their own order never matters."""

    entry: Array
    time: Array
    event: Array
    count: Array  # type: ignore[assignment]
    scaled_entry: Array
    scaled_time: Array


@stage()
def _in_order(given: Sent, ranks: Ranks, scaled: Sequence[Array]) -> _ScaledRows:
    order = lexical_order(2 * ranks.exit + given.event, ranks.entry)
    count = xp.ones(len(order)) if given.count is None else given.count
    return _ScaledRows(*(take(x, order) for x in (*given[:3], count, *scaled)))


def _scaled_rows(cohort: Cohort, scale: str | Callable[[Any], Any]) -> _ScaledRows:
    scaled = cohort.sent[:2] if scale == "linear" else map(sent, _on_scale(cohort.columns, scale))
    return _in_order(cohort.sent, cohort.ranks, list(scaled))


@stage(1)
def _model_of_events(rows: _ScaledRows, size: int) -> Structural:
    """The model of the events alone, since the latent entry of a censored row is unknown."""
    events, n = positions_of(rows.event, size), rows.event.sum()
    is_used, events = xp.arange(size) < n, xp.minimum(events, take(events, n - 1))
    count, time = take(rows.count, events) * is_used, take(rows.time, events)
    below = cumsum(count)
    is_early = time <= take(time, search(below, below[-1:] / 2))
    scaled = take(rows.scaled_time, events), take(rows.scaled_entry, events)
    return Structural(Triples(*scaled, events, count, is_early))


@everyday
def fit_transformation(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    scale: Scale | Callable[[Any], Any] = Options.scale,
    bounds: tuple[float, float] = Options.bounds,
    n_resamples: int = Options.n_resamples,
    seed: int | None = None,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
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
    options = Options(
        scale=scale,
        bounds=bounds,
        n_resamples=n_resamples,
        seed=seed,
        boundary=boundary,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(entry, time, event, data, handling, case_weights=case_weights, id=id)
    return run(cohort, options)


def run(cohort: Cohort, options: Options) -> TransformationFit:
    """Fit the model."""
    limits, n_resamples, seed = (
        check_bounds(options.bounds, -1),
        options.n_resamples,
        options.drawn_seed(),
    )
    cohort.require_no_gaps()
    rule = cohort.rule(options.boundary, "fit")
    sample, closed = cohort.ranked(boundary := rule.boundary), rule.boundary == "closed"
    findings = cohort.findings("the transformation model")
    remedy = either("Use fit_truncation_copula.", "Use `jaxsurv truncation`.")
    affected = "a and the curve, so that this model is invalid"
    check_censoring(sample, affected, findings, remedy, is_stated=False)
    if rule.recording is not None:
        rule.judge("a", *rounding.of_association(sample), findings)
    used = cohort.part(cohort.ever_at_risk(boundary)) if sample.n_excluded else cohort
    scaled = _scaled_rows(used, options.scale)
    event_rows = int(scaled.event.sum())
    with repeated(n_resamples > 0):
        size = host.padded_size(event_rows)

    def refit(count: np.ndarray) -> Curve | None:
        drawn = scaled._replace(count=padded(count, len(scaled.count)))
        if not (drawn.count * drawn.event).any():
            return None
        search = RootSearch(_model_of_events(drawn, size), limits, closed, budget)
        return _lifetimes(search, drawn, Findings())

    with (
        Budget("The transformation model", options.max_work, cheaper()) as budget,
        repeated(n_resamples > 0),
    ):
        model = _model_of_events(scaled, size)
        budget.check(usual_work(len(model.rows.count)) * (1 + n_resamples))
        search = RootSearch(model, limits, closed, budget)
        curve = _lifetimes(search, scaled, findings)
        if curve is not None and n_resamples:
            curve = bootstrapped(
                curve,
                np.asarray(scaled.count)[: len(used.columns)],
                refit,
                n_resamples,
                seed,
                findings,
            )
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
            options=dict(scale=option_name(options.scale), boundary=boundary),
            fit_chi_square=None if math.isnan(misfit) else misfit,
            n_resamples=n_resamples,
            seed=seed,
            **sample.counts(),
        )


@stage(1)
def _event_times(order: Order, size: int) -> Array:
    """The distinct times of events, filled up with the last of them."""
    has_events = marked(order.rows.exit, order.rows.event, len(order.exit_times))
    slots = positions_of(has_events, size)
    return take(order.exit_times, xp.minimum(slots, take(slots, has_events.sum() - 1)))


def _lifetimes(search: RootSearch, scaled: _ScaledRows, findings: Findings) -> Curve | None:
    if len(search.roots) != 1:
        return None
    latent, rows = latent_entries(search.model, search.estimate + PAST_ROOT), search.model.rows
    survival = limited_survival(latent, rows.value, rows.count, search.closed, findings)[1]
    seen = prepared.ranked(*scaled[:4])
    seen = seen if search.closed else seen.opened()
    times = _event_times(seen.order, len(survival))
    values = for_censoring(survival, times, seen.rows, seen.order.exit_times)
    times, values = (x[: seen.summary.sizes.event_times] for x in jax.device_get((times, values)))
    return Curve(
        name="Survival under the transformation model",
        times=times,
        values=values,
        n=seen.n,
        n_events=seen.n_events,
        _initial=1.0,
        _why_no_stderr=needs_resamples(),
    )


@compiled_with(scale=read_function("scale", 1), bounds=read_bounds(-1))
def transformation(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    scale: Scale | Callable[[Any], Any] = Options.scale,
    bounds: Any = Options.bounds,
    level: float = 0.95,
    censoring: Literal["independent"] | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Transformation:
    """The twin of ``jaxsurv.fit_transformation``. For a bootstrap, map it over ``case_weights``.

    Parameters
    ----------
    level
        Of the interval.
    censoring
        With a status, pass "independent" to say that censoring is unrelated to entry. The model is
        invalid otherwise.
    """
    check_option("censoring", censoring, Literal["independent"] | None)
    if censoring is None and event is not None:
        raise InputError(
            "This model holds only if censoring is unrelated to entry. If it is, pass "
            "censoring='independent'. If it is entry plus a follow-up, use truncation_copula."
        )
    data = truncated_data(entry, time, event, mask, case_weights, boundary, is_test=True)
    boundary = data.boundary
    h = (lambda x: scale.elementwise(x)[0]) if isinstance(scale, Snapshot) else on_scale(scale, jnp)
    count = counts_of(data, boundary) * data.event
    value, limit = (
        jnp.where(count > 0, jnp.where(jnp.isinf(x), x, h(x)), 0.0) for x in (data.time, data.entry)
    )
    model = Structural(Triples(value, limit, count, count, count < 0))

    def curve(a: Array) -> tuple[Array, Array]:
        survival = survival_of(model.latent(a), value, count, boundary)[1]
        times, seen = (
            dense_ranks(jnp.where(count > 0, data.time, jnp.inf))[1][:-1],
            data.one_order(),
        )
        return times, for_censoring(survival, times, seen.rows, seen.exit_times)

    return traced_search(
        model, bounds, level, boundary, curve, data.valid, (entry, time, case_weights, scale)
    )
