"""Each subject's rectangle from the two NPMLEs, and what their estimation adds to the errors.

These steps run in NumPy for the everyday fit, which first merges the subjects that are alike.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._association.rectangles import Rectangles, Side
from jaxsurv._core.compiled import kernel
from jaxsurv._current_status import bands
from jaxsurv._current_status.panel import Panel, tally
from jaxsurv.copulas._family import Family


def survivals(panel: Panel, fits: Sequence[Any], xp: Any) -> list[Any]:
    """Each row's two survival chances. With bands, they follow an axis of nodes within the band."""
    found = [1 - fit[group] for fit, group in zip(fits, panel.group, strict=True)]
    if panel.bands is None:
        return found
    for j, (fit, group) in enumerate(zip(fits, panel.group, strict=True)):
        total = tally(group, panel.count, len(fit), xp)
        growth = xp.asarray(bands.growth(panel.bands, panel.times[j], fit, total))
        found[j] = found[j][None] ** growth[:, xp.minimum(group, growth.shape[1] - 1)]
    return found


def rectangles(panel: Panel, fits: Sequence[Any], xp: Any) -> Rectangles:
    """Each row's rectangle. A past event spans 1 to S, and one still to come S to 0."""
    sides = []
    for status, survival in zip(panel.status, survivals(panel, fits, xp), strict=True):
        passed, pending = (
            xp.broadcast_to(panel.mask & x, survival.shape) for x in (status, ~status)
        )
        sides.append(Side(xp.where(pending, survival, 1.0), xp.where(passed, survival, 0.0)))
    return Rectangles(sides[0], sides[1], panel.count)


def _levels(fit: Any, xp: Any) -> Any:
    """For each time, the number of the NPMLE's step that it lies on."""
    return xp.cumsum(xp.abs(xp.diff(fit, prepend=fit[:1])) > 1e-12)


def merged(panel: Panel, fits: Sequence[np.ndarray]) -> Panel:
    """One row for all the subjects who have the same rectangle, on the host."""
    code = 2 * panel.status[0].astype(np.int64) + panel.status[1]
    for fit, group in zip(fits, panel.group, strict=True):
        level = _levels(fit, np) if panel.bands is None else np.arange(len(panel.bands))
        code = code * (level[-1] + 1) + level[group]
    count, row = np.bincount(code, panel.count), np.zeros(code.max() + 1, np.intp)
    row[code] = np.arange(len(code))
    rows = row[count > 0]
    kept = jax.tree.map(lambda x: x[rows], dict(group=panel.group, status=panel.status))
    return panel._replace(**kept | {"count": count[count > 0]})


def score_variance(panel: Panel, fits: Sequence[Any], slopes: Rectangles, xp: Any) -> Any:
    """The score's variance, from each subject's own part and its part in both margins.

    A step of an NPMLE is the mean status of its subjects, so each moves it by its own residual.
    """
    influence = slopes.count
    for fit, group, status, side in zip(fits, panel.group, panel.status, slopes[:2], strict=True):
        upper, lower = (x if x.ndim == 2 else x.sum(axis=1) for x in side)
        in_survival = xp.where(panel.mask[None], xp.where(status[None], lower, upper), 0.0)
        level = _levels(fit, xp)[group]
        size, *pulls = (tally(level, x, len(fit), xp)[level] for x in (panel.count, *in_survival))
        residual = (fit[group] - status) / xp.maximum(size, 1e-300)
        influence = influence + xp.where(panel.mask[None], xp.stack(pulls) * residual[None], 0.0)
    return (influence * panel.count[None]) @ influence.T


@kernel(0)
def neither(family: Family, params: Array, first: Array, second: Array) -> Array:
    """The chance that neither event has happened, from the results of ``survivals``."""
    joint = family.joint(first, second, params)
    return joint if joint.ndim == 1 else joint.mean(axis=0)


def redrawn(panel: Panel, fits: Sequence[Any], joint: Any, draws: Sequence[Any], xp: Any) -> Panel:
    """The same times, with statuses from the fitted margins and the chance of ``neither``."""
    first, second = (1 - fit[group] for fit, group in zip(fits, panel.group, strict=True))
    passed = draws[0] > first
    later = xp.where(passed, draws[1] * (1 - first) > second - joint, draws[1] * first > joint)
    # Rounding must not draw a status that a margin of 0 or 1 rules out.
    return panel._replace(status=(passed, (later | (second == 0)) & (second < 1)))
