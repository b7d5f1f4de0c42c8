"""Lin and Ying's (1993) joint survival function, for pairs that share one censoring time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.dominance import quadrants
from jaxsurv._arrays.ranking import stable_order, stable_rank
from jaxsurv._arrays.sums import ratio, take
from jaxsurv._paired.ranks import Member, Pairs, count_member, members


def censored_apart(time1: Any, event1: Any, time2: Any, event2: Any) -> Any:
    """The pairs with a member censored before the other's time, for NumPy or JAX columns."""
    return ((event1 == 0) & (time1 < time2)) | ((event2 == 0) & (time2 < time1))


class Curves(NamedTuple):
    """Right-continuous Kaplan-Meier curves at each slot."""

    first: Array
    second: Array
    censoring: Array


@kernel()
def curves(pairs: Pairs) -> Curves:
    """The margins, and G from the later time of each pair."""
    later, complete = jnp.maximum(*pairs.slot), pairs.event[0] & pairs.event[1]
    censored, failed = (
        count_member(later, flag, pairs.count, len(pairs.times)) for flag in (~complete, complete)
    )
    # A pair that completes at t could not have been seen to be censored at t.
    censoring = Member(censored.risk - failed.events, censored.events)
    first, second = members(pairs)
    return Curves(first.survival, second.survival, censoring.survival)


def inverse_censoring(found: Curves) -> Array:
    """1 / G, and 0 where G is."""
    positive = found.censoring > 0
    return jnp.where(positive, 1 / jnp.where(positive, found.censoring, 1.0), 0.0)


@kernel()
def joint_survival_at(pairs: Pairs, s: Array, t: Array) -> tuple[Array, Array]:
    """The estimate of P(T1 > s, T2 > t), and the product of its margins, in O(n log n)."""
    found, n, slots = curves(pairs), len(pairs.count), len(pairs.times)
    passed = [jnp.searchsorted(pairs.times[:-1], x, side="right") for x in (s, t)]
    # Merge the queries in among the pairs, each just after the last time that it has passed.
    keys = [jnp.concatenate([2 * x + 1, 2 * q]) for x, q in zip(pairs.slot, passed, strict=True)]
    order = stable_order(keys[0])
    plan = quadrants(stable_rank(2 * slots - take(keys[1], order)))
    beyond = plan.later_smaller(take(jnp.pad(pairs.count, (0, len(s))), order))
    survivors = jnp.zeros_like(beyond).at[order].set(beyond)[n:]

    def at(curve: Array, count: Array) -> Array:
        return jnp.where(count > 0, take(curve, count - 1), 1.0)

    joint = ratio(survivors, pairs.count.sum()) * at(inverse_censoring(found), jnp.maximum(*passed))
    return joint, at(found.first, passed[0]) * at(found.second, passed[1])
