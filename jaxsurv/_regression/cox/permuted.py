"""The smooth test's statistic of a permutation of the entries."""

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.pytrees import pytree, static
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.sums import take
from jaxsurv._data.permutation.sampler import Deck
from jaxsurv._data.stays import Stays, spans_between, stays_under
from jaxsurv._options import Boundary
from jaxsurv._regression.cox.fit import standardised
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.score import ModelOptions, entry_terms, outcome
from jaxsurv._regression.cox.sums import cox_sums
from jaxsurv._regression.influence import Units


@pytree
class Smooth:
    """The chi-square of the terms in entry, with its variance estimated anew; or -z, if signed."""

    stays: Stays  # the starts are in the entries' order, as are the terms
    terms: Array
    ties: str = static()
    robust: bool = static()
    signed: bool = static()

    def __call__(self, dealt: Array) -> Array:
        stays = self.stays._replace(start=take(self.stays.start, dealt))
        units = Units(stays.count) if self.robust else None
        sums = cox_sums(stays, take(self.terms, dealt), jnp.zeros(0), units, Method(self.ties))
        found = outcome(sums, jnp.zeros(0, bool), stays.failures.sum())
        return -found.z if self.signed else found.chi_square


@kernel(1, 2, 3)
def smooth(cards: Deck, boundary: Boundary, options: ModelOptions, alternative: str) -> Smooth:
    """Prepare the smooth statistic for any permutation of the deck."""
    count = cards.used * 1.0
    entry = jnp.where(cards.used, cards.entry, 0)
    terms = entry_terms(dense_ranks(entry)[0] if options.basis == "rank" else entry, count, options)
    # The deck has no row that leaves on entry, and its k-th entry is not that of its k-th exit.
    spans = spans_between(cards.keys, cards.event, count, ~cards.used, 2 * len(count) + 2, False)
    stays = stays_under(spans, boundary, len(count), boundary == "rounded")
    scaled = standardised(jnp.stack(terms, axis=1), count)
    return Smooth(stays, scaled.terms, options.ties, options.robust, alternative != "two-sided")
