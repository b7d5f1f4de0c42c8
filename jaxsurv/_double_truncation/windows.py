"""Limits and times as integers on one axis. The boundary rule is decided here and nowhere else."""

from typing import Any, NamedTuple

from jaxsurv._core.drivers import Driver


class Windows(NamedTuple):
    """A time can be seen if lower <= time <= upper. The strata follow one another on the axis.

    Rows that are not used lie together beyond all others. Keys are below ``span``.
    """

    lower: Any
    time: Any
    upper: Any
    used: Any

    @property
    def span(self) -> int:
        """One more than any key, with room to add 1."""
        return 3 * len(self.used) + 3

    def opened(self, xp: Any) -> "Windows":
        """The windows under the open rule: they lack their ends, and a row on an end is unused."""
        used = self.used & (self.lower < self.time) & (self.time < self.upper)
        keys = (self.lower + 1, self.time, self.upper - 1)
        return Windows(*(xp.where(used, x, self.span - 2) for x in keys), used)  # type: ignore[call-arg]


def ranked(lower: Any, time: Any, upper: Any, used: Any, strata: Any, driver: Driver) -> Windows:
    """Rank the limits and times on one axis, under the closed rule."""
    xp, n = driver.xp, len(used)
    keys = driver.ranks(xp.concatenate([lower, time, upper])).reshape(3, n)
    if strata is not None:
        keys = driver.ranks((strata.astype(xp.int64)[None] * 3 * n + keys).ravel()).reshape(3, n)
    return Windows(*xp.where(used[None], keys, 3 * n + 1).astype(xp.int32), used)  # type: ignore[call-arg]
