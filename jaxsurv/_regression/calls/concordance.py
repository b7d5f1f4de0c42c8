"""The concordance of a risk score with survival (Harrell et al., 1982), under delayed entry."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import backend
from jaxsurv._core.ranking import dense_ranks, rank_columns, stable_order
from jaxsurv._core.stages import stage
from jaxsurv._core.sums import sums_by, take
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.stays import Stays
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, stratum_codes, traced_columns
from jaxsurv._options import Boundary, Missing
from jaxsurv._regression.calls.model import check_clusters, traced_units, units_of
from jaxsurv._regression.concordance import Index, PairCounts, index_of, moves_of, pair_counts
from jaxsurv._results.display import Line, Result, number, with_interval
from jaxsurv._results.inference import probability_interval, root_of
from jaxsurv._runtime import everyday
from jaxsurv._wording import counted, option

# With fewer events, the normal interval is rough.
_FEW_EVENTS = 30


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call."""

    boundary: Boundary | None = None


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Concordance(Result):
    """The share of comparable pairs in which the subject with the higher risk fails first.

    It is 0.5 for a score that says nothing. The pairs are ``concordant``, ``discordant`` or
    ``tied`` in risk, and a tied pair counts half.
    """

    _derived: ClassVar = {"interval": "confidence_interval"}

    estimate: float
    stderr: float
    concordant: float
    discordant: float
    tied: float
    boundary: Boundary
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    n_strata: int

    def __float__(self) -> float:
        return self.estimate

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval: normal on the log(-log) scale, so that it stays in [0, 1]."""
        lower, upper = probability_interval(self.estimate, self.stderr, level)
        return float(lower), float(upper)

    def _heading(self) -> str:
        return "Concordance"

    def _lines(self) -> list[Line]:
        pairs = f"{self.concordant:,.0f} concordant, {self.discordant:,.0f} discordant"
        return [
            ("estimate", with_interval(self.estimate, self.confidence_interval())),
            ("standard error", number(self.stderr)),
            ("pairs", f"{pairs}, {self.tied:,.0f} tied in risk"),
        ]


@everyday
def concordance(
    entry: Column | None,
    time: Column,
    event: Column | None = None,
    *,
    risk: Column,
    cluster: Column | None = None,
    boundary: Boundary | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> Concordance:
    """How well a risk score orders the events: Harrell's C, allowing for delayed entry.

    Each event is compared with those at risk in its stratum at its time, except other events at
    that time. The index depends on when a cohort enters and is censored, so use it to compare
    scores within one cohort. Its error takes the score as given, and not as fitted to these rows.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.
    risk
        Each row's score. A higher risk means an earlier event. With ``id`` it may change over time.
    cluster
        Labels of subjects who are not independent.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> residents = load_channing()
    >>> found = concordance("entry", "time", "event", risk=residents.sex == "male", data=residents)
    >>> round(found.estimate, 3), round(found.stderr, 3)
    (0.528, 0.018)
    """
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        Handling(missing, missing_values, accept),
        is_regression=True,
        numbers={"risk": risk},
        labels={"cluster": cluster},
        may_be_untruncated=True,
        strata=strata,
        case_weights=case_weights,
        id=id,
    )
    return run(cohort, Options(boundary=boundary))


@stage()
def _levels(risk: Array, order: Array) -> tuple[Array, Array]:
    """The dense rank of the risks in the order of the stays, and the rows in order of that."""
    level = take(rank_columns(risk)[0].rank, order)
    return level, stable_order(level)


@stage(1)
def _counts_as(count: Array, dtype: type) -> Array:
    return count.astype(dtype)


def run(cohort: Cohort, options: Options) -> Concordance:
    """Score the cohort's column "risk"."""

    def estimate_under(rule: Boundary) -> str:
        return f"it is {run(cohort, replace(options, boundary=rule)).estimate:.3f}"

    columns, findings = cohort.columns, cohort.findings("the concordance")
    if "cluster" not in columns.values:  # so that each row is taken as a subject
        cohort.require_true_entries()
    rule, rows = cohort.rule(options.boundary, "estimate", estimate_under), cohort.arrangement()
    level, by_risk = _levels(cohort.on_device("risk"), rows.order)
    has_ties = not backend.on_cpu() or int(level.max()) + 1 < len(columns)

    @cache
    def counts_in(boundary: Boundary, order: int) -> PairCounts:
        stays = rows.stays(boundary)
        stays = stays._replace(stops=(stays.stops[order],))
        # The counts are whole numbers, and 32-bit sums of them run twice as fast.
        moves = moves_of(stays, level, by_risk, _counts_as(stays.count, np.int32), has_ties)
        return pair_counts(stays, level, moves, has_ties)

    def under(boundary: Boundary) -> tuple[Index, int | None]:
        first: Boundary = "open" if boundary != "closed" else "closed"
        orders = [counts_in(first if rows.summary.has_entry_ties else "closed", 0)]
        if boundary == "rounded" and rows.summary.has_censoring_ties:
            orders.append(counts_in(boundary, 1))
        count = rows.stays(boundary).count
        units, n_clusters = units_of(columns, count, rows.arranged)
        return jax.device_get(index_of(orders, count, units)), n_clusters

    found, n_clusters = under(rule.boundary)
    counts, (pairs, concordant, tied) = (
        cohort.subject_counts(rule.boundary),
        map(float, found.totals),
    )
    estimate, stderr = float(found.estimate) if pairs else math.nan, math.sqrt(found.variance)
    _check_pairs(pairs, stderr, counts["n_events"], findings)
    if findings.reason is None:
        check_clusters(n_clusters, 1, True, "interval", f"Leave out {option('cluster')}.", findings)
    if findings.reason is None and rule.compares:
        opened, rounded = (float(under(x)[0].estimate) for x in ("open", "rounded"))
        shift, gap = ((x - rounded) / stderr for x in (estimate, opened))
        rule.judge("the concordance", shift, gap, findings)
    return Concordance(
        estimate=estimate,
        stderr=math.nan if findings.reason else stderr,
        concordant=concordant,
        discordant=pairs - concordant - tied,
        tied=tied,
        boundary=rule.boundary,
        n_strata=columns.n_strata,
        **counts,
        **findings.fields(),
    )


