"""Read a cohort as people keep one: with durations, blank exits, early exits or split rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurv._core.host import without_round_off
from jaxsurv._data.cohort import Cohort, are_many, cohort_columns
from jaxsurv._data.signs import outlive_everybody
from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading, ReadOptions
from jaxsurv._files.roles import COMPETING, STUDY_END, Roles
from jaxsurv._findings import Code
from jaxsurv._inputs.checking import Source
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.messages import at_rows
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.names import is_age, unit_in
from jaxsurv._options import DurationUnit, check_option
from jaxsurv._wording import counted, option
from jaxsurv.reports._arguments import Names, require

# Entries that nearly all lie above this, and below the oldest age, are probably ages in years.
_ADULT = 18


@dataclass(frozen=True, kw_only=True)
class CohortColumns:
    """The names of a cohort's columns, and what to do about its exits."""

    entry: str | None
    time: str | None
    event: str | None
    duration: str | None
    duration_unit: DurationUnit | None
    study_end: Any
    id: str | None
    drop_early_exits: bool
    case_weights: str | None
    by: str | None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    cluster: str | None = None
    right_truncated: bool = False
    competing: Sequence[str] = ()
    is_regression: bool = False
    may_be_untruncated: bool = False  # in which case the entry may be None
    strata: Sequence[str] = ()
    offset: str | None = None
    sampling_weights: str | None = None

    def __post_init__(self) -> None:
        check_option("duration_unit", self.duration_unit, DurationUnit | None)
        if self.duration and self.time:
            raise InputError(f"Give either {option('time')} or {option('duration')}, not both.")
        hint = "" if self.time or self.duration else f" (or {option('duration')})"
        needed = {} if self.may_be_untruncated and not self.duration else {"entry": self.entry}
        require(hint, **needed, time=self.time or self.duration)
        if self.entry == self.time:
            raise InputError(f"{option('entry')} and {option('time')} name one column. Name two.")
        if self.duration_unit:
            require(f", to which {option('duration_unit')} applies", duration=self.duration)
        if self.competing:
            require(f", whose values {option('competing')} names", event=self.event)
        if self.id:
            require(": all but a subject's last row are censored", event=self.event)

    @property
    def exit(self) -> str:
        """The name of the exits, which for a duration are computed."""
        return self.time or f"{self.entry} + {self.duration}"

    def roles(self) -> Roles:
        """The columns' roles, for the reader."""
        is_plain = not (self.duration or self.right_truncated)
        labels = dict.fromkeys([self.id, self.cluster, *self.strata])
        numbers = [*self.covariates, self.offset, self.sampling_weights]
        return Roles(
            times=[self.entry, self.time],
            statuses=[self.event],
            labels=[name for name in labels if name not in self.categorical],
            identifiers=[self.id, self.cluster],
            covariates=[name for name in numbers if name not in self.categorical],
            categories=self.categorical,
            duration=self.duration,
            duration_unit=self.duration_unit,
            counts=self.case_weights,
            by=self.by,
            study_end=self.study_end,
            infinite={self.entry: -np.inf} if is_plain else {},
            may_be_censored=not self.right_truncated,
            competing=self.competing,
        )


def outcome_labels(competing: Any) -> list[str]:
    """The values of the status that the option ``competing`` names."""
    several = competing if isinstance(competing, list | tuple) else [competing]
    return [] if competing is None else [str(x) for x in dict.fromkeys(several)]


def event_label(reading: Reading) -> str:
    """What to call the event."""
    return " or ".join(ReadOptions.of(reading).event_values) or "the event"


def with_all_outcomes(columns: Columns, event: str) -> Columns:
    """The rows with any outcome as their event, and a "cause" that says which."""
    labels = [*columns.levels["cause"], event]
    cause = np.where(columns["event"], len(labels) - 1, columns["cause"])
    values = columns.values | {"cause": cause, "event": columns["event"] | columns["competes"]}
    return replace(columns, values=values, levels=columns.levels | {"cause": labels})


def check_cohort(
    names: Names, source: Source, layout: CohortColumns, handling: Handling
) -> tuple[Cohort, Covariates, str | None]:
    """The cohort, its covariates, and a remark on any rows that were joined."""
    if layout.duration:
        _add_exits(source, layout)
    event, enter_later = layout.event, None
    if layout.study_end is not None:
        event, enter_later = _end_follow_up(source, layout)
    covariates = names.read_covariates(source, layout.covariates)
    columns = cohort_columns(
        layout.entry,
        layout.exit,
        event,
        source,
        handling,
        id=layout.id,
        case_weights=layout.case_weights,
        strata=layout.strata[0] if len(layout.strata) == 1 else list(layout.strata) or None,
        numbers={
            "offset": layout.offset,
            "sampling_weights": layout.sampling_weights,
            **covariates.numbers,
        },
        labels={
            "cluster": layout.cluster,
            "cause": COMPETING if layout.competing else None,
            **covariates.labels,
        },
        is_regression=layout.is_regression,
        may_be_untruncated=layout.may_be_untruncated,
        may_be_censored=not layout.right_truncated,
    )
    if layout.competing:
        competes = np.array([label != "" for label in columns.levels["cause"]])
        columns.values["competes"] = competes[columns["cause"].astype(np.int64)]
    if enter_later is not None and enter_later.any():
        stay = ~(enter_later if columns.kept is None else enter_later[columns.kept])
        columns = columns.subset(np.flatnonzero(stay)).counting_lost(columns, "after_study_end")
    columns = _without_early_exits(columns, layout)
    cohort, remark = Cohort.of(columns, bool(layout.duration), layout.is_regression), None
    if layout.id:
        gaps = " Any gap between a subject's rows is time not at risk." if cohort.has_gaps else ""
        subjects = counted(cohort.columns.subjects(), "subject")
        remark = f"{len(columns):,} rows were joined into {subjects} by {layout.id!r}.{gaps}"
    return cohort, covariates, remark


