"""Permutation p-values for the everyday tests and for their twins, and the public sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.stages import Stage, padded
from jaxsurv._core.sums import take
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.decks import WORK_PER_SUBJECT, Deck, TestOptions, deal, deck, permutation_pvalue
from jaxsurv._data.twin_cohort import TracedCohort, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_batch_size, check_count, check_seed, seeded_key
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.twins import compiled, stratum_codes
from jaxsurv._options import Boundary
from jaxsurv._runtime import Budget
from jaxsurv._wording import option

_has_choice = Stage(Deck.has_choice)


class Permutations(NamedTuple):
    """The number of permutations that the user asked for, and their seed."""

    n_resamples: int
    seed: int
    batch_size: int | None

    @classmethod
    def asked(cls, n_resamples: Any, seed: Any, batch_size: Any) -> "Permutations | None":
        """Check the options.

        Without ``n_resamples`` there are no permutations, and this is None.
        """
        if n_resamples is None:
            if seed is not None or batch_size is not None:
                raise InputError(
                    "seed and batch_size are for permutations. Pass n_resamples=9999 too."
                )
            return None
        batch_size = check_batch_size(batch_size)
        return cls(check_count("n_resamples", n_resamples, 1), check_seed(seed), batch_size)

    def fields(
        self,
        cohort: Cohort,
        boundary: Boundary,
        statistic: Callable[[Deck, Boundary], Any],
        options: TestOptions,
        findings: Findings,
    ) -> dict[str, Any]:
        """The p-value, and what reproduces it. A counted row's subjects are dealt to singly."""
        columns = cohort.columns
        size = host.snug_size(columns.subjects())
        cheaper = f"A lower {option('n_resamples')} is cheaper, and so large a sample needs none."
        with Budget("The permutation test", options.max_work, cheaper) as budget:
            budget.check(WORK_PER_SUBJECT * size * (self.n_resamples + 1))
            everyone = np.broadcast_to(True, len(columns))
            given: list[Any] = [*cohort.sent[:3], columns.stratum_numbers, everyone]
            if columns.weights is not None:
                given[:3] = (columns[x] for x in ("entry", "time", "event"))
                given = [x.repeat(columns.weights.astype(int)) for x in given]
            cards = deck(*(padded(x, size) for x in given), boundary)
            if not _has_choice(cards):
                findings.add(
                    Code.NO_PERMUTATION,
                    "No other permutation of the entries could have been observed, so the p-value "
                    "is 1. The test needs overlapping periods of observation.",
                )
            key, driver = seeded_key(self.seed), HostDriver(budget, self.batch_size)
            pvalue = permutation_pvalue(
                cards,
                statistic(cards, boundary),
                options.alternative,
                self.n_resamples,
                key,
                driver,
            )
        return dict(pvalue=float(pvalue), n_resamples=self.n_resamples, seed=self.seed)


@twin_result(Failure.INVALID_DATA)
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
    data: TracedCohort,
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
