"""The everyday log-rank test."""

import math
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort, cohort_columns
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import declared_categories, look_up
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Given
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._inputs.messages import quoted
from jaxsurv._options import MAX_WORK, Boundary, Missing
from jaxsurv._regression.calls.model import HostModel, score_distances
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._regression.logrank.result import LogrankResult
from jaxsurv._results.display import p_equals
from jaxsurv._results.hypothesis_tests import chi_square_fields
from jaxsurv._runtime import everyday
from jaxsurv._wording import counted

# Beyond this a column is a measurement, and not a grouping.
_MAX_GROUPS = 200
# With fewer expected events in a group, the chi-square's p-value is rough.
_FEW_EXPECTED = 5


@everyday
def logrank_test(
    entry: Column | None,
    time: Column,
    event: Column | None = None,
    *,
    group: Column,
    cluster: Column | None = None,
    boundary: Boundary | None = None,
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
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
    labels = {"group": group, "cluster": cluster}
    handling = Handling(missing, missing_values, accept)
    columns = cohort_columns(
        entry,
        time,
        event,
        data,
        handling,
        id,
        labels,
        is_regression=True,
        may_be_untruncated=True,
        strata=strata,
        case_weights=case_weights,
    )
    order = declared_categories(look_up("group", group, data) if isinstance(group, str) else group)
    return logrank_of(
        Cohort.of(columns, is_regression=True), "group", order or [], boundary, max_work
    )


def logrank_of(
    cohort: Cohort, key: str, order: list[Any], stated: Boundary | None, max_work: float | None
) -> LogrankResult:
    """``logrank_test`` of the groups in one column of a checked sample, in any declared order."""
    rule = cohort.rule(
        stated, "estimate", lambda x: p_equals(logrank_of(cohort, key, order, x, max_work).pvalue)
    )
    boundary = rule.boundary
    labels, shown = cohort.columns.levels[key], cohort.columns.labels[key]
    count = np.count_nonzero(np.bincount(cohort.ever_at_risk(boundary)[key].astype(np.int64)))
    if not 2 <= count <= _MAX_GROUPS:
        raise InputError(
            f"{shown} has {counted(int(count), 'different value')} among those at risk. Name a "
            f"column with 2 to {_MAX_GROUPS} groups."
        )
    clustered = "cluster" in cohort.columns.values
    groups = Given({key: key}, {}, {key: None}, {key: order})
    options = ModelOptions(0, "rank", "exact", clustered)
    sample = HostModel(cohort, groups, options, boundary, "The log-rank test", max_work, True)
    columns, found, findings = sample.columns, sample.found, cohort.findings("the log-rank test")

    # The score of a group's indicator is its observed less its expected events.
    scores = found.score * sample.scales.scale
    excess = {labels.index(sample.references[key]): -scores.sum()}
    excess |= {
        term.code: x for term, x in zip(sample.terms, scores, strict=True) if term.code is not None
    }
    weights = columns["event"] if columns.weights is None else columns["event"] * columns.weights
    events = np.bincount(columns[key].astype(np.int64), weights)
    expected = {labels[code]: max(float(events[code] - x), 0.0) for code, x in excess.items()}

    if not (df := int(found.tested.sum())):
        findings.fail(
            Code.NO_VARIANCE, "No two groups are at risk together at an event, so there is no test."
        )
    else:
        sample.check_clusters(df, bool(found.full_rank), "test", "Merge groups.", findings)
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
