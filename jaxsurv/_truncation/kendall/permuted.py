"""Kendall's score of a permutation of the entries."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.pytrees import pytree, static
from jaxsurv._core.ranking import stable_order, stable_rank
from jaxsurv._core.sums import cumsum, run_starts, take
from jaxsurv._data.permutation.sampler import Deck
from jaxsurv._data.ranks import Rows
from jaxsurv._options import Boundary
from jaxsurv._truncation.kendall.sums import TIED_SHARES, kendall_sums

# Up to this many subjects, comparing all pairs is several times faster than sorting.
_ALL_PAIRS = 512


@pytree
class Concordance:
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
        return kendall_sums(shuffled, False)[self.rule].score

    def _by_pairs(self, entry: Array) -> Array:
        rows, tied = self.rows, round(2 * TIED_SHARES[self.rule])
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
def concordance(cards: Deck, boundary: Boundary, rule: str) -> Concordance:
    """Prepare Kendall's score for any permutation of the deck."""
    size = len(cards.used)
    slots = size + 1 + -(size + 1) % 32
    entry, exit_ = (
        cumsum(run_starts(*keys).astype(jnp.int32)) - 1
        for keys in ((cards.keys.entry, jnp.where(cards.used, cards.entry, 0)), (cards.keys.exit,))
    )
    first = jnp.searchsorted(cards.keys.exit, cards.keys.first_at_risk(boundary))
    first = take(jnp.append(exit_, slots - 1), first).astype(jnp.int32)
    first_exit = jnp.full(slots, slots - 1, jnp.int32).at[entry].set(first)
    return Concordance(Rows(entry, exit_, cards.event, cards.used * 1.0, exit_, first_exit), rule)
