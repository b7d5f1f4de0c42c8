"""The checked sample: complete rows of columns, with the account of those left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv._core.stages import HoldsDeviceArrays
from jaxsurv._errors import InputError
from jaxsurv._findings import Findings
from jaxsurv._inputs.messages import at_rows, name_rows, quoted
from jaxsurv._options import Boundary, check_option
from jaxsurv._wording import option

# A jackknife needs two subjects to be left.
MIN_ROWS = 3


class CovariateKey(str):
    """The key of a covariate among the columns, which is also how a message names it."""

    column: str

    @classmethod
    def of(cls, column: object) -> "CovariateKey":
        key = cls(f"covariate {column!r}")
        key.column = str(column)
        return key


@dataclass(frozen=True, eq=False)
class Columns(HoldsDeviceArrays):
    """Rows of equal length, by argument name. With an "id", a subject may have several rows.

    A column of numbers in ``values`` may be on an accelerator. Indexing fetches it, once.
    """

    values: dict[str, np.ndarray]
    labels: dict[str, str]  # how to name each argument in a message
    names: dict[str, str]  # of the columns of a table that the arguments named
    levels: dict[str, list[Any]]  # what the codes of a column of labels stand for
    findings: Findings  # about the data
    n_given: int  # rows
    lines: np.ndarray | None = None  # where each row that was given stands in its file
    kept: np.ndarray | None = None  # the positions among those rows, if some were left out
    left_out: Mapping[str, int] = field(default_factory=dict)  # subjects, by cause

    def __getitem__(self, name: str) -> np.ndarray:
        return np.asarray(self.values[name])

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def name_of(self, key: str) -> str:
        """What the user calls a column: its name in a table, or else that of its argument."""
        name = self.names.get(key, key)
        return name if isinstance(name, str) else key

    @property
    def weights(self) -> np.ndarray | None:
        """How many subjects each row stands for, if not one each."""
        return self["case_weights"] if "case_weights" in self.values else None

    @property
    def counts(self) -> np.ndarray:
        """How many subjects each row stands for."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def n_dropped(self) -> int:
        """The subjects who were left out for a missing value."""
        return self.left_out.get("missing", 0)

    def subjects(self, rows: np.ndarray | slice = slice(None)) -> int:
        """Count the subjects in some rows; by default in all. A missing count is taken as one."""
        if self.weights is None and "id" not in self.values:
            return int(np.broadcast_to(1, len(self))[rows].size)
        each = self.counts[rows]
        if "id" in self.values:
            each = each[np.unique(self["id"][rows], return_index=True, equal_nan=False)[1]]
        return round(np.where(np.isfinite(each), each, 1).sum())

    def events(self, *names: str) -> tuple[int, ...]:
        """How many subjects have each of the named flags, or each column of one, set."""
        flags = np.column_stack([self[name] for name in names])
        return tuple(self.subjects(column) for column in flags.T)

    def subset(self, rows: np.ndarray) -> "Columns":
        """The rows at some positions."""
        values = {name: self[name][rows] for name in self.values}
        return replace(self, values=values, kept=self._as_given(rows))

    def whole_subjects(self, rows: np.ndarray) -> np.ndarray:
        """Widen a mask to all the rows of its subjects."""
        return rows | np.isin(self["id"], self["id"][rows]) if "id" in self.values else rows

    def without(self, rows: np.ndarray, cause: str) -> "Columns":
        """Leave out, and count, the subjects who have a row in a mask.

        Leaving out only one of a subject's rows would turn an event into a censoring.
        """
        rows = self.whole_subjects(rows)
        lost = self.left_out.get(cause, 0) + (self.subjects(rows) if rows.any() else 0)
        rest = self.subset(np.flatnonzero(~rows)) if rows.any() else self
        return replace(rest, left_out={**self.left_out, cause: lost})

    def counting_lost(self, before: "Columns", cause: str) -> "Columns":
        """These rows, with a count of the subjects of ``before`` who have none left among them."""
        return replace(self, left_out={**self.left_out, cause: before.subjects() - self.subjects()})

    def _as_given(self, positions: np.ndarray) -> np.ndarray:
        return positions if self.kept is None else self.kept[positions]

    def where(self, faulty: np.ndarray) -> str:
        """Name the rows of a mask, as the user counts them."""
        return name_rows(self._as_given(np.flatnonzero(faulty)), self.lines)

    def at(self, faulty: np.ndarray) -> str:
        """Name the rows of a mask with a preposition, as in "in rows 3, 7" or "on lines 4, 8"."""
        return at_rows(self._as_given(np.flatnonzero(faulty)), self.lines)

    @cached_property
    def stratum_numbers(self) -> np.ndarray:
        """Each row's stratum, counted from 0 in order of label.

        A seeded result then does not depend on the order of the rows.
        """
        if "strata" not in self.values:
            return np.broadcast_to(np.int32(0), len(self))
        codes, labels = self["strata"].astype(np.intp), self.levels["strata"]
        present = sorted(np.flatnonzero(np.bincount(codes)).tolist(), key=lambda k: str(labels[k]))
        numbers = np.zeros(len(labels), np.int32)
        numbers[present] = np.arange(len(present))
        return numbers[codes]

    @property
    def n_strata(self) -> int:
        """How many strata have rows; one if none were given."""
        if "strata" not in self.values:
            return 1
        return int(np.count_nonzero(np.bincount(self["strata"].astype(np.intp))))

    def stratum_sizes(self) -> np.ndarray:
        """The subjects in each stratum."""
        rows: np.ndarray | slice = slice(None)
        if "id" in self.values:
            rows = np.unique(self["id"], return_index=True)[1]
        return np.bincount(self.stratum_numbers[rows], self.counts[rows], self.n_strata)

    def groups(self) -> Sequence[np.ndarray | slice]:
        """The positions of each stratum's rows; one stratum if none were given."""
        if "strata" not in self.values:
            return [slice(None)]
        ends = np.cumsum(np.bincount(self.stratum_numbers))
        return np.split(np.argsort(self.stratum_numbers, kind="stable"), ends[:-1])

    def stratified_by(self, name: str) -> "Columns":
        """The same rows, with another column of labels as strata, within any that they have."""
        if "strata" in self.values:
            both = self["strata"] * len(self.levels[name]) + self[name]
            distinct, codes = np.unique(both, return_inverse=True)
            values, levels = (
                self.values | {"strata": codes * 1.0},
                self.levels | {"strata": [*distinct]},
            )
            return replace(self, values=values, levels=levels)
        parts: dict[str, Any] = dict(values=self.values, labels=self.labels, levels=self.levels)
        return replace(self, **{key: x | {"strata": x[name]} for key, x in parts.items()})