def _add_exits(source: Source, layout: CohortColumns) -> None:
    assert layout.duration is not None and layout.entry is not None
    entry, duration = source[layout.entry], source.pop(layout.duration)
    # Both are rounded alike, so that a duration of 0 still ends at its entry.
    source[layout.entry], source[layout.exit] = without_round_off(
        np.stack([entry, entry + duration])
    )
    known = np.isfinite(entry + duration)
    if layout.duration_unit is None and known.any():
        _check_units(source, layout, entry[known], (entry + duration)[known])


def _check_units(
    source: Source, layout: CohortColumns, entry: np.ndarray, time: np.ndarray
) -> None:
    """Refuse a duration that seems not to be in the entry's unit, by the names or by the ages."""
    own, unit = unit_in(layout.duration or ""), source.unit or unit_in(layout.entry or "")
    is_adult_age = unit is None and np.quantile(entry, 0.05) >= _ADULT
    in_years = unit == "years" or is_age(layout.entry or "")
    differ = own is not None and own != ("years" if in_years else unit or own)
    if differ or ((in_years or is_adult_age) and outlive_everybody(entry, time)):
        source.findings.refuse(
            Code.MIXED_UNITS,
            f"Column {layout.duration!r} would be added to {layout.entry!r} as it is, for exits "
            f"up to {time.max():g}, but it seems to be in another unit. If so every result is "
            f"wrong. Give both units, as in {option('unit', 'years')} "
            f"{option('duration_unit', own or 'months')}.",
            largest_exit=float(time.max()),
        )


def _end_follow_up(source: Source, layout: CohortColumns) -> tuple[str, np.ndarray]:
    """Censor at the study's end whoever has no exit by then.

    Return the name of the status, and which rows enter only after that end.
    """
    time, end = source[layout.exit], source.pop(STUDY_END)
    name = layout.event or f"{layout.exit} is known"
    event = source[layout.event] if layout.event else np.isfinite(time) * 1.0
    late = time > end
    enter_later = source[layout.entry] > end if layout.entry else np.zeros(len(end), bool)
    goes_on = event == 0
    if layout.competing:
        goes_on &= source[COMPETING] == ""
        source[COMPETING] = np.where(late, "", source[COMPETING])
    source[layout.exit] = np.where(late | (np.isnan(time) & goes_on), end, time)
    source[name] = np.where(late, 0.0, event)
    if enter_later.any():
        source.findings.add(
            Code.AFTER_STUDY_END,
            f"Column {layout.entry!r} is after the study's end "
            f"{at_rows(np.flatnonzero(enter_later), source.lines)}. Those rows are left out.",
            rows=int(enter_later.sum()),
            events=int((enter_later & (event == 1)).sum()),
        )
    if (late := late & ~enter_later).any():
        events = int((late & (event == 1)).sum())
        source.findings.add(
            Code.AFTER_STUDY_END,
            f"Column {layout.exit!r} is after the study's end "
            f"{at_rows(np.flatnonzero(late), source.lines)}. Those rows are censored at the end, "
            f"which leaves out {counted(events, 'event')}.",
            rows=int(late.sum()),
            events=events,
        )
    return name, enter_later


def _without_early_exits(columns: Columns, layout: CohortColumns) -> Columns:
    entry, time = columns["entry"], columns["time"]
    early = time < entry
    problem = f"Column {layout.exit!r} is before {layout.entry!r}"
    if early.any() and (slightly := early & np.isclose(time, entry, rtol=1e-11, atol=0)).any():
        raise InputError(
            f"{problem} by no more than round-off {columns.at(slightly)}. Round the times, as with "
            f"{option('round', 8)}."
        )
    if early.any() and not layout.drop_early_exits:
        remedy = f"Correct them, or leave them out with {option('drop_early_exits', True)}."
        if are_many(early) and not layout.duration:
            remedy += (
                " That is many rows: if the column is the time since entry, name it with "
                f"{option('duration')}. With {option('right_truncated', True)}, the entry is the "
                "variable of interest and the time is its limit."
            )
        raise InputError(
            f"{problem} {columns.at(early)}, but a subject must enter before it exits. {remedy}"
        )
    return columns.without(early, "before_entry")
