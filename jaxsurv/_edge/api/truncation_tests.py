"""The everyday tests of quasi-independence."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv._edge.api.truncated_sample import Truncated, check_truncated, rank_truncated
from jaxsurv._edge.arguments import check_traceable
from jaxsurv._edge.checks import MIN_ROWS
from jaxsurv._edge.results.display import option_name
from jaxsurv._edge.results.hypothesis_tests import KendallResult, TestResult, normal_fields
from jaxsurv._edge.runtime import Budget, everyday, warn
from jaxsurv._errors import BoundaryWarning, DegenerateWarning, InputError
from jaxsurv._options import (
    ASSOCIATIONS,
    CENSORING_ASSUMPTIONS,
    KENDALL_VARIANCES,
    MAX_WORK,
    TRUNCATION_VARIANCES,
    check_option,
)
from jaxsurv._truncation.kendall import KendallSums, kendall_sums
from jaxsurv._truncation.ranks import Ranked, with_open_boundary
from jaxsurv._truncation.score_routes import plan_score_test
from jaxsurv._truncation.score_statistic import Score, WeightOption, is_informative, weight_from
from jaxsurv._truncation.terms import Function

_BOUNDARY_SHIFT = 0.5
_NO_PAIRS = (
    "The sample has no comparable pairs: nobody fails while someone else is at risk. The test is "
    "undefined; it needs overlapping periods of observation."
)
_NO_VARIANCE = (
    "The statistic has zero variance (or a negative estimate), so z and the p-value are "
    "undefined. The sample has too few comparable pairs with different entries and exits."
)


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
        Whether a subject is at risk at its entry time: "closed" as published, or "open" as in
        R's survival and lifelines. Use "open" for rounded times.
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

    def fields(ranked: list[Ranked]) -> dict[str, Any]:
        with Budget("The quasi-independence test", max_work, cheaper) as budget:
            plans = [plan_score_test(one, chosen, residual, variance, budget) for one in ranked]
            budget.check(sum(cost for cost, _ in plans))
            score = Score(*np.sum([run() for _, run in plans], axis=0))
        if not math.isfinite(score.statistic + score.variance):
            raise InputError(
                "weight is not finite at some v. It must be finite for every v > 0; v reaches 1 "
                "when everyone is at risk, and can pass 1 under censoring."
            )
        reason = None
        if not is_informative(score):
            reason = _NO_VARIANCE if _kendall(ranked).pairs else _NO_PAIRS
        return normal_fields(score.statistic, score.variance, alternative, reason, "negative")

    options = dict(weight=option_name(weight), censoring=censoring, variance=variance)
    return TestResult(
        test="Quasi-independence test (Emura and Wang, 2010)",
        options=options | {"boundary": boundary},
        **_with_boundary_check(fields, sample, boundary),
    )


@everyday
def conditional_kendall_test(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    variance: str = "martin-betensky",
    boundary: str = "closed",
    alternative: str = "two-sided",
    strata: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> KendallResult:
    """Test quasi-independence by the conditional Kendall's tau, in O(n log n).

    Tau is concordant minus discordant pairs, over the pairs that were at risk together and whose
    exits can be ordered. ``variance`` is "martin-betensky" (2005), "tsai" (1990) or "jackknife".
    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> result = conditional_kendall_test("entry", "time", "event", data=men)
    >>> round(result.statistic, 3), round(result.z, 3)
    (0.199, 2.053)
    """
    check_option("variance", variance, KENDALL_VARIANCES)
    check_option("alternative", alternative, ASSOCIATIONS)
    sample = rank_truncated(check_truncated(entry, time, event, data, missing, strata), boundary)

    def fields(ranked: list[Ranked]) -> dict[str, Any]:
        sums = _kendall(ranked)
        pairs, spread = float(sums.pairs) or math.nan, float(sums.variance(variance))
        reason = _NO_PAIRS if not sums.pairs else None if sums.varies(variance) else _NO_VARIANCE
        tau = float(sums.score) / pairs
        details = {"score": float(sums.score), "pairs": float(sums.pairs)}
        found = normal_fields(tau, spread / pairs**2, alternative, reason, "positive")
        return found | {"details": details}

    return KendallResult(
        test="Conditional Kendall's tau",
        options={"variance": variance, "boundary": boundary},
        **_with_boundary_check(fields, sample, boundary),
    )


def _kendall(strata: list[Ranked]) -> KendallSums:
    return KendallSums(
        *np.sum([jax.device_get(kendall_sums(one.rows, one.is_untied)) for one in strata], axis=0)
    )


def _with_boundary_check(
    fields: Callable[[list[Ranked]], dict[str, Any]], sample: Truncated, boundary: str
) -> dict[str, Any]:
    """Run a test, and under the closed boundary see what the open one would say."""
    versions = [sample.strata]
    if boundary == "closed" and any(one.boundary_ties().any() for one in sample.strata):
        opened = [one for one in map(with_open_boundary, sample.strata) if one.n >= MIN_ROWS]
        versions += [opened] * bool(opened)
    found, *other = map(fields, versions)
    if found["reason"]:
        warn(found["reason"], DegenerateWarning)
    if other:
        found["details"] = found.get("details", {}) | {"z_open": other[0]["z"]}
        if abs(other[0]["z"] - found["z"]) > _BOUNDARY_SHIFT:
            warn(
                f"z is {found['z']:.2f} with boundary='closed' but {other[0]['z']:.2f} with "
                "boundary='open', because entries tie with exits. If the times were rounded, the "
                "closed rule rejects a true null in large samples: use boundary='open'.",
                BoundaryWarning,
            )
    return found | sample.counts() | {"n_strata": len(sample.strata)}


def _cheaper_option(residual: bool, variance: str, own_function: bool) -> str:
    if residual:
        return "censoring='independent' is far cheaper, and weight='gehan' is valid under both."
    if variance == "analytic":
        return "variance='jackknife' is far cheaper."
    if own_function:
        return "A named weight, or a number rho, is far cheaper."
    return "Tied entries make this weight costly; weight='frank' and 'gehan' are fast with ties."
