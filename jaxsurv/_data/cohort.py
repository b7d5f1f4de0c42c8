"""The checked sample of truncated data, and its ranks under each boundary rule."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from jaxsurv._core import host
from jaxsurv._data import signs
from jaxsurv._data.ranks import Ranked, rank_on_host, with_open_boundary
from jaxsurv._data.subjects import check_splits, joined
from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._findings import Findings
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import MIN_ROWS, Columns, require_events, require_rows, within_limits
from jaxsurv._inputs.signs import check_repeats
from jaxsurv._options import Boundary, Missing, check_option
from jaxsurv._wording import option

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class _Remembering:
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _locks: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute something of this sample, unless another method has already done so."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._known:
                self._known[key] = compute()
        return self._known[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_locks": {}}


@dataclass(frozen=True, eq=False)
class RankedCohort(_Remembering):
    """Ranked strata, and the account of the rows that are not in them."""

    strata: list[Ranked]
    boundary: Boundary
    start: float | None
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    # Where the rows were as given: each stratum's among those kept, and those among all.
    groups: list[Any]
    kept: np.ndarray | None
    n_given: int

    def as_given(self, by_row: Sequence[np.ndarray]) -> np.ndarray:
        """Each stratum's values, with the rows last, for each row as it was given; else zero."""
        values = np.zeros((*by_row[0].shape[:-1], self.n_given))
        for ranked, rows, own in zip(self.strata, self.groups, by_row, strict=True):
            values[..., rows if self.kept is None else self.kept[rows]] = ranked.as_given(own)
        return values

    def counts(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {x: getattr(self, x) for x in ("n", "n_events", "n_dropped", "n_excluded")}


@dataclass(frozen=True, eq=False)
class Cohort(_Remembering):
    """The columns "entry", "time" and "event", checked. Every everyday method takes one.

    A subject has one row, unless its follow-up has gaps: it then has one for each unbroken spell.
    In a regression, a change in its covariates starts a new row too.
    """

    columns: Columns

    @classmethod
    def check(
        cls,
        entry: Column,
        time: Column,
        event: Column | None,
        data: Any,
        missing: Missing,
        **others: Any,
    ) -> "Cohort":
        """Check the arguments of an everyday call. ``others`` are those of ``cohort_columns``."""
        return cls.of(cohort_columns(entry, time, event, data, missing, **others))

    @classmethod
    def of(
        cls, columns: Columns, has_durations: bool = False, is_regression: bool = False
    ) -> "Cohort":
        """Join each subject's rows, refuse what cannot be a cohort, and note what is doubtful.

        ``has_durations`` says that each exit is known to be its entry plus a follow-up. In a
        regression, strata may be tiny, and covariates may change along a subject's rows.
        """
        require_rows(columns, 1, in_each_stratum=False)
        if (
            "sampling_weights" in columns.values
            and (faulty := columns["sampling_weights"] <= 0).any()
        ):
            raise InputError(
                f"{columns.labels['sampling_weights']} is negative or 0 {columns.at(faulty)}. A "
                "sampling weight is the inverse of a chance of being sampled: correct those rows, "
                "or remove them."
            )
        if (early := columns["time"] < columns["entry"]).any():
            remedy = "A subject must enter before it exits: correct or remove those rows."
            if are_many(early):
                remedy = (
                    "That is many rows: was a duration since entry passed for the exit time? If "
                    "so, pass np.round(entry + duration, 8), which keeps ties. For right-truncated "
                    "data, the variable of interest is the entry and its limit is the time."
                )
            raise InputError(
                f"{columns.labels['time']} is before {columns.labels['entry']} "
                f"{columns.at(early)}. {remedy}"
            )
        if "id" in columns.values:
            columns = joined(columns, is_regression)
        else:
            check_splits(columns)
            check_repeats(columns, "time", "entry", columns["event"])
        require_events(require_rows(columns, in_each_stratum=not is_regression), "event")
        signs.check_pile(columns)
        signs.check_ages(columns)
        if not has_durations:
            signs.check_precisions(columns)
        return cls(columns)

    @property
    def has_gaps(self) -> bool:
        """Whether some subject has several rows, as when it leaves and comes back."""
        return "first_entry" in self.columns.values

    @property
    def is_censored(self) -> bool:
        """Whether any exit is not an event."""
        return not self.columns["event"].all()

    def findings(self, about: str) -> Findings:
        """Start the findings of an estimate with those about the data."""
        return Findings(about, self.columns.findings)

    def mirrored(self) -> "Cohort":
        """The cohort in reversed time, where right truncation is delayed entry."""
        columns = self.columns
        swapped = {"entry": -columns["time"], "time": -columns["entry"]}
        return self.once(
            "mirrored", lambda: Cohort(replace(columns, values=columns.values | swapped))
        )

    def ever_at_risk(self, boundary: Boundary) -> Columns:
        """The rows without those that leave on entry, unless the rule counts them."""
        return within_limits(self.columns, boundary, self.columns["entry"] < self.columns["time"])

    def require_no_gaps(self) -> None:
        """Refuse gaps, for a method that needs each subject at risk from entry to exit."""
        if self.has_gaps:
            columns = self.columns
            returns = columns["entry"] > columns["first_entry"]
            raise UnsuitedError(
                f"This method cannot take gaps in follow-up, and {columns.labels['id']} has "
                f"{columns.subjects(returns):,} with a gap between rows: see "
                f"{columns.where(columns.whole_subjects(returns))}. The product-limit curve and "
                "the smooth test of entry can. For this one, end each follow-up at its first gap."
            )

    def require_finite_entries(self, purpose: str) -> None:
        """Refuse rows that are not truncated, where the time since entry is needed."""
        columns = self.columns
        if np.isinf(columns["entry"].min()):
            raise InputError(
                f"{columns.labels['entry']} is -inf (not truncated) "
                f"{columns.at(np.isinf(columns['entry']))}, but {purpose} needs the time since "
                "entry. Give those rows the time at which their observation began, such as 0."
            )

    def ranked(
        self, boundary: Boundary, start: float | None = None, min_rows: int = MIN_ROWS
    ) -> RankedCohort:
        """The strata under a boundary rule; for the rounded rule, in its first order."""
        check_option("boundary", boundary, Boundary)
        columns = from_start(self.columns, start)
        if columns.subjects() < min_rows:
            raise InputError(
                f"{option('start', start)} leaves too few rows (under {min_rows}). Start earlier."
            )
        sample = self.once((boundary, start), lambda: self._rank(columns, boundary, start))
        shortfall = None
        if min(ranked.n for ranked in sample.strata) < min_rows:
            shortfall = (
                f"too few rows{' in a stratum' if columns.strata else ''} (under {min_rows})"
            )
        elif not sample.n_events:
            shortfall = "no events"
        if shortfall:
            raise InputError(
                f"{option('boundary', boundary)} leaves {shortfall}, since time equals entry "
                f"{columns.at(columns['entry'] == columns['time'])}. Use "
                f"{option('boundary', 'closed')}."
            )
        return sample

    def _rank(self, columns: Columns, boundary: Boundary, start: float | None) -> RankedCohort:
        parts = columns.by_stratum("entry", "time", "event", "case_weights")
        # A later start only leaves out rows, so their number tells which are ranked.
        with host.for_strata(len(parts)):
            strata = self.once(len(columns), lambda: [rank_on_host(*part) for part in parts])
        if boundary != "closed":
            strata = [with_open_boundary(ranked) for ranked in strata]
        n = sum(ranked.n for ranked in strata)
        if self.has_gaps:
            n = columns.subjects((columns["entry"] < columns["time"]) | (boundary == "closed"))
        return RankedCohort(
            strata=strata,
            boundary=boundary,
            start=None if start is None else float(start),
            n=n,
            n_events=sum(ranked.n_events for ranked in strata),
            n_dropped=columns.n_dropped,
            n_excluded=self.columns.subjects() - n,
            groups=columns.groups(),
            kept=columns.kept,
            n_given=columns.n_given,
        )


def cohort_columns(
    entry: Column | None,
    time: Column,
    event: Column | None,
    data: Any,
    missing: Missing,
    id: Column | None = None,
    labels: Mapping[str, Any] | None = None,
    may_be_censored: bool = True,
    may_be_untruncated: bool = False,
    **others: Any,
) -> Columns:
    """The complete rows, as they were given; ``others`` are arguments of ``check_columns``."""
    is_untruncated = entry is None and may_be_untruncated
    if is_untruncated and id is not None:
        raise InputError(
            f"With {option('id')}, each row needs its start. Name it with {option('entry')}."
        )
    columns = check_columns(
        {"time": time} if is_untruncated else {"entry": entry, "time": time},
        {} if event is None else {"event": event},
        data=data,
        missing=missing,
        labels={"id": id, **(labels or {})},
        infinite={"entry": -np.inf},
        lacks_status=event is None and may_be_censored,
        **others,
    )
    if is_untruncated:
        columns.values["entry"], columns.labels["entry"] = np.full(len(columns), -np.inf), "entry"
    columns.values.setdefault("event", np.ones(len(columns), bool))
    return columns


def are_many(faulty: np.ndarray) -> bool:
    """Whether so many rows are faulty that a whole column is probably the wrong one."""
    return bool(faulty.sum() >= max(2, 0.1 * len(faulty)))


def from_start(columns: Columns, start: float | None) -> Columns:
    """The rows that exit at ``start`` or later."""
    if start is None:
        return columns
    given = option("start", start)
    if isinstance(start, bool) or not isinstance(start, int | float | np.number) or np.isnan(start):
        raise InputError(f"{given} must be a time, on the same clock as entry and time.")
    stays = columns["time"] >= start
    if not columns["event"][stays].any():
        last = columns["time"][columns["event"]].max()
        raise InputError(f"{given} is after the last event, at {last:g}. Start earlier.")
    return columns if stays.all() else columns.subset(np.flatnonzero(stays))
