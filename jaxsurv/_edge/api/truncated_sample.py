"""From a user's truncated data to ranked strata."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv._edge.checks import MIN_ROWS, Columns, check_columns, require_events
from jaxsurv._errors import InputError
from jaxsurv._options import BOUNDARIES, check_option
from jaxsurv._truncation.ranks import Ranked, rank_on_host, with_open_boundary


def check_truncated(
    entry: Any, time: Any, event: Any, data: Any, missing: str, strata: Any = None
) -> Columns:
    """The columns "entry", "time" and "event"."""
    flags = {} if event is None else {"event": event}
    columns = check_columns(
        {"entry": entry, "time": time}, flags, data=data, missing=missing, strata=strata
    )
    columns.values.setdefault("event", np.ones(len(columns), bool))
    early = columns["time"] < columns["entry"]
    if early.any():
        remedy = "A subject must enter before it exits: correct or remove those rows."
        if early.sum() >= max(2, 0.1 * len(early)):
            remedy = (
                "That is many rows: was a duration since entry passed for the exit time? If so, "
                "pass entry + duration. For right-truncated data, the variable of interest is the "
                "entry and its limit is the time."
            )
        raise InputError(
            f"{columns.labels['time']} is before {columns.labels['entry']} in "
            f"{columns.where(early)}. {remedy}"
        )
    require_events(columns, "event")
    return columns


class Truncated(NamedTuple):
    """Ranked strata, and the account of the rows that are not in them."""

    strata: list[Ranked]
    n: int
    n_dropped: int
    n_excluded: int

    def counts(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {"n": self.n, "n_dropped": self.n_dropped, "n_excluded": self.n_excluded}


def rank_truncated(columns: Columns, boundary: str, min_rows: int = MIN_ROWS) -> Truncated:
    """Rank each stratum under the boundary rule."""
    check_option("boundary", boundary, BOUNDARIES)
    strata = [rank_on_host(*part) for part in columns.by_stratum("entry", "time", "event")]
    if boundary == "open":
        strata = [with_open_boundary(ranked) for ranked in strata]
        shortfall = None
        if min(ranked.n for ranked in strata) < min_rows:
            shortfall = f"too few rows{' in a stratum' * bool(columns.strata)} (under {min_rows})"
        elif not any(np.dot(ranked.rows.count, ranked.rows.event) for ranked in strata):
            shortfall = "no events"
        if shortfall:
            raise InputError(
                f"boundary='open' leaves {shortfall}, since time equals entry in "
                f"{columns.where(columns['entry'] == columns['time'])}. Use boundary='closed'."
            )
    n = sum(ranked.n for ranked in strata)
    return Truncated(strata, n, columns.n_dropped, len(columns) - n)
