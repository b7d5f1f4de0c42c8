"""The everyday weighted log-rank test of quasi-independence."""

import math
from typing import Any

import numpy as np

from jaxsurv._errors import DegenerateWarning, InputError, WorkLimitError
from jaxsurv._inputs.arguments import check_traceable
from jaxsurv._options import (
    ASSOCIATIONS,
    CENSORING_ASSUMPTIONS,
    MAX_WORK,
    TRUNCATION_VARIANCES,
    check_option,
)
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import TestResult, normal_fields
from jaxsurv._runtime import Budget, Cautions, everyday, warn
from jaxsurv._truncation.data import rounding
from jaxsurv._truncation.data.checked import check_truncated, rank_truncated
from jaxsurv._truncation.kendall.everyday import NO_PAIRS, NO_VARIANCE, summed
from jaxsurv._truncation.ranks import Ranked, with_censorings_first
from jaxsurv._truncation.score_test.score_routes import plan_score_test
from jaxsurv._truncation.score_test.score_statistic import (
    Effects,
    Score,
    WeightOption,
    is_informative,
    mean_score,
    weight_from,
)
from jaxsurv._truncation.tables.terms import Function


@everyday
def quasi_independence_test(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    weight: WeightOption = "clayton",
    censoring: str = "independent",
    variance: str = "jackknife",
    boundary: str = "closed",
    alternative: str = "two-sided",
    strata: Any = None,
    data: Any = None,
    missing: str = "raise",
    max_work: float | None = MAX_WORK,
) -> TestResult:
    """Test that entry and time are quasi-independent (Emura and Wang, 2010).

    The statistic is ``L = sum W (N11 - N1. N.1 / R)`` over the 2x2 tables at every entry and
    event time. It is negative under positive association.

    Parameters
    ----------
    entry, time, event
        Entry time, exit time on the same clock, and 1 for an event (the default) or 0 for
        censoring. Arrays, or column names of ``data``.
    weight
        "clayton" (1), "frank" (v), "gumbel" (-1 / log(c0 v)), "gehan" (R / n), a number rho
        (v ** rho), a ``Copula`` (its score test), or a ``jax.numpy`` function of v.
    censoring
        How v is estimated: censoring is "independent" of entry and time (assumption A), or the
        "residual" time from entry to censoring is (B). Clayton's and Gehan's weights do not use
        v, and are valid under both.
    variance
        "jackknife", or "analytic" for the infinitesimal jackknife.
    boundary
        How tied times are taken. "closed", as published, counts a subject as at risk at its entry
        time, and suits time that is truly discrete. "open", as in R's survival and lifelines, does
        not. Use "rounded" for rounded times: it is "open", but a censoring that ties with an event
        counts as half before it and half after.
    max_work
        Refuse a call that needs more table evaluations than this; None lifts the limit.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> round(quasi_independence_test("entry", "time", "event", data=men).z, 3)
    -1.286
    """
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    check_option("variance", variance, TRUNCATION_VARIANCES)
    check_option("alternative", alternative, ASSOCIATIONS)
    chosen = weight_from(weight)
    own_function = isinstance(chosen.terms, Function)
    if isinstance(chosen.terms, Function):
        check_traceable("weight", chosen.terms.function, 1)
    sample = rank_truncated(check_truncated(entry, time, event, data, missing, strata), boundary)
    residual = censoring == "residual"
    cheaper = _cheaper_option(residual and chosen.uses_censoring, variance, own_function)

    def effects(strata: list[Ranked], passes: int = 1) -> list[Effects]:
        with Budget("The quasi-independence test", max_work, cheaper) as budget:
            plans = [plan_score_test(one, chosen, residual, variance, budget) for one in strata]
            budget.check(passes * sum(cost for cost, _ in plans))
            return [run() for _, run in plans]

    def fields(strata: list[Ranked], *orders: list[Effects]) -> dict[str, Any]:
        scores = [
            mean_score(Effects(*map(np.array, zip(*each, strict=True))), one.rows.count, variance)
            for one, *each in zip(strata, *orders, strict=True)
        ]
        score = Score(*np.sum(scores, axis=0))
        if not math.isfinite(score.statistic + score.variance):
            raise InputError(
                "weight is not finite at some v. It must be finite for every v > 0; v reaches 1 "
                "when everyone is at risk, and can pass 1 under censoring."
            )
        reason = None
        if not is_informative(score):
            reason = NO_VARIANCE if summed(strata)["omit"].pairs else NO_PAIRS
        return normal_fields(score.statistic, score.variance, alternative, reason, "negative")

    # The other rules are run too wherever they could say something else.
    used, rule = sample.strata, "closed" if boundary == "closed" else "open"
    averages = boundary == "rounded" and any(one.censoring_ties().any() for one in used)
    first = effects(used, passes=1 + averages)
    by_rule = {rule: fields(used, first)}
    if boundary == "closed" and (opened := rounding.opened(used)):
        used, first = opened, effects(opened)
        by_rule["open"] = fields(used, first)
    cautions, gap = Cautions(), 0.0 if boundary == "rounded" else rounding.censoring_gap(used)
    if averages or abs(gap) > rounding.NEGLIGIBLE:
        by_rule.setdefault("open", by_rule[rule])
        try:
            second = effects([with_censorings_first(one) for one in used])
            by_rule["rounded"] = fields(used, first, second)
        except WorkLimitError:
            if averages:
                raise
            # A comparison that nobody asked for must not cost the user the test.
            rounding.compare_estimates("the association", gap, cautions)
    found = by_rule.setdefault(boundary, by_rule[rule])
    if found["reason"]:
        warn(found["reason"], DegenerateWarning)
    z = {name: one["z"] for name, one in by_rule.items()}
    rounding.compare_z(z, boundary, cautions)
    rounding.check_precisions(sample, cautions)
    options = dict(weight=option_name(weight), censoring=censoring, variance=variance)
    return TestResult(
        test="Quasi-independence test (Emura and Wang, 2010)",
        options=options | {"boundary": boundary},
        details={f"z_{name}": value for name, value in z.items() if name != boundary},
        n_strata=len(sample.strata),
        cautions=cautions.given,
        **found,
        **sample.counts(),
    )


def _cheaper_option(residual: bool, variance: str, own_function: bool) -> str:
    if residual:
        return "censoring='independent' is far cheaper, and weight='gehan' is valid under both."
    if variance == "analytic":
        return "variance='jackknife' is far cheaper."
    if own_function:
        return "A named weight, or a number rho, is far cheaper."
    return "Tied entries make this weight costly; weight='frank' and 'gehan' are fast with ties."
