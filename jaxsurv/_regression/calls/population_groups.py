"""The population as one or more groups, each with its own model; and the doubts about it."""

import operator
from collections.abc import Mapping
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.stages import HoldsDeviceArrays
from jaxsurv._data.doubts import check_weights
from jaxsurv._data.rules import Rule
from jaxsurv._errors import UnsuitedError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import quoted
from jaxsurv._regression.calls.entry_test import EntryScoreResult, unasked_test
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.calls.proportional import changing_effects
from jaxsurv._regression.population import (
    Inclusion,
    Population,
    half_curve,
    population_of,
    survival_at,
)
from jaxsurv._results.display import p_equals
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday
from jaxsurv._wording import option

# A pass for eight times costs little more than a pass for one, since it waits mostly for memory.
_TIMES_AT_ONCE = 8
# The curve ends with a group's follow-up, if that leaves over this share of the population alive.
_LEFT_ALIVE = 0.01
# One subject carries the estimate if it gives more than this share of the variance of c.
_LARGEST_SHARE = 0.25
# A start that leaves out more than this share of the subjects as censored may bias the mix.
_CENSORED_EARLY = 0.1
# At most this many groups get a curve each, and only if each has this many events.
_MOST_GROUPS, _FEWEST_EVENTS = 20, 30


