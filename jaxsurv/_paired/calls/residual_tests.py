"""Jeong's (1999) log-rank and independence tests for censored pairs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
from jax.typing import ArrayLike

from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled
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
from jaxsurv._paired.calls.sample import CheckedPairs, traced_pairs
from jaxsurv._paired.residual_tests import expected_double_events, independence_sums, logrank_sums
from jaxsurv._results.hypothesis_tests import (
    Test,
    TestResult,
    check_double_events,
    normal_fields,
    z_test,
)
from jaxsurv._runtime import everyday, warn_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class LogrankOptions:
    """The options of the log-rank test, for the everyday call and the twin."""

    weight: LogrankWeight = "logrank"
    variance: LogrankVariance = "V10"
    alternative: HazardOrder = "two-sided"

    title, about = "Paired weighted log-rank test (Jeong)", "the log-rank test"
    variant_name, variant_types = "variance", (LogrankWeight, LogrankVariance)
    rising = "greater"  # the alternative under which the statistic is large
    sums = logrank_sums

    def __post_init__(self) -> None:
        check_option("weight", self.weight, LogrankWeight)
        check_option("variance", self.variance, LogrankVariance)
        check_option("alternative", self.alternative, HazardOrder)


@dataclass(frozen=True, kw_only=True)
class IndependenceOptions:
    """The options of the independence test, for the everyday call and the twin."""

    method: IndependenceMethod = "SL2"
    weight: IndependenceWeight = "W1"
    alternative: Association = "two-sided"

    title, about = "Paired independence test (Jeong)", "the independence test"
    variant_name, variant_types = "method", (IndependenceWeight, IndependenceMethod)
    rising = "positive"
    sums = independence_sums

    def __post_init__(self) -> None:
        check_option("method", self.method, IndependenceMethod)
        check_option("weight", self.weight, IndependenceWeight)
        check_option("alternative", self.alternative, Association)


@everyday
def paired_logrank_test(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    weight: LogrankWeight = LogrankOptions.weight,
    variance: LogrankVariance = LogrankOptions.variance,
    alternative: HazardOrder = LogrankOptions.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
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
    options = LogrankOptions(weight=weight, variance=variance, alternative=alternative)
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, strata=strata, case_weights=case_weights)
    return run(sample, options)[0]


@everyday
def paired_independence_test(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    method: IndependenceMethod = IndependenceOptions.method,
    weight: IndependenceWeight = IndependenceOptions.weight,
    alternative: Association = IndependenceOptions.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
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
    options = IndependenceOptions(method=method, weight=weight, alternative=alternative)
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, strata=strata, case_weights=case_weights)
    return run(sample, options)[0]


@everyday
def paired_logrank_table(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    alternative: HazardOrder = LogrankOptions.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> "pd.DataFrame":
    """Every variant of ``paired_logrank_test``: a row for each (weight, variance).

    The other arguments are those of ``paired_logrank_test``.
    """
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, strata=strata, case_weights=case_weights)
    return _warned_frame(run(sample, LogrankOptions(alternative=alternative), every_variant=True))


@everyday
def paired_independence_table(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    alternative: Association = IndependenceOptions.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> "pd.DataFrame":
    """Every variant of ``paired_independence_test``: a row for each (weight, method).

    The other arguments are those of ``paired_independence_test``.
    """
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, strata=strata, case_weights=case_weights)
    options = IndependenceOptions(alternative=alternative)
    return _warned_frame(run(sample, options, every_variant=True))


def run(
    sample: CheckedPairs, options: LogrankOptions | IndependenceOptions, every_variant: bool = False
) -> list[TestResult]:
    """Make the test that the options name; or that test with every weight and variant."""
    name, pairs, expected = options.variant_name, sample.pairs(), None
    weights, variants = (options.weight,), (getattr(options, name),)
    if every_variant:
        weights, variants = map(choices, options.variant_types)
    if isinstance(options, IndependenceOptions):
        sample.require_events_of_both()
        expected = expected_double_events(pairs)
    each = {weight: options.sums(pairs, weight, variants) for weight in weights}
    each, expected = jax.device_get((each, expected))

    def result(weight: str, variant: str) -> TestResult:
        sums, findings = each[weight][variant], sample.findings(options.about)
        if not (defined := bool(sums.varies())):
            findings.fail(
                Code.NO_VARIANCE,
                f"With {name} {variant} and weight {weight} the variance is zero or negative, so z "
                "and the p-value are undefined. The members are identical, or there are too few "
                f"events; another {name} may still be positive.",
            )
        statistic, variance = map(float, sums[:2])
        fields = normal_fields(statistic, variance, options.alternative, defined, options.rising)
        if expected is not None:
            seen = sample.summary.both_events
            check_double_events(float(expected), seen, "pairs", fields, findings)
        return TestResult(
            test=options.title,
            n_strata=sample.columns.n_strata,
            options={"weight": weight, name: variant},
            **sample.fields(),
            **fields,
            **findings.fields(),
        )

    return [result(weight, variant) for weight in weights for variant in variants]


def as_frame(results: list[TestResult]) -> "pd.DataFrame":
    """A row for each variant."""
    import pandas as pd

    fields = ("statistic", "stderr", "z", "pvalue", "n", "n_dropped", "reason")
    rows = [{**one.options, **{name: getattr(one, name) for name in fields}} for one in results]
    return pd.DataFrame(rows).set_index(list(results[0].options))


def _warned_frame(results: list[TestResult]) -> "pd.DataFrame":
    warn_of(dict.fromkeys(found for one in results for found in one.findings))
    return as_frame(results)


@compiled
def paired_logrank(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    *,
    weight: LogrankWeight = LogrankOptions.weight,
    variance: LogrankVariance = LogrankOptions.variance,
    alternative: HazardOrder = LogrankOptions.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.paired_logrank_test``."""
    options = LogrankOptions(weight=weight, variance=variance, alternative=alternative)
    pairs, valid = traced_pairs((time1, event1, time2, event2), mask, strata, n_strata)
    sums = logrank_sums(pairs, weight, (variance,))[variance]
    return z_test(*sums[:2], valid & sums.varies(), alternative, options.rising)


@compiled
def paired_independence(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    *,
    method: IndependenceMethod = IndependenceOptions.method,
    weight: IndependenceWeight = IndependenceOptions.weight,
    alternative: Association = IndependenceOptions.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.paired_independence_test``."""
    options = IndependenceOptions(method=method, weight=weight, alternative=alternative)
    pairs, valid = traced_pairs((time1, event1, time2, event2), mask, strata, n_strata)
    sums = independence_sums(pairs, weight, (method,))[method]
    valid &= note(pairs.event[0].any() & pairs.event[1].any(), Failure.NO_EVENTS)
    return z_test(*sums[:2], valid & sums.varies(), alternative, options.rising)
