"""Standardised survival: the mean of the rows' curves, with some covariates set for all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import CurveMaker
from jaxsurv._data.doubts import steady_sample
from jaxsurv._data.rules import Recording, Rule
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, Findings, with_code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.twins import compiled, traced_columns
from jaxsurv._options import Boundary, CoxFitTies, Standard, check_option
from jaxsurv._regression import estimands
from jaxsurv._regression.calls.model import HostModel, TracedModel
from jaxsurv._regression.calls.population_groups import require_fixed
from jaxsurv._regression.calls.profiles import name_of, names_of, read_profile, read_table
from jaxsurv._regression.calls.shared_errors import EstimandErrors
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._regression.estimands import Difference, Entries, Fits, Hazards, Standardised
from jaxsurv._results.curves import Curve
from jaxsurv._results.inference import root_of

# The curve ends where strata with this share of the weight have ended.
_ENDED_SHARE = 0.05
# With fewer effective rows than this, and than half of all, the population's weights are uneven.
_FEW_ROWS = 100


def slot_strata(sample: HostModel) -> np.ndarray:
    """The stratum's code at each slot that has an event; elsewhere one past the last code."""
    stays, columns = sample.model.stays, sample.columns
    if "strata" not in columns.values:
        return np.zeros(len(stays.failures), np.int32)
    found = np.full(len(stays.failures) + 1, len(columns.levels["strata"]), np.int32)
    found[np.asarray(stays.own_slot())] = sample.arranged(columns["strata"])
    return found[:-1]


def hazards_at(
    sample: HostModel, values: Mapping[str, Any], start: float | None, lay: Any
) -> Hazards:
    """The hazards of some values of the covariates. ``lay`` lays out a column of them as rows."""
    times = sample.rows.event_times(sample.model.stays)
    times = np.where(times >= (-np.inf if start is None else start), times, np.inf)
    matrix = np.stack([np.asarray(lay(x)) for x in sample.as_fitted(values)], axis=1)
    offset = lay(np.asarray(values.get("offset", 0.0), float))
    return estimands.hazards_of(sample.model, sample.search.trial, matrix, offset, times)


def mean_curve(
    sample: HostModel,
    values: Mapping[str, Any],
    start: float | None,
    weight: np.ndarray,
    lay: Any = None,
) -> Standardised:
    """The mean of some rows' curves. Their covariates, strata and offsets are ``values``."""

    def laid(column: np.ndarray) -> Any:
        column = np.broadcast_to(column, weight.shape) * 1.0
        return lay(column) if lay else host.pad(column, host.padded_size(len(column)), 0)

    rows, weights = hazards_at(sample, values, start, laid), laid(weight)
    spread = np.ptp(np.asarray(rows.log_risk)[np.asarray(weights) > 0])
    strata = len(sample.columns.levels["strata"]) if "strata" in values else 1
    stratum = laid(values.get("strata", 0)).astype(np.int32)
    return Standardised(
        rows, weights, stratum, slot_strata(sample), None, strata, estimands.nodes_for(spread)
    )


def _of_the_sample(
    sample: HostModel,
    values: Mapping[str, Any],
    start: float | None,
    weight: np.ndarray,
    is_population: bool,
) -> Standardised:
    own = {key: sample.columns[key] for key in names_of(sample)}
    found = mean_curve(sample, {**own, **values}, start, weight, sample.arranged)
    if not is_population:
        return found
    seen = mean_curve(sample, own, start, weight, sample.arranged)
    firsts = np.full(seen.n_strata + 1, len(seen.slot_stratum))
    np.minimum.at(firsts, seen.slot_stratum, np.arange(len(seen.slot_stratum)))
    return replace(
        found, entries=Entries(seen.rows, sample.model.stays.start, firsts[seen.stratum])
    )


def _sample_weights(sample: HostModel, start: float | None, is_population: bool) -> np.ndarray:
    """Each subject counts once. The population is those alive at the start."""
    columns = sample.columns
    weight = columns.counts * columns.values.get("sampling_weights", 1.0)
    if is_population and start is not None:
        weight = weight * columns.whole_subjects(columns["time"] >= start)
    return weight * sample.first_rows


def pooled(columns: Columns, stratum: Any) -> Cohort:
    """The rows of one stratum, or of all, as one sample."""
    if stratum is not None:
        columns = columns.subset(np.flatnonzero(columns["strata"] == stratum))
    if not columns["event"].any():
        raise InputError("The profile's stratum has no events, so it has no curve.")
    return Cohort(
        replace(columns, values={k: x for k, x in columns.values.items() if k != "strata"})
    )


def _end(columns: Columns, stratum: Any, weight: np.ndarray) -> float:
    last = np.full(len(columns.levels["strata"]), -np.inf)
    np.maximum.at(last, columns["strata"].astype(int), columns["time"])
    ends = last[np.broadcast_to(stratum, weight.shape).astype(int)]
    return float(np.quantile(ends, _ENDED_SHARE, weights=weight, method="inverted_cdf"))


