"""The checked sample of truncated data: sent to the device once, and ranked there once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.stages import padded
from jaxsurv._core.sums import take
from jaxsurv._data import prepared, signs
from jaxsurv._data.prepared import Preparing, Ranked, RankedCohort, Sent
from jaxsurv._data.ranks import Ranks, end_to_end, rank
from jaxsurv._data.rules import (
    Answer,
    Purpose,
    Recording,
    Rule,
    TieCounts,
    seen_per_kept,
    tie_counts,
)
from jaxsurv._data.sample import CheckedSample, sketch
from jaxsurv._data.signs import OLDEST_ENTRY, OLDEST_EXIT, has_whole_entries_only
from jaxsurv._data.stays import Arrangement
from jaxsurv._data.subjects import check_splits, follow_in_order, joined, pair_off
from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import MIN_ROWS, Columns, require_events, require_rows, within_limits
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.names import is_age
from jaxsurv._inputs.signs import INSPECTED, check_repeats
from jaxsurv._options import Boundary, check_option
from jaxsurv._runtime import MOST_BYTES, require_room
from jaxsurv._wording import option

# The bytes that an accelerator needs for each row while it ranks them, and for each further column.
_BYTES_TO_PREPARE, _BYTES_PER_COLUMN = 150, 16
_INFINITE = {"entry": -np.inf}


@dataclass(frozen=True, eq=False)
class Cohort(CheckedSample):
    """The columns "entry", "time" and "event", checked. Every everyday method takes one.

    A subject has one row, unless its follow-up has gaps: it then has one for each unbroken spell.
    In a regression, a change in its covariates starts a new row too.
    """

    # The bytes for each row that the method which uses this cohort needs on an accelerator.
    bytes_per_row: float = MOST_BYTES
    # The sample of which this is a part or a view. It shows best how the times were recorded.
    whole: "Cohort | None" = None
    # In a regression strata may be tiny, and covariates may change along a subject's rows.
    is_regression: bool = False

    @classmethod
    def check(
        cls,
        entry: Column | None,
        time: Column,
        event: Column | None,
        data: Data,
        handling: Handling,
        is_regression: bool = False,
        bytes_per_row: float = MOST_BYTES,
        **others: Any,
    ) -> "Cohort":
        """Check the arguments of an everyday call. ``others`` are those of ``cohort_columns``."""
        given = (entry, time, event, data, handling)
        read = partial(cohort_columns, *given, is_regression=is_regression, **others)
        screened = cls.screened(
            read, handling, bytes_per_row=bytes_per_row, is_regression=is_regression
        )
        return screened or cls(cls.of(read(), is_regression=is_regression).columns, bytes_per_row)

    def _passes_screen(self) -> bool:
        if not self.is_regression and self._has_small_strata():
            return False
        columns, is_coded = self.columns, self._make_flags("event")
        # The method's own preparation goes first, so that the host waits only once for both.
        if self.is_regression:
            self.arrangement()
        elif "strata" not in columns.values:
            self._preparing()
        self._counting_ties()
        is_faulty, order = _is_faulty(self.sent, self.ranks, len(columns)), self.ranks.by_exit
        assert order is not None
        found = sketch(
            columns, self.on_device, ("entry", "time"), ["event"], order, is_faulty, _INFINITE
        )
        if found is None or not is_coded:
            return False
        extents, spread = found.extents, found.spread
        is_years = extents["entry"].high <= OLDEST_ENTRY and is_age(columns.names.get("entry", ""))
        return not (
            (is_years and extents["time"].high > OLDEST_EXIT)
            or found.has_repeats("time", "entry", found.middle["event"])
            or has_whole_entries_only(spread)
            or follow_in_order(spread["entry"], spread["time"], spread["event"])
        )

    @classmethod
    def of(
        cls, columns: Columns, has_durations: bool = False, is_regression: bool = False
    ) -> "Cohort":
        """Join each subject's rows, refuse what cannot be a cohort, and note what is doubtful.

        ``has_durations`` says that each exit is known to be its entry plus a follow-up.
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

    @property
    def has_one_entry(self) -> bool:
        """Whether all the subjects enter at the same time."""
        if self.has_gaps:
            return bool(self.columns["first_entry"].min() == self.columns["first_entry"].max())
        return bool(self._tie_counts().has_one_entry)

    def _counting_ties(self) -> TieCounts:
        return self.once("ties", lambda: tie_counts(self.ranks, *self.sent[2:]))

    def _tie_counts(self) -> TieCounts:
        return TieCounts(*map(float, jax.device_get(self._counting_ties())))

    @property
    def recording(self) -> Recording:
        """How the times seem to have been recorded."""
        if self.whole is not None:
            return self.whole.recording
        found = Recording.EXACT if self.has_one_entry else self._tie_counts().recording()
        if found in (Recording.ROUNDED, Recording.DISCRETE):  # cuts would be taken as true exits
            self._refuse_doubtful(Code.SPLIT_ROWS)
        return found

    def rule(self, stated: Boundary | None, purpose: Purpose, answer: Answer | None = None) -> Rule:
        """The user's boundary rule, or else the one that the data call for."""
        check_option("boundary", stated, Boundary | None)
        if stated is not None:
            return Rule(stated)
        rule = Rule.chosen(self.recording, purpose, answer)
        # Where one row of a subject ends as the next begins, the time is exact, so the rounded rule
        # is not tried.
        is_split = with_code(self.doubtful_entries, Code.SPLIT_ROWS)
        return rule._replace(recording=Recording.EXACT) if is_split else rule

    def part(self, columns: Columns) -> "Cohort":
        """The cohort of some of these rows, which takes tied times as this one does."""
        return self if columns is self.columns else Cohort(columns, self.bytes_per_row, self)

    def seen_per_kept(self, boundary: Boundary, start: float | None) -> Any:
        """The factor by which c counts those whom the rounded rule leaves out."""
        if boundary != "rounded":
            return 1.0
        sent, columns = self.sent, self.columns
        count = np.ones(len(columns)) if sent.count is None else sent.count
        if "sampling_weights" in columns.values:
            count = count * padded(columns["sampling_weights"], len(count))
        if self.has_gaps:
            count = count * padded(columns["entry"] == columns["first_entry"], len(count))
        return seen_per_kept(*sent[:3], count, -np.inf if start is None else float(start))

    def mirrored(self) -> "Cohort":
        """The cohort in reversed time, where right truncation is delayed entry."""
        columns = self.columns
        swapped = {"entry": -columns["time"], "time": -columns["entry"]}
        mirrored = replace(columns, values=columns.values | swapped)
        return self.once("mirrored", lambda: self.part(mirrored))

    def ever_at_risk(self, boundary: Boundary) -> Columns:
        """The rows without those that leave on entry, unless the rule counts them."""
        return within_limits(self.columns, boundary, self.columns["entry"] < self.columns["time"])

    @property
    def doubtful_entries(self) -> list[Finding]:
        """The signs that the entries are not those of subjects, unless the user accepts them."""
        findings = self.columns.findings
        doubts = (Code.SPLIT_ROWS, Code.PILED_ENTRIES, Code.MIXED_PRECISION)
        found = with_code(findings, *(code for code in doubts if code not in findings.accepted))
        return [x for x in found if x.values.get("is_clear", True)]

    def require_true_entries(self, may_be_split: bool = False) -> None:
        """Refuse those signs, for a method whose answer they would change."""
        split = () if may_be_split else (Code.SPLIT_ROWS,)
        self._refuse_doubtful(*split, Code.PILED_ENTRIES, Code.MIXED_PRECISION)

    def _refuse_doubtful(self, *codes: Code) -> None:
        for code in codes:
            for doubt in with_code(self.doubtful_entries, code):
                self.columns.findings.refuse(code, doubt.message)

    def require_no_gaps(self) -> None:
        """Refuse gaps, for a method that needs each subject at risk from its entry to its exit."""
        self.require_true_entries()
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
        if np.isinf(float(self.sent.entry.min())):
            raise InputError(
                f"{columns.labels['entry']} is -inf (not truncated) "
                f"{columns.at(np.isinf(columns['entry']))}, but {purpose} needs the time since "
                "entry. Give those rows the time at which their observation began, such as 0."
            )

    @property
    def sent(self) -> Sent:
        """The entries, exits, statuses and counts on the device."""

        def send() -> Sent:
            columns, names = self.columns, ("entry", "time", "event", "case_weights")
            needed = _BYTES_TO_PREPARE + _BYTES_PER_COLUMN * len(columns.values)
            require_room(len(columns), needed, at_most=self.bytes_per_row)
            given = [columns.values.get(name) for name in names]
            if (time := self._known.get(("column", "time"))) is not None:
                given[1] = time[: len(columns)]
            return Sent.of(*given)

        return self.once("sent", send)

    def take_over(self, other: CheckedSample, *names: str) -> None:
        """Use the columns that another sample of the same rows has sent to the device."""
        for name in names:
            self._known["column", name] = other.on_device(name)

    def on_device(self, name: str) -> Array:
        fields = {"entry": 0, "time": 1, "event": 2, "case_weights": 3}
        return self.sent[fields[name]] if name in fields else super().on_device(name)  # type: ignore[return-value]

    @property
    def ranks(self) -> Ranks:
        """The ranks of all the rows, whatever their strata."""
        return self.once("ranks", lambda: rank(self.sent.entry, self.sent.time))

    def arrangement(self) -> Arrangement:
        """The rows as a regression takes them."""

        def arrange() -> Arrangement:
            strata = self.on_device("strata") if "strata" in self.columns.values else None
            return Arrangement(self.ranks, strata, *self.sent[2:], len(self.columns))

        return self.once("arrangement", arrange)

    def subject_counts(self, boundary: Boundary) -> dict[str, Any]:
        """The fields of a regression's result that account for the subjects under a rule."""
        summary, is_closed = self.arrangement().summary, boundary == "closed"
        given, events = (
            summary.subjects,
            summary.events - (not is_closed) * summary.failing_on_entry,
        )
        n = given - (not is_closed) * summary.leaving_on_entry
        if n < MIN_ROWS or not events:
            self.ever_at_risk(boundary)  # which names the rows, if the rule is at fault
        if "id" in self.columns.values:  # a subject may then have several rows
            given, n = self.columns.subjects(), self.ever_at_risk(boundary).subjects()
        return dict(n=n, n_events=events, n_dropped=self.columns.n_dropped, n_excluded=given - n)

    def _preparing(self) -> list[Preparing]:
        def start() -> list[Preparing]:
            sent, strata = self.sent, self.columns.groups()
            if "strata" not in self.columns.values:
                return [prepared.prepare(sent, len(self.columns), self.ranks)]
            with host.for_strata(len(strata)):
                return [prepared.prepare(sent.at(rows), len(rows)) for rows in strata]  # type: ignore[arg-type]

        return self.once("preparing", start)

    def _strata(self) -> list[Ranked]:
        with host.for_strata(self.columns.n_strata):
            strata = prepared.finish(self._preparing())
        del self._known["preparing"]  # which holds the rows at their full length
        return strata

    def _end_to_end(self) -> list[Ranked]:
        entry, time, width = end_to_end(self.sent.entry, self.sent.time, self.strata)
        rows = self.sent._replace(entry=entry, time=time)
        return prepared.finish([prepared.prepare(rows, len(self.columns), None, width)])

    def ranked(
        self,
        boundary: Boundary,
        start: float | None = None,
        min_rows: int = MIN_ROWS,
        as_one: bool = False,
    ) -> RankedCohort:
        """The strata under a boundary rule; for the rounded rule, in its first order.

        ``as_one`` lays them end to end, for a method that takes them all in one pass.
        """
        check_option("boundary", boundary, Boundary)
        _check_start(start)
        as_one &= "strata" in self.columns.values
        sample = self.once((boundary, start, as_one), lambda: self._under(boundary, start, as_one))
        if (fewest := min(x.fewest for x in sample.strata)) >= min_rows and sample.n_events:
            return sample
        columns = from_start(self.columns, start)
        if columns.subjects() < min_rows:
            raise InputError(
                f"{option('start', start)} leaves too few rows (under {min_rows}). Start earlier."
            )
        few = f"too few rows{' in a stratum' * ('strata' in columns.values)} (under {min_rows})"
        raise InputError(
            f"{option('boundary', boundary)} leaves {few if fewest < min_rows else 'no events'}, "
            f"since time equals entry {columns.at(columns['entry'] == columns['time'])}. Use "
            f"{option('boundary', 'closed')}."
        )

    def _under(self, boundary: Boundary, start: float | None, as_one: bool) -> RankedCohort:
        columns = self.columns
        strata = self.once(("strata", as_one), self._end_to_end if as_one else self._strata)
        given = sum(ranked.n for ranked in strata)
        if boundary != "closed":
            strata = [ranked.opened() for ranked in strata]
        if start is not None:
            strata = [ranked.alive_at(float(start)) for ranked in strata]
        n = sum(ranked.n for ranked in strata)
        if self.has_gaps:  # a subject may then have several rows
            later = from_start(columns, start)
            given = columns.subjects()
            n = later.subjects((later["entry"] < later["time"]) | (boundary == "closed"))
        return RankedCohort(
            strata=strata,
            boundary=boundary,
            start=None if start is None else float(start),
            n=n,
            n_events=sum(ranked.n_events for ranked in strata),
            n_dropped=columns.n_dropped,
            n_excluded=given - n,
            groups=[slice(None)] if as_one else columns.groups(),
            kept=columns.kept,
            n_given=columns.n_given,
        )


