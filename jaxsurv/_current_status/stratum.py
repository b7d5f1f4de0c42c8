"""The test within one stratum. On a CPU the everyday layer hands the isotonic step to SciPy."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv._arrays import host
from jaxsurv._arrays.compiled import Kernel, kernel
from jaxsurv._arrays.drivers import Driver
from jaxsurv._arrays.snapshots import Snapshot
from jaxsurv._arrays.sums import ratio
from jaxsurv._current_status import statistics
from jaxsurv._current_status.covariance import covariance, traced_covariance
from jaxsurv._current_status.panel import Panel

# The work of drawing and refitting one status, in the units of the work limit.
WORK_PER_STATUS = 5

_fits = Kernel(statistics.traced_fits)


def fit_margins(panel: Panel, driver: Driver) -> list[Any]:
    """The NPMLE of each outcome."""
    if not driver.on_host_cpu:
        return driver.fetch(_fits(panel))
    counts = ((panel.host_tally(j, x), panel.host_tally(j)) for j, x in enumerate(panel.status))
    return [host.isotonic_fit(events / np.maximum(total, 1), total) for events, total in counts]


@kernel(hot=True)
@partial(jax.vmap, in_axes=(0, None, None, None))
def _draw(index: Array, key: Array, panel: Panel, fits: Sequence[Array]) -> Any:
    status = statistics.redraw(jax.random.fold_in(key, index), panel, fits).status
    return status, [ratio(panel.tally(j, x), panel.totals(j)) for j, x in enumerate(status)]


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


def _resample(
    key: Array, panel: Panel, inputs: tuple[Any, ...], options: "Options", driver: Driver
) -> tuple[Any, Any]:
    """D, and A if it is needed, per resample. ``inputs``: the fits, the weight and the kernels."""
    outcomes = range(len(panel.status))
    totals = [panel.host_tally(j) for j in outcomes] if driver.on_host_cpu else None
    monitoring = options.monitoring if options.bias_adjust else None

    def batch(
        indices: Array, key: Array, panel: Panel, fits: Any, weight: Array, kernels: Any
    ) -> Any:
        status, shares = _draw(indices, key, panel, fits)
        if totals is None:
            refits: Any = _refit(status, panel)
        else:
            refits = list(map(host.isotonic_fit, jax.device_get(shares), totals))
        return _sums(status, refits, panel, weight, kernels, monitoring)

    size = len(panel.count) * len(outcomes)
    elements = size * (16 if totals is None else 1)  # the traced refit holds that many arrays
    return driver.batches(
        batch, options.n_resamples, (key, panel, *inputs), elements, WORK_PER_STATUS * size
    )


class Options(NamedTuple):
    """Those of the test, checked."""

    method: str
    weight: str | Snapshot | None
    bias_adjust: bool
    monitoring: str | None
    n_resamples: int  # 0 if the method does not resample


class Sums(NamedTuple):
    """These add over strata."""

    statistic: Any
    variance: Any
    observed: statistics.Observed
    bootstrap_variance: Any
    banding_bias: Any


def stratum_sums(panel: Panel, options: Options, key: Any, driver: Driver) -> Sums:
    """``key`` is the stratum's own."""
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
    return Sums(
        statistic, variance, observed, spread, driver.fetch(statistics.banding_bias(panel, fits, w))
    )
