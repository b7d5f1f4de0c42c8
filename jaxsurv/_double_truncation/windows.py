"""Limits and times as integers on one axis. The boundary rule is decided here and nowhere else."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsurv._core.ranking import on_one_axis
from jaxsurv._core.stages import Stage, resized, stage, xp


class Windows(NamedTuple):
    """A time can be seen if lower <= time <= upper. The strata follow one another on the axis.

    Rows that are not used lie together beyond all others. Keys are below ``span``.
    """

    lower: Array
    time: Array
    upper: Array
    used: Array

    @property
    def span(self) -> int:
        """One more than any key, with room to add 1."""
        return 3 * len(self.used) + 3

    def opened(self) -> "Windows":
        """The windows under the open rule: they lack their ends, and a row on an end is unused."""
        used = self.used & (self.lower < self.time) & (self.time < self.upper)
        keys = (self.lower + 1, self.time, self.upper - 1)
        return Windows(*(xp.where(used, x, self.span - 2) for x in keys), used)  # type: ignore[call-arg]


@stage(5)
def rank_windows(
    lower: Array, time: Array, upper: Array, count: Array | None, strata: Array | None, size: int
) -> tuple[Windows, Array]:
    """The ranked windows under the closed rule, padded, and the time that each key stands for."""
    keys, values, _ = on_one_axis([lower, time, upper], strata)
    used = resized(xp.ones(len(time), bool) if count is None else count > 0, size)
    keys = [xp.where(used, resized(x, size), 3 * size + 1).astype(np.int32) for x in keys]
    return Windows(keys[0], keys[1], keys[2], used), values


open_windows = Stage(Windows.opened)
