"""The result of a copula fit to pairs or to current-status data, and the doubts about it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._association.likelihood import (
    AlphaAndTau,
    Pseudolikelihood,
    TwoStageEstimate,
    alpha_and_tau,
)
from jaxsurv._core import host, newton
from jaxsurv._core.backend import own_settings
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._options import CopulaName, check_option
from jaxsurv._results.display import Line, Result, Table, number, resample_lines, with_interval
from jaxsurv._results.inference import critical_value
from jaxsurv._results.steps import like_times
from jaxsurv.copulas._copula import Copula
from jaxsurv.copulas._family import Family

# One family, or several from which to choose.
Families: TypeAlias = CopulaName | Copula | Sequence[CopulaName | Copula]
# With fewer subjects than this of the kind that the fit rests on, a normal interval is in doubt.
FEW_INFORMATIVE = 10
# Tau is mostly extrapolation if, of all the ways to compare two pairs, the data can decide less
# than this share.
_WELL_SEEN = 0.75
# Several fits at once would hold too much memory beyond this.
_SIDE_BY_SIDE_ROWS = 200_000


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class AssociationFit(Result):
    """How strongly two event times are associated. Whatever is NaN is explained in ``reason``.

    If several families were given, this is the fit of the best, and ``candidates`` holds the fit
    of each by name. The fields about alpha are arrays for a family of several parameters.
    """

    _derived: ClassVar = {"tau_interval": "confidence_interval"}

    copula: str
    alpha: float | np.ndarray
    alpha_stderr: float | np.ndarray
    tau: float  # Kendall's tau of the two times
    tau_stderr: float
    plain_alpha: (
        float | np.ndarray
    )  # the maximum of the likelihood, before any correction of its bias
    plain_tau: float
    loglik: float  # the log-likelihood less that of independence
    converged: bool
    n: int
    n_events: tuple[int, ...]
    n_dropped: int
    n_strata: int
    bands: tuple[float, ...] | None = None
    n_resamples: int | None = None
    seed: int | None = None
    candidates: Mapping[str, "AssociationFit"] = field(default_factory=dict)
    _title: str
    _family: Family
    _params: Array
    _covariance: Array

    def confidence_interval(
        self, parameter: Literal["tau", "alpha"] | float = "tau", level: float = 0.95
    ) -> tuple[Any, Any]:
        """The interval for "tau" or "alpha". A number in place of the parameter is the level.

        It is normal for log alpha, or for alpha if the family lets that be negative. It takes the
        family as given.
        """
        if isinstance(parameter, float):
            return self.confidence_interval(level=parameter)
        check_option("parameter", parameter, Literal["tau", "alpha"])
        with own_settings():
            found = alpha_and_tau(
                self._family, self._params, self._covariance, critical_value(level)
            )
        lower, upper = np.asarray(getattr(found, f"{parameter}_interval"))
        return like_times(lower), like_times(upper)

    def _comparison(self, title: str) -> Table:
        """A row for each family that was tried."""
        rows = [
            (name, x._line("tau"), number(x.alpha), number(x.loglik))
            for name, x in (self.candidates or {self.copula: self}).items()
        ]
        return Table(title, rows, ("copula", "Kendall's tau", "alpha", "log-likelihood gain"))

    def _line(self, parameter: Literal["tau", "alpha"]) -> str:
        return with_interval(getattr(self, parameter), self.confidence_interval(parameter))

    def _heading(self) -> str:
        return f"{self._title}: {self.copula}"

    def _lines(self) -> list[Line]:
        lines = [("edges of bands", ", ".join(f"{x:g}" for x in self.bands))] if self.bands else []
        lines += [("Kendall's tau", self._line("tau")), ("alpha", self._line("alpha"))]
        if self.n_resamples:
            lines.append(("tau before correcting its bias", number(self.plain_tau)))
        lines += resample_lines(self.n_resamples, self.seed)
        lines.append(("log-likelihood gain", number(self.loglik)))
        return lines + [
            (f"tau under {name}", f"{other._line('tau')}, gain {other.loglik:.4g}")
            for name, other in self.candidates.items()
            if name != self.copula
        ]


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
class TwoStageFitter:
    """A sample that is ready to be fitted, and what its results have in common."""

    likelihood: Pseudolikelihood
    estimate: Callable[[Family], TwoStageEstimate]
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
            nothing: Any = np.full(family.n_parameters, np.nan)
            found = found._replace(params=nothing, plain=nothing, loglik=nothing[0])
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
        self, family: Family, found: TwoStageEstimate, summary: AlphaAndTau, findings: Findings
    ) -> None:
        """Note if a slightly stronger association would make some subjects impossible."""
        if family.is_built_in and summary.tau_interval[0] >= 0:
            return
        reach = critical_value(0.95) * np.sqrt(np.diag(found.covariance))
        ends = (np.clip(found.plain + x, family.lower, family.upper) for x in (-reach, reach))
        if summary.tau < 0 and not all(
            np.isfinite(self.likelihood.at(family, x).loglik) for x in ends
        ):
            findings.add(
                Code.AT_EDGE,
                f"At a slightly stronger association the {family.name} copula would rule out some "
                "of the subjects, so a few of them hold the estimate back and its interval is not "
                "reliable. Use 'frank', which can express any negative association.",
            )


def _summary(family: Family, params: Array, covariance: Array) -> AlphaAndTau:
    return jax.device_get(alpha_and_tau(family, params, covariance, critical_value(0.95)))


def _is_at_edge(
    family: Family, found: TwoStageEstimate, summary: AlphaAndTau, findings: Findings
) -> bool:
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


@twin_result(Failure.NO_SOLUTION)
class AssociationEstimate(NamedTuple):
    """``ok`` is False for invalid data, or a likelihood with no maximum inside the family's range.

    ``tau_interval`` holds the ends of the 95% interval. ``loglik`` is the log-likelihood less that
    of independence: to choose among families of one parameter, take the largest.
    """

    alpha: Array
    alpha_stderr: Array
    tau: Array
    tau_stderr: Array
    tau_interval: Array
    loglik: Array
    ok: Array


def traced_result(family: Family, found: TwoStageEstimate, valid: Array) -> AssociationEstimate:
    """A twin's result: all NaN unless the data are ``valid`` and the fit succeeded."""
    note(found.status != newton.AT_EDGE, Failure.AT_EDGE)
    ok = valid & (found.status == newton.SOLVED) & jnp.isfinite(found.params).all()
    summary = alpha_and_tau(family, found.params, found.covariance, critical_value(0.95))._asdict()
    del summary["alpha_interval"]
    numbers = jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), summary | {"loglik": found.loglik})
    return AssociationEstimate(**numbers, ok=ok)
