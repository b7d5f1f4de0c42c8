"""The *twin* of each method: a pure function that is safe under ``jit``, ``vmap`` and ``grad``.

There are also parts from which to build a new method, such as ``cox_loglik`` and ``pairwise``.

Twins take JAX arrays of fixed shape and need 64-bit mode:
``jax.config.update("jax_enable_x64", True)``. Options are static. Nothing is raised for bad
data: a result's ``ok`` or ``converged`` is False and its inference is NaN. Its ``failure`` is then
the code of a ``Failure``, and its ``reason`` says that in words. Those two are attributes, and are
not among the items that unpack.

Each takes the arguments of its everyday function, as arrays and never as column names, and these.

Parameters
----------
mask
    True for the rows that count, so that samples of unequal size can be padded.
strata, n_strata
    An integer code for each row, from 0; and how many codes there are, which is static.
max_stratum_size
    A static bound on the rows of a stratum, for the methods that take one stratum at a time. Each
    then costs only so many rows. It is found from ``strata`` unless those are traced, when it is
    all the rows by default. ``ok`` is False if a stratum has more.
key
    A key of ``jax.random``. That of a seed gives the everyday result for the seed.
case_weights
    Any weights from 0 up, taken as frequencies. So their scale matters: it moves every error, and
    also the estimate of the copula fit to truncated data, whose bootstrap by weights is not safe.
"""

from jaxsurv._current_status.calls.copula_fit import current_status_copula
from jaxsurv._current_status.calls.curve import Distribution
from jaxsurv._current_status.calls.curve import current_status_cdf_twin as current_status_cdf
from jaxsurv._current_status.calls.independence import current_status
from jaxsurv._data.permutations import Permutation, permute_entries
from jaxsurv._double_truncation.calls.cox import double_truncation_cox
from jaxsurv._double_truncation.calls.npmle import DoubleTruncation
from jaxsurv._double_truncation.calls.npmle import (
    double_truncation_npmle_twin as double_truncation_npmle,
)
from jaxsurv._double_truncation.calls.taus import DoubleTruncationTest, double_truncation
from jaxsurv._inputs.failures import Failure
from jaxsurv._paired.calls.copula_fit import paired_copula
from jaxsurv._paired.calls.joint_survival import JointSurvivalEstimate as JointSurvival
from jaxsurv._paired.calls.joint_survival import JointSurvivalPoints, joint_survival_pointwise
from jaxsurv._paired.calls.joint_survival import joint_survival_twin as joint_survival
from jaxsurv._paired.calls.residual_tests import paired_independence, paired_logrank
from jaxsurv._regression.calls.competing import CompetingCox, competing_cox
from jaxsurv._regression.calls.concordance import ConcordanceEstimate
from jaxsurv._regression.calls.concordance import concordance_twin as concordance
from jaxsurv._regression.calls.cox import Cox, ProfileCurve, cox
from jaxsurv._regression.calls.entry_test import EntryScore, entry_score
from jaxsurv._regression.calls.incidence import Incidence
from jaxsurv._regression.calls.incidence import cumulative_incidence_twin as cumulative_incidence
from jaxsurv._regression.calls.logrank import Logrank, logrank
from jaxsurv._regression.calls.model import ChiSquare
from jaxsurv._regression.calls.population import PopulationEstimate
from jaxsurv._regression.calls.population import population_survival_twin as population_survival
from jaxsurv._regression.calls.risk_sets import RiskSets, cox_loglik, risk_sets
from jaxsurv._regression.calls.since_entry import TimeSinceEntry, time_since_entry
from jaxsurv._regression.calls.standardised import StandardisedEstimate, standardised_survival
from jaxsurv._results.association import AssociationEstimate
from jaxsurv._results.hypothesis_tests import Test
from jaxsurv._results.jackknife import Jackknife, jackknife
from jaxsurv._surveys.calls.evolution import efron_petrosian_twin as efron_petrosian
from jaxsurv._surveys.calls.rate import SourceWeights, source_weights
from jaxsurv._surveys.calls.structural import transformation
from jaxsurv._surveys.calls.traced_search import Transformation
from jaxsurv._truncation.calls.copula_check import CopulaCheck, copula_goodness_of_fit
from jaxsurv._truncation.calls.copula_choice import CopulaChoice
from jaxsurv._truncation.calls.copula_choice import select_copula_twin as select_copula
from jaxsurv._truncation.calls.copula_fit import (
    CopulaEstimate,
    CopulaReplicates,
    truncation_copula,
    truncation_copula_replicates,
)
from jaxsurv._truncation.calls.copula_scores import CopulaScores, copula_scores
from jaxsurv._truncation.calls.efficiency import EfficiencyEstimate, efficiency
from jaxsurv._truncation.calls.kendall import censoring, conditional_kendall
from jaxsurv._truncation.calls.lynden_bell import Mean, ProductLimit, restricted_mean
from jaxsurv._truncation.calls.lynden_bell import lynden_bell_twin as lynden_bell
from jaxsurv._truncation.calls.pairwise import PairwiseTest, pairwise
from jaxsurv._truncation.calls.score_test import (
    Replicates,
    quasi_independence,
    quasi_independence_replicates,
)

__all__ = [
    "AssociationEstimate",
    "ChiSquare",
    "CompetingCox",
    "ConcordanceEstimate",
    "CopulaCheck",
    "CopulaChoice",
    "CopulaEstimate",
    "CopulaReplicates",
    "CopulaScores",
    "Cox",
    "Distribution",
    "DoubleTruncation",
    "DoubleTruncationTest",
    "EfficiencyEstimate",
    "EntryScore",
    "Failure",
    "Incidence",
    "Jackknife",
    "JointSurvival",
    "JointSurvivalPoints",
    "Logrank",
    "Mean",
    "PairwiseTest",
    "Permutation",
    "PopulationEstimate",
    "ProductLimit",
    "ProfileCurve",
    "Replicates",
    "RiskSets",
    "SourceWeights",
    "StandardisedEstimate",
    "Test",
    "TimeSinceEntry",
    "Transformation",
    "censoring",
    "competing_cox",
    "concordance",
    "conditional_kendall",
    "copula_goodness_of_fit",
    "copula_scores",
    "cox",
    "cox_loglik",
    "cumulative_incidence",
    "current_status",
    "current_status_cdf",
    "current_status_copula",
    "double_truncation",
    "double_truncation_cox",
    "double_truncation_npmle",
    "efficiency",
    "efron_petrosian",
    "entry_score",
    "jackknife",
    "joint_survival",
    "joint_survival_pointwise",
    "logrank",
    "lynden_bell",
    "paired_copula",
    "paired_independence",
    "paired_logrank",
    "pairwise",
    "permute_entries",
    "population_survival",
    "quasi_independence",
    "quasi_independence_replicates",
    "restricted_mean",
    "risk_sets",
    "select_copula",
    "source_weights",
    "standardised_survival",
    "time_since_entry",
    "transformation",
    "truncation_copula",
    "truncation_copula_replicates",
]
