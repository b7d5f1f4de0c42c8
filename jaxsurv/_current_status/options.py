"""The rules that tie the options of the current-status test together."""

from typing import Any

import jax

from jaxsurv._core.snapshots import snapshot_of
from jaxsurv._errors import InputError
from jaxsurv._options import (
    Association,
    CurrentStatusMethod,
    CurrentStatusWeight,
    Monitoring,
    check_option,
)
from jaxsurv._wording import either, option

# How many samples the copula fit draws to find its bias.
BIAS_RESAMPLES = 30


def check_bias_adjust(bias_adjust: object) -> None:
    """Refuse a value that would only pass for true or false."""
    if not isinstance(bias_adjust, bool):
        raise InputError(f"bias_adjust={bias_adjust!r} must be True or False.")


def check_options(
    method: str,
    weight: object,
    monitoring: str | None,
    bias_adjust: bool,
    alternative: str,
    has_covariates: bool,
) -> bool:
    """Refuse options that clash, and say whether the test will resample."""
    check_option("method", method, CurrentStatusMethod)
    check_option("monitoring", monitoring, Monitoring | None)
    check_option("alternative", alternative, Association)
    if isinstance(weight, str):
        also = "a function of the fitted survivals, or one number per subject"
        check_option("weight", weight, CurrentStatusWeight | None, also)
    if has_covariates and method != "residual":
        raise InputError(
            f"{option('covariates')} needs {option('method', 'residual')}, whose variance holds "
            f"when the margins are fitted with covariates. Leave {option('method', method)} out."
        )
    check_bias_adjust(bias_adjust)
    if monitoring is not None and method != "analytic":
        raise InputError(
            f"{option('monitoring')} applies to {option('method', 'analytic')} only; "
            f"{option('method', method)} holds for any monitoring times. Leave it out."
        )
    if not bias_adjust and method == "residual":
        unused = either("bias_adjust", "--no-bias-adjust")
        raise InputError(f"The residual method has no bias adjustment. Leave {unused} out.")
    if monitoring == "independent" and weight is not None:
        raise InputError(
            f"{option('monitoring', 'independent')} holds for the unweighted test only. Use "
            f"{option('monitoring', 'general')} with a weight."
        )
    return method == "bootstrap" or (method == "analytic" and bias_adjust)


def check_shapes(time: tuple[int, ...], status: tuple[int, ...]) -> None:
    """Refuse a status with fewer than two outcomes, or times that do not go with it."""
    if len(status) != 2 or status[1] < 2:
        raise InputError(
            f"status has shape {status}. Give it one column for each of two or more outcomes; "
            "for one outcome, see current_status_cdf."
        )
    if time[1:] not in ((), (1,), status[1:]):
        raise InputError(
            f"time has {time[1]} columns but status has {status[1]}. Give one column of times, "
            "or one for each outcome."
        )


def require_two(status: tuple[int, ...]) -> None:
    """Refuse more outcomes than a copula joins."""
    if status[1] != 2:
        raise InputError(
            f"A copula joins two outcomes, but status has {status[1]} columns. Fit each pair of "
            "them in turn."
        )


def read_weight(weight: Any, rows: int, outcomes: int) -> Any:
    """Trace a user's weight function for a panel of this shape. Other weights pass as is."""
    survival = jax.ShapeDtypeStruct((rows,), float)
    return snapshot_of("weight", weight, [survival] * outcomes) if callable(weight) else weight
