"""Censored pairs as users pass them: checked, ranked once, and summarised."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.stages import Scalar, stage, xp
from jaxsurv._data.sample import CheckedSample, order_of, sketch
from jaxsurv._findings import Code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import Columns, require_events, require_rows
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.signs import check_repeats
from jaxsurv._inputs.twins import stratum_codes, traced_columns
from jaxsurv._options import PAIR_COLUMNS
from jaxsurv._paired.joint_survival import censored_apart
from jaxsurv._paired.margins import Pairs, cut_to, merged, rank_pairs

# By chance, this many pairs are all in one order once in two thousand samples.
_ORDERED = 12


class PairsSummary(NamedTuple):
    """What the host reads of ranked pairs. Every field but the first is a count of pairs."""

    slots: Scalar
    n: Scalar
    events1: Scalar
    events2: Scalar
    both_events: Scalar
    first_earlier: Scalar
    first_later: Scalar
    censored_apart: Scalar


@stage()
def _summary(pairs: Pairs) -> PairsSummary:
    (first, second), (event1, event2) = pairs.slot, pairs.event
    kinds = (event1, event2, event1 & event2, first < second, first > second)
    counts = [
        (pairs.count * x).sum() for x in (*kinds, censored_apart(first, event1, second, event2))
    ]
    return PairsSummary(xp.maximum(first.max(), second.max()) + 1, pairs.count.sum(), *counts)


@dataclass(frozen=True, eq=False)
class CheckedPairs(CheckedSample):
    """The four columns that ``PAIR_COLUMNS`` names, checked."""

    @classmethod
    def check(
        cls, given: Sequence[Column], data: Data, handling: Handling, **others: Any
    ) -> "CheckedPairs":
        """Check the arguments of an everyday call. ``others`` are those of ``check_columns``."""
        times = {"time1": given[0], "time2": given[2]}
        flags = {"event1": given[1], "event2": given[3]}
        read = partial(check_columns, times, flags, data=data, handling=handling, **others)
        return cls.screened(read, handling) or cls.of(read())

    @classmethod
    def of(cls, columns: Columns) -> "CheckedPairs":
        """Refuse too few pairs or no events, and pairs that repeat or are in order."""
        require_events(require_rows(columns), "event1", "event2")
        check_repeats(columns, "time1", "time2", columns["event1"] & columns["event2"])
        if ordered := (sample := cls(columns))._in_one_order():
            columns.findings.refuse(
                Code.MEMBERS_ORDERED,
                f"Member 1 is never the {'later' if sample.summary.first_earlier else 'earlier'} "
                f"of its pair, in {ordered:,} pairs whose times differ. If the members were "
                "numbered by their times, as in a file sorted by time, that alone makes them "
                "differ and look dependent. Number them by something that is known before the "
                "times, such as treatment or birth order, or at random.",
                pairs=ordered,
            )
        return sample

    def _in_one_order(self) -> int:
        """The pairs whose times differ, if they are many and the same member always comes first."""
        earlier, later = self.summary.first_earlier, self.summary.first_later
        return (earlier + later) * (earlier + later >= _ORDERED and not (earlier and later))

    def _passes_screen(self) -> bool:
        flags, columns = ("event1", "event2"), self.columns
        is_coded = self._make_flags(*flags)
        self._ranked()
        order = order_of(self.on_device("time1"), len(columns))
        found = sketch(columns, self.on_device, ("time1", "time2"), flags, order)
        if found is None or not is_coded or self._has_small_strata() or not any(self.n_events):
            return False
        exact = found.middle["event1"] & found.middle["event2"]
        return not (self._in_one_order() or found.has_repeats("time1", "time2", exact))

    def _ranked(self) -> tuple[Pairs, PairsSummary]:
        def rank() -> tuple[Pairs, PairsSummary]:
            time1, event1, time2, event2 = map(self.on_device, PAIR_COLUMNS)
            pairs = rank_pairs((time1, time2), (event1, event2), self.counts, self.strata)
            return pairs, _summary(pairs)

        return self.once("ranked", rank)

    @property
    def summary(self) -> PairsSummary:
        return PairsSummary(*map(int, jax.device_get(self._ranked()[1])))

    @property
    def n_events(self) -> tuple[int, int]:
        return self.summary.events1, self.summary.events2

    def pairs(self, merges: bool = False) -> Pairs:
        """The ranked pairs on the device, cut to size. If it ``merges``, each row is distinct.

        Rounding then depends neither on the order of the rows, nor on whether they came with
        counts. A large sample with fine times is never merged, since few of its pairs are alike.
        """
        n, slots = len(self.columns), self.summary.slots
        size = host.padded_size(n + 1)
        merges &= not host.SMALL < size <= slots**2
        # A small sample keeps one shape whatever its ties, to share one compilation.
        slots = 2 * size if n < host.SMALL else host.padded_size(slots + 1)

        def cut() -> Pairs:
            pairs, rows = merged(self._ranked()[0]) if merges else (self._ranked()[0], n)
            return jax.device_put(cut_to(pairs, host.padded_size(int(rows) + 1), slots))

        return self.once(("pairs", merges, size), cut)

    def require_events_of_both(self) -> None:
        """Refuse a sample in which one member has no event."""
        for name, events in zip(("event1", "event2"), self.n_events, strict=True):
            if not events:
                require_events(self.columns, name)

    def fields(self) -> dict[str, Any]:
        """The fields that every result has."""
        return dict(n=self.summary.n, n_events=self.n_events, n_dropped=self.columns.n_dropped)


def traced_pairs(
    given: Sequence[ArrayLike],
    mask: ArrayLike | None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
) -> tuple[Pairs, Array]:
    """Rank a twin's four columns, and say whether they are valid."""
    times, flags = {"time1": given[0], "time2": given[2]}, {"event1": given[1], "event2": given[3]}
    data = traced_columns(times, flags, mask)
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    return rank_pairs(data.times, data.flags, data.mask, codes), data.valid & in_range
