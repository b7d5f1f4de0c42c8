"""Pair up data that has one row for each member."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv._cli.loading import Data, Roles, load, require_flags
from jaxsurv._errors import InputError
from jaxsurv._files.sheet import folded
from jaxsurv._inputs.messages import label_order, listed


def read_long(options: Namespace) -> Data:
    """One row for each pair, on the line of its first member."""
    require_flags(options, "id", "time")
    if options.first is not None:
        require_flags(options, "member")
    statuses, labels = (
        [name for name in names if name]
        for names in ([options.event], [options.id, options.member])
    )
    data = load(options, Roles([options.time], statuses, labels))
    pair = pd.factorize(data.columns[options.id])[0]
    sizes = np.bincount(pair)[pair]
    unpaired = (sizes > 2) | ((sizes == 1) & (options.missing == "raise"))
    if unpaired.any():
        ids = pd.unique(data.columns[options.id][unpaired])
        raise InputError(
            f"Column {options.id!r} must have two rows for each pair, but not for "
            f"{listed([*map(repr, ids)])}: see lines {listed(data.lines[unpaired])}. Correct "
            "them; --missing drop leaves out single rows."
        )
    data, pair = (
        replace(data.subset(sizes == 2), n_dropped=data.n_dropped + data.subjects(sizes == 1)),
        pair[sizes == 2],
    )
    is_second = _second_members(data, pair, options)
    first, second = np.lexsort((is_second, pair)).reshape(-1, 2).T
    problems = {
        f"Column {options.member!r} is the same for both members": is_second[first]
        == is_second[second]
    }
    for flag, values in (
        (f"--by {options.by!r}", data.groups),
        (f"--count {options.count!r}", data.counts),
    ):
        if values is not None:
            problems[f"{flag} differs between the members"] = values[first] != values[second]
    for problem, faulty in problems.items():
        if faulty.any():
            raise InputError(
                f"{problem} of the pairs on lines {listed(data.lines[first[faulty]])}. Correct it."
            )
    time = data.columns[options.time]
    event = data.columns[options.event] if options.event else np.ones(len(time))
    columns = {
        "time1": time[first],
        "event1": event[first],
        "time2": time[second],
        "event2": event[second],
    }
    remark = (
        None if options.member else "Without --member, the earlier row of each pair is member 1."
    )
    return replace(data.subset(first), columns=columns, remark=remark)


def _second_members(data: Data, pair: np.ndarray, options: Namespace) -> np.ndarray:
    """Which rows are member 2. Also names the members, in ``options.members``."""
    if options.member is None:
        options.members = ("first row", "second row")
        return pd.Series(pair).duplicated().to_numpy()
    member = data.columns[options.member]
    labels = sorted(pd.unique(member), key=label_order)
    found = listed([*map(repr, labels)])
    if len(labels) != 2:
        raise InputError(
            f"Column {options.member!r} must have two values, but has: {found}. Correct it."
        )
    if options.first is not None:
        if folded(options.first) not in map(folded, labels):
            raise InputError(
                f"--first {options.first!r} is not a value of {options.member!r}: {found}."
            )
        labels.sort(key=lambda label: folded(label) != folded(options.first))
    options.members = tuple(f"{options.member} = {label}" for label in labels)
    return member == labels[1]
