"""The test within one stratum. On a CPU the everyday layer hands the isotonic step to SciPy."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.compiled import Kernel, kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.sums import ratio
from jaxsurv._current_status import statistics
from jaxsurv._current_status.covariance import covariance, traced_covariance
from jaxsurv._current_status.panel import Panel
from jaxsurv._current_status.refits import expected_event_free, isotonic_fits

# The work of drawing and refitting one status, in the units of the work limit.
WORK_PER_STATUS = 5

_fits = Kernel(statistics.traced_fits)


@kernel()
def _baselines(panel: Panel) -> list[Array]:
    assert panel.adjusted is not None
    columns = enumerate(panel.adjusted.baseline.T)
    return [ratio(panel.tally(j, x), panel.totals(j)) for j, x in columns]


def fit_margins(panel: Panel, driver: Driver) -> list[Any]:
    """The NPMLE of each outcome; with covariates, the baseline that was fitted beforehand."""
    if panel.adjusted is not None:
        return driver.fetch(_baselines(panel))
    if not driver.on_host_cpu:
        return driver.fetch(_fits(panel))
    counts = ((panel.host_tally(j, x), panel.host_tally(j)) for j, x in enumerate(panel.status))
    return [host.isotonic_fit(events / np.maximum(total, 1), total) for events, total in counts]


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
def _refit(status: Any, panel: Panel) -> list[Array]:
    return statistics.traced_fits(panel._replace(status=status))


@kernel(5, hot=True)
@partial(jax.vmap, in_axes=(0, 0, None, None, None, None))
def _sums(
    status: Any, fits: Any, panel: Panel, weight: Array, kernels: Any, monitoring: Any
) -> Any:
    return statistics.resample_sums(
        panel._replace(status=status), fits, weight, kernels, monitoring
    )


@kernel(hot=True)
@partial(jax.vmap, in_axes=(0, None, None))
def _observed_event_free(status: Any, panel: Panel, weight: Array) -> Array:
    return (weight * statistics.event_free(panel._replace(status=status))).sum()


def _resample(
    key: Array, panel: Panel, inputs: tuple[Any, ...], options: "Options", driver: Driver
) -> tuple[Any, Any]:
    """``resample_sums`` for each resample. ``inputs`` are the fits, weight and kernels."""
    outcomes = range(len(panel.status))
    totals = [panel.host_tally(j) for j in outcomes] if driver.on_host_cpu else []
    is_untied = driver.on_host_cpu and all(
        np.array_equal(x[panel.mask], np.flatnonzero(panel.mask)) for x in panel.group
    )
    monitoring = options.monitoring if options.bias_adjust else None
    size = len(panel.count) * len(outcomes)
    elements = size * (1 if driver.on_host_cpu else 16)  # the traced refit holds that many arrays
    plan = (options.n_resamples, (key, panel, *inputs), elements, WORK_PER_STATUS * size)

    def batch(
        indices: Array, key: Array, panel: Panel, fits: Any, weight: Array, kernels: Any
    ) -> Any:
        status, events = _draw(indices, key, panel, fits, is_untied)
        if driver.on_host_cpu:
            each = zip(jax.device_get(events), totals, strict=True)
            refits: Any = list(host.in_threads(lambda x: isotonic_fits(*x).in_full(), each))
        else:
            refits = _refit(status, panel)
        return _sums(status, refits, panel, weight, kernels, monitoring)

    is_common = driver.on_host_cpu and all(np.array_equal(x, panel.group[0]) for x in panel.group)
    if not is_common or monitoring is not None:
        return driver.batches(batch, *plan)

    # With common times, E00 can be summed over the fits' few steps and not over the subjects.
    group_weight = panel.host_tally(0, np.asarray(inputs[1]))

    def draw(indices: Array, key: Array, panel: Panel, fits: Any, weight: Array, _: Any) -> Any:
        status, events = _draw(indices, key, panel, fits, is_untied)
        return _observed_event_free(status, panel, weight), events

    def finish(drawn: tuple[np.ndarray, Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        observed, events = drawn
        expected = expected_event_free(list(map(isotonic_fits, events, totals)), group_weight)
        return observed - expected, np.zeros_like(observed)

    return driver.batches(draw, *plan, finish)


class Options(NamedTuple):
    """The test's options, once checked."""

    method: str
    weight: str | Snapshot | None
    bias_adjust: bool
    monitoring: str | None
    n_resamples: int  # 0 if the method does not resample


class Sums(NamedTuple):
    """A stratum's statistic and variances, which add over the strata."""

    statistic: Any
    variance: Any
    observed: statistics.Observed
    bootstrap_variance: Any
    banding_bias: Any  # taken out of the statistic if the bands are known


def stratum_sums(panel: Panel, options: Options, key: Any, driver: Driver) -> Sums:
    """Compute the test's sums in one stratum, which has its own random ``key``."""
    fits, monitoring, weight = fit_margins(panel, driver), options.monitoring, options.weight
    named, function = (weight, None) if isinstance(weight, str) else (None, weight)
    w = statistics.subject_weights(panel, fits, named, function)
    observed = driver.fetch(statistics.observed_sums(panel, fits, w))
    kernels = statistics.windows(panel) if monitoring == "general" else None
    resampled = plug_in = joint = None
    if options.n_resamples:
        resampled = _resample(key, panel, (fits, w, kernels), options, driver)
    if monitoring is not None:
        plug_in = driver.fetch(statistics.plug_in_variance(panel, fits, w, kernels, monitoring))
        # Only the host can skip the refits that are alike, since their number depends on the data.
        refit: Any = traced_covariance if driver.traces else partial(covariance, meter=driver.meter)
        joint = refit(panel, fits, driver.fetch(w), monitoring == "common")
    statistic, variance = statistics.combine(
        options.method, options.bias_adjust, observed, resampled, plug_in, joint
    )
    spread = np.nan if resampled is None else resampled[0].var(ddof=1)
    if panel.bands is None:
        bias = driver.fetch(statistics.banding_bias(panel, fits, w))
    else:
        bias = driver.fetch(statistics.band_correction(panel, fits, w))
        statistic = statistic - bias
    return Sums(statistic, variance, observed, spread, bias)
