"""From a copula fit, by either method, to its result."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurv._data.doubts import check_inclusion
from jaxsurv._errors import FitWarning
from jaxsurv._findings import Code, Findings
from jaxsurv._results.curves import Curve, like_times
from jaxsurv._results.inference import root_of
from jaxsurv._truncation.copula_fit.inference import estimates_and_errors
from jaxsurv._truncation.copula_fit.result import CopulaFit, association
from jaxsurv.copulas._family import Family


@dataclass(frozen=True)
class Fitted:
    """The parameters followed by log c, and the covariance of the parameters and c itself."""

    point: np.ndarray
    covariance: np.ndarray | None
    converged: bool
    curves: Mapping[str, Curve | Callable[[], Curve]]
    # What deleting a subject adds to the parameters and c, for each row as it was given.
    moves: Callable[[], np.ndarray] | None = None

    @classmethod
    def failed(cls, family: Family) -> "Fitted":
        """The fit that stands for no estimate."""
        return cls(np.full(family.n_parameters + 1, np.nan), None, False, {})


def note_edge(family: Family, params: np.ndarray, findings: Findings) -> None:
    """Note that a fit stopped at a true bound of its family."""
    where = "independence" if np.allclose(params, family.null) else "a bound"
    findings.fail(
        Code.AT_EDGE,
        f"The {family.name} fit sits at {where}, the edge of its parameter space: the family "
        "cannot express the association in the data, and has no standard errors there. Try "
        "another family.",
    )


def assemble_fit(
    family: Family, fitted: Fitted, variance: str | None, findings: Findings, **fields: Any
) -> CopulaFit:
    """The result, with the given ``fields`` beside those that the fit decides."""
    params, size = fitted.point[:-1], len(fitted.point)
    covariance = np.full((size, size), np.nan) if fitted.covariance is None else fitted.covariance
    found = estimates_and_errors(family, fitted.point, covariance if variance else None, np)
    found = {name: x if x is None else like_times(np.asarray(x)) for name, x in found.items()}
    check_inclusion(found["c"], findings, is_reason=True, warning=FitWarning)
    if fitted.covariance is not None and math.isnan(found["wald"] or 0.0):
        message = "alpha has zero variance, so the Wald test is undefined."
        findings.fail(Code.NO_VARIANCE, message, warning=FitWarning)
    why = findings.reason if variance else "fit again with variance='jackknife'."
    return CopulaFit(
        copula=family.name,
        variance=variance,
        tau=association(family, params),
        tau_stderr=_tau_stderr(family, params, covariance[:-1, :-1]) if variance else None,
        converged=fitted.converged,
        _family=family,
        _params=params,
        _moves=fitted.moves,
        _params_stderr=np.asarray(root_of(np.diag(covariance)[:-1])),
        _curves={
            name: replace(x, findings=tuple(findings), _why_no_stderr=why or "")
            if isinstance(x, Curve)
            else x
            for name, x in fitted.curves.items()
        },
        **found,
        **fields,
        **findings.fields(),
    )


def _tau_stderr(family: Family, params: np.ndarray, covariance: np.ndarray) -> float:
    steps = 1e-5 * np.eye(len(params))
    rises = [association(family, params + h) - association(family, params - h) for h in steps]
    slope = np.array(rises) / 2e-5
    return float(np.sqrt(slope @ covariance @ slope))
