"""Signs that a cohort's entries and exits were recorded in ways that do not go together."""

import numpy as np

from jaxsurv._findings import Code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.names import is_age
from jaxsurv._inputs.signs import INSPECTED, is_code, stands_apart
from jaxsurv._wording import either

# In years. Nobody is known to have reached the second.
OLDEST_ENTRY, OLDEST_EXIT = 110, 125


def check_pile(columns: Columns) -> None:
    """Note entries piled on one value far above the rest, as when the oldest ages are hidden."""
    entry = columns["entry"]
    top = entry.max()
    piled = entry == top
    if piled.sum() > 1 and not is_code(top) and stands_apart(entry, top):
        count, next_highest = columns.subjects(piled), entry[~piled].max()
        columns.findings.add(
            Code.PILED_ENTRIES,
            f"{count:,} entries in {columns.labels['entry']} are exactly {top:g}, while no other "
            f"is above {next_highest:g}: see {columns.where(piled)}. That looks like a code, as "
            "for ages that de-identification hides. It distorts the curve's tail and every "
            "estimate of c. Give the true entries, or leave those rows out.",
            value=float(top),
            subjects=count,
        )


def outlive_everybody(entry: np.ndarray, time: np.ndarray) -> bool:
    """Whether the entries could be ages in years, while many of the exits could not."""
    return bool(entry.max() <= OLDEST_ENTRY and (time > OLDEST_EXIT).mean() > 0.01)


def check_ages(columns: Columns) -> None:
    """Note an entry that is named as an age, beside exits that no age in years reaches."""
    name, time = columns.names.get("entry", ""), columns["time"]
    if (
        is_age(name)
        and not columns.findings.has(Code.MIXED_UNITS)
        and outlive_everybody(columns["entry"], time)
    ):
        columns.findings.add(
            Code.MIXED_UNITS,
            f"Column {name!r} seems to be an age in years, but the exits reach {time.max():g}. If "
            "a follow-up in months or days was added to it, or stands for the exit, every result "
            "is wrong. "
            + either("Convert both to one unit.", "Name it with --duration and --duration-unit."),
            largest_exit=float(time.max()),
        )


def check_precisions(columns: Columns) -> None:
    """Note tied whole-number entries beside exits that are mostly not whole."""

    def whole(times: np.ndarray) -> np.ndarray:
        return times == np.floor(times)

    entry, time, step = columns["entry"], columns["time"], len(columns) // INSPECTED + 1
    weights = None if columns.weights is None else columns.weights[::step]
    if not whole(entry[::step]).all() or np.average(whole(time[::step]), weights=weights) >= 0.5:
        return
    if whole(entry).all() and 1 < len(np.unique(entry)) < columns.subjects():
        columns.findings.add(
            Code.MIXED_PRECISION,
            "The entries are whole numbers but most exits are not. That is fine if each exit is "
            "its entry plus an exact follow-up. But if the entries were rounded down and the exits "
            "computed from dates, subjects count as at risk before they entered, which biases "
            "every boundary rule: add 1 to the entries, and leave out those who exit before that.",
        )
