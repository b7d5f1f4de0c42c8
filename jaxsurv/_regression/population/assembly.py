"""The doubts about the population's curve."""

import numpy as np

from jaxsurv._data.doubts import check_weights
from jaxsurv._data.rules import Rule
from jaxsurv._errors import UnsuitedError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given
from jaxsurv._inputs.messages import quoted
from jaxsurv._regression.calls.entry_test import EntryScoreResult, unasked_test
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.calls.proportional import changing_effects
from jaxsurv._regression.population.alive import Inclusion
from jaxsurv._results.display import p_equals
from jaxsurv._wording import option

# One subject carries the estimate if it gives more than this share of the variance of c.
_LARGEST_SHARE = 0.25
# A start that leaves out more than this share of the subjects as censored may bias the mix.
_CENSORED_EARLY = 0.1
# At most so many groups get a curve each, and only if each has so many events.
_MOST_GROUPS, _FEWEST_EVENTS = 20, 30


def require_fixed(columns: Columns, covariates: Given) -> None:
    """Refuse covariates that change along a subject's rows: their past is then unknown."""
    if "id" not in columns.values:
        return
    _, first, subject = np.unique(columns["id"], return_index=True, return_inverse=True)
    for key, name in covariates.names.items():
        if (changed := columns[key] != columns[key][first][subject]).any():
            raise UnsuitedError(
                f"The population's curve needs covariates that hold for life, but {name!r} changes "
                f"{columns.at(changed)}. Give each subject one value, or leave it out."
            )


def check_entry(sample: HostModel, rule: Rule, findings: Findings) -> EntryScoreResult:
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
    events = np.bincount(
        codes, columns["event"] * (1 if columns.weights is None else columns.weights)
    )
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
    columns = sample.columns
    check_weights(float(inclusion.effective_rows), columns.subjects(), findings)
    shares = sample.as_given(inclusion.shares)
    if shares.max() > _LARGEST_SHARE and not findings.has(Code.UNEVEN_WEIGHTS, Code.THIN_START):
        unit = "cluster" if sample.n_clusters and "cluster" in columns.values else "subject"
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"A few rows carry the estimate: the {unit} {columns.at(shares == shares.max())} gives "
            f"{shares.max():.0%} of the variance of c, so the intervals may be too short. That is "
            f"a late entrant at high risk, or an early event. Try a later {option('start')}, or "
            "leave out the latest entries.",
            share=float(shares.max()),
        )
