"""The everyday log-rank and independence tests for censored pairs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsurv._errors import DegenerateWarning
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._options import (
    ASSOCIATIONS,
    HAZARD_ORDERS,
    INDEPENDENCE_METHODS,
    INDEPENDENCE_WEIGHTS,
    LOGRANK_VARIANCES,
    LOGRANK_WEIGHTS,
    check_option,
)
from jaxsurv._paired.data import check_pairs, ranked_strata
from jaxsurv._paired.ranks import Pairs
from jaxsurv._paired.residual_tests.sums import (
    Sums,
    expected_double_events,
    independence_sums,
    logrank_sums,
)
from jaxsurv._results.hypothesis_tests import TestResult, normal_fields
from jaxsurv._runtime import Cautions, everyday, warn

if TYPE_CHECKING:
    import pandas as pd

# In 300 simulated pairs, a 1% test rejected 5.1% of true nulls with 0.1 expected, 1.9% with 1,
# and 1.2% with 2.7.
_FEW_DOUBLE_EVENTS = 3


@everyday
def paired_logrank_test(
    time1: Any,
    event1: Any,
    time2: Any,
    event2: Any,
    *,
    weight: str = "logrank",
    variance: str = "V10",
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> TestResult:
    """Test that the two members of censored pairs have the same survival (Jeong).

    The statistic is the weighted observed minus expected events of member 1.

    Parameters
    ----------
    weight
        "logrank", "prentice" or "gehan".
    variance
        "V1" to "V5" ignore the pairing ("V1" is the usual log-rank test); "V6" to "V10" allow
        for it. "V10" sums the squared differences of the pairs' martingale residuals.
    alternative
        "two-sided", or that the hazard of member 1 is "less" or "greater".
    case_weights
        How many pairs each row stands for: whole numbers, or a column name.
    time1, event1, time2, event2
        Each member's time, and 1 for an event or 0 for censoring. Arrays, or column names of
        ``data``.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_skin_grafts
    >>> grafts = load_skin_grafts()
    >>> round(paired_logrank_test("time1", "event1", "time2", "event2", data=grafts).pvalue, 3)
    0.012
    """
    check_option("weight", weight, LOGRANK_WEIGHTS)
    check_option("variance", variance, LOGRANK_VARIANCES)
    columns = check_pairs((time1, event1, time2, event2), data, missing, strata, case_weights)
    return _logrank(columns, [weight], (variance,), alternative)[0]


@everyday
def paired_independence_test(
    time1: Any,
    event1: Any,
    time2: Any,
    event2: Any,
    *,
    method: str = "SL2",
    weight: str = "W1",
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> TestResult:
    """Test that the two members of censored pairs are independent (Jeong).

    The statistic sums products of the members' weighted martingale residuals. Each member may
    have its own censoring time.

    Parameters
    ----------
    method
        "HP" (Hsu and Prentice, 1996), "SL1" (Shih and Louis, 1996), "SL2" (Jeong's correction
        of it), or his "LR1" and "LR2".
    weight
        "W1" is constant; "W2" to "W4" follow the log-rank, Prentice and Gehan weights; "W5" is
        the survival S, for early association; "W6" is S (1 - S).
    alternative
        "two-sided", or that the association is "positive" or "negative".

    The other arguments are those of ``paired_logrank_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_skin_grafts
    >>> grafts = load_skin_grafts()
    >>> round(paired_independence_test("time1", "event1", "time2", "event2", data=grafts).z, 3)
    1.392
    """
    check_option("method", method, INDEPENDENCE_METHODS)
    check_option("weight", weight, INDEPENDENCE_WEIGHTS)
    columns = check_pairs((time1, event1, time2, event2), data, missing, strata, case_weights)
    return _independence(columns, [weight], (method,), alternative)[0]


@everyday
def paired_logrank_table(
    time1: Any,
    event1: Any,
    time2: Any,
    event2: Any,
    *,
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> "pd.DataFrame":
    """Every variant of ``paired_logrank_test``: a row for each (weight, variance).

    The other arguments are those of ``paired_logrank_test``.
    """
    columns = check_pairs((time1, event1, time2, event2), data, missing, strata, case_weights)
    return _frame(_logrank(columns, LOGRANK_WEIGHTS, LOGRANK_VARIANCES, alternative))


@everyday
def paired_independence_table(
    time1: Any,
    event1: Any,
    time2: Any,
    event2: Any,
    *,
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> "pd.DataFrame":
    """Every variant of ``paired_independence_test``: a row for each (weight, method).

    The other arguments are those of ``paired_independence_test``.
    """
    columns = check_pairs((time1, event1, time2, event2), data, missing, strata, case_weights)
    return _frame(_independence(columns, INDEPENDENCE_WEIGHTS, INDEPENDENCE_METHODS, alternative))


def _logrank(
    columns: Columns, weights: Sequence[str], variances: tuple[str, ...], alternative: str
) -> list[TestResult]:
    check_option("alternative", alternative, HAZARD_ORDERS)
    title = "Paired weighted log-rank test (Jeong)"
    strata = jax.device_put(ranked_strata(columns))
    return _run(
        title, logrank_sums, "variance", "greater", columns, strata, weights, variances, alternative
    )


def _independence(
    columns: Columns, weights: Sequence[str], methods: tuple[str, ...], alternative: str
) -> list[TestResult]:
    check_option("alternative", alternative, ASSOCIATIONS)
    for member in ("event1", "event2"):
        require_events(columns, member)
    title = "Paired independence test (Jeong)"
    strata, cautions = jax.device_put(ranked_strata(columns)), Cautions(columns.cautions)
    expected = sum(float(expected_double_events(pairs)) for pairs in strata)
    if expected < _FEW_DOUBLE_EVENTS:
        seen = columns.subjects(columns["event1"] & columns["event2"])
        cautions.add(
            f"Only {expected:.2g} pairs are expected to have both events ({seen:,} do). That is "
            "too few for the normal approximation, so the p-value can be far too small. More "
            "pairs or longer follow-up are needed.",
            DegenerateWarning,
        )
    results = _run(
        title,
        independence_sums,
        "method",
        "positive",
        columns,
        strata,
        weights,
        methods,
        alternative,
    )
    return [replace(result, cautions=cautions.given) for result in results]


def _run(
    title: str,
    sums_of: Callable[..., dict[str, Sums]],
    option: str,
    rising: str,
    columns: Columns,
    strata: list[Pairs],
    weights: Sequence[str],
    variants: tuple[str, ...],
    alternative: str,
) -> list[TestResult]:
    results, events = [], columns.events("event1", "event2")
    for weight in weights:
        each = [jax.device_get(sums_of(pairs, weight, variants)) for pairs in strata]
        for name in variants:
            sums, reason = Sums(*np.sum([found[name] for found in each], axis=0)), None
            if not sums.varies():
                reason = (
                    f"With {option} {name} and weight {weight} the variance is zero or negative, "
                    "so z and the p-value are undefined. The members are identical, or there are "
                    f"too few events; another {option} may still be positive."
                )
                warn(reason, DegenerateWarning)
            results.append(
                TestResult(
                    test=title,
                    n=columns.subjects(),
                    n_events=events,
                    cautions=tuple(columns.cautions),
                    n_dropped=columns.n_dropped,
                    n_strata=len(strata),
                    options={"weight": weight, option: name},
                    **normal_fields(sums.statistic, sums.variance, alternative, reason, rising),
                )
            )
    return results


def _frame(results: list[TestResult]) -> "pd.DataFrame":
    import pandas as pd

    fields = ("statistic", "stderr", "z", "pvalue", "n", "n_dropped", "reason")
    rows = [{**one.options, **{name: getattr(one, name) for name in fields}} for one in results]
    return pd.DataFrame(rows).set_index(list(results[0].options))
