"""Rows that lack a value: refuse or drop them, and see whether dropping them biases the result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._findings import Code
from jaxsurv._inputs.columns import Columns
from jaxsurv._options import Missing
from jaxsurv._wording import either, option

# Of Fisher's exact test of being dropped against the status; low, because it runs unasked.
_LEVEL = 0.01


def complete_rows(
    columns: Columns,
    missing: Missing,
    infinite: Mapping[str, Any],
    flags: Sequence[str],
    lacks_status: bool,
) -> Columns:
    """The rows with a usable value in every column. ``flags`` names the statuses."""
    absent = {}
    for name, column in columns.values.items():
        if column.dtype.kind == "f" and not np.isfinite(column).all():
            usable = np.isfinite(column) | np.isin(column, infinite.get(name, ()))
            if not usable.all():
                absent[name] = ~usable.reshape(len(column), -1).all(axis=1)
    if not absent:
        return columns
    incomplete = np.any(list(absent.values()), axis=0)
    lacks_exits = any(name.startswith("time") for name in absent)
    bias = _bias(columns, incomplete, flags, lacks_exits, lacks_status)
    if missing == "raise":
        name = next(iter(absent))
        problem = "is missing" if columns.lines is not None else "is missing (NaN) or infinite"
        remedy = f"Correct the values, or pass {option('missing', 'drop')} to leave those rows out."
        raise InputError(
            f"{columns.labels[name]} {problem} {columns.at(absent[name])}. "
            + (
                remedy
                if bias is None
                else f"Leaving such rows out would bias the result: {bias[0]}"
            )
        )
    complete = columns.without(incomplete, "missing")
    if bias is not None:
        columns.findings.add(
            Code.DROPPED_BY_STATUS,
            f"Dropping the {complete.n_dropped:,} with a missing value may bias every result: "
            f"{bias[0]}",
            dropped=complete.n_dropped,
            **bias[1],
        )
    return complete


def _bias(
    columns: Columns,
    incomplete: np.ndarray,
    flags: Sequence[str],
    lacks_exits: bool,
    lacks_status: bool,
) -> tuple[str, dict[str, Any]] | None:
    """Why the incomplete rows are no random part of the sample, with a remedy; and the counts."""
    give_an_exit = (
        "If a blank time means that the event has not happened, give those subjects the time at "
        "which their follow-up ended, as censored."
    )
    if "entry" in columns.values:
        give_an_exit += either(" A report's study_end= does that.", " --study-end does that.")
    if lacks_status and lacks_exits:
        return f"there is no status, so they may be all the survivors. {give_an_exit}", {}
    dropped = columns.whole_subjects(incomplete)
    for name in flags:
        for status in columns[name].reshape(len(columns), -1).T:
            known, event = np.isfinite(status), columns.whole_subjects(status == 1)
            # Each side's subjects with the event, and without it.
            lost, kept = (
                [columns.subjects(side & known & outcome) for outcome in (event, ~event)]
                for side in (dropped, ~dropped)
            )
            label = columns.labels[name]
            if not known.all() and known.any() and np.ptp(status[known] * 1.0) == 0:
                return (
                    f"{label} is either blank or {status[known][0]:g}, so a blank probably means "
                    "the other status. Fill it in."
                ), {}
            if sum(lost) and sum(kept) and _fisher(lost, kept) < _LEVEL:
                remedy = give_an_exit if lacks_exits else "Fill the values in, or impute them."
                return (
                    f"by {label}, {lost[0]:,} of those {sum(lost):,} have the event, against "
                    f"{kept[0]:,} of the other {sum(kept):,}. {remedy}"
                ), dict(events_dropped=lost[0], events_kept=kept[0], kept=sum(kept))
    return None


def _fisher(lost: Sequence[int], kept: Sequence[int]) -> float:
    from scipy.stats import hypergeom

    law = hypergeom(sum(lost) + sum(kept), lost[0] + kept[0], sum(lost))
    return 2 * float(min(law.cdf(lost[0]), law.sf(lost[0] - 1)))
