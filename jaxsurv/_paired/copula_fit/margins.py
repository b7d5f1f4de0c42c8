"""Each pair's rectangle from the Kaplan-Meier margins, and what their estimation adds to errors."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._association.rectangles import Rectangles, Side
from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import take
from jaxsurv._paired.ranks import Pairs, members


@kernel()
def rectangles(pairs: Pairs) -> Rectangles:
    """An event at t spans S(t-) to S(t), and a censoring S(t) to 0. Padding spans nothing."""
    sides, used = [], pairs.count > 0
    for member, slot, event in zip(members(pairs), pairs.slot, pairs.event, strict=True):
        curve = jnp.concatenate([jnp.ones(1), member.survival])
        upper, after = take(curve, slot + ~event), take(curve, slot + 1)
        sides.append(Side(jnp.where(used, upper, 0.0), jnp.where(used & event, after, 0.0)))
    return Rectangles(sides[0], sides[1], pairs.count.astype(float))


@kernel()
def score_variance(pairs: Pairs, slopes: Rectangles) -> Array:
    """The score's variance, from each pair's own part and its part in both margins."""
    count = pairs.count.astype(float)
    _, pull_back = jax.vjp(lambda count: rectangles(pairs._replace(count=count)), count)
    rows = (jax.tree.map(lambda x, k=k: x[k], slopes) for k in range(len(slopes.count)))
    influence = jnp.stack([pull_back(row)[0] for row in rows])
    return (influence * count[None]) @ influence.T
