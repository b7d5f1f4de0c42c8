"""The everyday weighted log-rank test of quasi-independence."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.ranks import Ranked, with_censorings_first
from jaxsurv._errors import InputError, WorkLimitError
from jaxsurv._findings import Code
from jaxsurv._inputs.checking import Column
from jaxsurv._options import (
    MAX_WORK,
    Association,
    Boundary,
    Censoring,
    Missing,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import normal_fields
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.kendall.everyday import UNDEFINED, summed
from jaxsurv._truncation.score_test import statistic
from jaxsurv._truncation.score_test.one_by_one import Grid, effects_one_by_one
from jaxsurv._truncation.score_test.residual_frank import Layout, frank_effects
from jaxsurv._truncation.score_test.result import QuasiIndependenceResult
from jaxsurv._truncation.score_test.statistic import Effects, Score, mean_score
from jaxsurv._truncation.score_test.weights import Weight, WeightOption, check_ties, weight_from
from jaxsurv._truncation.tables.plans import event_bands, host_plan
from jaxsurv._truncation.tables.terms import Power
from jaxsurv._wording import option


@everyday
def quasi_independence_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    weight: WeightOption = "clayton",
    censoring: Censoring = "independent",
    variance: TruncationVariance = "jackknife",
    ties: Ties = "table",
    boundary: Boundary = "closed",
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    max_work: float | None = MAX_WORK,
) -> QuasiIndependenceResult:
    """Test that entry and time are quasi-independent (Emura and Wang, 2010).

    A subject is seen only if it enters before its exit. The two are *quasi-independent* if, apart
    from that, entry says nothing about the time, which Kaplan-Meier with delayed entry assumes.

    This is a weighted log-rank test. At each entry time and each later event time, it compares
    those who entered then with those who entered earlier, and adds up observed less expected
    events. The statistic is negative if later entrants live longer.

    Parameters
    ----------
    entry, time, event
        Entry time, exit time on the same clock, and 1 for an event (the default) or 0 for
        censoring. Arrays, or column names of ``data``. An entry of -inf means not truncated.
    weight
        How much each comparison counts, as a function of v, the share of the sample that would be
        at risk in it without censoring. "clayton" (1), "frank" (v) and "gumbel" (-1 / log(c v), for
        the inclusion probability c) each have the most power against that copula. "gehan" is the
        share actually at risk. Or pass a number rho, for v ** rho; a ``Copula``, for its score
        test; or a ``jax.numpy`` function of v.
    censoring
        What the estimate of v assumes. "independent" is the paper's assumption A: censoring is
        unrelated to entry. "residual" is its assumption B: censoring is entry plus an unrelated
        follow-up. The test is valid either way, and Clayton's and Gehan's weights do not use v.
    variance
        "jackknife", or "analytic" for the infinitesimal jackknife.
    ties
        For tied entries: "table", as published, or "average", the mean over all the ways to break
        them. The two agree without ties, and for Frank's and Gehan's weights. The average costs
        n log n however the times were rounded.
    boundary
        How tied times are taken. "closed", as published, counts a subject as at risk at its entry
        time, and suits time that is truly discrete. "open", as in R's survival and lifelines, does
        not. Use "rounded" for rounded times: it is "open", but a censoring that ties with an event
        counts as half before it and half after.
    case_weights
        How many subjects each row stands for: whole numbers, or a column name.
    id
        The subject of each row, if follow-up is split into (start, stop] rows. They are joined.
    max_work
        Refuse a call that needs more table evaluations than this; None lifts the limit.
    alternative
        "two-sided", or that the association is "positive" or "negative".
    strata
        Labels of groups, or one or more column names. Statistics and variances are summed over the
        groups.
    data
        A data frame, table, structured array or dict, whose columns the other arguments may name.
    missing
        "raise" an error for a missing value, or "drop" such rows and count them.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> round(quasi_independence_test("entry", "time", "event", data=men).z, 3)
    -1.286
    """
    cohort = Cohort.check(
        entry, time, event, data, missing, strata=strata, case_weights=case_weights, id=id
    )
    return quasi_independence_of(
        cohort, weight, censoring, variance, ties, boundary, alternative, max_work
    )


def quasi_independence_of(
    cohort: Cohort,
    weight: WeightOption,
    censoring: Censoring,
    variance: TruncationVariance,
    ties: Ties,
    boundary: Boundary,
    alternative: Association,
    max_work: float | None,
) -> QuasiIndependenceResult:
    """``quasi_independence_test`` of a checked sample."""
    check_option("censoring", censoring, Censoring)
    check_option("variance", variance, TruncationVariance)
    check_option("alternative", alternative, Association)
    chosen, residual = weight_from(weight), censoring == "residual"
    check_ties(ties, chosen, residual)
    cohort.require_no_gaps()
    if residual and chosen.uses_censoring and cohort.is_censored:
        cohort.require_finite_entries(option("censoring", "residual"))
    sample, name = cohort.ranked(boundary), option_name(weight)
    findings = cohort.findings(f"the test with the weight {name}")
    cheaper = _cheaper_option(residual and chosen.uses_censoring, variance, chosen, ties)

    def effects(strata: list[Ranked], passes: int = 1) -> list[Effects]:
        with Budget("The quasi-independence test", max_work, cheaper) as budget:
            plans = [_planned(one, chosen, residual, variance, ties) for one in strata]
            budget.check(passes * sum(cost for cost, _ in plans))
            return [jax.device_get(run(HostDriver(budget))) for _, run in plans]

    def censorings_first(strata: list[Ranked]) -> list[Effects]:
        return effects([with_censorings_first(one) for one in strata])

    def fields(strata: list[Ranked], *orders: list[Effects]) -> dict[str, Any]:
        stacked = (Effects(*map(np.array, zip(*x, strict=True))) for x in zip(*orders, strict=True))
        counts = (one.rows.count for one in strata)
        scores, by_row = zip(
            *map(partial(mean_score, variance=variance), stacked, counts), strict=True
        )
        score = Score(*np.sum(scores, axis=0))
        if not math.isfinite(score.statistic + score.variance):
            raise InputError(
                "weight is not finite at some v. It must be finite for every v > 0; v reaches 1 "
                "when everyone is at risk, and can pass 1 under censoring."
            )
        defined = bool(score.is_informative())
        found = normal_fields(score.statistic, score.variance, alternative, defined, "negative")
        return found | {"_effects": partial(sample.as_given, by_row)}

    # The other rules are run too wherever they could say something else. Average scores are asked
    # for to save time, so for them Kendall's tau judges that instead, as it does for the fits.
    compares = ties == "table"
    used, rule = sample.strata, "closed" if boundary == "closed" else "open"
    averages = boundary == "rounded" and any(one.censoring_ties().any() for one in used)
    # The other weights keep every core busy already, and need far more memory.
    is_one_pass = isinstance(chosen.terms, Power) and not residual and variance == "jackknife"
    jobs = [partial(effects, used, 1 + averages), partial(censorings_first, used)][: 1 + averages]
    first, *second = host.in_threads(operator.call, jobs, is_one_pass)
    by_rule = {rule: fields(used, first)}
    if compares and boundary == "closed" and (opened := rounding.opened(used)):
        used, first = opened, effects(opened)
        by_rule["open"] = fields(used, first)
    gap = 0.0
    if boundary != "rounded" and compares:
        gap = rounding.censoring_gap(used)
    elif boundary != "rounded":
        rounding.check_association(sample, findings)
    if averages or abs(gap) > rounding.NEGLIGIBLE:
        by_rule.setdefault("open", by_rule[rule])
        try:
            by_rule["rounded"] = fields(used, first, *(second or [censorings_first(used)]))
        except WorkLimitError:
            # A comparison that nobody asked for must not cost the user the test.
            rounding.compare_estimates("the association", gap, findings)
    found = by_rule.setdefault(boundary, by_rule[rule])
    if math.isnan(found["z"]):
        code = Code.NO_VARIANCE if summed(sample.strata)["omit"].pairs else Code.NO_PAIRS
        findings.fail(code, UNDEFINED[code])
    z = {name: one["z"] for name, one in by_rule.items()}
    rounding.compare_z(z, boundary, findings)
    options = dict(weight=name, censoring=censoring, variance=variance)
    return QuasiIndependenceResult(
        test="Quasi-independence test (Emura and Wang, 2010)",
        options=options | {"ties": ties, "boundary": boundary},
        details={f"z_{name}": value for name, value in z.items() if name != boundary},
        n_strata=len(sample.strata),
        **findings.fields(),
        **found,
        **sample.counts(),
    )


def _planned(
    ranked: Ranked, weight: Weight, residual: bool, variance: str, ties: str
) -> tuple[float, Callable[[Driver], Effects]]:
    """The usual work for one stratum, and the call that does it; ``residual`` is assumption B."""
    rows = ranked.rows
    if residual and weight.uses_censoring and ranked.n_events < ranked.n:
        if weight.terms.telescopes and variance == "jackknife":
            layout = Layout.on_host(ranked)
            return layout.cost, partial(frank_effects, rows, ranked.slot_times(), layout)
        grid, times = Grid(*event_bands(ranked), ranked.n_rows), ranked.slot_times()
        return grid.cost(variance), partial(effects_one_by_one, rows, weight, variance, times, grid)
    plan = host_plan(ranked, weight.terms, ties, smooth=variance == "analytic")
    cost = statistic.usual_passes(weight, variance, plan) * plan.cost
    return cost, partial(statistic.effects, rows, weight, variance, plan)


def _cheaper_option(residual: bool, variance: str, weight: Weight, ties: str) -> str:
    average = option("ties", "average")
    if residual:
        return (
            f"{option('censoring', 'independent')} is far cheaper, and {option('weight', 'gehan')} "
            "is valid under both."
        )
    if not weight.terms.has_runs:
        return "A named weight, or a number rho, is far cheaper."
    if ties == "average":
        return "Clayton's, Frank's and Gehan's weights with the jackknife are the cheapest."
    if variance == "analytic":
        return f"{option('variance', 'jackknife')}, or {average}, is far cheaper."
    return f"Tied entries make this weight costly; {average} is fast with any ties."
