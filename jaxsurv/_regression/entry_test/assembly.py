"""The result of the test of entry, from a fitted model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv._core.drivers import HostDriver
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._options import UNASKED_LEVEL, Association
from jaxsurv._regression.entry_test.result import EntryScoreResult
from jaxsurv._regression.model import fit
from jaxsurv._regression.model.assembly import HostModel
from jaxsurv._results.hypothesis_tests import chi_square_fields
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._runtime import everyday
from jaxsurv._wording import counted, either


def examined(sample: HostModel, alternative: Association, findings: Findings) -> dict[str, Any]:
    """Note the doubts about the test, and return the fields that state its outcome."""
    sample.diagnose(findings, "test", "The test stands, and takes it at that limit.")
    if findings.reason is None:
        _check_terms(sample, findings)
    if defined := findings.reason is None:
        sample.compare_rules("the test of entry", findings)
    found = sample.found
    df, z = int(found.tested.sum()), float(found.z) if defined else math.nan
    signed = z if sample.options.df == 1 else None
    fields = chi_square_fields(found.chi_square, df, signed, alternative, defined, "negative")
    kept = zip(sample.terms, sample.search.kept, strict=True)
    fitted = dict.fromkeys(sample.covariates.names[term.key] for term, x in kept if x)
    return fields | {"details": dict(z_trend=z, clusters=sample.n_clusters, covariates=[*fitted])}


def entry_result(sample: HostModel, fields: dict[str, Any], findings: Findings) -> EntryScoreResult:
    """Build the test's result from the ``fields`` of its outcome."""
    options = sample.options
    return EntryScoreResult(
        test="Smooth test of entry (Jones and Crowley, 1992)",
        options=dict(
            basis=options.basis,
            ties=options.ties,
            variance="robust" if options.robust else "model",
            boundary=sample.boundary,
        ),
        hazard_ratios=sample.hazard_ratios(),
        references=sample.references,
        _effect=_Effect(sample).at_quantiles,
        **sample.counts(),
        **fields,
        **findings.fields(),
    )


def _check_terms(sample: HostModel, findings: Findings) -> None:
    df, wanted = int(sample.found.tested.sum()), sample.options.df
    if not df:
        message = "Entry does not vary within the risk sets, so there is nothing to test."
        if sample.names:
            message = (
                "Entry does not vary within the risk sets, once the covariates are known, so "
                "there is nothing to test. Dates of birth and of enrolment determine the age "
                "at entry: leave one out."
            )
        findings.fail(Code.NO_VARIANCE, message)
        return
    if df < wanted:
        also = ", or the covariates determine them" if sample.names else ""
        findings.add(
            Code.FEWER_TERMS,
            f"The test has {counted(df, 'degree')} of freedom and not {wanted}: entry has too "
            f"few values for the other terms{also}.",
            df=df,
        )
    remedy = either("Lower df, or use strata.", "Name the clusters with --by.")
    sample.check_clusters(df, bool(sample.found.full_rank), "test", remedy, findings)


@dataclass(frozen=True)
class _Effect:
    """The hazard ratio by entry, from the model in which the terms in entry are fitted too."""

    sample: HostModel

    @cached_property
    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the terms in entry, and their covariance."""
        sample, model, driver = self.sample, self.sample.model, HostDriver()
        size, ties = len(sample.names), sample.ties.replace("exact", "efron")
        search = fit.maximise(model, size + sample.options.df, ties, driver)
        if not search.settled or fit.diverging(search, sample.scales)[size:].any():
            raise InputError(
                "The effect of entry has no finite estimate: there are too few events. Lower df."
            )
        sums = model.sums(search.trial, ties, driver)
        used = np.ix_(search.kept, search.kept)
        bread = np.zeros_like(sums.information)
        bread[used] = np.linalg.inv(sums.information[used])
        return np.asarray(search.trial)[size:], (bread @ sums.meat @ bread)[size:, size:]

    @everyday
    def at_quantiles(self, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Quantiles of entry, the log hazard ratio at each against the mean, and its error."""
        (gamma, covariance), (entries, rank, entering) = self._estimate, self.sample.entries
        rows = np.empty(len(entries), np.int64)
        rows[rank] = np.arange(len(rank))
        below = np.cumsum(np.bincount(rank, entering))
        shown = np.unique(np.searchsorted(below, np.linspace(0, below[-1], points)))
        terms = np.asarray(self.sample.model.scaled.terms)[rows[shown], len(self.sample.names) :]
        variance = np.einsum("ij,jk,ik->i", terms, covariance, terms)
        return entries[shown], terms @ gamma, np.sqrt(np.maximum(variance, 0))


def unasked_test(sample: HostModel) -> tuple[EntryScoreResult, bool]:
    """The test that a fit makes of its own assumption, and whether that assumption fails."""
    own, found = Findings("the test of entry"), sample.found
    test = entry_result(sample, examined(sample, "two-sided", own), own)
    is_related = not test.reason and test.pvalue < UNASKED_LEVEL
    if is_related and own.has(Code.BOUNDARY_MATTERS):
        # Rounded times alone make the other rules reject, and that is no fault of the model.
        score = found.projection @ np.mean(sample.rounded_scores, axis=0)
        pvalue = float(chi_square_pvalue(score @ found.precision @ score, test.df))
        is_related = pvalue < UNASKED_LEVEL
    return test, is_related
