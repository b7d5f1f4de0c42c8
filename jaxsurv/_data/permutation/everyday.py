"""Permutation p-values for the everyday tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.stages import Stage, padded
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.permutation.pvalue import WORK_PER_SUBJECT, TestOptions, permutation_pvalue
from jaxsurv._data.permutation.sampler import Deck, deck
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed, seeded_key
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
        batch_size = None if batch_size is None else check_count("batch_size", batch_size, 1)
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
            strata = (
                columns.stratum_numbers() if columns.strata else np.broadcast_to(0, len(columns))
            )
            given: list[Any] = [*cohort.sent[:3], strata, everyone]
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
