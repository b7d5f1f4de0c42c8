"""Pair up data that have one row for each member."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._inputs.checking import Source, check_columns
from jaxsurv._inputs.columns import Columns, require_rows
from jaxsurv._inputs.messages import label_order, quoted
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.names import folded
from jaxsurv._options import PAIR_COLUMNS
from jaxsurv._paired.calls.sample import CheckedPairs
from jaxsurv._wording import option


def check_long(
    source: Source, given: Mapping[str, Any], first: object, handling: Handling
) -> tuple[Columns, tuple[str, str]]:
    """One row for each pair, in the place of its first member; and the names of the members.

    ``given`` names the columns "id", "member", "time", "event" and "case_weights".
    """
    rows = check_columns(
        {"time": given["time"]},
        {"event": given["event"]} if given["event"] else {},
        labels={"pair": given["id"], "member": given["member"]},
        case_weights=given["case_weights"],
        data=source,
        handling=handling,
        lacks_status=not given["event"],
    )
    pair = rows["pair"].astype(np.int64)
    sizes = np.bincount(pair)[pair]
    if (unpaired := (sizes > 2) | ((sizes == 1) & (handling.missing == "raise"))).any():
        raise InputError(
            f"Column {given['id']!r} must have two rows for each pair, but not for "
            f"{quoted(rows.levels['pair'][code] for code in np.unique(pair[unpaired]))}: see "
            f"{rows.where(unpaired)}. Correct them; {option('missing', 'drop')} leaves out single "
            "rows."
        )
    rows = require_rows(rows.without(sizes == 1, "missing"), 2)
    is_second, members = _second_members(rows, given["member"], first)
    one, other = np.lexsort((is_second, rows["pair"])).reshape(-1, 2).T
    pairs = rows.subset(one)
    problems = {
        f"Column {given['member']!r} is the same for both members": is_second[one]
        == is_second[other]
    }
    for name in rows.values.keys() & {"by", "case_weights"}:
        problems[f"The members differ in {rows.labels[name]}"] = (
            rows[name][one] != rows[name][other]
        )
    for problem, faulty in problems.items():
        if faulty.any():
            raise InputError(f"{problem}, for the pairs {pairs.at(faulty)}. Correct it.")
    time, event = rows["time"], rows.values.get("event", np.ones(len(rows), bool))
    wide = dict(zip(PAIR_COLUMNS, (time[one], event[one], time[other], event[other]), strict=True))
    labels = {name: f"the {name[:-1]} of member {name[-1]}" for name in PAIR_COLUMNS}
    joined = replace(pairs, values=pairs.values | wide, labels=pairs.labels | labels)
    return CheckedPairs.of(joined).columns, members


def _second_members(
    rows: Columns, member: str | None, first: object
) -> tuple[np.ndarray, tuple[str, str]]:
    """Which rows are member 2, and the names of the members."""
    if member is None:
        return pd.Series(rows["pair"]).duplicated().to_numpy(), ("first row", "second row")
    codes = {rows.levels["member"][int(code)]: code for code in np.unique(rows["member"])}
    labels = sorted(codes, key=label_order)
    if len(labels) != 2:
        raise InputError(
            f"Column {member!r} must have two values, but has: {quoted(labels)}. Correct it."
        )
    if first is not None:
        if folded(first) not in map(folded, labels):
            raise InputError(
                f"{option('first', first)} is not a value of {member!r}: {quoted(labels)}."
            )
        labels.sort(key=lambda label: folded(label) != folded(first))
    return rows["member"] == codes[labels[1]], (
        f"{member} = {labels[0]}",
        f"{member} = {labels[1]}",
    )