@kernel()
def _is_faulty(sent: Sent, ranks: Ranks, n: Array) -> Array:
    """Whether somebody exits before entering, nobody fails, or the rows look split."""
    entry, time, event, _ = sent
    assert ranks.by_exit is not None
    low, high = take(time, take(ranks.by_exit, (n + jnp.array([-INSPECTED, INSPECTED])) // 2))
    return (time < entry).any() | ~event.any() | pair_off(ranks, ~event & (time > entry), low, high)


def cohort_columns(
    entry: Column | None,
    time: Column,
    event: Column | None,
    data: Data,
    handling: Handling,
    id: Column | None = None,
    labels: Mapping[str, Any] | None = None,
    may_be_censored: bool = True,
    is_regression: bool = False,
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
        handling=handling,
        labels={"id": id, **(labels or {})},
        infinite=_INFINITE,
        lacks_status=event is None and may_be_censored,
        may_lose_rows=is_regression and id is not None,
        **others,
    )
    # A broadcast value is filled in on an accelerator, and not sent to it.
    if is_untruncated:
        columns.values["entry"] = np.broadcast_to(-np.inf, len(columns))
        columns.labels["entry"] = "entry"
    if is_untruncated and event is None:
        signs.check_signs(columns)
    columns.values.setdefault("event", np.broadcast_to(True, len(columns)))
    return columns


def are_many(faulty: np.ndarray) -> bool:
    """Whether so many rows are faulty that a whole column is probably the wrong one."""
    return bool(faulty.sum() >= max(2, 0.1 * len(faulty)))


def _check_start(start: float | None) -> None:
    is_number = isinstance(start, int | float | np.number) and not isinstance(start, bool)
    if start is not None and not (is_number and not np.isnan(start)):
        raise InputError(
            f"{option('start', start)} must be a time, on the same clock as entry and time."
        )


def from_start(columns: Columns, start: float | None) -> Columns:
    """The rows that exit at ``start`` or later."""
    if start is None:
        return columns
    _check_start(start)
    given, stays = option("start", start), columns["time"] >= start
    if not columns["event"][stays].any():
        last = columns["time"][columns["event"]].max()
        raise InputError(f"{given} is after the last event, at {last:g}. Start earlier.")
    return columns if stays.all() else columns.subset(np.flatnonzero(stays))
