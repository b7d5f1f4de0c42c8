"""The traceable sampler, and permutation p-values for the twins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import take
from jaxsurv._data.permutation.pvalue import TestOptions, permutation_pvalue
from jaxsurv._data.permutation.sampler import Deck, deal, deck
from jaxsurv._data.traced import Data, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._inputs.traced import compiled, stratum_codes
from jaxsurv._options import Boundary


class Permutation(NamedTuple):
    """New entries for the rows as given: ``entry`` is the old entries taken at ``index``."""

    entry: Array
    index: Array  # type: ignore[assignment]
    ok: Array


@compiled
def permute_entries(
    entry: ArrayLike,
    time: ArrayLike,
    *,
    key: Array,
    boundary: Boundary = "closed",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> Permutation:
    """Deal the entries out afresh, uniformly among all the ways that could have been observed.

    Each row keeps its exit and status. A masked row keeps its entry too, and so does a row that
    leaves on entry, unless the boundary is "closed". It costs a sort and n swaps (Tsai, 1990).

    The other arguments are those of ``jaxsurv.quasi_independence_test``.
    """
    data = truncated_data(entry, time, None, mask, None, boundary)
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    cards = deck(data.entry, data.time, data.event, codes, data.mask, boundary)
    dealt = jnp.where(
        cards.used, take(cards.entry_rows, deal(key, cards.admitted)), cards.exit_rows
    )
    index, ok = jnp.zeros_like(dealt).at[cards.exit_rows].set(dealt), data.valid & in_range
    return Permutation(jnp.where(ok, take(jnp.asarray(entry, float), index), jnp.nan), index, ok)


def permutes(key: Array | None, n_resamples: int | None, case_weights: Any) -> bool:
    """Whether a twin is asked for permutations; refuse half a request."""
    if (key is None) != (n_resamples is None):
        raise InputError(
            "For a permutation p-value pass both key=jax.random.key(seed) and n_resamples."
        )
    if key is not None and case_weights is not None:
        raise InputError(
            "Permutations deal out single subjects. Repeat the rows instead of passing "
            "case_weights."
        )
    return key is not None and check_count("n_resamples", n_resamples, 1) > 0


def traced_pvalue(
    data: Data,
    strata: Any,
    statistic: Callable[[Deck, Boundary], Any],
    options: TestOptions,
    n_resamples: Any,
    key: Any,
) -> Array:
    """A twin's permutation p-value, which is NaN for invalid data."""
    entry, time = lax.stop_gradient((data.entry, data.time))
    cards = deck(entry, time, data.event, strata, data.mask, data.boundary)
    pvalue = permutation_pvalue(
        cards, statistic(cards, data.boundary), options.alternative, n_resamples, key, Driver()
    )
    return jnp.where(data.valid, pvalue, jnp.nan)
