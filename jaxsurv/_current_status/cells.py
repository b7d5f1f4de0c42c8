"""Each subject's rectangle from the two NPMLEs, and what their estimation does to a copula."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._association.likelihood import Pseudolikelihood
from jaxsurv._association.rectangles import Rectangles, Side
from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import tally
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import in_numpy, stage, xp
from jaxsurv._core.sums import inner, sums_by, take
from jaxsurv._current_status.bands import band_growth
from jaxsurv._current_status.independence import WORK_PER_STATUS
from jaxsurv._current_status.panel import Panel, fit_margins, step_numbers
from jaxsurv._current_status.statistics import paired_uniforms
from jaxsurv.copulas._family import Family


def _row_survivals(panel: Panel, fits: Sequence[Array], growth: Sequence[Array]) -> list[Array]:
    """Each row's two survival chances. With bands, they follow an axis of nodes within the band."""
    found = [1 - take(fit, group) for fit, group in zip(fits, panel.group, strict=True)]
    for j, nodes in enumerate(growth):
        found[j] = found[j][None] ** take(nodes.T, panel.group[j]).T
    return found


def _growths(panel: Panel, fits: Sequence[Array]) -> list[Array]:
    return [] if panel.bands is None else [band_growth(panel, x, j) for j, x in enumerate(fits)]


@stage()
def _rectangles(panel: Panel, fits: Sequence[Array], growth: Sequence[Array]) -> Rectangles:
    sides = []
    for status, survival in zip(panel.status, _row_survivals(panel, fits, growth), strict=True):
        passed, pending = (
            xp.broadcast_to(panel.mask & x, survival.shape) for x in (status, ~status)
        )
        sides.append(Side(xp.where(pending, survival, 1.0), xp.where(passed, survival, 0.0)))
    return Rectangles(sides[0], sides[1], panel.count)


def _merged(panel: Panel, fits: Sequence[Array]) -> Panel:
    """One row for all the subjects who have the same rectangle, in NumPy."""
    with in_numpy():
        steps = [step_numbers(fit, panel.strata_of(j)) for j, fit in enumerate(fits)]
        if panel.bands is not None:
            steps = [xp.arange(len(fit)) for fit in fits]
        first, second = (take(x, group) for x, group in zip(steps, panel.group, strict=True))
        width = int(steps[1][-1]) + 1
        keys = (first.astype(np.int64) * width + second) * 4 + 2 * panel.status[0] + panel.status[1]
        keys, count = tally(keys, panel.count, 0)
        keys, count = keys[count > 0], count[count > 0]
        group = tuple(map(search, steps, divmod(keys >> 2, width)))
    return panel._replace(group=group, status=(keys & 2 > 0, keys & 1 > 0), count=count)


def status_cells(panel: Panel, fits: Sequence[Array], driver: Driver) -> tuple[Panel, Rectangles]:
    """The rows to fit, and their rectangles: 1 to S for a past event, and S to 0 for one to come.

    On a CPU the subjects who are alike share a row, which leaves about n ** (1/3) of them.
    """
    cells = _merged(panel, fits) if driver.on_host_cpu else panel
    return cells, _rectangles(cells, fits, _growths(panel, fits))


@stage()
def status_score_variance(panel: Panel, fits: Sequence[Array], slopes: Rectangles) -> Array:
    """The score's variance, from each subject's own part and its part in both margins.

    A step of an NPMLE is the mean status of its subjects, so each moves it by its own residual.
    """
    influence = slopes.count
    for j, (fit, status, side) in enumerate(zip(fits, panel.status, slopes[:2], strict=True)):
        upper, lower = (x if x.ndim == 2 else x.sum(axis=1) for x in side)
        in_survival = xp.where(panel.mask[None], xp.where(status[None], lower, upper), 0.0)
        step = take(step_numbers(fit, panel.strata_of(j)), panel.group[j])
        size, *pulls = (take(sums_by(step, x, len(fit)), step) for x in (panel.count, *in_survival))
        residual = (take(fit, panel.group[j]) - status) / xp.maximum(size, 1e-300)
        influence = influence + xp.where(panel.mask[None], xp.stack(pulls) * residual[None], 0.0)
    return inner(influence * panel.count[None], influence)


@kernel(0)
def _chance_of_neither(
    family: Family, params: Array, panel: Panel, fits: Sequence[Array], growth: Sequence[Array]
) -> Array:
    first, second = _row_survivals(panel, fits, growth)
    joint = family.joint(first, second, params)
    return joint if joint.ndim == 1 else joint.mean(axis=0)


@stage()
def _redrawn(panel: Panel, fits: Sequence[Array], joint: Array, draws: Sequence[Array]) -> Panel:
    """The same times, with statuses from the fitted margins and the chance of neither event."""
    first, second = _row_survivals(panel, fits, [])
    passed = draws[0] > first
    later = xp.where(passed, draws[1] * (1 - first) > second - joint, draws[1] * first > joint)
    # Rounding must not draw a status that a margin of 0 or 1 rules out.
    return panel._replace(status=(passed, (later | (second == 0)) & (second < 1)))


def status_score_bias(
    panel: Panel,
    fits: Sequence[Array],
    family: Family,
    key: Array,
    n_resamples: int,
    driver: Driver,
    params: Array,
) -> Array:
    """The mean score with refitted margins, less that with the true ones, whose mean is 0.

    The two share nearly all their noise, which is why few resamples are enough.
    """
    sent_once = jax.device_put(panel)
    joint = _chance_of_neither(family, params, sent_once, fits, _growths(panel, fits))

    def resampled(index: ArrayLike) -> list[Rectangles]:
        drawn = _redrawn(panel, fits, joint, paired_uniforms(key, index, sent_once))
        refitted, true = (status_cells(drawn, x, driver)[1] for x in (fit_margins(drawn), fits))
        return [refitted, true._replace(count=-true.count)]

    def score(rows: Rectangles) -> Array:
        return Pseudolikelihood(rows, driver).at(family, params).score / n_resamples

    def difference(index: ArrayLike) -> Array:
        both = jax.tree.map(lambda *x: jnp.stack(x), *resampled(index))
        return driver.total(score, driver.hold(both))

    indices = driver.xp.arange(n_resamples)
    if not driver.on_host_cpu:
        return driver.fetch(driver.total(difference, indices))
    driver.meter.expect(work := 2 * WORK_PER_STATUS * len(panel.count) * n_resamples)
    each = list(host.in_threads(resampled, indices, len(panel.count) > host.SMALL))
    driver.meter.advance(work)
    # Each resample has so few distinct rectangles that one pass takes them all.
    return score(jax.tree.map(lambda *x: np.concatenate(x, -1), *itertools.chain(*each)))
