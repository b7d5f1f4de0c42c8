"""The joint survival of pairs that share one censoring time, and the test that rests on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import repeated
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.stages import HoldsDeviceArrays, stage, xp
from jaxsurv._core.sums import marked
from jaxsurv._data.curves import survival_curve
from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arguments import check_batch_size, check_count, check_seed, seeded_key
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, require_key
from jaxsurv._options import MAX_WORK, PAIR_COLUMNS, JointStatistic, Missing, check_option
from jaxsurv._paired.calls.sample import CheckedPairs, traced_pairs
from jaxsurv._paired.distances import DistancePlan, distance_test
from jaxsurv._paired.joint_survival import Surface, censored_apart, joint_survival_at
from jaxsurv._paired.margins import Pairs
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import Line, Result
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._results.inference import critical_value
from jaxsurv._results.steps import as_times, like_times
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import either, option

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the test."""

    statistic: JointStatistic = "cvm"
    horizon: float | tuple[float, float] | None = None
    n_resamples: int = 999
    seed: int | None = None
    batch_size: int | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("statistic", self.statistic, JointStatistic)
        check_count("n_resamples", self.n_resamples, 0)
        check_batch_size(self.batch_size)
        given = np.asarray(np.inf if self.horizon is None else self.horizon)
        if given.dtype.kind not in "fiu" or given.shape not in ((), (2,)) or np.isnan(given).any():
            raise InputError(
                f"{option('horizon', self.horizon)} must be a time, or a pair of times."
            )

    @property
    def limits(self) -> np.ndarray:
        """Each member's horizon."""
        return np.broadcast_to(np.inf if self.horizon is None else self.horizon, 2).astype(float)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class JointSurvival(Result, HoldsDeviceArrays):
    """P(T1 > s, T2 > t). It lies in [0, 1], but need not be monotone."""

    margins: tuple[Curve, Curve]  # each member's Kaplan-Meier curve
    n: int
    n_dropped: int
    n_events: tuple[int, ...] | None = None
    _pairs: Pairs

    @everyday
    def _surface(self, s: npt.ArrayLike, t: npt.ArrayLike) -> Surface:
        s, t = np.broadcast_arrays(as_times(s, "s"), as_times(t))
        queries = (host.pad(x.ravel(), host.padded_size(s.size)) for x in (s, t))
        found = joint_survival_at(self._pairs, *queries)
        return Surface(*(like_times(np.asarray(x)[: s.size].reshape(s.shape)) for x in found))

    def __call__(self, s: npt.ArrayLike, t: npt.ArrayLike) -> Any:
        """The estimate at (s, t), which broadcast against each other."""
        return self._surface(s, t).survival

    def stderr(self, s: npt.ArrayLike, t: npt.ArrayLike) -> Any:
        """The estimate's standard error.

        It is 0 at an estimate of 0 or 1: use the interval there.
        """
        return self._surface(s, t).stderr

    def confidence_interval(
        self, s: npt.ArrayLike, t: npt.ArrayLike, level: float = 0.95
    ) -> tuple[Any, Any]:
        """Pointwise (lower, upper): Wilson's interval for a share that has the same error."""
        return _wilson(self._surface(s, t), level)

    def z(self, s: npt.ArrayLike, t: npt.ArrayLike) -> Any:
        """The estimate's departure from independence, in its standard errors under independence.

        It is 0 where no departure is possible, as before a member's first event. It shows where
        the dependence lies; ``joint_survival_test`` tests all the points at once.
        """
        return self._surface(s, t).z

    def under_independence(self, s: npt.ArrayLike, t: npt.ArrayLike) -> float:
        """The product of the margins at (s, t)."""
        return self.margins[0]._at(s) * self.margins[1]._at(t)

    def to_frame(self, s: npt.ArrayLike, t: npt.ArrayLike) -> "pd.DataFrame":
        """Both surfaces, the 95% interval and z, at every combination of the times given."""
        import pandas as pd

        s, t = (x.ravel() for x in np.meshgrid(as_times(s, "s"), as_times(t), indexing="ij"))
        found = self._surface(s, t)
        lower, upper = _wilson(found, 0.95)
        both = dict(estimate=found.survival, under_independence=found.under_independence)
        errors = dict(stderr=found.stderr, lower=lower, upper=upper, z=found.z)
        return pd.DataFrame({"s": s, "t": t, **both, **errors})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate against independence, and return the axes."""
        from jaxsurv._results.plots.samples import plot_joint_survival

        return plot_joint_survival(self, ax)

    def _heading(self) -> str:
        return "Lin-Ying joint survival"

    def _lines(self) -> list[Line]:
        each = enumerate(self.margins, 1)
        return [(f"median of member {k}", median_text(x.median)) for k, x in each]


def _wilson(found: Surface, level: float) -> tuple[Any, Any]:
    share, size = np.clip(found.survival, 0, 1), np.asarray(found.effective_size)
    square = critical_value(level) ** 2
    centre, half = (
        size * share + square / 2,
        np.sqrt(square * (size * share * (1 - share) + square / 4)),
    )
    lower, upper = (np.clip((centre + x) / (size + square), 0, 1) for x in (-half, half))
    return like_times(lower), like_times(upper)


def _require_shared_censoring(sample: CheckedPairs) -> None:
    if sample.summary.censored_apart:
        columns = sample.columns
        apart = np.asarray(censored_apart(*(columns[name] for name in PAIR_COLUMNS)))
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
    data: Data = None,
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
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, case_weights=case_weights)
    return surface_of(sample)


def margins_of(sample: CheckedPairs) -> tuple[Curve, Curve]:
    """Each member's Kaplan-Meier curve."""

    columns = sample.columns

    def curve(k: int) -> Curve:
        time, event = sample.on_device(f"time{k}"), sample.on_device(f"event{k}")
        return survival_curve(
            f"Member {k}", time, event, sample.counts, len(columns), columns.n_dropped
        )

    return curve(1), curve(2)