def _check_pairs(pairs: float, stderr: float, events: int, findings: Findings) -> None:
    if not pairs:
        findings.fail(Code.NO_PAIRS, "Nobody outlasts an event while at risk, so no pair compares.")
    elif stderr < 1e-12:
        findings.fail(
            Code.NO_VARIANCE,
            "The risk score treats all the comparable pairs alike, so there is no standard error.",
        )
    elif events < _FEW_EVENTS:
        message = f"With only {counted(events, 'event')}, the interval is rough."
        findings.add(Code.FEW_EVENTS, message, events=events)


@twin_result(Failure.NO_VARIANCE)
class ConcordanceEstimate(NamedTuple):
    """The concordance. ``ok`` is False, and the rest NaN, for invalid data or if no pair compares.

    The error is also NaN if there is only one cluster.
    """

    estimate: Array
    stderr: Array
    ok: Array


@compiled
def concordance_twin(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    risk: ArrayLike,
    cluster: ArrayLike | None = None,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> ConcordanceEstimate:
    """The twin of ``jaxsurv.concordance``, with derivatives in the weights.

    It is a step function of ``risk``. To train on a smooth form of it, use ``pairwise``.
    """
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    (score,), _, _, is_finite = traced_columns({"risk": risk}, {}, data.mask)
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    stays, level = data.stays(codes), dense_ranks(score).rank
    by_risk = stable_order(level)

    def counts_in(stop: Array) -> PairCounts:
        own: Stays = stays._replace(stops=(stop,))
        return pair_counts(own, level, moves_of(own, level, by_risk, own.count, True), True)

    each = lax.map(counts_in, jnp.stack(stays.stops))
    units = traced_units(stays.count, cluster)
    found = index_of([PairCounts(*(x.mean(axis=0) for x in each))], stays.count, units)
    ok = data.valid & is_finite & in_range & (found.totals.pairs > 1e-12 * stays.count.sum() ** 2)
    has_error = ok
    if units.cluster is not None:
        has_error &= (sums_by(units.cluster, stays.count, len(level)) > 0).sum() > 1
    stderr = jnp.where(has_error, root_of(found.variance, jnp), jnp.nan)
    return ConcordanceEstimate(jnp.where(ok, found.estimate, jnp.nan), stderr, ok)
