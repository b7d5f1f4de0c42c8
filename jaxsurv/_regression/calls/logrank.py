"""The log-rank test with delayed entry (Mantel, 1966)."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data, declared_categories, look_up
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, traced_codes
from jaxsurv._options import MAX_WORK, Boundary, Missing
from jaxsurv._regression.calls.model import (
    HostModel,
    TracedModel,
    check_clusters,
    chi_square,
    score_distances,
)
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._results.display import Line, number, p_equals
from jaxsurv._results.hypothesis_tests import ChiSquareResult, chi_square_fields
from jaxsurv._runtime import everyday
from jaxsurv._wording import counted

# Beyond this a column is a measurement, and not a grouping.
_MAX_GROUPS = 200
# With fewer expected events in a group, the chi-square's p-value is rough.
_FEW_EXPECTED = 5


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call."""

    key: str = "group"  # of the cohort's column that holds the groups
    order: Sequence[Hashable] = ()  # of the groups, if their column declares one
    boundary: Boundary | None = None
    max_work: float | None = MAX_WORK


@dataclass(frozen=True, repr=False, kw_only=True)
class LogrankResult(ChiSquareResult):
    """A test whose ``statistic`` is a chi-square on ``df`` degrees of freedom.

    ``observed`` has each group's events, and ``expected`` those that it would have if the hazards
    were equal. With two groups there is a z, which is positive if the second has the higher hazard.
    """

    observed: Mapping[Any, int]
    expected: Mapping[Any, float]

    def _highest(self) -> Any:
        """The group whose events most exceed those expected, as a ratio."""
        return max(self.observed, key=lambda x: self.observed[x] / (self.expected[x] or 1))

    def _conclusion(self) -> str:
        if self.reason:
            return self.reason
        if self.pvalue >= 0.05:
            return "There is no clear evidence that the groups' hazards differ."
        return f"The hazards differ at the 5% level, and {self._highest()!r} has the highest."

    def _effect_lines(self) -> list[Line]:
        return [
            (f"events in {label!r}", f"{x:,} observed, {number(self.expected[label])} expected")
            for label, x in self.observed.items()
        ]


@everyday
def logrank_test(
    entry: Column | None,
    time: Column,
    event: Column | None = None,
    *,
    group: Column,
    cluster: Column | None = None,
    boundary: Boundary | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> LogrankResult:
    """Test that two or more groups have the same hazard, allowing for delayed entry (Mantel, 1966).

    The variance is the hypergeometric one, so without entries this is ``survdiff`` of R's survival.
    The test assumes that within each group, entry is unrelated to the hazard.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.
    group
        Each row's label. With ``id``, a subject may change group.
    cluster
        Labels of subjects who are not independent. The variance is then the robust one.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> result = logrank_test("entry", "time", "event", group="sex", data=load_channing())
    >>> round(result.pvalue, 3), result.observed
    (0.066, {'female': 130, 'male': 46})
    """
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        Handling(missing, missing_values, accept),
        is_regression=True,
        labels={"group": group, "cluster": cluster},
        may_be_untruncated=True,
        strata=strata,
        case_weights=case_weights,
        id=id,
    )
    order = declared_categories(look_up("group", group, data) if isinstance(group, str) else group)
    return run(cohort, Options(order=order or [], boundary=boundary, max_work=max_work))


