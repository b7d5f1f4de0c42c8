"""Censored pairs as users pass them."""

from collections.abc import Sequence
from typing import Any

from jaxsurv._inputs.columns import Columns, check_columns, require_events
from jaxsurv._inputs.traced import Traced, traced_columns
from jaxsurv._options import PAIR_COLUMNS
from jaxsurv._paired.ranks import Pairs, rank_on_host


def check_pairs(
    given: Sequence[Any], data: Any, missing: str, strata: Any = None, case_weights: Any = None
) -> Columns:
    """The four columns of ``PAIR_COLUMNS``."""
    times = {"time1": given[0], "time2": given[2]}
    flags = {"event1": given[1], "event2": given[3]}
    columns = check_columns(
        times, flags, data=data, missing=missing, strata=strata, case_weights=case_weights
    )
    require_events(columns, *flags)
    return columns


def ranked_strata(columns: Columns) -> list[Pairs]:
    """Of checked pairs."""
    return [rank_on_host(*part) for part in columns.by_stratum(*PAIR_COLUMNS, "case_weights")]


def traced_pairs(time1: Any, event1: Any, time2: Any, event2: Any, mask: Any) -> Traced:
    """The same for a twin."""
    times, flags = {"time1": time1, "time2": time2}, {"event1": event1, "event2": event2}
    return traced_columns(times, flags, mask)
