"""Pure twins of the everyday functions, safe under ``jit``, ``vmap`` and ``grad``.

They take JAX arrays of fixed shape and need 64-bit mode:
``jax.config.update("jax_enable_x64", True)``. Options are static. Nothing is raised for bad
data: a result's ``ok`` or ``converged`` is False and its inference is NaN.
"""

from jaxsurv.functional._current_status import Distribution, current_status, current_status_cdf
from jaxsurv.functional._paired import (
    JointSurvival,
    joint_survival,
    paired_independence,
    paired_logrank,
)
from jaxsurv.functional._shared import Test
from jaxsurv.functional._truncation import (
    ProductLimit,
    censoring,
    conditional_kendall,
    lynden_bell,
    quasi_independence,
)
from jaxsurv.functional._truncation_fits import (
    CopulaChoice,
    CopulaEstimate,
    select_copula,
    truncation_copula,
)

__all__ = [
    "CopulaChoice",
    "CopulaEstimate",
    "Distribution",
    "JointSurvival",
    "ProductLimit",
    "Test",
    "censoring",
    "conditional_kendall",
    "current_status",
    "current_status_cdf",
    "joint_survival",
    "lynden_bell",
    "paired_independence",
    "paired_logrank",
    "quasi_independence",
    "select_copula",
    "truncation_copula",
]