def run(cohort: Cohort, options: Options) -> LogrankResult:
    """Compare the groups in one of the cohort's columns of labels."""

    def pvalue_under(rule: Boundary) -> str:
        return p_equals(run(cohort, replace(options, boundary=rule)).pvalue)

    rule, key = cohort.rule(options.boundary, "estimate", pvalue_under), options.key
    boundary, used = rule.boundary, cohort.columns
    if cohort.arrangement().summary.leaving_on_entry:
        used = cohort.ever_at_risk(boundary)
    labels, shown = cohort.columns.levels[key], cohort.columns.labels[key]
    count = np.count_nonzero(np.bincount(used[key].astype(np.int64)))
    if not 2 <= count <= _MAX_GROUPS:
        raise InputError(
            f"{shown} has {counted(int(count), 'different value')} among those at risk. Name a "
            f"column with 2 to {_MAX_GROUPS} groups."
        )
    clustered = "cluster" in cohort.columns.values
    groups = Covariates({key: key}, {}, {key: None}, {key: [*options.order]})
    model = ModelOptions(0, "rank", "exact", clustered)
    sample = HostModel(cohort, groups, model, boundary, "The log-rank test", options.max_work, True)
    found, findings = sample.found, cohort.findings("the log-rank test")

    # The score of a group's indicator is its observed less its expected events.
    scores = found.score * sample.scales.scale
    excess = {labels.index(sample.references[key]): -scores.sum()}
    excess |= {
        term.parts[0].code: x
        for term, x in zip(sample.terms, scores, strict=True)
        if term.parts[0].code is not None
    }
    weights = used["event"] if used.weights is None else used["event"] * used.weights
    events = np.bincount(used[key].astype(np.int64), weights)
    expected = {labels[code]: max(float(events[code] - x), 0.0) for code, x in excess.items()}

    if not (df := int(found.tested.sum())):
        findings.fail(
            Code.NO_VARIANCE, "No two groups are at risk together at an event, so there is no test."
        )
    else:
        check_clusters(
            sample.n_clusters, df, bool(found.full_rank), "test", "Merge groups.", findings
        )
    if defined := findings.reason is None:
        if rule.compares:
            distances = score_distances(found, boundary, sample.other_scores)
            rule.judge("the log-rank test", *distances, findings)
        if df < count - 1:
            findings.add(
                Code.FEWER_TERMS,
                f"The test has {counted(df, 'degree')} of freedom and not {count - 1}: some groups "
                "are never at risk together with the others at an event, and are not compared.",
                df=df,
            )
        if few := [label for label, x in expected.items() if x < _FEW_EXPECTED]:
            findings.add(
                Code.FEW_EVENTS,
                f"Under {_FEW_EXPECTED} events are expected in {quoted(few)} of {shown}, so the "
                "p-value is rough. Merge small groups.",
                groups=list(map(str, few)),
            )
    fields = chi_square_fields(found.chi_square, df, None, "two-sided", defined, "")
    if count == 2:
        fields["z"] = float(found.z) if defined else math.nan
    return LogrankResult(
        test="Log-rank test",
        observed={labels[code]: round(events[code]) for code in excess},
        expected=expected,
        options=dict(variance="robust" if clustered else "hypergeometric", boundary=boundary),
        **fields,
        **sample.counts(),
        **findings.fields(),
    )


@twin_result(Failure.NO_VARIANCE)
class Logrank(NamedTuple):
    """A chi-square test, and each group's events: observed, and expected if the hazards are equal.

    ``ok`` is False, and the rest NaN, for invalid data or if there is no test.
    """

    chi_square: Array
    df: Array
    pvalue: Array
    ok: Array
    observed: Array
    expected: Array


@compiled
def logrank(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    group: ArrayLike,
    n_groups: int = 2,
    cluster: ArrayLike | None = None,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Logrank:
    """The twin of ``jaxsurv.logrank_test``, with derivatives in the weights.

    Parameters
    ----------
    group, n_groups
        An integer code for each row, from 0 to ``n_groups`` - 1.
    """
    if not isinstance(n_groups, int) or n_groups < 2:
        raise InputError(f"n_groups={n_groups!r} must be a whole number of at least 2.")
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    codes, valid = traced_codes("group", group, n_groups, "n_groups - 1", data.mask)
    members = (codes[:, None] == jnp.arange(n_groups)[None]) * 1.0
    options = ModelOptions(0, "rank", "exact", cluster is not None)
    data, numbers = data._replace(valid=data.valid & valid), {"covariates": members[:, 1:]}
    model = TracedModel(data, numbers, cluster, (strata, n_strata), options, True)
    (stays, scaled, *_), (found, ok) = model.model, model.test(model.sums())
    observed, excess = (stays.count * stays.event) @ members, found.score * scaled.scale
    expected = observed - jnp.append(-excess.sum(), excess)
    return Logrank(
        *chi_square(found, ok), *(jnp.where(ok, x, jnp.nan) for x in (observed, expected))
    )
