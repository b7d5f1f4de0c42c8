"""The traceable joint survival function, and its test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import Traced, compiled, require_key
from jaxsurv._options import JointStatistic, check_option
from jaxsurv._paired.data import traced_pairs
from jaxsurv._paired.joint_survival.bootstrap import Design, distance_test
from jaxsurv._paired.joint_survival.lin_ying import Surface, censored_apart, joint_survival_at
from jaxsurv._paired.ranks import Pairs, rank_traced


class JointSurvival(NamedTuple):
    """The test and the surface. ``ok`` is False for invalid data or unshared censoring.

    ``pvalue`` is None without a key, and the last two are None without points (s, t).
    """

    statistic: Array
    pvalue: Array | None
    ok: Array
    survival: Array | None
    under_independence: Array | None


class JointSurvivalPoints(NamedTuple):
    """The joint survival at some points, with its error and its z there."""

    survival: Array
    stderr: Array
    under_independence: Array
    z: Array
    ok: Array


def _sharing_censoring(data: Traced) -> tuple[Pairs, Array]:
    (time1, time2), (event1, event2) = data.times, data.flags
    shared = ~censored_apart(time1, event1, time2, event2).any()
    return rank_traced(data.times, data.flags, data.mask), data.valid & shared & data.mask.any()


def _surface(pairs: Pairs, s: ArrayLike, t: ArrayLike) -> tuple[Surface, Array]:
    """The surface in the shape of the points, and whether none of those is NaN."""
    points = jnp.stack(jnp.broadcast_arrays(jnp.asarray(s, float), jnp.asarray(t, float)))
    found = joint_survival_at(pairs, *points.reshape(2, -1))
    return Surface(*(x.reshape(points.shape[1:]) for x in found)), ~jnp.isnan(points).any()


@compiled
def joint_survival(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    s: ArrayLike | None = None,
    t: ArrayLike | None = None,
    *,
    statistic: JointStatistic = "cvm",
    horizon: ArrayLike | None = None,
    n_resamples: int = 999,
    key: Array | None = None,
    mask: ArrayLike | None = None,
) -> JointSurvival:
    """The twin of both ``jaxsurv.joint_survival_test`` and ``jaxsurv.joint_survival``.

    ``key=jax.random.key(seed)`` gives the everyday p-value for that seed, and (s, t) give the
    Lin-Ying estimate there.

    Parameters
    ----------
    s, t
        Times of each member at which to give the joint survival.
    """
    check_option("statistic", statistic, JointStatistic)
    require_key(key, key is not None, n_resamples, default=999)
    if (s is None) != (t is None):
        raise InputError("s and t go together: pass both, or neither.")
    pairs, ok = _sharing_censoring(traced_pairs(time1, event1, time2, event2, mask))
    limits = jnp.broadcast_to(jnp.asarray(jnp.inf if horizon is None else horizon, float), 2)
    n, joint, product = len(pairs.count), None, None
    design = Design(
        statistic, (n, n) if statistic == "ks" else (0, 0), n, 0 if key is None else n_resamples
    )
    observed, pvalue = distance_test(pairs, limits, design, key, Driver())
    if s is not None and t is not None:
        surface, is_placed = _surface(pairs, s, t)
        joint, product, ok = surface.survival, surface.under_independence, ok & is_placed
    found = JointSurvival(observed, pvalue, ok, joint, product)
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), found)._replace(ok=ok)


@compiled
def joint_survival_pointwise(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    s: ArrayLike,
    t: ArrayLike,
    *,
    mask: ArrayLike | None = None,
) -> JointSurvivalPoints:
    """The twin of ``jaxsurv.joint_survival`` with its errors, and without the test.

    Parameters
    ----------
    s, t
        Times of each member at which to give the joint survival.
    """
    pairs, ok = _sharing_censoring(traced_pairs(time1, event1, time2, event2, mask))
    found, is_placed = _surface(pairs, s, t)
    numbers = (found.survival, found.stderr, found.under_independence, found.z)
    survival, stderr, product, z = (jnp.where(ok & is_placed, x, jnp.nan) for x in numbers)
    return JointSurvivalPoints(survival, stderr, product, z, ok & is_placed)
