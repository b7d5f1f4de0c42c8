"""The conditional Kendall's tau of Tsai (1990) and Martin and Betensky (2005), in O(n log n)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel, pytree, static
from jaxsurv._core.quadrants import quadrants
from jaxsurv._core.ranking import stable_order, stable_rank
from jaxsurv._core.sorting import search
from jaxsurv._core.sums import apart, cumsum, ratio, run_starts, sums_before, take
from jaxsurv._data.decks import Deck
from jaxsurv._data.ranks import Order, Rows, StratumLayout, last_exit, ties
from jaxsurv._data.timeline import timeline
from jaxsurv._options import Boundary

# Up to this many subjects, comparing all pairs is several times faster than sorting.
_ALL_PAIRS = 512


class KendallSums(NamedTuple):
    """Tau is ``score / pairs``. The variances are those of the score, so all add over strata."""

    score: Array
    pairs: Array
    tsai: Array
    martin_betensky: Array
    jackknife: Array
    rounding: Array  # about what real weights leave of a sum over pairs that should be zero

    def variance(self, name: str) -> Array:
        """The variance that an option names."""
        return getattr(self, name.replace("-", "_"))

    def varies(self, name: str) -> Array:
        """Whether that variance is positive beyond rounding."""
        return self.variance(name) > self.rounding


# How much a pair counts whose event ties with the other's censoring: as if the censoring came
# first, which is the published rule; as the mean of both orders; or as if it came after.
TIED_SHARES = {"omit": 0.0, "half": 0.5, "after": 1.0}


@kernel(1, 2)
def kendall_sums(order: Order, untied: bool, of_censoring: bool) -> dict[str, KendallSums]:
    """Concordant minus discordant pairs, the usable pairs and the variances, by rule for ties."""
    rows = order.rows._replace(event=~order.rows.event) if of_censoring else order.rows
    return _pair_sums(rows, StratumLayout.of(order), untied)


def _pair_sums(rows: Rows, strata: StratumLayout, untied: bool) -> dict[str, KendallSums]:
    line, plan, tied = timeline(rows), quadrants(rows.exit_position), ties(rows, untied)
    count, events = rows.count, rows.count * rows.event
    # Only an everyday call can know that there are no ties. Its counts are whole numbers, and
    # 32-bit sums of them run twice as fast.
    summed = jnp.int32 if untied else count.dtype

    # First count the pairs in which the subject leaves earlier. They are comparable only if it has
    # the event.
    outlived_by = take(line.risk - line.exiting, rows.exit)
    ordered_later = outlived_by - tied.same_entry(count)[2]
    score = rows.event * (ordered_later - 2 * plan.earlier_larger(count.astype(summed)))
    # Then count the pairs in which it leaves later.
    failed = sums_before(line.events)
    outlives = take(failed, rows.exit) - take(failed, take(rows.first_exit, rows.entry))
    score += outlives - tied.same_entry(events)[0] - 2 * plan.later_smaller(events.astype(summed))
    usable = outlives + rows.event * (outlived_by + take(line.events, rows.exit) - 1)
    signed_pairs, n = events * ordered_later, strata.totals(count)

    def sums(
        score: Array, usable: Array, signed_squares: Array, risk_squares: Array
    ) -> KendallSums:
        total, pairs = strata.totals(count * score) / 2, strata.totals(count * usable) / 2
        squares = count * score**2 - 2 * signed_squares
        # Each replicate is kept as its difference from tau, which is tiny beside tau itself.
        deleted = ratio(ratio(total, pairs) * usable - score, pairs - usable)
        deleted = jnp.where(pairs - usable >= 0.5, deleted, -ratio(total, pairs))
        return KendallSums(
            score=(count * score).sum() / 2,
            pairs=(count * usable).sum() / 2,
            tsai=(line.events * (risk_squares - 1)).sum() / 3,
            martin_betensky=(squares * ratio(n - 1, n - 2)).sum(),
            jackknife=(pairs**2 * ratio(n - 1, n) * strata.centred_squares(deleted, count)).sum(),
            rounding=1e-12 + 1e-14 * (count * n).sum(),
        )

    if untied:
        return dict.fromkeys(TIED_SHARES, sums(score, usable, signed_pairs, line.risk**2))

    # The subjects who exit with this one, but with the other status, by when they entered.
    both = zip(tied.same_exit(count - events), tied.same_exit(events), strict=True)
    earlier, together, later = (apart(jnp.where(rows.event, *pair)) for pair in both)
    tied_score, tied_pairs = jnp.where(rows.event, 1, -1) * (later - earlier), earlier + later
    without_censored = line.risk - line.exiting + line.events

    def with_ties(usual: Array) -> KendallSums:
        # Those who are censored at the very end of follow-up are known to outlive its events, so
        # their pairs count in full.
        share = jnp.where(take(strata.is_followed, rows.exit), usual, jnp.ceil(usual))
        is_halved = (usual == 0.5) & strata.is_followed
        return sums(
            score + share * tied_score,
            usable + share * (tied_pairs + together),
            signed_pairs + share**2 * events * tied_pairs,
            # Tsai's variance counts the censored as at risk, even where their pairs are omitted.
            jnp.where(is_halved, (line.risk**2 + without_censored**2) / 2, line.risk**2),
        )

    each = lax.map(with_ties, jnp.array(list(TIED_SHARES.values())))
    return {name: KendallSums(*(x[i] for x in each)) for i, name in enumerate(TIED_SHARES)}


@pytree
class PermutedTau:
    """Kendall's concordant less discordant pairs. The strata follow one another on one axis."""

    rows: Rows  # entries and exits are each in their own order
    rule: str = static()

    def __call__(self, dealt: Array) -> Array:
        rows = self.rows
        entry = take(rows.entry, dealt)
        if len(entry) <= _ALL_PAIRS:
            return self._by_pairs(entry)
        # The exits are in order, with the censored before their tied events.
        order = stable_order(entry)
        exit_, event = take(rows.exit, order), take(rows.event, order)
        shuffled = rows._replace(exit=exit_, event=event, exit_position=stable_rank(exit_))
        return _pair_sums(shuffled, StratumLayout.single(shuffled), False)[self.rule].score

    def _by_pairs(self, entry: Array) -> Array:
        rows, usual = self.rows, TIED_SHARES[self.rule]
        tied = jnp.where(rows.exit == last_exit(rows), 2 * (usual > 0), round(2 * usual))[:, None]
        first = jnp.where(rows.count > 0, take(rows.first_exit, entry), len(rows.first_exit))
        own, exit_ = entry[:, None], rows.exit[:, None]

        def add(halves: Array, others: tuple[Array, ...]) -> tuple[Array, None]:
            x, z, start, failed = (column[None] for column in others)
            weight = jnp.where(z > exit_, 2, tied * ((z == exit_) & ~failed)) * (start <= exit_)
            return halves + (weight * jnp.sign(x - own)).sum(axis=1, dtype=jnp.int32), None

        # XLA fuses a sum of up to 32 terms. A padded subject is later than nobody.
        columns = (entry, rows.exit, first, rows.event)
        chunks = tuple(
            jnp.pad(x, (0, -len(x) % 32), constant_values=-1).reshape(-1, 32) for x in columns
        )
        return (rows.event * lax.scan(add, jnp.zeros_like(entry), chunks)[0]).sum() / 2


@kernel(1, 2)
def permuted_tau(cards: Deck, boundary: Boundary, rule: str) -> PermutedTau:
    """Prepare Kendall's score for any permutation of the deck."""
    size = len(cards.used)
    slots = size + 1 + -(size + 1) % 32
    entry, exit_ = (
        cumsum(run_starts(*keys).astype(jnp.int32)) - 1
        for keys in ((cards.keys.entry, jnp.where(cards.used, cards.entry, 0)), (cards.keys.exit,))
    )
    first = search(cards.keys.exit, cards.keys.first_at_risk(boundary))
    first = take(jnp.append(exit_, slots - 1), first).astype(jnp.int32)
    first_exit = jnp.full(slots, slots - 1, jnp.int32).at[entry].set(first)
    return PermutedTau(Rows(entry, exit_, cards.event, cards.used * 1.0, exit_, first_exit), rule)