def standardised_curve(
    sample: HostModel,
    rule: Rule,
    of_the_fit: Sequence[Finding],
    profile: Mapping[str, Any],
    over: Any,
    start: float | None,
) -> Curve:
    """As ``CoxFit.standardised``."""
    findings = Findings("the standardised curve", with_code(of_the_fit, Code.ENTRY_RELATED))
    findings.accepted, columns = sample.columns.findings.accepted, sample.columns
    if sample.diverging.any():
        raise InputError(
            "A hazard ratio is 0 or infinite, so there is no standardised curve. Merge the "
            "category that the fit's findings name with another."
        )
    values = read_profile(sample, profile, findings, needed=())
    (cohort := pooled(columns, values.get("strata"))).require_true_entries(may_be_split=True)
    ranked = steady_sample(cohort, sample.boundary, start, findings)[0]
    if over is None or isinstance(over, str):
        check_option("over", over, Standard | None, also="a table of covariates")
        is_population, names = over == "population", sample.covariates.names
        varying = {key: x for key, x in names.items() if is_population or key not in values}
        require_fixed(columns, varying, "A standardised curve")
        weight, strata = (
            _sample_weights(sample, ranked.start, is_population),
            columns.values.get("strata"),
        )
        make = partial(_of_the_sample, sample, values, ranked.start, weight, is_population)
    else:
        table, weight = read_table(sample, over, values, findings)
        strata, make = (
            table.get("strata"),
            partial(mean_curve, sample, table | values, ranked.start, weight),
        )
    errors = EstimandErrors([sample], make)
    fits, estimand = errors._given
    assert isinstance(estimand, Standardised)
    is_used = np.isin(
        estimand.slot_stratum, np.unique(values.get("strata", 0 if strata is None else strata))
    )
    times = np.asarray(estimand.rows.times)
    fields = errors.curve_fields(np.unique(times[is_used & (times < np.inf)]))
    if strata is not None:
        fields["end"] = _end(columns, values.get("strata", strata), weight)
    if estimand.entries is not None:
        _check_weights(np.asarray(estimand.weights(fits.point())), sample, findings)
    if rule.recording in (Recording.INTERVALS, Recording.DISCRETE):
        rule.judge("the curve", *rounding.of_curves(ranked, False, False), findings)
    name = f"all with {name_of(profile)}" if len(profile) else "all as they are"
    return CurveMaker(ranked)("survival", name=name, findings=tuple(findings), **fields)


def _check_weights(shares: np.ndarray, sample: HostModel, findings: Findings) -> None:
    counts = np.asarray(sample.model.stays.count)
    effective = 1 / (shares[counts > 0] ** 2 / counts[counts > 0]).sum()
    if effective < min(_FEW_ROWS, sample.columns.subjects() / 2):
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"A few late entrants stand for most of the population, so the sample counts as only "
            f"{effective:.0f} subjects, and the intervals may be too narrow.",
            effective_rows=float(effective),
        )


@twin_result(Failure.OUT_OF_RANGE)
class StandardisedEstimate(NamedTuple):
    """A row for each setting of the covariates, and a column for each time.

    ``difference`` is each curve less the first.
    """

    survival: Array
    survival_stderr: Array
    difference: Array
    difference_stderr: Array
    ok: Array


@compiled
def standardised_survival(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike,
    settings: ArrayLike,
    t: ArrayLike,
    over: Standard = "sample",
    start: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ties: CoxFitTies = "efron",
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> StandardisedEstimate:
    """The twin of ``jaxsurv.fit_cox`` followed by ``standardised``, for several settings.

    Parameters
    ----------
    settings
        For each curve, what the ``covariates`` of all the rows are set to: a list of such arrays.
    t
        The times at which to give the curves. Each costs a pass over the rows.
    over
        "sample" or "population", as for ``CoxFit.standardised``.
    start
        Condition on being alive at this time.
    """
    check_option("over", over, Standard)
    check_option("ties", ties, CoxFitTies)
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    options = ModelOptions(0, "rank", ties, True)
    fitted = TracedModel(data, {"covariates": covariates}, cluster, (None, None), options)
    if jnp.shape(settings)[1:] != jnp.shape(covariates):
        raise InputError(
            f"settings has shape {jnp.shape(settings)}. Give a list of arrays, each in the shape "
            f"of covariates, {jnp.shape(covariates)}."
        )
    fits, times, stays = (
        Fits([fitted.influences()]),
        jnp.ravel(jnp.asarray(t, float)),
        fitted.model.stays,
    )
    weight, entries, zeros = stays.count, None, jnp.zeros((), np.int32)
    ok = fitted.has_variance(fitted.search.kept.sum()) & stays.event.any() & ~jnp.isnan(times).any()
    if over == "population":
        weight = weight * data.from_start(start).mask
        entries = Entries(fitted.hazards(fitted.covariates, start), stays.start, zeros)
    flat = jnp.moveaxis(jnp.asarray(settings), 0, 1).reshape(len(weight), -1)
    (flat,), _, _, is_finite = traced_columns(
        {"settings": flat}, {}, data.mask, True, differentiable=True
    )
    each = jnp.moveaxis(flat.reshape(len(weight), -1, fitted.covariates.shape[1]), 1, 0)

    def curve(values: Array) -> Standardised:
        return Standardised(fitted.hazards(values, start), weight, zeros, zeros, entries, 1, 0)

    def estimates(values: Array) -> Array:
        own = curve(values)
        value, variance = estimands.at_times(fits, own, times)
        gap, of_gap = estimands.at_times(fits, Difference(own, curve(each[0])), times)
        # A curve less itself has a variance of round-off, whose root would have wild slopes.
        of_gap = jnp.where((values == each[0]).all(), 0.0, of_gap)
        return jnp.stack([value, root_of(variance, jnp), gap, root_of(of_gap, jnp)])

    found = jnp.where(ok := ok & is_finite, jax.vmap(estimates, out_axes=1)(each), jnp.nan)
    return StandardisedEstimate(*found, ok)  # type: ignore[call-arg]
