"""Exactly uniform draws among the permutations that can be observed (Tsai, 1990).

The exits stay in place, and the entries are dealt out among them afresh, like a *deck* of cards.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import inverse_of
from jaxsurv._core.sorting import search, sort_with_order
from jaxsurv._core.stages import xp
from jaxsurv._core.sums import run_starts, take
from jaxsurv._data.ranks import Keys, rank
from jaxsurv._options import Boundary

_LAST = jnp.iinfo(jnp.int64).max - 2
# The cost of one permutation for each subject: in the units of the work limit, and in array
# elements.
WORK_PER_SUBJECT, _ELEMENTS = 40, 32


class Deck(NamedTuple):
    """Exits and entries, each sorted by stratum and time. Unused rows come last in both."""

    keys: Keys
    entry: Array  # the times, for their ranks
    event: Array
    used: Array
    admitted: Array  # how many of the entries each exit can take
    exit_rows: Array  # where the exits and the entries were, as given
    entry_rows: Array

    def observed(self) -> Array:
        """The permutation that gives the data as they were seen."""
        return take(inverse_of(self.entry_rows), self.exit_rows)

    def has_choice(self) -> Array:
        """Whether there is more than one permutation."""
        return (self.admitted > xp.arange(len(self.used)) + 1).any()


@kernel(5)
def deck(
    entry: Array, time: Array, event: Array, strata: Array | None, used: Array, boundary: Boundary
) -> Deck:
    """Sort a sample into a deck, by its values alone, so that row order never changes a draw."""
    used &= entry <= time if boundary == "closed" else entry < time
    ranks, strata = rank(entry, time), jnp.zeros(len(used), int) if strata is None else strata
    keys = Keys.of(ranks, strata)
    by_entry = strata.astype(jnp.int64) * len(used) + ranks.entry
    exit_rows, entry_rows = (
        sort_with_order(jnp.where(used, x, _LAST))[1] for x in (2 * keys.exit + event, by_entry)
    )
    keys = Keys(*(jnp.where(used, x, _LAST) for x in keys))
    keys, used = (
        Keys(take(keys.entry, entry_rows), take(keys.exit, exit_rows)),
        take(used, exit_rows),
    )
    admitted = search(keys.first_at_risk(boundary), keys.exit, "right")
    admitted = jnp.where(used, admitted, jnp.arange(len(used)) + 1).astype(jnp.int32)
    event = used & take(event, exit_rows)
    return Deck(keys, take(entry, entry_rows), event, used, admitted, exit_rows, entry_rows)


def deal(key: Array, admitted: Array) -> Array:
    """Which entry each exit gets, by Fisher and Yates's shuffle within what it admits.

    An exit admits all that earlier ones do, so exit i always has ``admitted[i] - i`` choices,
    whatever was drawn before. Every permutation is therefore equally likely.
    """
    own = jnp.arange(len(admitted), dtype=jnp.int32)
    uniform = jax.random.uniform(key, own.shape, float)
    chosen = own + (uniform * (admitted - own)).astype(jnp.int32)
    return backend.by_platform(_swapped_in_turn, _swapped_at_once, own, chosen)


def _swapped_in_turn(own: Array, chosen: Array) -> Array:
    def swap(dealt: Array, pair: Array) -> tuple[Array, None]:
        # Both places are read and written at once, since XLA copies the whole array to change a
        # single element.
        both = dealt.at[pair].get(mode="promise_in_bounds")
        return dealt.at[pair].set(both[::-1], mode="promise_in_bounds"), None

    return lax.scan(swap, own, jnp.stack([own, chosen], axis=1))[0]


def _swapped_at_once(own: Array, chosen: Array) -> Array:
    """Apply all the swaps in log n steps, by tracing each entry back through them."""
    # Just before its own swap, a place holds the entry that the last swap into it brought. If there
    # was none, it holds its own.
    source = jnp.full_like(own, -1).at[chosen].max(jnp.where(chosen > own, own, -1))
    held = jnp.where(source < 0, own, source)
    for _ in range((len(own) - 1).bit_length()):
        held = take(held, held)
    # A swap takes what the previous swap with that place left there.
    places, swaps = sort_with_order(chosen)
    taken = jnp.where(run_starts(places), places, take(held, jnp.roll(swaps, 1)))
    return jnp.zeros_like(own).at[swaps].set(taken, unique_indices=True)


class TestOptions(Protocol):
    """What permutations need of a test's options."""

    @property
    def alternative(self) -> str: ...
    @property
    def max_work(self) -> float | None: ...


@kernel(hot=True)
@partial(jax.vmap, in_axes=(0, None, None, None))
def _permuted(index: Array, key: Array, cards: Deck, statistic: Any) -> Array:
    """The statistic of one permutation. Index 0 is the sample itself, rounded as the rest."""
    dealt = deal(jax.random.fold_in(key, index), cards.admitted)
    return statistic(jnp.where(index == 0, cards.observed(), dealt))


def permutation_pvalue(
    cards: Deck, statistic: Any, alternative: str, n_resamples: int, key: Any, driver: Driver
) -> Array | float:
    """The share that is at least as extreme, the sample included. Large values are "positive"."""
    size = len(cards.used)
    values = driver.batches(
        _permuted,
        n_resamples + 1,
        (key, cards, statistic),
        _ELEMENTS * size,
        WORK_PER_SUBJECT * size,
    )
    values = (
        abs(values)
        if alternative == "two-sided"
        else values
        if alternative == "positive"
        else -values
    )
    return (values >= values[0] - 1e-9 * (abs(values[0]) + 1e-3)).sum() / (n_resamples + 1)