class Group(HoldsDeviceArrays):
    """A fitted model, with the parts of its curve that hold for any hazard before entry."""

    def __init__(self, sample: HostModel) -> None:
        self.sample = sample

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots that have events, and their times."""
        times = self.sample.rows.event_times(self.sample.model.stays)
        return np.flatnonzero(times < np.inf), times[times < np.inf]

    @cached_property
    def early_variance(self) -> float:
        """What the jackknife misses of the cumulative hazard's variance, before the first event.

        Few are at risk then, so an event is seldom seen, though one would weigh much. The first
        event is therefore spread evenly over the time at risk before it.
        """
        columns, first = self.sample.columns, self.steps[1][0]
        count = columns.counts
        moves = np.concatenate([columns["entry"], columns["time"]])
        early = np.flatnonzero(moves < first)
        early = early[np.argsort(moves[early])]
        risk = np.cumsum(np.append(count, -count)[early])
        length = np.diff(moves[early], append=first)
        if not len(early) or np.isinf(length[0]) or not risk[-1]:
            return 0.0
        spread = (length[risk > 0] / risk[risk > 0]).sum() / (length @ risk)
        return max(float(spread - 1 / risk[-1] ** 2), 0.0)

    def at(self, before_entry: float) -> tuple[Population, Inclusion, np.ndarray]:
        """The group's population, its chance of entering, and its curve before and at each step."""
        fitted = jax.device_put(self.sample.influences)
        population, inclusion = population_of(fitted, np.float64(before_entry))

        def half(which: int) -> Array:
            return HostDriver().hand_on(half_curve(fitted, population, np.int64(which)))

        curve = operator.add(*host.in_threads(half, (0, 1), len(fitted.rows.count) > host.SMALL))
        return population, inclusion, np.append(1.0, np.asarray(curve)[self.steps[0]])

    def variances(self, population: Population, times: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """``survival_at``'s variances at some times, where the survival is ``whole``."""
        places = np.append(0, self.steps[0] + 1)[np.searchsorted(self.steps[1], times, "right")]
        size, given = (
            -(-len(times) // _TIMES_AT_ONCE),
            jax.device_put((self.sample.influences, population)),
        )
        batches = (
            host.pad(x, size * _TIMES_AT_ONCE).reshape(size, _TIMES_AT_ONCE)
            for x in (places.astype(np.int32), whole)
        )
        each = host.in_threads(
            lambda x: np.asarray(survival_at(*given, *x)[1]), zip(*batches, strict=True), True
        )
        return np.ravel([*each])[: len(times)]


class Mixture(HoldsDeviceArrays):
    """The whole population's curve and c, for one hazard before entry."""

    def __init__(self, groups: list[Group], before_entry: float) -> None:
        self._groups = groups
        self._populations, self.inclusions, curves = zip(
            *(x.at(before_entry) for x in groups), strict=True
        )
        logs = np.array([x.log_size for x in self._populations])
        self._shares = np.exp(logs - np.logaddexp.reduce(logs))
        # An early hazard that went unseen would enlarge its group, and lower both c and the curve.
        early = [x.early_variance if len(groups) > 1 else 0.0 for x in groups]
        self._early_variance = before_entry**2 * (self._shares**2 @ early)
        unknown_after = [
            x.sample.columns["time"].max()
            for x, share, curve in zip(groups, self._shares, curves, strict=True)
            if len(groups) > 1 and share * curve[-1] > _LEFT_ALIVE
        ]
        self.end = float(min(unknown_after, default=np.inf))
        times = np.unique(np.concatenate([x.steps[1] for x in groups]))
        self.times = times[times <= self.end]
        each = [
            curve[np.searchsorted(x.steps[1], self.times, "right")]
            for x, curve in zip(groups, curves, strict=True)
        ]
        # The interpolation's error must not make the curve rise, or leave [0, 1].
        self.values = np.clip(np.minimum.accumulate(self._shares @ each), 0, 1)
        self.c = float(self._shares @ [x.c for x in self.inclusions])

    @property
    def relative_stderr_of_c(self) -> float:
        """The groups' own errors, and that of their shares of the sample."""
        if len(self._groups) == 1:
            return float(root_of(float(self.inclusions[0].variance)))
        chances, variances = np.array([(x.c, x.variance) for x in self.inclusions]).T
        seen = self._shares * chances / self.c
        n = sum(
            float(HostDriver().hand_on(x.sample.influences.rows).mass.sum()) for x in self._groups
        )
        of_shares = seen @ (1 - self.c / chances) ** 2 / n
        return float(np.sqrt(self._shares**2 @ variances + of_shares + self._early_variance))

    @everyday
    def stderr(self, steps: np.ndarray) -> np.ndarray:
        """The curve's standard errors at some of its steps."""
        each = [
            group.variances(population, self.times[steps], self.values[steps])
            for group, population in zip(self._groups, self._populations, strict=True)
        ]
        variance = self._shares**2 @ np.reshape(each, (len(each), -1))
        return np.asarray(root_of(variance + self._early_variance * self.values[steps] ** 2))


def require_fixed(columns: Columns, names: Mapping[str, str], what: str) -> None:
    """Refuse covariates that change along a subject's rows: their past is then unknown."""
    if "id" not in columns.values:
        return
    _, first, subject = np.unique(columns["id"], return_index=True, return_inverse=True)
    for key, name in names.items():
        if (changed := columns[key] != columns[key][first][subject]).any():
            raise UnsuitedError(
                f"{what} needs covariates that hold for life, but {name!r} changes "
                f"{columns.at(changed)}. Give each subject one value, or leave it out."
            )


def check_entry_given_covariates(
    sample: HostModel, rule: Rule, findings: Findings
) -> EntryScoreResult:
    """Test that entry is unrelated to the hazard given the covariates, and note if it is not."""
    test, is_related = unasked_test(sample, rule)
    if is_related:
        given = ", given the covariates" if sample.names else ""
        findings.add(
            Code.ENTRY_RELATED,
            f"The hazard depends on entry{given} ({p_equals(test.pvalue)}), which this curve "
            "assumes it does not, so it may be biased. The cause may be a missing covariate, an "
            "effect that is not linear, or selection at entry. Adding entry itself as a covariate "
            "does not mend it.",
            pvalue=test.pvalue,
        )
    return test


def crossing_groups(sample: HostModel, findings: Findings) -> list[Columns]:
    """The rows of each group of covariates, if hazards are not proportional and groups are few."""
    if not (keys := changing_effects(sample)):
        return []
    columns, names = sample.columns, [sample.covariates.names[key] for key in keys]
    values = np.column_stack([columns[key] for key in sample.covariates.names])
    codes = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    events = np.bincount(codes, columns["event"] * columns.counts)
    has_groups = len(events) <= _MOST_GROUPS and events.min() >= _FEWEST_EVENTS
    # Clusters could span the groups, and weights are scaled within each fit.
    has_groups &= not columns.values.keys() & {"cluster", "sampling_weights"}
    outcome = "So each group of the covariates has a curve of its own, and this is their mean."
    if not has_groups:
        outcome = (
            "This curve assumes that they are, so it may be biased. With covariates that form a "
            "few large groups, and no clusters or sampling weights, each would have its own curve."
        )
    findings.add(
        Code.NOT_PROPORTIONAL,
        f"The hazard ratio of {quoted(names)} changes with time: the hazards are not proportional, "
        f"and may cross. {outcome}",
        is_quiet=has_groups,
        covariates=names,
        is_allowed_for=bool(has_groups),
    )
    return [columns.subset(np.flatnonzero(codes == k)) for k in range(len(events) * has_groups)]


def check_early_censoring(
    columns: Columns, start: float | None, sample: HostModel, findings: Findings
) -> None:
    """Note those censored before ``start``, for whom nobody in the sample stands."""
    if start is None or not sample.names:
        return
    early = columns["time"] < start
    lost = columns.subjects(~columns.whole_subjects(~early | columns["event"]))
    if lost > _CENSORED_EARLY * columns.subjects():
        findings.add(
            Code.CENSORED_BEFORE_START,
            f"{option('start', start)} leaves out {lost:,} subjects who were censored before it. "
            "If their covariates differ from the others', the curve is for the wrong mix of "
            "people. Start earlier.",
            subjects=lost,
        )


def check_carriers(inclusion: Inclusion, sample: HostModel, findings: Findings) -> None:
    """Note if a few rows decide the estimate."""
    check_weights(float(inclusion.effective_rows), sample.counts()["n"], findings)
    is_large = float(inclusion.largest_share) > _LARGEST_SHARE
    if is_large and not findings.has(Code.UNEVEN_WEIGHTS, Code.THIN_START):
        columns, shares = sample.columns, sample.as_given(inclusion.shares)
        unit = "cluster" if sample.n_clusters and "cluster" in columns.values else "subject"
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"A few rows carry the estimate: the {unit} {columns.at(shares == shares.max())} gives "
            f"{shares.max():.0%} of the variance of c, so the intervals may be too short. That is "
            f"a late entrant at high risk, or an early event. Try a later {option('start')}, or "
            "leave out the latest entries.",
            share=float(shares.max()),
        )
