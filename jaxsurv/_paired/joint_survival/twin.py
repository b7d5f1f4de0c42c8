"""The traceable joint survival function, and its test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._arrays.batches import map_in_batches
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import Traced, compiled, require_key
from jaxsurv._options import JOINT_STATISTICS, check_option
from jaxsurv._paired.data import traced_pairs
from jaxsurv._paired.joint_survival.distance import (
    CramerVonMises,
    Distance,
    bootstrap_pvalue,
    distance_for,
    resampled_distance,
)
from jaxsurv._paired.joint_survival.lin_ying import censored_apart, curves, joint_survival_at
from jaxsurv._paired.ranks import Pairs, rank_traced


class JointSurvival(NamedTuple):
    """``ok`` is False for invalid data, or censoring that is not shared.

    ``pvalue`` is None without a key, and the last two are None without points (s, t).
    """

    statistic: Array
    pvalue: Array | None
    ok: Array
    survival: Array | None
    under_independence: Array | None


def _sharing_censoring(data: Traced) -> tuple[Pairs, Array]:
    (time1, time2), (event1, event2) = data.times, data.flags
    shared = ~censored_apart(time1, event1, time2, event2).any()
    return rank_traced(data.times, data.flags, data.mask), data.valid & shared & data.mask.any()


@compiled
def joint_survival(
    time1: ArrayLike,
    event1: ArrayLike,
    time2: ArrayLike,
    event2: ArrayLike,
    s: ArrayLike | None = None,
    t: ArrayLike | None = None,
    *,
    statistic: str = "cvm",
    horizon: ArrayLike | None = None,
    n_resamples: int = 999,
    key: Array | None = None,
    mask: ArrayLike | None = None,
) -> JointSurvival:
    """The twin of both ``jaxsurv.joint_survival_test`` and ``jaxsurv.joint_survival``.

    ``key=jax.random.key(seed)`` gives the everyday p-value for that seed, and (s, t) give the
    Lin-Ying estimate there.
    """
    check_option("statistic", statistic, JOINT_STATISTICS)
    require_key(key, key is not None, n_resamples, default=999)
    if (s is None) != (t is None):
        raise InputError("s and t go together: pass both, or neither.")
    pairs, ok = _sharing_censoring(traced_pairs(time1, event1, time2, event2, mask))
    limits = jnp.broadcast_to(jnp.asarray(jnp.inf if horizon is None else horizon, float), 2)
    distance = distance_for(statistic, pairs, limits, (len(pairs.mask),) * 2)
    observed = lax.map(lambda piece: distance(pairs, piece), jnp.arange(distance.pieces)).max()
    pvalue = joint = product = None
    if key is not None:
        pvalue = bootstrap_pvalue(observed, _resampled(key, pairs, distance, n_resamples))
    if s is not None:
        points = jnp.stack(jnp.broadcast_arrays(jnp.asarray(s, float), jnp.asarray(t, float)))
        ok &= ~jnp.isnan(points).any()
        surfaces = joint_survival_at(pairs, *points.reshape(2, -1))
        joint, product = (x.reshape(points.shape[1:]) for x in surfaces)
    found = JointSurvival(observed, pvalue, ok, joint, product)
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), found)._replace(ok=ok)


def _resampled(key: Array, pairs: Pairs, distance: Distance, n_resamples: int) -> Array:
    n, total, found = len(pairs.mask), n_resamples * distance.pieces, curves(pairs)
    # Draws fill the leading rows, as in the everyday layer, wherever the masked ones are.
    last = jnp.full_like(pairs.slot[0], (pairs.mask * jnp.maximum(*pairs.slot)).max())
    leading = pairs._replace(mask=jnp.arange(n) < pairs.mask.sum(), slot=(last, last))
    pieces = map_in_batches(
        lambda index: resampled_distance(index, key, leading, found, distance),
        total,
        n * (64 if isinstance(distance, CramerVonMises) else n),
    )
    return pieces.reshape(n_resamples, -1).max(axis=1)
