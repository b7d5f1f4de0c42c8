"""Fit and resample a panel from the host, handing the isotonic step to SciPy on a CPU."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._arrays import host
from jaxsurv._arrays.batches import batch_size_for, joined, over_devices
from jaxsurv._arrays.compiled import Kernel
from jaxsurv._arrays.sums import ratio
from jaxsurv._arrays.work import Meter
from jaxsurv._current_status.panel import Panel
from jaxsurv._current_status.statistics import redraw, resample_sums, traced_fits

COST_PER_STATUS = 5

_fits = Kernel(traced_fits)
_fits_of_each = jax.jit(
    jax.vmap(lambda status, panel: traced_fits(panel._replace(status=status)), (0, None))
)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _group_sizes(panel: Panel) -> list[np.ndarray]:
    pairs = zip(panel.group, panel.times, strict=True)
    return [np.bincount(group, panel.mask, len(times)) for group, times in pairs]


def fit_margins(panel: Panel) -> list[np.ndarray]:
    """The NPMLE of each outcome, for a panel on the host."""
    if not _on_cpu():
        return jax.device_get(_fits(panel))
    return [
        host.isotonic_fit(np.bincount(group, status, len(total)) / np.maximum(total, 1), total)
        for group, status, total in zip(panel.group, panel.status, _group_sizes(panel), strict=True)
    ]


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None, None))
def _draw(index: Array, key: Array, panel: Panel, fits: Sequence[Array]) -> Any:
    status = redraw(jax.random.fold_in(key, index), panel, fits).status
    return status, [ratio(panel.tally(j, x), panel.totals(j)) for j, x in enumerate(status)]


@partial(jax.jit, static_argnums=5)
@partial(jax.vmap, in_axes=(0, 0, None, None, None, None))
def _sums(
    status: Any, fits: Any, panel: Panel, weight: Array, kernels: Any, monitoring: Any
) -> Any:
    return resample_sums(panel._replace(status=status), fits, weight, kernels, monitoring)


def resample(
    key: Array,
    panel: Panel,
    inputs: tuple[Any, Any, Any],
    monitoring: str | None,
    n_resamples: int,
    batch_size: int | None,
    meter: Meter,
) -> tuple[np.ndarray, np.ndarray]:
    """D, and A if ``monitoring`` is given, per resample. ``inputs``: fits, weight, kernels."""
    totals, size = _group_sizes(panel), len(panel.mask) * len(panel.status)

    def batch(
        indices: Array, key: Array, panel: Panel, fits: Any, weight: Array, kernels: Any
    ) -> Any:
        status, shares = _draw(indices, key, panel, fits)
        if _on_cpu():
            refits = list(map(host.isotonic_fit, jax.device_get(shares), totals))
        else:
            refits = _fits_of_each(status, panel)
        return _sums(status, refits, panel, weight, kernels, monitoring)

    meter.expect(COST_PER_STATUS * size * n_resamples)
    batches, batch_size = [], batch_size or batch_size_for(size, n_resamples)
    for part in over_devices(
        batch, n_resamples, batch_size, key, *jax.device_put((panel, *inputs))
    ):
        batches.append(part)
        meter.advance(COST_PER_STATUS * size * len(part[0]))
    return joined(batches)
