"""Dependence in truncated, current-status and censored survival data, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsurv._errors import (
    BoundaryWarning,
    DegenerateWarning,
    FitWarning,
    InputError,
    JaxsurvWarning,
    WorkLimitError,
)

if TYPE_CHECKING:
    from jaxsurv import copulas, datasets, functional
    from jaxsurv._edge.api.copula_fits import fit_truncation_copula, select_copula
    from jaxsurv._edge.api.lynden_bell import lynden_bell
    from jaxsurv._edge.api.truncation_tests import conditional_kendall_test, quasi_independence_test
    from jaxsurv._edge.results.curves import Curve
    from jaxsurv._edge.results.fits import CopulaFit, CopulaSelection, LyndenBellResult
    from jaxsurv._edge.results.hypothesis_tests import KendallResult, TestResult
    from jaxsurv.copulas import Copula

__version__ = "0.1.0"

# Names load on first use, so that the command's help does not wait for JAX.
_SUBMODULES = ("copulas", "datasets", "functional")
_HOMES = {
    "_edge.api.truncation_tests": ("quasi_independence_test", "conditional_kendall_test"),
    "_edge.api.lynden_bell": ("lynden_bell",),
    "_edge.api.copula_fits": ("fit_truncation_copula", "select_copula"),
    "_edge.results.curves": ("Curve",),
    "_edge.results.fits": ("CopulaFit", "CopulaSelection", "LyndenBellResult"),
    "_edge.results.hypothesis_tests": ("KendallResult", "TestResult"),
    "copulas": ("Copula",),
}

__all__ = [
    "BoundaryWarning",
    "Copula",
    "CopulaFit",
    "CopulaSelection",
    "Curve",
    "DegenerateWarning",
    "FitWarning",
    "InputError",
    "JaxsurvWarning",
    "KendallResult",
    "LyndenBellResult",
    "TestResult",
    "WorkLimitError",
    "conditional_kendall_test",
    "copulas",
    "datasets",
    "fit_truncation_copula",
    "functional",
    "lynden_bell",
    "quasi_independence_test",
    "select_copula",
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
