"""From a copula fit, by either method, to its result."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jaxsurv._results.curves import Curve
from jaxsurv._samples.doubts import doubt_about_c
from jaxsurv._truncation.copula_fit.result import CopulaFit, association
from jaxsurv.copulas._family import Family


@dataclass(frozen=True)
class Fitted:
    """The parameters followed by log c, and the covariance of the parameters and c itself."""

    point: np.ndarray
    covariance: np.ndarray | None
    converged: bool
    doubts: Sequence[str | None]
    curves: Mapping[str, Curve | Callable[[], Curve]]
    # What deleting a subject adds to the parameters and c, for each row as it was given.
    moves: Callable[[], np.ndarray] | None = None

    @classmethod
    def failed(cls, family: Family, reason: str) -> "Fitted":
        """No estimate."""
        return cls(np.full(family.n_parameters + 1, np.nan), None, False, [reason], {})


def edge_reason(family: Family, params: np.ndarray) -> str:
    """For a fit that stopped at a true bound of its family."""
    where = "independence" if np.allclose(params, family.null) else "a bound"
    return (
        f"The {family.name} fit sits at {where}, the edge of its parameter space: the family "
        "cannot express the association in the data, and has no standard errors there. Try "
        "another family."
    )


def assemble_fit(family: Family, fitted: Fitted, variance: str | None, **fields: Any) -> CopulaFit:
    """The result, with the given ``fields`` beside those that the fit decides."""
    params, size, c = fitted.point[:-1], len(fitted.point), math.exp(fitted.point[-1])
    doubts = [*fitted.doubts, doubt_about_c(c)]
    covariance = np.full((size, size), np.nan) if fitted.covariance is None else fitted.covariance
    stderr = np.sqrt(np.maximum(np.diag(covariance), 0))
    alpha = np.where(family.logged, np.exp(params), params)
    logged = family.logged.all()

    def shaped(values: np.ndarray) -> Any:
        return values if family.is_vector else float(values[0])

    errors: dict[str, Any] = dict.fromkeys(
        ("alpha_stderr", "log_alpha_stderr", "tau_stderr", "c_stderr", "wald", "pvalue")
    )
    if variance is not None:
        block, steps = covariance[:-1, :-1], 1e-5 * np.eye(size - 1)
        rises = [association(family, params + h) - association(family, params - h) for h in steps]
        slope = np.array(rises) / 2e-5
        errors.update(
            alpha_stderr=shaped(stderr[:-1] * np.where(family.logged, alpha, 1)),
            log_alpha_stderr=shaped(stderr[:-1]) if logged else None,
            tau_stderr=float(np.sqrt(slope @ block @ slope)),
            c_stderr=float(stderr[-1]),
        )
        if (family.lower < family.upper).any():
            wald, distance = math.nan, params - family.null
            if (stderr[:-1] > 1e-12).all():
                wald = float(distance @ np.linalg.solve(block, distance))
            elif fitted.covariance is not None:
                doubts.append("alpha has zero variance, so the Wald test is undefined.")
            errors.update(wald=wald, pvalue=float(chdtrc(size - 1, wald)))
    reason = " ".join(filter(None, doubts)) or None
    why = "fit again with variance='jackknife'." if variance is None else reason or ""
    return CopulaFit(
        copula=family.name,
        variance=variance,
        alpha=shaped(alpha),
        log_alpha=shaped(params) if logged else None,
        tau=association(family, params),
        c=c,
        converged=fitted.converged,
        reason=reason,
        _family=family,
        _params=params,
        _moves=fitted.moves,
        _params_stderr=stderr[:-1],
        _curves={
            name: replace(curve, _why_no_stderr=why) if isinstance(curve, Curve) else curve
            for name, curve in fitted.curves.items()
        },
        **errors,
        **fields,
    )
