"""The test of independence. On a CPU its bootstrap hands the isotonic step to SciPy."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._current_status import statistics
from jaxsurv._current_status.covariance import covariance_on_host, traced_covariance
from jaxsurv._current_status.panel import Panel, fit_margins
from jaxsurv._current_status.refits import expected_event_free, isotonic_fits
from jaxsurv._current_status.statistics import Smoother

# The work of drawing and refitting one status, in the units of the work limit.
WORK_PER_STATUS = 5


class TestPlan(NamedTuple):
    """The test's options, with their defaults resolved."""

    method: str
    weight: str | Snapshot | None
    bias_adjust: bool
    monitoring: str | None
    n_resamples: int  # 0 if the method does not resample


@kernel(4, hot=True)
@partial(jax.vmap, in_axes=(0, None, None, None, None))
def _draw(index: Array, key: Array, panel: Panel, fits: Sequence[Array], is_untied: bool) -> Any:
    """The statuses, and the events in each group. If ``is_untied``, each row is its own group."""
    status = statistics.redraw(jax.random.fold_in(key, index), panel, fits).status
    if is_untied:
        return status, [jnp.pad(x & panel.mask, (0, 1))[: len(fits[0])] for x in status]
    return status, [panel.tally(j, x).astype(jnp.uint32) for j, x in enumerate(status)]


@kernel(hot=True)
@partial(jax.vmap, in_axes=(0, None))
def _refit(status: tuple[Array, ...], panel: Panel) -> list[Array]:
    return fit_margins(panel._replace(status=status))


@kernel(5, hot=True)
@partial(jax.vmap, in_axes=(0, 0, None, None, None, None))
def _sums(
    status: tuple[Array, ...],
    fits: Sequence[Array],
    panel: Panel,
    weight: Array,
    smoothers: Sequence[Smoother] | None,
    monitoring: str | None,
) -> tuple[Array, Array]:
    return statistics.resample_sums(
        panel._replace(status=status), fits, weight, smoothers, monitoring
    )


@kernel(hot=True)
@partial(jax.vmap, in_axes=(0, None, None))
def _observed_event_free(status: tuple[Array, ...], panel: Panel, weight: Array) -> Array:
    return (weight * statistics.event_free(panel._replace(status=status))).sum()


def _resample(
    key: Array, panel: Panel, inputs: tuple[Any, ...], plan: TestPlan, driver: Driver
) -> tuple[Any, Any]:
    """``resample_sums`` for each resample. ``inputs`` are the fits, weight and smoothers."""
    outcomes = range(len(panel.status))
    totals = [panel.host_tally(j) for j in outcomes] if driver.on_host_cpu else []
    is_untied = driver.on_host_cpu and all(
        np.array_equal(x[panel.mask], np.flatnonzero(panel.mask)) for x in panel.group
    )
    monitoring = plan.monitoring if plan.bias_adjust else None
    size = len(panel.count) * len(outcomes)
    elements = size * (1 if driver.on_host_cpu else 16)  # the traced refit holds that many arrays
    job: tuple[Any, ...] = (
        plan.n_resamples,
        (key, panel, *inputs),
        elements,
        WORK_PER_STATUS * size,
    )

    def batch(
        indices: Array, key: Array, panel: Panel, fits: Any, weight: Array, smoothers: Any
    ) -> Any:
        status, events = _draw(indices, key, panel, fits, is_untied)
        if driver.on_host_cpu:
            each = zip(jax.device_get(events), totals, strict=True)
            refits: Any = list(host.in_threads(lambda x: isotonic_fits(*x).in_full(), each))
        else:
            refits = _refit(status, panel)
        return _sums(status, refits, panel, weight, smoothers, monitoring)

    is_common = driver.on_host_cpu and all(np.array_equal(x, panel.group[0]) for x in panel.group)
    if not is_common or monitoring is not None:
        return driver.batches(batch, *job)

    # With common times, E00 can be summed over the fits' few steps and not over the subjects.
    group_weight = panel.host_tally(0, np.asarray(inputs[1]))

    def draw(indices: Array, key: Array, panel: Panel, fits: Any, weight: Array, _: Any) -> Any:
        status, events = _draw(indices, key, panel, fits, is_untied)
        return _observed_event_free(status, panel, weight), events

    def finish(drawn: tuple[np.ndarray, Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        observed, events = drawn
        expected = expected_event_free(list(map(isotonic_fits, events, totals)), group_weight)
        return observed - expected, np.zeros_like(observed)

    return driver.batches(draw, *job, finish)  # type: ignore[call-arg]


class StatusSums(NamedTuple):
    """The statistic and its variances, which add over strata."""

    statistic: Array
    variance: Array
    observed: statistics.ObservedSums
    bootstrap_variance: Array
    banding_bias: Array  # taken out of the statistic if the bands are known


def status_sums(panel: Panel, plan: TestPlan, key: Array | None, driver: Driver) -> StatusSums:
    """The test's sums. The paper's methods take one stratum at a time, each with its own key."""
    fits, monitoring, weight = fit_margins(panel), plan.monitoring, plan.weight
    named, function = (weight, None) if isinstance(weight, str) else (None, weight)
    w = statistics.subject_weights(panel, fits, named, function)
    of_bands = statistics.banding_bias if panel.bands is None else statistics.band_correction
    outcomes = range(len(panel.status))
    is_untied = driver.on_host_cpu and all(panel.host_tally(j).max() == 1 for j in outcomes)
    bias = driver.xp.zeros(()) if is_untied and panel.bands is None else of_bands(panel, fits, w)
    sums, bias = driver.fetch((statistics.observed_sums(panel, fits, w), bias))
    statistic, variance = sums.residual, sums.residual_variance
    spread = driver.xp.asarray(np.nan)
    smoothers = statistics.smoothers(panel) if monitoring == "general" else None
    if plan.method != "residual":
        statistic = sums.observed - sums.expected
    if plan.n_resamples:
        assert key is not None
        differences, plug_ins = _resample(key, panel, (fits, w, smoothers), plan, driver)
        variance = spread = differences.var(ddof=1)
        statistic = statistic - plan.bias_adjust * differences.mean()
    if monitoring is not None:
        variance = driver.fetch(statistics.plug_in_variance(panel, fits, w, smoothers, monitoring))
        variance = 2 * variance - plug_ins.mean() if plan.bias_adjust else variance
        is_common = monitoring == "common"
        # Only the host can skip the refits that are alike, since their number depends on the data.
        if driver.traces:
            variance = variance + 2 * traced_covariance(panel, fits, w, is_common)
        else:
            rows = driver.fetch((panel, fits, w))
            variance = variance + 2 * covariance_on_host(*rows, is_common, driver.meter)
    statistic = statistic if panel.bands is None else statistic - bias
    return StatusSums(statistic, variance, sums, spread, bias)


# The unweighted residual test. Its bias from bands, in its standard errors, is about that of tau.
PLAIN_TEST = TestPlan("residual", None, True, None, 0)
