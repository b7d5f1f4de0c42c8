"""The NPMLEs of a batch of resamples on a CPU, several times faster than one after another.

The fit can step up only where the mean just before is below the mean just after. Finding those
places is cheap, and leaves SciPy a small share of the work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Single subjects are compared over windows of up to this many, which rules out most places.
# The sum over such a window still fits in a byte.
_WINDOW = 128


def _rises_between_subjects(status: np.ndarray) -> np.ndarray:
    """Where the fit could step up, if each time has one subject."""
    rows, size = status.shape
    # Zeros before the data and ones after it leave the fit as it is. They also keep the rows
    # apart, so that all can be treated as one long row, which is faster.
    sums = np.zeros((rows + 1, size + 2 * _WINDOW), np.uint8)
    sums[:rows, _WINDOW:-_WINDOW], sums[:, -_WINDOW:] = status, 1
    length, sums, width = sums[:rows].size, sums.ravel(), 1
    # These hold the greatest mean before each place and the least after it, times the width.
    before, after = sums[_WINDOW - 1 :][:length].copy(), sums[_WINDOW:][:length].copy()
    while width < _WINDOW:
        sums, width = sums[:-width] + sums[width:], 2 * width
        before += before
        after += after
        np.maximum(before, sums[_WINDOW - width :][:length], out=before)
        np.minimum(after, sums[_WINDOW:][:length], out=after)
    return (before < after).reshape(rows, -1)[:, :size]


class StepFits(NamedTuple):
    """A batch of fits as step functions. Their rows are laid end to end."""

    starts: np.ndarray
    levels: np.ndarray
    shape: tuple[int, ...]

    def in_full(self) -> np.ndarray:
        """The fit in every row and group."""
        lengths = np.diff(self.starts, append=math.prod(self.shape))
        return np.repeat(self.levels, lengths).reshape(self.shape)


def expected_event_free(fits: Sequence[StepFits], weight: np.ndarray) -> np.ndarray:
    """E00 for each row, where the outcomes share their groups, and those have this total weight."""
    (rows, size), starts = fits[0].shape, np.sort(np.concatenate([x.starts for x in fits]))
    joint = math.prod(1 - x.levels[np.searchsorted(x.starts, starts, "right") - 1] for x in fits)
    row, first = np.divmod(starts, size)
    before, end = np.append(0, np.cumsum(weight)), first + np.diff(starts, append=rows * size)
    return np.bincount(row, joint * (before[end] - before[first]), rows)


def isotonic_fits(events: np.ndarray, total: np.ndarray) -> StepFits:
    """The isotonic regression of each row of counts; the groups of ``total`` 0 come last."""
    from scipy.optimize import isotonic_regression

    size, used = len(total), np.count_nonzero(total)
    rises = np.zeros(events.shape, bool)
    if events.dtype == bool:
        rises[:, :used] = _rises_between_subjects(events[:, :used])
    else:
        share = events[:, :used] / total[:used]
        rises[:, 1:used] = share[:, 1:] > share[:, :-1]
    rises[:, 0] = True
    starts = np.flatnonzero(rises)
    row, before = starts // size, np.append(0, np.cumsum(total))
    edges = np.append(row * before[-1] + before[starts - row * size], len(events) * before[-1])
    sums, weights = np.add.reduceat(events.ravel(), starts, dtype=np.uint32), np.diff(edges)
    # Each row's values are shifted above those of the one before, so that one isotonic regression
    # fits all the rows separately.
    blocks = isotonic_regression(sums / weights + 2 * row, weights=weights).blocks
    levels = np.add.reduceat(sums, blocks[:-1]) / np.diff(edges[blocks])
    return StepFits(starts[blocks[:-1]], levels, events.shape)
