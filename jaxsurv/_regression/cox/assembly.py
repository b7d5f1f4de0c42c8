"""The doubts about a fit of Cox's model."""

import numpy as np

from jaxsurv._data import rounding
from jaxsurv._findings import Code, Findings, with_code
from jaxsurv._regression.entry_test.assembly import unasked_test
from jaxsurv._regression.entry_test.result import EntryScoreResult
from jaxsurv._regression.model.assembly import HostModel
from jaxsurv._results.display import p_equals
from jaxsurv._wording import counted, option

# With fewer events for each coefficient, intervals miss (Vittinghoff and McCulloch, 2007).
_EVENTS_PER_TERM = 5
# Sampling weights are too uneven if the events count as fewer than both of these.
_FEW_EVENTS, _FEW_SHARE = 100, 0.5


def _finite(sample: HostModel) -> np.ndarray:
    return np.asarray(sample.search.kept & ~sample.diverging)


def _in_errors(sample: HostModel, change: np.ndarray) -> np.ndarray:
    """A change in the scaled coefficients, over their standard errors."""
    errors = np.sqrt(np.maximum(np.diag(sample.found.covariance), 0))
    return np.divide(
        change, errors, out=np.zeros(len(change)), where=_finite(sample) & (errors > 0)
    )


def check_estimates(sample: HostModel, findings: Findings) -> None:
    """Note what makes the hazard ratios or their intervals doubtful."""
    sample.diagnose(
        findings,
        "estimate",
        "The other ratios are those at that limit. Merge it with another category, or leave it "
        "out.",
    )
    if findings.reason:
        return
    if not sample.search.kept.any():
        findings.fail(Code.NO_VARIANCE, "No covariate varies among those at risk together.")
        return
    finite, found = _finite(sample), sample.found
    size, rank = int(finite.sum()), np.linalg.matrix_rank(found.covariance[np.ix_(finite, finite)])
    sample.check_clusters(size, rank == size, "interval", "Use fewer covariates.", findings)
    if findings.reason:
        return
    if sample.n_events < _EVENTS_PER_TERM * size:
        findings.add(
            Code.FEW_EVENTS,
            f"There are only {counted(round(sample.n_events), 'event')} for "
            f"{counted(size, 'coefficient')}. With under {_EVENTS_PER_TERM} for each, the ratios "
            "are biased away from 1 and their intervals are rough. Use fewer covariates.",
            events=round(sample.n_events),
        )
    _check_weights(sample, findings)
    if scores := [x[: len(finite)] for x in sample.rounded_scores]:
        middle = np.mean(scores, axis=0)
        own, opened = (
            float(np.abs(_in_errors(sample, found.bread @ x)).max())
            for x in (middle, scores[0] - middle)
        )
        rounding.compare_estimates("a hazard ratio", own, findings)
        rounding.check_coarseness(opened, findings)


def _check_weights(sample: HostModel, findings: Findings) -> None:
    columns = sample.columns
    if "sampling_weights" not in columns.values:
        return
    weights = columns["sampling_weights"] / columns["sampling_weights"].max()
    events = columns["event"] * (1.0 if columns.weights is None else columns.weights)
    effective = float((events @ weights) ** 2 / (events @ weights**2))
    if effective < min(_FEW_EVENTS, _FEW_SHARE * sample.n_events):
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"A few rows carry the fit: {columns.labels['sampling_weights']} is so uneven that the "
            f"{sample.n_events:,.0f} events count as only {effective:.0f}, and the intervals may "
            "be too narrow. See whether the ratios hold when the largest weights are capped.",
            effective_rows=effective,
        )


def check_entry(sample: HostModel, findings: Findings) -> EntryScoreResult:
    """Test that entry is unrelated to the hazard given the covariates, and note if it is not."""
    test, is_related = unasked_test(sample)
    if not is_related:
        return test
    shifts = np.abs(_in_errors(sample, np.asarray(sample.found.moves)))
    term, shift = sample.names[int(shifts.argmax())], float(shifts.max())
    coarse = "times that are too coarse, " if with_code(test.findings, Code.TOO_COARSE) else ""
    findings.add(
        Code.ENTRY_RELATED,
        f"The hazard depends on entry, given the covariates ({p_equals(test.pvalue)}), which the "
        "model assumes it does not. Its curves are then biased, and its hazard ratios may be: "
        f"allowing for entry would move that of {term!r} the most, by about {shift:.1f} standard "
        f"errors. The cause may be {coarse}a missing covariate, an effect that is not linear, or "
        f"selection at entry. Compare with a fit that has bands of entry as {option('strata')}.",
        pvalue=test.pvalue,
        term=term,
        shift=shift,
    )
    return test
