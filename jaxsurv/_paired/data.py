"""Censored pairs as users pass them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._findings import Code
from jaxsurv._inputs.checking import check_columns
from jaxsurv._inputs.columns import Columns, require_events, require_rows
from jaxsurv._inputs.handling import Handling
from jaxsurv._inputs.signs import check_repeats
from jaxsurv._inputs.traced import Traced, traced_columns
from jaxsurv._options import PAIR_COLUMNS
from jaxsurv._paired.ranks import Pairs, rank_on_host

# By chance, so many pairs are all in one order once in two thousand samples.
_ORDERED = 12


def check_pairs(
    given: Sequence[Any],
    data: Any,
    handling: Handling,
    strata: Any = None,
    case_weights: Any = None,
) -> Columns:
    """Check the four columns that ``PAIR_COLUMNS`` names."""
    times = {"time1": given[0], "time2": given[2]}
    flags = {"event1": given[1], "event2": given[3]}
    columns = check_columns(
        times, flags, data=data, handling=handling, strata=strata, case_weights=case_weights
    )
    return as_pairs(columns)


def as_pairs(columns: Columns) -> Columns:
    """Refuse too few pairs or no events, and pairs that repeat or are in order."""
    require_events(require_rows(columns), "event1", "event2")
    check_repeats(columns, "time1", "time2", columns["event1"] & columns["event2"])
    earlier, later = (
        columns.subjects(order(columns["time1"], columns["time2"]))
        for order in (np.less, np.greater)
    )
    if earlier + later >= _ORDERED and not (earlier and later):
        columns.findings.refuse(
            Code.MEMBERS_ORDERED,
            f"Member 1 is never the {'later' if earlier else 'earlier'} of its pair, in "
            f"{earlier + later:,} pairs whose times differ. If the members were numbered by their "
            "times, as in a file sorted by time, that alone makes them differ and look dependent. "
            "Number them by something that is known before the times, such as treatment or birth "
            "order, or at random.",
            pairs=earlier + later,
        )
    return columns


def ranked_strata(columns: Columns) -> list[Pairs]:
    """Rank the checked pairs of each stratum."""
    parts = columns.by_stratum(*PAIR_COLUMNS, "case_weights")
    with host.for_strata(len(parts)):
        return [rank_on_host(*part) for part in parts]


def traced_pairs(time1: Any, event1: Any, time2: Any, event2: Any, mask: Any) -> Traced:
    """Check a twin's four columns, as far as tracing allows."""
    times, flags = {"time1": time1, "time2": time2}, {"event1": event1, "event2": event2}
    return traced_columns(times, flags, mask)
