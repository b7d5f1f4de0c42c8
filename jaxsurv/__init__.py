"""Dependence in truncated, current-status and censored survival data, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsurv._errors import (
    BoundaryWarning,
    CensoringWarning,
    DegenerateWarning,
    FitWarning,
    InputError,
    JaxsurvWarning,
    WorkLimitError,
)

if TYPE_CHECKING:
    from jaxsurv import copulas, datasets, functional, simulate
    from jaxsurv._edge.api.copula_fits import fit_truncation_copula, select_copula
    from jaxsurv._edge.api.current_status import current_status_cdf, current_status_test
    from jaxsurv._edge.api.joint_survival import joint_survival, joint_survival_test
    from jaxsurv._edge.api.kendall_tests import censoring_test, conditional_kendall_test
    from jaxsurv._edge.api.lynden_bell import lynden_bell
    from jaxsurv._edge.api.paired_tests import (
        paired_independence_table,
        paired_independence_test,
        paired_logrank_table,
        paired_logrank_test,
    )
    from jaxsurv._edge.api.plots import plot_truncation
    from jaxsurv._edge.api.truncation_tests import quasi_independence_test
    from jaxsurv._edge.results.curves import Curve
    from jaxsurv._edge.results.fits import CopulaFit, CopulaSelection, LyndenBellResult
    from jaxsurv._edge.results.hypothesis_tests import KendallResult, TestResult
    from jaxsurv._edge.results.surfaces import JointSurvival
    from jaxsurv.copulas import Copula

__version__ = "0.1.0"

# Names load on first use, so that the command's help does not wait for JAX.
_SUBMODULES = ("copulas", "datasets", "functional", "simulate")
_HOMES = {
    "_edge.api.truncation_tests": ("quasi_independence_test",),
    "_edge.api.kendall_tests": ("conditional_kendall_test", "censoring_test"),
    "_edge.api.lynden_bell": ("lynden_bell",),
    "_edge.api.copula_fits": ("fit_truncation_copula", "select_copula"),
    "_edge.api.plots": ("plot_truncation",),
    "_edge.results.curves": ("Curve",),
    "_edge.results.fits": ("CopulaFit", "CopulaSelection", "LyndenBellResult"),
    "_edge.results.hypothesis_tests": ("KendallResult", "TestResult"),
    "_edge.api.current_status": ("current_status_cdf", "current_status_test"),
    "_edge.api.joint_survival": ("joint_survival", "joint_survival_test"),
    "_edge.api.paired_tests": (
        "paired_independence_table",
        "paired_independence_test",
        "paired_logrank_table",
        "paired_logrank_test",
    ),
    "_edge.results.surfaces": ("JointSurvival",),
    "copulas": ("Copula",),
}

__all__ = [
    "BoundaryWarning",
    "CensoringWarning",
    "Copula",
    "CopulaFit",
    "CopulaSelection",
    "Curve",
    "DegenerateWarning",
    "FitWarning",
    "InputError",
    "JaxsurvWarning",
    "JointSurvival",
    "KendallResult",
    "LyndenBellResult",
    "TestResult",
    "WorkLimitError",
    "censoring_test",
    "conditional_kendall_test",
    "copulas",
    "current_status_cdf",
    "current_status_test",
    "datasets",
    "fit_truncation_copula",
    "functional",
    "joint_survival",
    "joint_survival_test",
    "lynden_bell",
    "paired_independence_table",
    "paired_independence_test",
    "paired_logrank_table",
    "paired_logrank_test",
    "plot_truncation",
    "quasi_independence_test",
    "select_copula",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"jaxsurv.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxsurv.{home}"), name)
    raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
