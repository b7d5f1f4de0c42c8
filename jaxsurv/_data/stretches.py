"""Cut a sample into bands of entry, or into stretches of time since entry, by its events."""

import itertools

import numpy as np
from jax import Array

from jaxsurv._core.sorting import search, sort_with_order
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import cumsum, take

# The shares of the events by the end of each stretch but the last. The first stretches are the
# shortest, since that is where selection at entry shows.
STRETCHES = (0.15, 0.35, 0.6)
THIRDS = (1 / 3, 2 / 3)


@stage(0)
def cuts_at(shares: tuple[float, ...], values: Array, events: Array) -> Array:
    """The upper ends of all the parts but the last, given the rows' values and numbers of events.

    Where ties would leave a part without events, it is made empty: its end is -inf, and comes
    first. A part includes its end, so every end is raised by the round-off of a difference.
    """
    ascending, order = sort_with_order(xp.where(events > 0, values, np.inf))
    running = cumsum(take(events, order))
    ends = take(ascending, search(running, xp.asarray(shares) * running[-1] * (1 - 1e-12)))
    known = xp.isfinite(ascending)
    slack = 1e-9 * xp.where(known, xp.abs(ascending), 0.0).max()
    later = xp.append(ends[1:], xp.where(known, ascending, -np.inf).max())
    return xp.sort(xp.where(ends + slack < later, ends + slack, -np.inf))


def part_names(cuts: np.ndarray) -> list[str]:
    """Names for the parts that are not empty, such as "up to 1.5" and "over 3"."""
    ends = cuts[np.isfinite(cuts)].round(8)
    if not len(ends):
        return ["all"]
    for digits in range(3, 12):
        texts = [f"{x:,.0f}" if abs(x) >= 10**digits else f"{x:.{digits}g}" for x in ends]
        if len(set(texts)) == len(texts):
            break
    between = [f"{low} to {high}" for low, high in itertools.pairwise(texts)]
    return [f"up to {texts[0]}", *between, f"over {texts[-1]}"]