def surface_of(sample: CheckedPairs) -> JointSurvival:
    """Estimate the joint survival."""
    _require_shared_censoring(sample)
    fields = sample.fields() | sample.columns.findings.fields()
    return JointSurvival(margins=margins_of(sample), _pairs=sample.pairs(), **fields)


@everyday
def joint_survival_test(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    statistic: JointStatistic = Options.statistic,
    horizon: float | tuple[float, float] | None = None,
    n_resamples: int = Options.n_resamples,
    seed: int | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    batch_size: int | None = None,
    max_work: float | None = Options.max_work,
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
    options = Options(
        statistic=statistic,
        horizon=horizon,
        n_resamples=n_resamples,
        seed=seed,
        batch_size=batch_size,
        max_work=max_work,
    )
    given, handling = (time1, event1, time2, event2), Handling(missing, missing_values, accept)
    sample = CheckedPairs.check(given, data, handling, case_weights=case_weights)
    return run(sample, options)


@stage()
def _event_times(pairs: Pairs) -> list[tuple[Array, Array]]:
    """For each member, how many distinct times have an event, and the first of them."""
    each = (marked(*x, len(pairs.times)) for x in zip(pairs.slot, pairs.event, strict=True))
    return [(x.sum(), xp.where(x.any(), pairs.times[x.argmax()], -np.inf)) for x in each]


def run(sample: CheckedPairs, options: Options) -> TestResult:
    """Test independence by the distance that the options name."""
    n_resamples, seed = options.n_resamples, check_seed(options.seed)
    _require_shared_censoring(sample)
    findings = sample.findings("the joint survival test")
    if not n_resamples:
        findings.fail(Code.NOT_COMPUTED, f"With {option('n_resamples', 0)} there is no p-value.")
    with repeated(n_resamples > 0):
        pairs, grid, limits = sample.pairs(), (0, 0), options.limits
    cheaper = f"A lower {option('n_resamples')} is cheaper."
    if options.statistic == "ks" or options.horizon is not None:
        counts, firsts = np.transpose(jax.device_get(_event_times(pairs)))
        for k in np.flatnonzero(limits < firsts)[:1]:
            raise InputError(
                f"{option('horizon', options.horizon)} is before the first event of member "
                f"{k + 1}, at {firsts[k]:g}. Choose a later one."
            )
    if options.statistic == "ks":
        rows, across = (x + -x % 64 if 0 < x < 512 else host.snug_size(x) for x in map(int, counts))
        grid, cheaper = (rows, across), f"{option('statistic', 'cvm')} is far cheaper."
    size = host.snug_size((sample.summary.n if n_resamples else len(sample.columns)) + 1)
    plan = DistancePlan(options.statistic, grid, size, n_resamples)
    with Budget("The joint survival test", options.max_work, cheaper) as budget:
        budget.check(plan.work * (n_resamples + 1))
        driver = HostDriver(budget, options.batch_size)
        observed, pvalue = distance_test(pairs, limits, plan, seeded_key(seed), driver)
    horizon = None if options.horizon is None else limits.tolist()
    return TestResult(
        test="Joint survival test of independence (Kim and Cai, 2003)",
        statistic=float(observed),
        stderr=None,
        z=None,
        pvalue=math.nan if pvalue is None else float(pvalue),
        alternative=None,
        direction=None,
        options={"distance": options.statistic, "horizon": horizon},
        n_resamples=n_resamples,
        seed=seed,
        **sample.fields(),
        **findings.fields(),
    )


@twin_result(Failure.NO_VARIANCE)
class JointSurvivalEstimate(NamedTuple):
    """The test and the surface. ``ok`` is False for invalid data or unshared censoring.

    ``pvalue`` is None without a key, and the last two are None without points (s, t).
    """

    statistic: Array
    pvalue: Array | None
    ok: Array
    survival: Array | None
    under_independence: Array | None


@twin_result(Failure.OUT_OF_RANGE)
class JointSurvivalPoints(NamedTuple):
    """The joint survival at some points, with its error and its z there."""

    survival: Array
    stderr: Array
    under_independence: Array
    z: Array
    ok: Array


def _sharing_censoring(given: Sequence[ArrayLike], mask: ArrayLike | None) -> tuple[Pairs, Array]:
    pairs, valid = traced_pairs(given, mask)
    (first, second), (event1, event2) = pairs.slot, pairs.event
    is_shared = ~censored_apart(first, event1, second, event2).any()
    return pairs, valid & note(is_shared & pairs.count.any(), Failure.INVALID_DATA)


def _traced_surface(pairs: Pairs, s: ArrayLike, t: ArrayLike) -> tuple[Surface, Array]:
    """The surface in the shape of the points, and whether none of those is NaN."""
    points = jnp.stack(jnp.broadcast_arrays(jnp.asarray(s, float), jnp.asarray(t, float)))
    found = joint_survival_at(pairs, *points.reshape(2, -1))
    return Surface(*(x.reshape(points.shape[1:]) for x in found)), ~jnp.isnan(points).any()


@compiled
def joint_survival_twin(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    s: ArrayLike | None = None,
    t: ArrayLike | None = None,
    *,
    statistic: JointStatistic = Options.statistic,
    horizon: ArrayLike | None = None,
    n_resamples: int = Options.n_resamples,
    key: Array | None = None,
    mask: ArrayLike | None = None,
) -> JointSurvivalEstimate:
    """The twin of both ``jaxsurv.joint_survival_test`` and ``jaxsurv.joint_survival``.

    ``key=jax.random.key(seed)`` gives the everyday p-value for that seed, and (s, t) give the
    Lin-Ying estimate there.

    Parameters
    ----------
    s, t
        Times of each member at which to give the joint survival.
    """
    check_option("statistic", statistic, JointStatistic)
    require_key(key, key is not None, n_resamples, default=Options.n_resamples)
    if (s is None) != (t is None):
        raise InputError("s and t go together: pass both, or neither.")
    pairs, ok = _sharing_censoring((time1, event1, time2, event2), mask)
    limits = jnp.broadcast_to(jnp.asarray(jnp.inf if horizon is None else horizon, float), 2)
    n, joint, product = len(pairs.count), None, None
    plan = DistancePlan(
        statistic, (n, n) if statistic == "ks" else (0, 0), n, 0 if key is None else n_resamples
    )
    observed, pvalue = distance_test(pairs, limits, plan, key, Driver())
    if s is not None and t is not None:
        surface, is_placed = _traced_surface(pairs, s, t)
        joint, product, ok = surface.survival, surface.under_independence, ok & is_placed
    found = JointSurvivalEstimate(observed, pvalue, ok, joint, product)
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), found)._replace(ok=ok)


@compiled
def joint_survival_pointwise(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    s: ArrayLike,
    t: ArrayLike,
    *,
    mask: ArrayLike | None = None,
) -> JointSurvivalPoints:
    """The twin of ``jaxsurv.joint_survival`` with its errors, and without the test.

    Parameters
    ----------
    s, t
        Times of each member at which to give the joint survival.
    """
    pairs, ok = _sharing_censoring((time1, event1, time2, event2), mask)
    found, is_placed = _traced_surface(pairs, s, t)
    numbers = (found.survival, found.stderr, found.under_independence, found.z)
    survival, stderr, product, z = (jnp.where(ok & is_placed, x, jnp.nan) for x in numbers)
    return JointSurvivalPoints(survival, stderr, product, z, ok & is_placed)
