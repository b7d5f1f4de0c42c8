"""Whether the estimate exists (Xiao and Hudgens, 2019).

It does if every time can be reached from every other, by steps from a time to those in its rows'
windows. What a slot reaches is a run of slots, so slots that reach the same run form one group.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.stages import stage
from jaxsurv._core.sums import running_maximum, take
from jaxsurv._double_truncation.npmle import SlottedWindows


class Reach(NamedTuple):
    """Per slot, the first and the last that it reaches."""

    first: Array
    last: Array


@kernel()
def _one_step(sample: SlottedWindows) -> tuple[Reach, Array]:
    """What each slot reaches in one step, and whether that already shows a single group."""
    own, filled = jnp.arange(len(sample.seen), dtype=jnp.int32), sample.seen > 0
    slot = jnp.where(sample.count > 0, sample.slot, len(own))
    first = own.at[slot].min(sample.start, mode="drop")
    last = own.at[slot].max(sample.stop - 1, mode="drop")
    # The estimate exists if every time can be reached from the first through the windows, and every
    # time leads back to an earlier one, if need be by way of the next.
    climbs = (running_maximum(last) > own) | ~jnp.append(filled[1:], False)
    descends = (first < own) | ((last > own) & (jnp.roll(first, -1) < own)) | ~filled | (own == 0)
    return Reach(first, last), (climbs & descends).all()


@kernel()
def _doubled(reach: Reach) -> tuple[Reach, Array]:
    """What each slot reaches in twice as many steps, and whether that is any further."""
    wanted = 31 - lax.clz(reach.last - reach.first + 1)
    own = jnp.arange(len(wanted), dtype=jnp.int32)

    def level(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        table, found = state
        both = jnp.maximum(
            take(table, reach.first), take(table, jnp.maximum(reach.last + 1 - (1 << k), 0))
        )
        return (
            jnp.maximum(table, take(table, own + (1 << k))),
            jnp.where((wanted == k)[:, None], both, found),
        ), None

    ends = jnp.stack([-reach.first, reach.last], axis=1)
    found = lax.scan(level, (ends, ends), jnp.arange(len(own).bit_length(), dtype=jnp.int32))[0][1]
    return Reach(-found[:, 0], found[:, 1]), (found != ends).any()


def connected(sample: SlottedWindows, driver: Driver) -> tuple[ArrayLike, Reach]:
    """Whether there is one group; if not, what each slot reaches."""
    reach, is_plain = _one_step(sample)
    if driver.surely(is_plain):
        return True, reach
    reach = driver.loop(lambda x: x[1], lambda x: _doubled(x[0]), (reach, ~is_plain))[0]
    return driver.fetch(is_plain | _reach_all(reach, sample.seen)), reach


@stage()
def _reach_all(reach: Reach, seen: Array) -> Array:
    return ((reach.first == 0) & (reach.last == (seen > 0).sum() - 1)).all(where=seen > 0)
