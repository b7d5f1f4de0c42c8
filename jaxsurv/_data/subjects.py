"""Subjects whose follow-up is split over several (start, stop] rows."""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxsurv._core.stages import Scalar, in_numpy, stage, xp
from jaxsurv._core.sums import ratio, sums_by, take
from jaxsurv._data.ranks import Ranks, rank
from jaxsurv._errors import InputError
from jaxsurv._findings import Code
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import listed
from jaxsurv._inputs.round_off import slack_between
from jaxsurv._inputs.signs import INSPECTED, middle_range
from jaxsurv._wording import option

# The columns that must be the same on all the rows of a subject, even in a regression.
_FIXED = ("case_weights", "cluster", "by")
_AT_EXIT = ("time", "event", "cause", "competes")


def joined(columns: Columns, may_change: bool = False) -> Columns:
    """Join each subject's rows where one follows on from another, in the place of the last.

    If ``may_change``, rows that differ in a covariate stay apart. If a subject is left with several
    rows, the result keeps "id", and "first_entry" has each subject's own entry. Two such rows meet
    at a *cut*, which is moved to just after its time. It then ties with no event, so that under
    every boundary rule the subject is at risk once, and in full.
    """
    entry, time, event, subject = (columns[x] for x in ("entry", "time", "event", "id"))
    order = np.lexsort((event, time, entry, subject))
    goes_on = subject[order[1:]] == subject[order[:-1]]
    before, after = order[:-1][goes_on], order[1:][goes_on]
    meets = np.isclose(time[before], entry[after], rtol=slack_between(entry, time), atol=0)
    is_cut = meets.copy()
    # A last row of no length only gives the status, so its covariates come too late to count.
    is_instant = (entry[after] == time[after]) & ~np.isin(after, before)
    problems = {
        "rows that overlap": (~meets & (time[before] > entry[after]), "Correct them."),
        "a row after an event": (
            event[before]
            | (columns["competes"][before] > 0 if "competes" in columns.values else False),
            f"For recurrent events in Cox's model, name that column with {option('cluster')} in "
            f"place of {option('id')}. The other methods take only each subject's first event.",
        ),
    }
    for name in sorted(columns.values.keys() - {"entry", "id", *_AT_EXIT}):
        differs = (columns[name][before] != columns[name][after]).reshape(
            len(before), -1 if len(before) else 1
        )
        if may_change and name not in _FIXED:
            meets &= ~differs.any(axis=1) | is_instant
        else:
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
    runs_on = goes_on.copy()
    runs_on[goes_on] = meets
    firsts, lasts = order[np.append(True, ~runs_on)], order[np.append(~runs_on, True)]
    in_place = np.argsort(lasts)
    whole = columns.subset(lasts[in_place])
    firsts, lasts = firsts[in_place], lasts[in_place]
    values = {name: columns[name][lasts if name in _AT_EXIT else firsts] for name in whole.values}
    if meets.all():
        del values["id"]
    else:
        earliest = np.full(len(columns.levels["id"]), np.inf)
        np.minimum.at(earliest, subject.astype(np.int64), entry)
        values["first_entry"] = earliest[values["id"].astype(np.int64)]
        # If all the subjects start at one time, a later entry is a return after a gap, and its time
        # is exact too.
        has_one_origin = values["first_entry"].min() == values["first_entry"].max()
        is_exact = is_cut | (entry[after] < time[after]) & has_one_origin
        entry, time = entry.copy(), time.copy()
        time[before[is_cut & ~meets]] = _just_after(entry[after[is_cut & ~meets]])
        entry[after[is_exact & ~meets]] = _just_after(entry[after[is_exact & ~meets]])
        values |= {"entry": entry[firsts], "time": np.maximum(time[lasts], entry[firsts])}
    return replace(whole, values=values)


def _just_after(times: np.ndarray) -> np.ndarray:
    # XLA flushes the smallest floats to 0, so the number just above 0 must be a larger one.
    return np.where(times == 0, 1e-300, np.nextafter(times, np.inf))


def look_split(entry: np.ndarray, time: np.ndarray, event: np.ndarray) -> bool:
    """Whether these look like pieces of follow-up: censored rows end where other rows begin."""
    if follow_in_order(*(x[:INSPECTED] for x in (entry, time, event))):
        return True
    low, high = middle_range(time)
    inside = np.flatnonzero((time >= low) & (time <= high))
    ends = ~event[inside] & (time[inside] > entry[inside])
    with in_numpy():
        ranks = rank(entry[(entry >= low) & (entry <= high)], time[inside])
        return bool(pair_off(ranks, ends, low, high))


def check_splits(columns: Columns) -> None:
    """Note rows that look split, in a sample without an "id"."""
    if look_split(columns["entry"], columns["time"], columns["event"]):
        columns.findings.add(
            Code.SPLIT_ROWS,
            "Many rows are censored just when another row enters, as if subjects were split into "
            "(start, stop] rows. Each row then counts as a subject. That leaves hazard ratios and "
            "survival as they are, but distorts whatever rests on the entries. If they are split, "
            f"name the subjects' column, as in {option('id', 'patient')}.",
            is_quiet=True,
        )


def follow_in_order(entry: np.ndarray, time: np.ndarray, event: np.ndarray) -> bool:
    """Whether neighbouring rows join up far more often than coarse times would have them."""
    ends = ~event & (time > entry)
    joins = max(
        (ends[:-1] & (time[:-1] == entry[1:])).sum(), (ends[1:] & (time[1:] == entry[:-1])).sum()
    )
    if joins < max(5, len(entry) / 100):
        return False
    entries, cuts = np.sort(entry), time[ends]
    meetings = np.searchsorted(entries, cuts, "right") - np.searchsorted(entries, cuts)
    by_chance = meetings.sum() / len(entry)
    return joins > 2 * by_chance + 4 * np.sqrt(by_chance) + 4


@stage()
def pair_off(ranks: Ranks, ends: Array, low: Scalar, high: Scalar) -> Array:
    """Whether entries and censorings match in number at times when nothing else happens.

    Only the times from ``low`` to ``high`` are inspected: such a slice keeps both ends of a cut.
    ``ends`` marks the censored rows that have some length.
    """
    slots = len(ranks.exit_times)

    def by_slot(slot: Array, times: Array, marks: Array) -> Array:
        return sums_by(slot, marks.astype(np.int32), slots) * ((times >= low) & (times <= high))

    entering = by_slot(ranks.entry, ranks.entry_times, xp.ones_like(ranks.entry))
    censored, others = (by_slot(ranks.exit, ranks.exit_times, x) for x in (ends, ~ends))
    arriving = sums_by(ranks.first_exit, entering * ranks.meets, slots)
    is_cut = (abs(arriving - censored) <= censored / 50) & (others <= censored / 50)
    # With coarse times an exit can equal another row's entry by chance. But then events equal
    # entries too, and so do the other entries.
    free = entering * ~(ranks.meets & (take(censored, ranks.first_exit) > 0))
    meetings = ((others, arriving > 0), (free, entering > 1))
    shares = (1 - ratio(rows.sum(where=~meet), rows.sum()) for rows, meet in meetings)
    enough = (0.2 + 2 * xp.maximum(*shares)) * censored.sum()
    return censored.sum(where=is_cut) >= xp.maximum(10, enough)
