"""Exactly uniform draws among the permutations that can be observed (Tsai, 1990)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import run_starts, take
from jaxsurv._data.keys import Keys, traced_keys
from jaxsurv._options import Boundary

_LAST = jnp.iinfo(jnp.int64).max - 2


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
        place = (
            jnp.zeros_like(self.entry_rows)
            .at[self.entry_rows]
            .set(jnp.arange(len(self.used), dtype=jnp.int32))
        )
        return take(place, self.exit_rows)

    def has_choice(self) -> Array:
        """Whether there is more than one permutation."""
        return (self.admitted > np.arange(len(self.used)) + 1).any()


@kernel(5)
def deck(
    entry: Array, time: Array, event: Array, strata: Any, used: Array, boundary: Boundary
) -> Deck:
    """Sort a sample into a deck, by its values alone, so that row order never changes a draw."""
    used &= entry <= time if boundary == "closed" else entry < time
    keys = Keys(*(jnp.where(used, x, _LAST) for x in traced_keys(entry, time, strata)))
    exit_rows = jnp.lexsort((event, keys.exit)).astype(jnp.int32)
    entry_rows = jnp.lexsort((entry, keys.entry)).astype(jnp.int32)
    keys, used = (
        Keys(take(keys.entry, entry_rows), take(keys.exit, exit_rows)),
        take(used, exit_rows),
    )
    admitted = jnp.searchsorted(keys.first_at_risk(boundary), keys.exit, side="right")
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
        # One gather and one scatter: XLA copies the whole array for a scalar's.
        both = dealt.at[pair].get(mode="promise_in_bounds")
        return dealt.at[pair].set(both[::-1], mode="promise_in_bounds"), None

    return lax.scan(swap, own, jnp.stack([own, chosen], axis=1))[0]


def _swapped_at_once(own: Array, chosen: Array) -> Array:
    """The same permutation in log n steps, by tracing each entry back through the swaps."""
    # Before its own swap, a place holds what the last swap into it brought, or else its own entry.
    source = jnp.full_like(own, -1).at[chosen].max(jnp.where(chosen > own, own, -1))
    held = jnp.where(source < 0, own, source)
    for _ in range((len(own) - 1).bit_length()):
        held = take(held, held)
    # A swap takes what the previous swap with that place left there.
    places, swaps = lax.sort((chosen, own), num_keys=1, is_stable=True)
    taken = jnp.where(run_starts(places), places, take(held, jnp.roll(swaps, 1)))
    return jnp.zeros_like(own).at[swaps].set(taken, unique_indices=True)
