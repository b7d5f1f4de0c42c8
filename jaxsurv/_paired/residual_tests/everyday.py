"""The everyday log-rank and independence tests for censored pairs."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import (
    Association,
    HazardOrder,
    IndependenceMethod,
    IndependenceWeight,
    LogrankVariance,
    LogrankWeight,
    Missing,
    check_option,
    choices,
)
from jaxsurv._paired.data import check_pairs, ranked_strata
from jaxsurv._paired.ranks import Pairs
from jaxsurv._paired.residual_tests.sums import (
    Sums,
    expected_double_events,
    independence_sums,
    logrank_sums,
)
from jaxsurv._results.hypothesis_tests import TestResult, check_double_events, normal_fields
from jaxsurv._runtime import everyday, warn_of

if TYPE_CHECKING:
    import pandas as pd


@everyday
def paired_logrank_test(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    weight: LogrankWeight = "logrank",
    variance: LogrankVariance = "V10",
    alternative: HazardOrder = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> TestResult:
    """Test that the two members of censored pairs have the same survival (Jeong, 1999).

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
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, strata, case_weights)
    return logrank_of(columns, [weight], (variance,), alternative)[0]


@everyday
def paired_independence_test(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    method: IndependenceMethod = "SL2",
    weight: IndependenceWeight = "W1",
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> TestResult:
    """Test that the two members of censored pairs are independent (Jeong, 1999).

    The statistic sums products of the members' weighted martingale residuals. Each member may
    have its own censoring time.

    Parameters
    ----------
    method
        Which variance to use: "SL1" of Shih and Louis (1996), "SL2", which is Jeong's correction
        of it, "HP" of Hsu and Prentice (1996), or Jeong's "LR1" and "LR2". Keep the default unless
        you are reproducing a paper.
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
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, strata, case_weights)
    return independence_of(columns, [weight], (method,), alternative)[0]


@everyday
def paired_logrank_table(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    alternative: HazardOrder = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> "pd.DataFrame":
    """Every variant of ``paired_logrank_test``: a row for each (weight, variance).

    The other arguments are those of ``paired_logrank_test``.
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, strata, case_weights)
    return _warned_frame(
        logrank_of(columns, choices(LogrankWeight), choices(LogrankVariance), alternative)
    )


@everyday
def paired_independence_table(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> "pd.DataFrame":
    """Every variant of ``paired_independence_test``: a row for each (weight, method).

    The other arguments are those of ``paired_independence_test``.
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, strata, case_weights)
    return _warned_frame(
        independence_of(
            columns, choices(IndependenceWeight), choices(IndependenceMethod), alternative
        )
    )


def logrank_of(
    columns: Columns,
    weights: Sequence[LogrankWeight],
    variances: tuple[LogrankVariance, ...],
    alternative: HazardOrder,
) -> list[TestResult]:
    """The log-rank test of checked pairs, for each weight and variance."""
    for weight, variance in itertools.product(weights, variances):
        check_option("weight", weight, LogrankWeight)
        check_option("variance", variance, LogrankVariance)
    check_option("alternative", alternative, HazardOrder)
    kind = _Kind("Paired weighted log-rank test (Jeong)", logrank_sums, "variance", "greater")
    strata = jax.device_put(ranked_strata(columns))
    findings = Findings("the log-rank test", columns.findings)
    return _run(kind, columns, strata, weights, variances, alternative, findings)


def independence_of(
    columns: Columns,
    weights: Sequence[IndependenceWeight],
    methods: tuple[IndependenceMethod, ...],
    alternative: Association,
) -> list[TestResult]:
    """The independence test of checked pairs, for each weight and method."""
    for weight, method in itertools.product(weights, methods):
        check_option("method", method, IndependenceMethod)
        check_option("weight", weight, IndependenceWeight)
    check_option("alternative", alternative, Association)
    for member in ("event1", "event2"):
        require_events(columns, member)
    kind = _Kind("Paired independence test (Jeong)", independence_sums, "method", "positive")
    strata = jax.device_put(ranked_strata(columns))
    findings = Findings("the independence test", columns.findings)
    expected = sum(float(expected_double_events(pairs)) for pairs in strata)
    seen = columns.subjects(columns["event1"] & columns["event2"])
    check = partial(check_double_events, expected, seen, "pairs")
    return _run(kind, columns, strata, weights, methods, alternative, findings, check)


class _Kind(NamedTuple):
    title: str
    sums: Callable[..., dict[str, Sums]]
    variant: str  # the option that chooses among the sums
    rising: str  # the alternative under which the statistic is large


def _run(
    kind: _Kind,
    columns: Columns,
    strata: list[Pairs],
    weights: Sequence[str],
    variants: tuple[str, ...],
    alternative: str,
    shared: Findings,
    check: Callable[[dict[str, Any], Findings], None] | None = None,
) -> list[TestResult]:
    results, events = [], columns.events("event1", "event2")
    for weight in weights:
        each = [jax.device_get(kind.sums(pairs, weight, variants)) for pairs in strata]
        for name in variants:
            sums = Sums(*np.sum([found[name] for found in each], axis=0))
            findings, defined = Findings(shared.about, shared), bool(sums.varies())
            if not defined:
                findings.fail(
                    Code.NO_VARIANCE,
                    f"With {kind.variant} {name} and weight {weight} the variance is zero or "
                    "negative, so z and the p-value are undefined. The members are identical, or "
                    f"there are too few events; another {kind.variant} may still be positive.",
                )
            fields = normal_fields(sums.statistic, sums.variance, alternative, defined, kind.rising)
            if check is not None:
                check(fields, findings)
            results.append(
                TestResult(
                    test=kind.title,
                    n=columns.subjects(),
                    n_events=events,
                    n_dropped=columns.n_dropped,
                    n_strata=len(strata),
                    options={"weight": weight, kind.variant: name},
                    **fields,
                    **findings.fields(),
                )
            )
    return results


def as_frame(results: list[TestResult]) -> "pd.DataFrame":
    """A row for each variant."""
    import pandas as pd

    fields = ("statistic", "stderr", "z", "pvalue", "n", "n_dropped", "reason")
    rows = [{**one.options, **{name: getattr(one, name) for name in fields}} for one in results]
    return pd.DataFrame(rows).set_index(list(results[0].options))


def _warned_frame(results: list[TestResult]) -> "pd.DataFrame":
    warn_of(dict.fromkeys(found for one in results for found in one.findings))
    return as_frame(results)
