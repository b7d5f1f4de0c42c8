"""The p-value of any statistic that takes a permutation of a deck."""

from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._data.permutation.sampler import Deck, deal

# Of one permutation, for each subject: in the units of the work limit, and in array elements.
WORK_PER_SUBJECT, _ELEMENTS = 40, 32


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
) -> Any:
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
