"""Cox's likelihood, and sums over the risk sets, for any values that a user computes.

A fit sums only at the event times. Here a *slot* is any distinct exit time of a stratum, so that a
censored row has a risk set too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.derivatives import nan_slopes_where_nan, without_slope_in
from jaxsurv._core.loops import most_in_batch
from jaxsurv._core.stages import stage
from jaxsurv._core.sums import (
    covering_sums,
    covering_sums_by_tree,
    marked,
    sums_by,
    sums_from,
    take,
)
from jaxsurv._data.ranks import Ranks
from jaxsurv._data.stays import Stays, mean_of, spans_of, stays_under
from jaxsurv._regression.cox.fit import PLAIN_SPREAD
from jaxsurv._regression.cox.risk_sets import efron_sums, linear_predictor, partial_loglik

# The least weight of those who fail at one time, against the largest relative hazard. A second
# derivative needs its square to be a float.
_LIGHTEST = 1e-150


@pytree
class RankedStays:
    """A row is at risk from the slot ``start`` up to, but not at, its stop. Its exit is the last.

    ``start`` is None if every row is at risk from the first slot. Under the rounded rule there are
    two stops, and half of the row leaves at each.
    """

    start: Array | None
    stops: tuple[Array, ...]
    event: Array
    is_used: Array  # whether the row is ever at risk
    mask: Array
    ok: Array
    slots: int = static()
    may_tie: bool = static(default=True)  # whether two events may share a slot


@stage(6)
def slotted(
    ranks: Ranks,
    strata: Array | None,
    event: Array,
    mask: Array,
    is_open: Array,
    is_rounded: Array,
    has_two_stops: bool,
) -> tuple[Array, tuple[Array, ...], Array, Array]:
    """The first four fields of ``RankedStays``. The rule is given by flags, which may be traced."""
    spans = spans_of(ranks, strata, mask, 1.0 * mask)
    spans = spans._replace(
        enters_at_event=spans.enters_at_event & is_open,
        leaves_on_entry=spans.leaves_on_entry & is_open,
        event=event & mask,
    )
    if has_two_stops:
        has_event = marked(spans.stop, spans.event & ~spans.leaves_on_entry, len(mask) + 1)
        spans = spans._replace(is_spread=spans.is_spread & is_rounded & take(has_event, spans.stop))
    stays = stays_under(spans, "open", 1, has_two_stops)
    stops = tuple(x.astype(np.int32) for x in stays.stops)
    return stays.start.astype(np.int32), stops, stays.event, stays.count > 0


def _by_slot(rows: RankedStays, values: Array) -> Array:
    """The sum over each slot's risk set. It only adds, so no digit is lost to cancellation."""
    if rows.start is None:
        each = [sums_from(sums_by(x, values, rows.slots + 1))[1:-1] for x in rows.stops]
    else:
        each = [covering_sums_by_tree(rows.start, x, values, rows.slots) for x in rows.stops]
    return mean_of(each)


def _among(flags: Array, values: Array) -> Array:
    return jnp.where(flags.reshape(-1, *(1,) * (values.ndim - 1)), values, 0.0)


def _unless_invalid(found: Array, ok: Array, inputs: list[Array | None]) -> Array:
    return nan_slopes_where_nan(jnp.where(ok, found, jnp.nan), inputs)


def _at_exits(rows: RankedStays, values: Array) -> Array:
    by_slot = _by_slot(rows, _among(rows.is_used, values))
    return _among(rows.mask, take(by_slot, rows.stops[0] - 1))


def sums_at_exits(rows: RankedStays, values: Array) -> Array:
    """For each row, the sum of the values of those who are at risk at its exit."""
    return _unless_invalid(_at_exits(rows, 1.0 * values), rows.ok, [values])


def sums_while_at_risk(rows: RankedStays, values: Array) -> Array:
    """For each row, the sum of the values of those who exit while it is at risk."""
    transposed = jax.vjp(lambda x: _at_exits(rows, x), jnp.zeros(values.shape))[1]
    return _unless_invalid(transposed(values.astype(float))[0], rows.ok, [values])


def _weight_at_risk(rows: RankedStays, risk: Array, fails: Array) -> Array:
    """By running sums, as in a fit, unless what enters and leaves would swamp some risk set."""
    if (start := rows.start) is None:
        return _by_slot(rows, risk)
    plain = mean_of([covering_sums(start, x, risk, rows.slots) for x in rows.stops])
    is_lost = fails & ~(PLAIN_SPREAD * len(risk) * plain > risk.sum())
    by_tree = jax.checkpoint(lambda: _by_slot(rows, risk))
    return lax.cond(most_in_batch(is_lost.any()), by_tree, lambda: plain)


def log_likelihood(ties: str, rows: RankedStays, log_risk: Array, weights: Array | None) -> Array:
    """Cox's log partial likelihood; NaN for invalid data, or for hazards beyond a float's range."""
    count, ok = 1.0 * rows.is_used, rows.ok & jnp.isfinite(log_risk).all(where=rows.is_used)
    if weights is not None:
        ok &= ((weights >= 0) & (weights < jnp.inf)).all(where=rows.mask)
        marked_weights = without_slope_in(1.0 * weights, rows.is_used & (weights == 0))
        count = jnp.where(rows.is_used, marked_weights, 0.0)
    own = jnp.where(rows.event, rows.stops[0] - 1, rows.slots)
    failures = sums_by(own, count, rows.slots)
    stays = Stays(own, rows.stops, rows.event, count, failures, offset=1.0 * log_risk)
    linear, fails = linear_predictor(stays, log_risk[:, None], np.zeros(0))[0], failures > 0
    risk = count * jnp.exp(linear)
    total = jnp.where(fails, _weight_at_risk(rows, risk, fails), 1.0)
    ok &= total.min() > _LIGHTEST

    @jax.checkpoint
    def efrons_part() -> Array:
        failing = sums_by(own, risk, rows.slots)
        logs = efron_sums(failures, total, failing[:, None]).logs.sum()
        return jnp.where((failing > _LIGHTEST).all(where=fails), logs, jnp.nan)

    found = partial_loglik(stays, linear, total)
    if ties == "efron" and weights is not None:
        found += efrons_part()
    elif ties == "efron" and rows.may_tie:
        found += lax.cond(most_in_batch((failures > 1).any()), efrons_part, lambda: jnp.zeros(()))
    return _unless_invalid(found, ok, [log_risk, weights])
