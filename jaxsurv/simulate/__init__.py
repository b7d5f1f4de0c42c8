"""Random samples from a PRNG key, and a runner for simulation studies.

The samplers are safe under ``jit`` and ``vmap`` and need 64-bit mode, which ``run`` turns on for
the function it is given.

A *margin* is the distribution of one time: one of SciPy's, or a quantile function. A function in
``jax.numpy`` is exact, and may use traced numbers. Anything else is interpolated between 4,097 of
its quantiles, which moves a smooth one by about a millionth of its spread.

Parameters
----------
key
    A key of ``jax.random``.
n
    The number of rows.
copula
    A name, or a ``Copula``.
tau, alpha
    Kendall's tau before any truncation, or the family's own parameter. Neither means independence.
"""

from jaxsurv.simulate._cohorts import CohortSample, CohortTruth, cohort, cohort_truth
from jaxsurv.simulate._efficiency import Efficiency, efficiency
from jaxsurv.simulate._grid import Grid
from jaxsurv.simulate._measures import Summary
from jaxsurv.simulate._rates import Rates, truncation_rates
from jaxsurv.simulate._runner import grid, load, run
from jaxsurv.simulate._samples import (
    CurrentStatusSample,
    PairedSample,
    TruncatedSample,
    censored_pairs,
    current_status,
    truncated,
)
from jaxsurv.simulate._study import Study
from jaxsurv.simulate._surveys import (
    DoublyTruncatedSample,
    SurveySample,
    doubly_truncated,
    flux_limited,
)

__all__ = [
    "CohortSample",
    "CohortTruth",
    "CurrentStatusSample",
    "DoublyTruncatedSample",
    "Efficiency",
    "Grid",
    "PairedSample",
    "Rates",
    "Study",
    "Summary",
    "SurveySample",
    "TruncatedSample",
    "censored_pairs",
    "cohort",
    "cohort_truth",
    "current_status",
    "doubly_truncated",
    "efficiency",
    "flux_limited",
    "grid",
    "load",
    "run",
    "truncated",
    "truncation_rates",
]
