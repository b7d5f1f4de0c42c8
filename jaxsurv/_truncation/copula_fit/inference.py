"""A copula fit's estimates, errors and Wald test, for the everyday call and its twin alike."""

from types import ModuleType
from typing import Any

import numpy as np
from jax import Array

from jaxsurv._results.inference import root_of, wald_test
from jaxsurv.copulas._family import Family


def estimates_and_errors(
    family: Family, point: np.ndarray | Array, covariance: np.ndarray | Array | None, xp: ModuleType
) -> dict[str, Any]:
    """The fields of a result, by name; None for those that the family or the fit lacks.

    ``point`` is the family's parameters and then log c; ``covariance`` is of those and c itself.
    """

    def shaped(values: Any) -> Any:
        return values if family.is_vector else values[0]

    params, logged = point[:-1], family.logged.all()
    growth = xp.where(family.logged, xp.exp(xp.where(family.logged, params, 0.0)), 1.0)
    found = dict.fromkeys(
        ("alpha_stderr", "log_alpha_stderr", "c_stderr", "wald", "pvalue")
    ) | dict(
        alpha=shaped(xp.where(family.logged, growth, params)),
        log_alpha=shaped(params) if logged else None,
        c=xp.exp(point[-1]),
    )
    if covariance is not None:
        stderr: Any = root_of(xp.diag(covariance), xp)
        found.update(
            alpha_stderr=shaped(stderr[:-1] * growth),
            log_alpha_stderr=shaped(stderr[:-1]) if logged else None,
            c_stderr=stderr[-1],
        )
        if (family.lower < family.upper).any():
            found["wald"], found["pvalue"] = wald_test(
                params - family.null, covariance[:-1, :-1], xp
            )
    return found
