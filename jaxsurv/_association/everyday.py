"""From a study's estimates to a result: the doubts about each family, and the choice among them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsurv._association.likelihood import Estimate, Likelihood
from jaxsurv._association.result import AssociationFit
from jaxsurv._association.summary import Summary, summarise
from jaxsurv._core import host, newton
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._results.curves import like_times
from jaxsurv._results.inference import critical_value
from jaxsurv.copulas._family import Family

# With fewer subjects than this of the kind that the fit rests on, a normal interval is in doubt.
FEW = 10
# Tau is mostly the family's guess if the data could order less than this share of pairs of pairs.
_WELL_SEEN = 0.75
# Several fits at once would hold too much memory beyond this.
_SIDE_BY_SIDE_ROWS = 200_000


def start_findings(columns: Columns) -> Findings:
    """Start the findings of a copula fit with those about the data."""
    return Findings("Kendall's tau", columns.findings)


def check_reach(findings: Findings, unseen: np.ndarray) -> None:
    """Note if tau rests on times past the study's end. ``unseen`` is each margin's share there."""
    # Two subjects cannot be put in order by a time that is past the end for both.
    seen = float(np.prod(1 - np.square(unseen)))
    if seen < _WELL_SEEN:
        findings.add(
            Code.EXTRAPOLATED,
            f"An estimated {unseen[0]:.0%} and {unseen[1]:.0%} of the two event times lie past the "
            "end of observation. Tau covers those too, so it depends on the copula family, which "
            "the data can check only up to that end. Compare the families before quoting it.",
            unseen=[float(x) for x in unseen],
        )


@dataclass(frozen=True)
class Study:
    """A sample that is ready to be fitted, and what its results have in common."""

    likelihood: Likelihood
    estimate: Callable[[Family], Estimate]
    findings: Findings
    fields: Mapping[str, Any]

    def best_of(self, families: Mapping[str, Family]) -> AssociationFit:
        """The fit with the least AIC among those that converged; failing that, the first."""
        side_by_side = self.fields["n"] < _SIDE_BY_SIDE_ROWS
        fits = list(host.in_threads(self._fit, families.values(), side_by_side))
        if len(fits) == 1:
            return fits[0]

        def merit(fit: AssociationFit) -> float:
            free = np.sum(fit._family.lower < fit._family.upper)
            return fit.loglik - free if fit.converged else -np.inf

        return replace(max(fits, key=merit), candidates=dict(zip(families, fits, strict=True)))

    def _fit(self, family: Family) -> AssociationFit:
        found = self.estimate(family)
        findings = copy.deepcopy(self.findings)
        if not np.isfinite(found.params).all():
            found = found._replace(params=found.plain)
            findings.add(
                Code.FAILED_REPLICATES,
                f"The {family.name} copula rules out some resampled subjects, so the bias of this "
                "estimate is not corrected. Use 'frank', which rules out nothing.",
            )
        summary = _summary(family, found.params, found.covariance)
        converged = bool(found.status == newton.SOLVED)
        if converged:
            self._check_empty_corner(family, found, summary, findings)
        elif not _is_at_edge(family, found, summary, findings):
            nothing = np.full(family.n_parameters, np.nan)
            found = found._replace(params=nothing, plain=nothing, loglik=np.nan)
            summary = _summary(family, nothing, found.covariance)
        plain = _summary(family, found.plain, found.covariance)
        return AssociationFit(
            copula=family.name,
            alpha=like_times(summary.alpha),
            alpha_stderr=like_times(summary.alpha_stderr),
            tau=float(summary.tau),
            tau_stderr=float(summary.tau_stderr),
            plain_alpha=like_times(plain.alpha),
            plain_tau=float(plain.tau),
            loglik=float(found.loglik),
            converged=converged,
            **self.fields,
            **findings.fields(),
            _family=family,
            _params=found.params,
            _covariance=found.covariance,
        )

    def _check_empty_corner(
        self, family: Family, found: Estimate, summary: Summary, findings: Findings
    ) -> None:
        """Note if a slightly stronger association would make some subjects impossible."""
        if family.is_built_in and summary.tau_interval[0] >= 0:
            return
        reach = critical_value(0.95) * np.sqrt(np.diag(found.covariance))
        ends = (np.clip(found.plain + x, family.lower, family.upper) for x in (-reach, reach))
        if summary.tau < 0 and not all(np.isfinite(self.likelihood.at(family, x)[0]) for x in ends):
            findings.add(
                Code.AT_EDGE,
                f"At a slightly stronger association the {family.name} copula would rule out some "
                "of the subjects, so a few of them hold the estimate back and its interval is not "
                "reliable. Use 'frank', which can express any negative association.",
            )


def _summary(family: Family, params: np.ndarray, covariance: np.ndarray) -> Summary:
    return jax.device_get(summarise(family, params, covariance, critical_value(0.95)))


def _is_at_edge(family: Family, found: Estimate, summary: Summary, findings: Findings) -> bool:
    """Say why a fit failed, and whether it stopped at a true end of the family's range."""
    at_edge = bool(found.status == newton.AT_EDGE and family.is_at_edge(found.params))
    if at_edge:
        why = "The data lean to a sign that it cannot express" if abs(summary.tau) < 1e-6 else ""
        findings.fail(
            Code.AT_EDGE,
            f"The {family.name} copula fits best at the end of its range, where tau is "
            f"{summary.tau:.3g}, so there is no interval. {why or 'The data lie beyond it'}. Use "
            "'frank', which allows both signs.",
        )
    else:
        findings.fail(
            Code.NO_SOLUTION,
            f"The likelihood of the {family.name} copula has no maximum that can be found. Either "
            "the association is nearly perfect, or beyond what this family can express, or the "
            "data say nothing about it. Check that the two outcomes differ, or try another family.",
        )
    return at_edge
