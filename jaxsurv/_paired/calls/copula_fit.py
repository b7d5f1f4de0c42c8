"""The two-stage copula fit of Shih and Louis (1995), in a form that is right with ties."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsurv._association.likelihood import Pseudolikelihood, two_stage_estimate
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled_with, traced_weights
from jaxsurv._options import CopulaName, Missing
from jaxsurv._paired.calls.sample import CheckedPairs, traced_pairs
from jaxsurv._paired.margins import pair_rectangles, pair_score_variance
from jaxsurv._results.association import (
    FEW_INFORMATIVE,
    AssociationEstimate,
    AssociationFit,
    Families,
    TwoStageFitter,
    check_reach,
    traced_result,
)
from jaxsurv._results.hypothesis_tests import FEW_DOUBLE_EVENTS
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from, family_from


@everyday
def fit_paired_copula(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] = "clayton",
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> AssociationFit:
    """Measure the association within censored pairs, as a copula's alpha and Kendall's tau.

    The copula joins the members' survival functions. Those are estimated first, by Kaplan-Meier,
    and the errors allow for that (Shih and Louis, 1995). Tied times are handled exactly.

    Parameters
    ----------
    copula
        "clayton", "frank", "gumbel" or a ``Copula``. Given a list of them, the result is the fit
        with the least AIC, and its ``candidates`` has them all.
    strata
        Labels of groups that have their own margins, and share one alpha.

    The other arguments are those of ``paired_logrank_test``.

    Examples
    --------
    >>> import numpy as np
    >>> rng, seen = np.random.default_rng(0), np.ones(2000)
    >>> frailty = rng.gamma(0.5, size=2000)  # which makes alpha 3, and tau one half
    >>> first, second = rng.exponential(size=(2, 2000)) / frailty
    >>> fit = fit_paired_copula(first, seen, second, seen, copula=["clayton", "frank"])
    >>> fit.copula, round(fit.tau, 1)
    ('clayton', 0.5)
    """
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, strata=strata, case_weights=case_weights)
    return run(sample, copula)


def run(sample: CheckedPairs, copula: Families) -> AssociationFit:
    """Fit one family, or the best of several."""
    families, findings = families_from(copula, "copula"), sample.findings("Kendall's tau")
    sample.require_events_of_both()
    if (double := sample.summary.both_events) < FEW_INFORMATIVE:
        findings.add(
            Code.FEW_EVENTS,
            f"Both events were seen in only {counted(double, 'pair')}. Those say the most about "
            "the association, so the estimate is rough and its interval may not cover.",
            is_reason=double < FEW_DOUBLE_EVENTS,
            double_events=double,
        )
    rows, unseen = pair_rectangles(pairs := sample.pairs(merges=True))
    check_reach(findings, np.asarray(unseen))
    fields = sample.fields() | dict(n_strata=sample.columns.n_strata, _title="Copula fit to pairs")
    with Budget("The copula fit") as budget:
        driver = HostDriver(budget)
        likelihood = Pseudolikelihood(rows, driver)
        variance = partial(pair_score_variance, pairs, rows)
        fit = partial(two_stage_estimate, likelihood, score_variance=variance)
        return TwoStageFitter(likelihood, fit, findings, fields).best_of(families)


@compiled_with(copula=lambda given: family_from(given["copula"]))
def paired_copula(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    *,
    copula: CopulaName | Copula = "clayton",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    case_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> AssociationEstimate:
    """The twin of ``jaxsurv.fit_paired_copula`` for one family, differentiable in case weights."""
    family = family_from(copula)
    pairs, valid = traced_pairs((time1, event1, time2, event2), mask, strata, n_strata)
    weights = jnp.where(pairs.count > 0, traced_weights(case_weights, pairs.count > 0), 0.0)
    pairs = pairs._replace(count=jnp.where(weights > 0, weights, 0.0))
    valid &= ((weights >= 0) & jnp.isfinite(weights)).all()
    valid &= (pairs.count @ pairs.event[0] > 0) & (pairs.count @ pairs.event[1] > 0)
    rows = pair_rectangles(pairs)[0]
    variance = partial(pair_score_variance, pairs, rows)
    found = two_stage_estimate(Pseudolikelihood(rows, Driver()), family, variance)
    return traced_result(family, found, valid)