def require_rows(columns: Columns, least: int = MIN_ROWS, in_each_stratum: bool = True) -> Columns:
    """Refuse a sample, or a stratum, that has fewer than ``least`` subjects."""
    if columns.subjects() < least:
        dropped = f" after dropping {columns.n_dropped:,}" if columns.n_dropped else ""
        raise InputError(
            f"Too few rows: {columns.subjects()}{dropped}. At least {least} are needed; add data."
        )
    if not in_each_stratum or "strata" not in columns.values:
        return columns
    if (is_small := columns.stratum_sizes() < least).any():
        faulty = is_small[columns.stratum_numbers]
        codes = np.unique(columns["strata"][faulty]).astype(int)
        small = sorted((columns.levels["strata"][code] for code in codes), key=str)
        raise InputError(
            f"Too few rows in {columns.labels['strata']}: fewer than {least} have the label "
            f"{quoted(small)}; see {columns.where(faulty)}. Merge small strata, or leave them out."
        )
    return columns


def within_limits(columns: Columns, boundary: Boundary, inside: np.ndarray) -> Columns:
    """Only the rows strictly ``inside`` their limits, unless the rule is the closed one."""
    check_option("boundary", boundary, Boundary)
    if boundary == "closed" or inside.all():
        return columns
    event = columns["event"] if "event" in columns.values else inside
    if columns.subjects(inside) < MIN_ROWS or not event[inside].any():
        raise InputError(
            f"{option('boundary', boundary)} leaves too few rows or no events, since a time is on "
            f"its limit {columns.at(~inside)}. Use {option('boundary', 'closed')}."
        )
    return columns.subset(np.flatnonzero(inside))


def require_events(columns: Columns, *names: str) -> None:
    """Refuse a sample in which none of the named flags is ever set."""
    if not any(columns[name].any() for name in names):
        which = " and ".join(columns.labels[name] for name in names)
        raise InputError(
            f"There are no events: every value of {which} is 0. Use 1 for an observed event and "
            "0 for a censored time."
        )
