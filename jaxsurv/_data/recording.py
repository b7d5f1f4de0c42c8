"""What the counts at each time show of how the times were recorded.

A *step* is one recorded time, such as an age in whole years. If times were rounded, an entrant is
at risk for about half of its own step; if time is discrete, for all of it; and in (entry, exit]
rows, for none. The events in the entrants' own steps tell which.
"""

import enum
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsurv._core.stages import Scalar, anywhere, only_if, stage, xp
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_by, take
from jaxsurv._data.ranks import Ranks
from jaxsurv._options import MATTERS

# Fewer events than the first in their own step of entry may be slips in (entry, exit] rows. From
# the second on they are not, if their number is that of rounded times.
_FEW, _SOME = 10, 5
# Rounded times give half of the expected events. These shares are halfway to none, and to all.
_LEAST_SHARE, _MOST_SHARE = 0.25, 0.75
# Discrete time passes for rounded in at most this share of samples.
_LEVEL = 0.05


class Recording(enum.Enum):
    """How the times seem to have been recorded."""

    EXACT = "no tie matters, or everybody enters at one origin"
    INTERVALS = "(entry, exit] rows, as R reads them"
    ROUNDED = "rounded times"
    DISCRETE = "discrete time, or a whole age plus completed years"


class TieCounts(NamedTuple):
    """The events that the boundary rules take differently."""

    own_step: Scalar  # events in the subject's step of entry
    compared: Scalar  # those of them at which earlier entrants are at risk too
    expected: Scalar  # as many, had each entrant the whole step at the others' hazard
    halved: Scalar  # the events expected in half a step of those who are censored in it
    events: Scalar
    has_one_entry: Scalar

    def recording(self) -> Recording:
        """What these counts show, once they have been read."""
        if self.has_one_entry or not (self.own_step or self.expected or self.halved):
            return Recording.EXACT
        seen, expected, are_few = self.compared, self.expected, self.own_step < _FEW
        least = max(_SOME, _LEAST_SHARE * expected) if are_few else 1
        if least <= seen < _MOST_SHARE * expected and _poisson_at_most(seen, expected) < _LEVEL:
            return Recording.ROUNDED
        return Recording.INTERVALS if are_few else Recording.DISCRETE

    def matter(self, is_test: bool) -> Array:
        """Whether two of the rules could differ by half a standard error.

        They differ by so many events. A test of entry sees those at one end of each risk set, which
        weighs root 3 times as much as in a curve.
        """
        entries = self.expected - self.compared
        lost = self.own_step - self.compared
        most = xp.stack([entries, self.halved, entries + self.halved, lost])
        noise = xp.sqrt(self.events / (3 if is_test else 1))
        return ~self.has_one_entry & (xp.abs(most).max() > MATTERS * noise)


def _poisson_at_most(count: float, mean: float) -> float:
    """Poisson's law, by Wilson and Hilferty's cube root, which is ample from a count of five."""
    shape = count + 1
    z = ((mean / shape) ** (1 / 3) - 1 + 1 / (9 * shape)) * 3 * math.sqrt(shape)
    return math.erfc(z / math.sqrt(2)) / 2


def _by_step(ranks: Ranks, event: Array, count: Array) -> tuple[Array, ...]:
    slots = len(ranks.exit_times)
    entering, exiting = (sums_by(x, count, slots) for x in (ranks.entry, ranks.exit))
    at_once = take(xp.where(ranks.meets, ranks.first_exit, -1), ranks.entry) == ranks.exit
    events, own = (sums_by(ranks.exit, count * x, slots) for x in (event, event & at_once))
    arriving, entrants = (
        sums_by(ranks.first_exit, x, slots) for x in (entering, entering * ranks.meets)
    )
    gone = sums_before(exiting)
    others = cumsum(arriving) - gone[:-1] - entrants
    hazard = ratio(events - own, xp.where(others > 1e-9 * gone[-1], others, 0.0))
    is_spread = gone[1:] < gone[-1]
    return (
        own.sum(),
        own.sum(where=others > 1e-9 * gone[-1]),
        (entrants * hazard).sum(),
        ((exiting - events) * hazard).sum(where=is_spread) / 2,
    )


@stage()
def tie_counts(ranks: Ranks, event: Array, count: Array | None) -> TieCounts:
    """Count them, in all the strata together. A sample without ties costs almost nothing."""
    weight: Array = xp.ones(len(event)) if count is None else count
    has_one_entry = ranks.entry_times[1] == np.inf
    exits_tie = xp.count_nonzero(ranks.exit_times < np.inf) < xp.count_nonzero(weight)
    has_ties = anywhere((ranks.meets.any() | exits_tie) & ~has_one_entry)
    counts = only_if(has_ties, lambda: _by_step(ranks, event, weight), (0.0,) * 4)
    return TieCounts(*counts, (weight * event).sum(), has_one_entry)  # type: ignore[call-arg]


@stage()
def seen_per_kept(entry: Array, time: Array, event: Array, count: Array, start: Any) -> Array:
    """How many were seen for each subject whom the rounded rule keeps, from a start on.

    Its curves leave out whoever fails in its own step of entry, but c must count them. The curves
    are for those who outlast the very first step, so its events stay out.
    """
    count = xp.where(time >= start, count, 0.0)
    first = entry.min(where=count > 0, initial=np.inf)
    failing = count.sum(where=event & (entry == time) & (entry > first))
    return 1 + ratio(failing, count.sum(where=entry < time))
