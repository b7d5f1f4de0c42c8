"""Lin and Ying's (1993) joint survival function, for pairs that share one censoring time."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.quadrants import quadrants
from jaxsurv._core.ranking import stable_order, stable_rank
from jaxsurv._core.sorting import search
from jaxsurv._core.sums import cumsum, ratio, take
from jaxsurv._paired.margins import Member, Pairs, count_member, members

AnyArray = TypeVar("AnyArray", Array, np.ndarray)
# n times a variance that is below this is only rounding.
_NO_VARIANCE = 1e-11


def censored_apart(
    time1: AnyArray, event1: AnyArray, time2: AnyArray, event2: AnyArray
) -> AnyArray:
    """The pairs with a member censored before the other's time, for NumPy or JAX columns."""
    return ((event1 == 0) & (time1 < time2)) | ((event2 == 0) & (time2 < time1))


class PairCurves(NamedTuple):
    """Right-continuous Kaplan-Meier curves at each slot."""

    first: Array
    second: Array
    censoring: Array


def _censorings(pairs: Pairs) -> Member:
    """The censorings and their risk sets, counted at the later time of each pair."""
    later, complete = jnp.maximum(*pairs.slot), pairs.event[0] & pairs.event[1]
    censored, failed = (count_member(pairs, later, flag) for flag in (~complete, complete))
    # A pair that completes at t could not have been seen to be censored at t.
    return Member(censored.risk - failed.events, censored.events)


@kernel()
def pair_curves(pairs: Pairs) -> PairCurves:
    """The margins, and G, the survival function of the censoring time."""
    first, second = members(pairs)
    return PairCurves(first.survival, second.survival, _censorings(pairs).survival)


def inverse_censoring(found: PairCurves) -> Array:
    """1 / G, or 0 where G is 0."""
    positive = found.censoring > 0
    return jnp.where(positive, 1 / jnp.where(positive, found.censoring, 1.0), 0.0)


class Surface(NamedTuple):
    """The estimate of P(T1 > s, T2 > t) at some points, and what is known of it there."""

    survival: Array
    under_independence: Array
    stderr: Array
    effective_size: Array  # of the uncensored sample that would give the same error
    z: Array


@kernel()
def joint_survival_at(pairs: Pairs, s: Array, t: Array) -> Surface:
    """The estimate with its errors, in O(n log n) for all the points together."""
    found, n, slots = pair_curves(pairs), len(pairs.count), len(pairs.times)
    passed = [search(pairs.times[:-1], x, "right") for x in (s, t)]
    # Merge the queries in among the pairs, each just after the last time that it has passed.
    keys = [jnp.concatenate([2 * x + 1, 2 * q]) for x, q in zip(pairs.slot, passed, strict=True)]
    order = stable_order(keys[0])
    plan = quadrants(stable_rank(2 * slots - take(keys[1], order)))
    beyond = plan.later_smaller(take(jnp.pad(pairs.count, (0, len(s))), order))
    survivors = jnp.zeros_like(beyond).at[order].set(beyond)[n:]

    passed.append(jnp.maximum(*passed))

    def at(values: Array, which: int, start: float) -> Array:
        """A curve at s, at t or at the later of them."""
        return jnp.where(passed[which] > 0, take(values, passed[which] - 1), start)

    total, lost = pairs.count.sum().astype(float), _censorings(pairs)
    followed = total * at(found.censoring, 2, 1.0)
    first, second = at(found.first, 0, 1.0), at(found.second, 1, 1.0)
    joint, product = ratio(survivors, followed), first * second
    # Estimating G lowers the variance of a binomial share, by Greenwood's sum for G.
    greenwood = at(cumsum(ratio(lost.hazard, lost.risk - lost.events)), 2, 0.0)
    variance = joint**2 * (ratio(1.0, survivors) - 1 / total - greenwood)
    varies = variance > _NO_VARIANCE / total
    size = jnp.where(varies, ratio(joint * (1 - joint), variance), followed)

    saved = sum(at(x, which, 0.0) for which, x in enumerate(_null_greenwood(found))) + 1
    null_variance = ratio(product, followed) - product**2 * saved / total
    can_depart = (
        (null_variance > _NO_VARIANCE / total) & (followed > 0) & (first < 1) & (second < 1)
    )
    z = jnp.where(can_depart, (joint - product) / jnp.sqrt(jnp.abs(null_variance)), 0.0)
    return Surface(joint, product, jnp.sqrt(jnp.where(varies, variance, 0.0)), size, z)


def _null_greenwood(found: PairCurves) -> list[Array]:
    """n times Greenwood's sum for each curve, with the risk sets expected under independence.

    The observed risk sets would often make the departure's variance negative near the axes.
    """
    followed = jnp.append(1.0, found.censoring[:-1])
    incomplete = 1 - (1 - found.first) * (1 - found.second)
    return [
        cumsum(ratio(jnp.diff(ratio(1.0, curve), prepend=1.0), others) * (curve > 0))
        for curve, others in zip(found, (followed, followed, incomplete), strict=True)
    ]
