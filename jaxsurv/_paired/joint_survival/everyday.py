"""The everyday functions for pairs that share one censoring time."""

import math
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._core.compiled import repeated
from jaxsurv._core.drivers import HostDriver
from jaxsurv._data.curves import survival_curve
from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed, seeded_key
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, PAIR_COLUMNS, JointStatistic, Missing, check_option
from jaxsurv._paired.data import check_pairs, ranked_strata
from jaxsurv._paired.joint_survival.bootstrap import Design, distance_test
from jaxsurv._paired.joint_survival.lin_ying import censored_apart
from jaxsurv._paired.joint_survival.result import JointSurvival
from jaxsurv._results.curves import Curve
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import either, option


def _require_shared_censoring(columns: Columns) -> None:
    apart = censored_apart(*(columns[name] for name in PAIR_COLUMNS))
    if apart.any():
        other = either("paired_independence_test", "the independence test")
        raise UnsuitedError(
            f"The members do not share a censoring time {columns.at(apart)}: one is censored "
            "before the other's time. This method needs one censoring time per pair. Use "
            f"{other}, which does not."
        )


@everyday
def joint_survival(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> JointSurvival:
    """Lin and Ying's (1993) estimate of P(T1 > s, T2 > t), callable at any (s, t).

    It is the share of pairs beyond (s, t), over the censoring survival at max(s, t).

    The other arguments are those of ``paired_logrank_test``.

    Examples
    --------
    >>> float(joint_survival([1, 2, 3, 4], [1] * 4, [2, 1, 4, 3], [1] * 4)(2, 2))
    0.5
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, None, case_weights)
    return joint_survival_of(columns)


def margins_of(columns: Columns) -> tuple[Curve, Curve]:
    """Each member's Kaplan-Meier curve."""
    first, second = (
        survival_curve(
            f"Member {k}",
            columns[f"time{k}"],
            columns[f"event{k}"],
            columns.weights,
            columns.n_dropped,
        )
        for k in (1, 2)
    )
    return first, second


def joint_survival_of(columns: Columns) -> JointSurvival:
    """``joint_survival`` of checked pairs."""
    _require_shared_censoring(columns)
    return JointSurvival(
        margins=margins_of(columns),
        n=columns.subjects(),
        n_events=columns.events("event1", "event2"),
        **columns.findings.fields(),
        n_dropped=columns.n_dropped,
        _pairs=ranked_strata(columns)[0],
    )


@everyday
def joint_survival_test(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    statistic: JointStatistic = "cvm",
    horizon: float | tuple[float, float] | None = None,
    n_resamples: int = 999,
    seed: int | None = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    batch_size: int | None = None,
    max_work: float | None = MAX_WORK,
) -> TestResult:
    """Test independence against any alternative, by the joint survival (Kim and Cai, 2003).

    With ``Z = sqrt(n) (S - S1 S2)``, the Cramer-von Mises statistic ("cvm") integrates Z squared
    against both margins, and the Kolmogorov-Smirnov one ("ks") is the largest |Z|. The p-value
    comes from Beran's bootstrap. Each pair must have a single censoring time.

    Parameters
    ----------
    horizon
        Use event times up to this one, or up to one for each member. The tail is noisy under
        heavy censoring; choose the horizon before seeing results.
    n_resamples, seed, batch_size
        0 resamples gives the statistic alone. The result records the seed used, and does not
        depend on the batch size.
    case_weights
        How many pairs each row stands for. A resample draws every one of them.
    statistic
        "cvm" or "ks".

    The other arguments are those of ``paired_logrank_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_retinopathy
    >>> eyes = load_retinopathy()
    >>> columns = "time1", "event1", "time2", "event2"
    >>> result = joint_survival_test(*columns, data=eyes, n_resamples=99, seed=1)
    >>> round(result.statistic, 6)
    0.084924
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, None, case_weights)
    return joint_test_of(columns, statistic, horizon, n_resamples, seed, batch_size, max_work)


def joint_test_of(
    columns: Columns,
    statistic: JointStatistic,
    horizon: float | tuple[float, float] | None,
    n_resamples: int,
    seed: int | None,
    batch_size: int | None,
    max_work: float | None,
) -> TestResult:
    """``joint_survival_test`` of checked pairs."""
    check_option("statistic", statistic, JointStatistic)
    n_resamples, seed = check_count("n_resamples", n_resamples, 0), check_seed(seed)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size, 1)
    _require_shared_censoring(columns)
    findings = Findings("the joint survival test", columns.findings)
    if not n_resamples:
        findings.fail(Code.NOT_COMPUTED, f"With {option('n_resamples', 0)} there is no p-value.")
    limits = _check_horizon(horizon, columns)
    with repeated(n_resamples > 0):
        (pairs,), grid = ranked_strata(columns), (0, 0)
    cheaper = f"A lower {option('n_resamples')} is cheaper."
    if statistic == "ks":
        counts = [len(np.unique(x[d])) for x, d in zip(*pairs[:2], strict=True)]
        rows, across = (
            count + -count % 64 if 0 < count < 512 else host.snug_size(count) for count in counts
        )
        grid, cheaper = (rows, across), f"{option('statistic', 'cvm')} is far cheaper."
    size = host.snug_size((columns.subjects() if n_resamples else len(columns)) + 1)
    design = Design(statistic, grid, size, n_resamples)
    with Budget("The joint survival test", max_work, cheaper) as budget:
        budget.check(design.work * (n_resamples + 1))
        key, driver = seeded_key(seed), HostDriver(budget, batch_size)
        observed, pvalue = distance_test(jax.device_put(pairs), limits, design, key, driver)
    return TestResult(
        test="Joint survival test of independence (Kim and Cai, 2003)",
        statistic=float(observed),
        stderr=None,
        z=None,
        pvalue=math.nan if pvalue is None else float(pvalue),
        alternative=None,
        direction=None,
        n=columns.subjects(),
        n_events=columns.events("event1", "event2"),
        n_dropped=columns.n_dropped,
        options={"distance": statistic, "horizon": None if horizon is None else limits.tolist()},
        n_resamples=n_resamples,
        seed=seed,
        **findings.fields(),
    )


def _check_horizon(horizon: Any, columns: Columns) -> np.ndarray:
    given = np.asarray(np.inf if horizon is None else horizon)
    if given.dtype.kind not in "fiu" or given.shape not in ((), (2,)) or np.isnan(given).any():
        raise InputError(f"{option('horizon', horizon)} must be a time, or a pair of times.")
    limits = np.broadcast_to(given, 2).astype(float)
    for k, limit in enumerate(limits, 1):
        failures = columns[f"time{k}"][columns[f"event{k}"]]
        if len(failures) and limit < failures.min():
            raise InputError(
                f"{option('horizon', horizon)} is before the first event of member {k}, at "
                f"{failures.min():g}. Choose a later one."
            )
    return limits
