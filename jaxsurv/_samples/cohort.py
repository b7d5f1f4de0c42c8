"""From a user's truncated data to ranked strata."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.columns import MIN_ROWS, Columns, check_columns, require_events, within_limits
from jaxsurv._options import BOUNDARIES, check_option
from jaxsurv._samples.ranks import Ranked, rank_on_host, with_open_boundary
from jaxsurv._samples.subjects import doubt_about_splits, joined


def check_truncated(
    entry: Any,
    time: Any,
    event: Any,
    data: Any,
    missing: str,
    strata: Any = None,
    case_weights: Any = None,
    id: Any = None,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
) -> Columns:
    """The columns "entry", "time" and "event", with one row for each subject."""
    columns = check_columns(
        {"entry": entry, "time": time},
        {} if event is None else {"event": event},
        data=data,
        missing=missing,
        strata=strata,
        case_weights=case_weights,
        numbers=numbers,
        labels={"id": id, **(labels or {})},
        infinite={"entry": -np.inf},
        reshape=_as_subjects,
    )
    require_events(columns, "event")
    return columns


def _as_subjects(columns: Columns) -> Columns:
    columns.values.setdefault("event", np.ones(len(columns), bool))
    early = columns["time"] < columns["entry"]
    if early.any():
        remedy = "A subject must enter before it exits: correct or remove those rows."
        if early.sum() >= max(2, 0.1 * len(early)):
            remedy = (
                "That is many rows: was a duration since entry passed for the exit time? If so, "
                "pass np.round(entry + duration, 8), which keeps ties. For right-truncated data, "
                "the variable of interest is the entry and its limit is the time."
            )
        raise InputError(
            f"{columns.labels['time']} is before {columns.labels['entry']} in "
            f"{columns.where(early)}. {remedy}"
        )
    if "id" in columns.values:
        return joined(columns)
    columns.doubt(doubt_about_splits(columns["entry"], columns["time"], columns["event"]))
    return columns


def require_finite_entries(columns: Columns, purpose: str) -> None:
    """Refuse rows that are not truncated, where the time since entry is needed."""
    if np.isinf(columns["entry"].min()):
        raise InputError(
            f"{columns.labels['entry']} is -inf (not truncated) in "
            f"{columns.where(np.isinf(columns['entry']))}, but {purpose} needs the time since "
            "entry. Give those rows the time at which their observation began, such as 0."
        )


def ever_at_risk(columns: Columns, boundary: str) -> Columns:
    """Without the subjects who leave on entry, unless the rule counts them."""
    return within_limits(columns, boundary, columns["entry"] < columns["time"])


def from_start(columns: Columns, start: float | None) -> Columns:
    """The subjects who exit at ``start`` or later."""
    if start is None:
        return columns
    if isinstance(start, bool) or not isinstance(start, int | float | np.number) or np.isnan(start):
        raise InputError(f"start={start!r} must be a time, on the same clock as entry and time.")
    stays = np.flatnonzero(columns["time"] >= start)
    if not columns["event"][stays].any():
        last = columns["time"][columns["event"]].max()
        raise InputError(f"start={start!r} is after the last event, at {last:g}. Start earlier.")
    return columns.subset(stays)


class Truncated(NamedTuple):
    """Ranked strata, and the account of the rows that are not in them."""

    strata: list[Ranked]
    n: int
    n_dropped: int
    n_excluded: int
    boundary: str
    start: float | None
    # Where the rows were as given: each stratum's among those kept, and those among all.
    groups: list[Any]
    kept: np.ndarray | None
    n_given: int
    n_events: int
    cautions: tuple[str, ...]  # about the columns

    def as_given(self, by_row: Sequence[np.ndarray]) -> np.ndarray:
        """Each stratum's values, with the rows last, for each row as it was given; else zero."""
        values = np.zeros((*by_row[0].shape[:-1], self.n_given))
        for ranked, rows, own in zip(self.strata, self.groups, by_row, strict=True):
            values[..., rows if self.kept is None else self.kept[rows]] = ranked.as_given(own)
        return values

    def counts(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {x: getattr(self, x) for x in ("n", "n_events", "n_dropped", "n_excluded")}


def rank_truncated(
    columns: Columns, boundary: str, min_rows: int = MIN_ROWS, start: float | None = None
) -> Truncated:
    """Rank each stratum under the boundary rule; for the rounded rule, in its first order."""
    check_option("boundary", boundary, BOUNDARIES)
    total, columns = columns.subjects(), from_start(columns, start)
    if columns.subjects() < min_rows:
        raise InputError(f"start={start!r} leaves too few rows (under {min_rows}). Start earlier.")
    strata = [
        rank_on_host(*part) for part in columns.by_stratum("entry", "time", "event", "case_weights")
    ]
    if boundary != "closed":
        strata = [with_open_boundary(ranked) for ranked in strata]
        shortfall = None
        if min(ranked.n for ranked in strata) < min_rows:
            shortfall = f"too few rows{' in a stratum' * bool(columns.strata)} (under {min_rows})"
        elif not any(np.dot(ranked.rows.count, ranked.rows.event) for ranked in strata):
            shortfall = "no events"
        if shortfall:
            raise InputError(
                f"boundary={boundary!r} leaves {shortfall}, since time equals entry in "
                f"{columns.where(columns['entry'] == columns['time'])}. Use boundary='closed'."
            )
    n = sum(ranked.n for ranked in strata)
    start = None if start is None else float(start)
    events = sum(one.n_events for one in strata)
    rest = columns.groups(), columns.kept, columns.n_given, events, tuple(columns.cautions)
    return Truncated(strata, n, columns.n_dropped, total - n, boundary, start, *rest)
