"""How a copula is evaluated across tied entries, and at the edge of an empty corner."""

import jax.numpy as jnp
from jax import Array

# Tied entries are integrated over if they are this share of the entries up to them. Across a
# narrower interval of F the density at the middle is right to the square of this, and a difference
# would lose digits.
WIDE = 1e-3
# The edge of a copula's empty corner is rounded off over this width divided by the root of n, which
# is how well the margins are known. At n = 1,000, twice this width biases S under Clayton's alpha =
# 1/3, and with half of it intervals for alpha = 0.6 cover only 86%.
_BLUR = 0.5


def blur_for(n: Array) -> Array:
    """The width over which to round off the edge of a copula's empty corner, given n."""
    return _BLUR / jnp.sqrt(jnp.maximum(n, 100))
