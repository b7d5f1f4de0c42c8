"""Signs that a cohort's entries and exits were recorded in ways that do not go together."""

import numpy as np

from jaxsurv._findings import Code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.names import is_age
from jaxsurv._inputs.signs import INSPECTED, is_code, stands_apart
from jaxsurv._wording import either, option

# Ages in years. Nobody is known to have reached the second.
OLDEST_ENTRY, OLDEST_EXIT = 110, 125

# If entries were rounded down to whole units, the hazard in the first third of a subject's first
# unit is a fifth of that in its last third. Rounding is taken as shown if the ratio is below this,
# and significantly below 1 at 5%.
_TOO_LOW, _ONE_SIDED_Z = 0.6, 1.645
# Under such rounding, the hazard in that last third is five sixths of that in the next unit. If it
# is under this share, the hazard itself is rising.
_LEVELLED = 0.65


def check_signs(columns: Columns) -> None:
    """Refuse negative times beside positive ones, where no status is named."""
    negative = columns["time"] < 0
    if negative.any() and not negative.all():
        columns.findings.refuse(
            Code.NEGATIVE_TIMES,
            f"{columns.labels['time']} is negative {columns.at(negative)}, and no status is named. "
            "If a minus sign marks a censored time, as it does for XGBoost, give the absolute "
            f"times, and name a column that is 1 for the positive ones with {option('event')}.",
            rows=int(negative.sum()),
        )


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
            "for ages that de-identification hides. It distorts the curve's tail, c and the tests "
            "of entry. Give the true entries, or leave those rows out.",
            value=float(top),
            subjects=count,
        )


def outlive_everybody(entry: np.ndarray, time: np.ndarray) -> bool:
    """Whether the entries could be ages in years, while many of the exits could not."""
    return bool(entry.max() <= OLDEST_ENTRY and (time > OLDEST_EXIT).mean() > 0.01)


def check_ages(columns: Columns) -> None:
    """Refuse an entry that is named as an age, beside exits that no age in years reaches."""
    name, time = columns.names.get("entry", ""), columns["time"]
    if (
        is_age(name)
        and not columns.findings.has(Code.MIXED_UNITS)
        and outlive_everybody(columns["entry"], time)
    ):
        columns.findings.refuse(
            Code.MIXED_UNITS,
            f"Column {name!r} seems to be an age in years, but the exits reach {time.max():g}. If "
            "a follow-up in months or days was added to it, or stands for the exit, every result "
            "is wrong. "
            + either("Convert both to one unit.", "Name it with --duration and --duration-unit."),
            largest_exit=float(time.max()),
        )


def has_whole_entries_only(columns: Columns) -> bool:
    """Whether the entries are tied whole numbers, while the exits mostly are not whole."""

    def whole(times: np.ndarray) -> np.ndarray:
        return times == np.floor(times)

    entry, time, step = columns["entry"], columns["time"], len(columns) // INSPECTED + 1
    weights = None if columns.weights is None else columns.weights[::step]
    if not whole(entry[::step]).all() or np.average(whole(time[::step]), weights=weights) >= 0.5:
        return False
    return bool(whole(entry).all()) and 1 < len(np.unique(entry)) < columns.subjects()


def check_precisions(columns: Columns) -> None:
    """Note entries that were rounded down, beside exact exits.

    Such subjects have mostly yet to enter just after their recorded entry, so few fail then.
    """
    if not has_whole_entries_only(columns):
        return
    since, event = columns["time"] - columns["entry"], columns["event"]
    count = columns.counts
    spans = (0, 1 / 3), (2 / 3, 1), (1, 2)
    first, last, following = (count @ (event & (a <= since) & (since < b)) for a, b in spans)
    early, late, later = (count @ np.clip(since - a, 0, b - a) for a, b in spans)
    if not first * late < last * early:
        return
    ratio, share = first * late / (last * early), early / (early + late)
    z = ((first + last) * share - first) / np.sqrt((first + last) * share * (1 - share))
    levels_off = last * later >= _LEVELLED * following * late
    columns.findings.add(
        Code.MIXED_PRECISION,
        "The entries are whole numbers but most exits are not, and the hazard in the first third "
        f"of a unit after entry is {ratio:.0%} of that in its last. If the entries were rounded "
        "down, subjects count as at risk before they entered, which biases the curves and the "
        "tests of entry. Give exact entries; or add 1 to them, and leave out those who exit before "
        "that.",
        hazard_ratio=float(ratio),
        is_clear=bool(ratio < _TOO_LOW and z > _ONE_SIDED_Z and levels_off),
    )
