"""The *twin* of each method: a pure function that is safe under ``jit``, ``vmap`` and ``grad``.

They take JAX arrays of fixed shape and need 64-bit mode:
``jax.config.update("jax_enable_x64", True)``. Options are static. Nothing is raised for bad
data: a result's ``ok`` or ``converged`` is False and its inference is NaN.

Each takes the arguments of its everyday function, as arrays and never as column names, and these.

Parameters
----------
mask
    True for the rows that count, so that samples of unequal size can be padded.
strata, n_strata
    An integer code for each row, from 0; and how many codes there are, which is static.
key
    A key of ``jax.random``. That of a seed gives the everyday result for the seed.
case_weights
    Any weights from 0 up, taken as frequencies.
"""

from jaxsurv._association.twin import AssociationEstimate
from jaxsurv._current_status.copula_fit.twin import current_status_copula
from jaxsurv._current_status.twin import Distribution, current_status, current_status_cdf
from jaxsurv._data.permutation.twin import Permutation, permute_entries
from jaxsurv._double_truncation.npmle.twin import DoubleTruncation, double_truncation_npmle
from jaxsurv._double_truncation.tau.twin import DoubleTruncationTest, double_truncation
from jaxsurv._paired.copula_fit.twin import paired_copula
from jaxsurv._paired.joint_survival.twin import (
    JointSurvival,
    JointSurvivalPoints,
    joint_survival,
    joint_survival_pointwise,
)
from jaxsurv._paired.residual_tests.twin import paired_independence, paired_logrank
from jaxsurv._regression.calls.cox import Cox, ProfileCurve, cox
from jaxsurv._regression.calls.entry_test import EntryScore, entry_score
from jaxsurv._regression.calls.model import ChiSquare
from jaxsurv._regression.incidence.twin import Incidence, cumulative_incidence
from jaxsurv._regression.logrank.twin import Logrank, logrank
from jaxsurv._regression.population.twin import PopulationEstimate, population_survival
from jaxsurv._regression.since_entry.twin import TimeSinceEntry, time_since_entry
from jaxsurv._results.traced import Test
from jaxsurv._surveys.evolution.twin import efron_petrosian
from jaxsurv._surveys.rate.twin import SourceWeights, source_weights
from jaxsurv._surveys.structural.twin import transformation
from jaxsurv._surveys.twin import Transformation
from jaxsurv._truncation.calls.copula_check import CopulaCheck, copula_goodness_of_fit
from jaxsurv._truncation.calls.copula_choice import CopulaChoice
from jaxsurv._truncation.calls.copula_choice import select_copula_twin as select_copula
from jaxsurv._truncation.calls.copula_fit import (
    CopulaEstimate,
    CopulaReplicates,
    truncation_copula,
    truncation_copula_replicates,
)
from jaxsurv._truncation.calls.kendall import censoring, conditional_kendall
from jaxsurv._truncation.calls.lynden_bell import Mean, ProductLimit, restricted_mean
from jaxsurv._truncation.calls.lynden_bell import lynden_bell_twin as lynden_bell
from jaxsurv._truncation.calls.score_test import (
    Replicates,
    quasi_independence,
    quasi_independence_replicates,
)
from jaxsurv._window_cox.twin import double_truncation_cox

__all__ = [
    "AssociationEstimate",
    "ChiSquare",
    "CopulaCheck",
    "CopulaChoice",
    "CopulaEstimate",
    "CopulaReplicates",
    "Cox",
    "Distribution",
    "DoubleTruncation",
    "DoubleTruncationTest",
    "EntryScore",
    "Incidence",
    "JointSurvival",
    "JointSurvivalPoints",
    "Logrank",
    "Mean",
    "Permutation",
    "PopulationEstimate",
    "ProductLimit",
    "ProfileCurve",
    "Replicates",
    "SourceWeights",
    "Test",
    "TimeSinceEntry",
    "Transformation",
    "censoring",
    "conditional_kendall",
    "copula_goodness_of_fit",
    "cox",
    "cumulative_incidence",
    "current_status",
    "current_status_cdf",
    "current_status_copula",
    "double_truncation",
    "double_truncation_cox",
    "double_truncation_npmle",
    "efron_petrosian",
    "entry_score",
    "joint_survival",
    "joint_survival_pointwise",
    "logrank",
    "lynden_bell",
    "paired_copula",
    "paired_independence",
    "paired_logrank",
    "permute_entries",
    "population_survival",
    "quasi_independence",
    "quasi_independence_replicates",
    "restricted_mean",
    "select_copula",
    "source_weights",
    "time_since_entry",
    "transformation",
    "truncation_copula",
    "truncation_copula_replicates",
]
