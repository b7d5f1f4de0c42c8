"""The doubts about the population's curve."""

import numpy as np

from jaxsurv._data.doubts import check_inclusion, check_weights
from jaxsurv._errors import UnsuitedError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given
from jaxsurv._regression.calls.entry_test import EntryScoreResult, unasked_test
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.population.alive import Inclusion
from jaxsurv._results.display import p_equals
from jaxsurv._wording import option

# One subject carries the estimate if it gives more than this share of the variance of c.
_LARGEST_SHARE = 0.25
# A start that leaves out more than this share of the subjects as censored may bias the mix.
_CENSORED_EARLY = 0.1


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


def check_entry(sample: HostModel, findings: Findings) -> EntryScoreResult:
    """Test that entry is unrelated to the hazard given the covariates, and note if it is not."""
    test, is_related = unasked_test(sample)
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
    """Note if a few rows, or those who were never seen, decide the estimate."""
    columns = sample.columns
    check_inclusion(min(float(inclusion.c), 1.0), findings)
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
