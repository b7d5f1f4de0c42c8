"""The conditional Kendall's tau of Tsai (1990) and Martin and Betensky (2005), in O(n log n)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.dominance import quadrants
from jaxsurv._arrays.sums import jackknife_variance, ratio, sums_before, take
from jaxsurv._truncation.rank_engine import ties
from jaxsurv._truncation.ranks import Rows
from jaxsurv._truncation.timeline import timeline


class KendallSums(NamedTuple):
    """Tau is ``score / pairs``. The variances are those of the score, so all add over strata."""

    score: Array
    pairs: Array
    tsai: Array
    martin_betensky: Array
    jackknife: Array

    def variance(self, name: str) -> Array:
        """The variance that an option names."""
        return getattr(self, name.replace("-", "_"))

    def varies(self, name: str) -> Array:
        """Whether that variance is positive beyond rounding."""
        return self.variance(name) > 1e-12


@kernel(1)
def kendall_sums(rows: Rows, untied: bool) -> KendallSums:
    """Concordant minus discordant pairs, the usable pairs, and the three variances."""
    line, plan, tied = timeline(rows), quadrants(rows.exit_position), ties(rows, untied)
    count, events = rows.count, rows.count * rows.event
    # Only the host vouches for no ties, and its counts are whole: 32-bit sums run twice as fast.
    summed = jnp.int32 if untied else count.dtype

    # Each subject as the earlier exit of a pair, which it must then be an event for.
    outlived_by = take(line.risk - line.exiting, rows.exit)
    ordered_later = outlived_by - tied.same_entry(count)[2]
    score = rows.event * (ordered_later - 2 * plan.earlier_larger(count.astype(summed)))
    # And as the later exit.
    failed = sums_before(line.events)
    outlives = take(failed, rows.exit) - take(failed, take(rows.first_exit, rows.entry))
    score += outlives - tied.same_entry(events)[0] - 2 * plan.later_smaller(events.astype(summed))
    usable = outlives + rows.event * (outlived_by + take(line.events, rows.exit) - 1)

    total, pairs = (count * score).sum() / 2, (count * usable).sum() / 2
    squares = (count * score**2).sum() - 2 * (events * ordered_later).sum()
    # Deleted taus relative to tau, since their differences are tiny beside tau itself.
    deleted = ratio(ratio(total, pairs) * usable - score, pairs - usable)
    deleted = jnp.where(pairs - usable > 0.5, deleted, -ratio(total, pairs))
    return KendallSums(
        score=total,
        pairs=pairs,
        tsai=(line.events * (line.risk**2 - 1)).sum() / 3,
        martin_betensky=squares * ratio(line.n - 1, line.n - 2),
        jackknife=pairs**2 * jackknife_variance(deleted, count),
    )
