"""Read a truncated cohort: one row for each subject, with an entry and an exit."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from jaxsurv._arrays.host import without_round_off
from jaxsurv._cli.loading import Data, Roles, load, require_flags
from jaxsurv._errors import InputError
from jaxsurv._inputs.arrays import as_codes
from jaxsurv._inputs.columns import Columns, whole_subjects
from jaxsurv._inputs.messages import name_lines, rows_named_by_line
from jaxsurv._samples.subjects import joined


def read_cohort(options: Namespace) -> Data:
    """With ``--duration``, ``options.time`` becomes the name of the exit that is computed."""
    if options.duration and options.time:
        raise InputError("Give either --time or --duration, not both.")
    if not options.duration:
        require_flags(options, "entry", "time", hint=" (or --duration)" * (options.time is None))
    require_flags(options, "entry")
    if options.entry == options.time:
        raise InputError("--entry and --time name the same column. Name two.")
    if options.right_truncated and (options.event or options.id or options.start is not None):
        raise InputError("--event, --id and --start do not apply to --right-truncated data.")
    if options.id:
        require_flags(options, "event", hint=": all but a subject's last row are censored")
    named = [*(options.covariates or ()), *(options.categorical or ())]
    options.covariates, categorical = list(dict.fromkeys(named)), options.categorical or []
    roles = Roles(
        labels=[
            *categorical,
            *(x for x in [options.cluster] if x not in (None, options.id, *categorical)),
        ],
        covariates=[name for name in options.covariates if name not in categorical],
        times=[x for x in (options.entry, options.time) if x],
        statuses=[options.event] if options.event else [],
        durations=[options.duration] if options.duration else [],
        subject=options.id,
        infinite={} if options.duration or options.right_truncated else {options.entry: -np.inf},
        may_be_censored=not options.right_truncated,
    )
    data = load(options, roles)
    if options.duration:
        data = _with_exits(data, options)
    data = _without_early_exits(data, options)
    data = _joined(data, options) if options.id and len(data.lines) else data
    return data if options.start is None else _from_start(data, options)


def _with_exits(data: Data, options: Namespace) -> Data:
    columns, options.time = dict(data.columns), f"{options.entry} + {options.duration}"
    entry, duration = columns[options.entry], columns.pop(options.duration)
    # Both are rounded alike, so that a duration of 0 still ends at its entry.
    both = without_round_off(np.stack([entry, entry + duration]))
    return replace(data, columns=columns | {options.entry: both[0], options.time: both[1]})


def _without_early_exits(data: Data, options: Namespace) -> Data:
    entry, time = data.columns[options.entry], data.columns[options.time]
    early = time < entry
    by_round_off = early & np.isclose(time, entry, rtol=1e-11, atol=0)
    if by_round_off.any():
        raise InputError(
            f"Column {options.time!r} is before {options.entry!r} by no more than round-off on "
            f"{name_lines(data.lines[by_round_off])}. Round the times, as with --round 8."
        )
    if early.any() and not options.drop_early_exits:
        remedy = "Correct them, or leave them out with --drop-early-exits."
        if early.sum() >= max(2, 0.1 * len(early)) and not options.duration:
            remedy += (
                " That is many rows: if the column is the time since entry, name it with "
                "--duration. With --right-truncated, --entry is the variable of interest and "
                "--time its limit."
            )
        raise InputError(
            f"Column {options.time!r} is before {options.entry!r} on "
            f"{name_lines(data.lines[early])}, but a subject must enter before it exits. {remedy}"
        )
    subject = as_codes("--id", data.columns[options.id])[0] if options.id else None
    early, count = whole_subjects(early, subject, data.counts)
    excluded = {"before_entry": (count, "left before they entered")}
    return replace(data.subset(~early) if count else data, excluded=excluded)


def _joined(data: Data, options: Namespace) -> Data:
    subject, names = as_codes("--id", data.columns[options.id])
    values = {x: data.columns[getattr(options, x)] for x in ("entry", "time")}
    values |= {"event": data.columns[options.event] == 1, "id": subject}
    named = {options.entry, options.time, options.event, options.id}
    others = {repr(name): x for name, x in data.columns.items() if name not in named}
    others |= {"--by": data.groups, "--count": data.counts}  # type: ignore[dict-item]
    values |= {name: x for name, x in others.items() if x is not None}
    labels = {name: name for name in values} | {"id": f"column {options.id!r}"}
    with rows_named_by_line(data.lines):
        whole = joined(Columns(values, labels, None, len(subject), 0, {"id": names}))
    assert whole.kept is not None
    remark = f"{len(subject):,} rows were joined into {len(whole):,} by {options.id!r}."
    last = data.subset(whole.kept)
    return replace(last, columns=last.columns | {options.entry: whole["entry"]}, remark=remark)


def _from_start(data: Data, options: Namespace) -> Data:
    stays = data.columns[options.time] >= options.start
    if not stays.any():
        raise InputError(f"--start {options.start:g} is after every time. Start earlier.")
    excluded = {**data.excluded, "before_start": (data.subjects(~stays), "left before --start")}
    return replace(data.subset(stays), excluded=excluded)
