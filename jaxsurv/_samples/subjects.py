"""Subjects whose follow-up is split over several (start, stop] rows."""

from dataclasses import replace

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import listed

# Rows in their given order show a split all over, so this many are enough to see it.
_INSPECTED = 20_000


def joined(columns: Columns) -> Columns:
    """One row for each value of "id", in the place of its last one. Not yet split into strata."""
    entry, time, event, subject = (columns[x] for x in ("entry", "time", "event", "id"))
    order = np.lexsort((event, time, entry, subject))
    goes_on = subject[order[1:]] == subject[order[:-1]]
    before, after = order[:-1][goes_on], order[1:][goes_on]
    meets = np.isclose(time[before], entry[after], rtol=1e-12, atol=0)
    apart = "Correct them. Only rows that follow on from one another can be joined."
    problems = {
        "rows that overlap": (~meets & (time[before] > entry[after]), apart),
        "a gap between rows": (~meets, apart),
        "a row after an event": (
            event[before],
            "These methods take one event for each subject: leave out the rows after the first.",
        ),
    }
    for name in sorted(columns.values.keys() - {"entry", "time", "event", "id"}):
        differs = (columns[name][before] != columns[name][after]).reshape(
            len(before), -1 if len(before) else 1
        )
        problems[f"rows that differ in {columns.labels[name]}"] = (
            differs.any(axis=1),
            "Give each subject one value, such as that at entry.",
        )
    for problem, (faulty, remedy) in problems.items():
        if faulty.any():
            rows = np.zeros(len(entry), bool)
            rows[before[faulty]] = rows[after[faulty]] = True
            names = [repr(columns.levels["id"][int(x)]) for x in np.unique(subject[rows])]
            raise InputError(
                f"In {columns.labels['id']}, {listed(names)} "
                f"{'has' if len(names) == 1 else 'have'} {problem}: see {columns.where(rows)}. "
                f"{remedy}"
            )
    firsts, lasts = order[np.append(True, ~goes_on)], order[np.append(~goes_on, True)]
    in_place = np.argsort(lasts)
    whole = columns.subset(lasts[in_place])
    return replace(whole, values=whole.values | {"entry": entry[firsts[in_place]]})


def doubt_about_splits(entry: np.ndarray, time: np.ndarray, event: np.ndarray) -> str | None:
    """Why these look like pieces of follow-up: censored rows end where other rows begin."""
    ends = ~event & (time > entry)
    if not (
        _follow_in_order(*(x[:_INSPECTED] for x in (entry, time, ends)))
        or _pair_off(entry, time, ends)
    ):
        return None
    return (
        "Many rows are censored just when another row enters, as if subjects were split into "
        "(start, stop] rows. Each row counts as a subject, which distorts every test and fit. If "
        "they are split, name the subjects' column, as in id='patient'."
    )


def _tally(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """How many of the values equal each of ``at``."""
    values = np.sort(values)
    return np.searchsorted(values, at, "right") - np.searchsorted(values, at)


def _follow_in_order(entry: np.ndarray, time: np.ndarray, ends: np.ndarray) -> bool:
    """Whether neighbouring rows join up far more often than coarse times would have them."""
    joins = max(
        (ends[:-1] & (time[:-1] == entry[1:])).sum(), (ends[1:] & (time[1:] == entry[:-1])).sum()
    )
    if joins < max(5, len(entry) / 100):
        return False
    by_chance = _tally(entry, time[ends]).sum() / len(entry)
    return joins > 2 * by_chance + 4 * np.sqrt(by_chance) + 4


def _pair_off(entry: np.ndarray, time: np.ndarray, ends: np.ndarray) -> bool:
    """In any order: whether as many enter as are censored at times when nothing else happens."""
    if len(entry) > _INSPECTED:  # a slice of time keeps both ends of a cut
        probe = time[:: len(time) // 1000]
        low, high = np.quantile(probe, [0.5, min(0.5 + _INSPECTED / len(time), 1)], method="lower")
        inside = np.flatnonzero((time >= low) & (time <= high))
        entry, time, ends = entry[(entry >= low) & (entry <= high)], time[inside], ends[inside]
    cuts, censored = np.unique(time[ends], return_counts=True)
    entering, others = _tally(entry, cuts), time[~ends]
    paired = censored[
        (np.abs(entering - censored) <= censored / 50) & (_tally(others, cuts) <= censored / 50)
    ].sum()
    # Coarse times meet by chance: events then meet entries too, and the other entries each other.
    free = entry[~np.isin(entry, cuts)]
    meetings = (_tally(entry, others) > 0, _tally(free, free) > 1)
    by_chance = max(x.mean() if len(x) else 1.0 for x in meetings)
    return paired >= max(10, (0.2 + 2 * by_chance) * ends.sum())
