"""A report: the whole sample, each group, the stratified tests, and a closing sentence."""

import re
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import __version__
from jaxsurv._arrays import host
from jaxsurv._cli.examples import fill_in_example
from jaxsurv._cli.loading import Data
from jaxsurv._cli.process import say
from jaxsurv._errors import InputError, JaxsurvWarning, WorkLimitError
from jaxsurv._inputs.messages import label_order, rows_named_by_line
from jaxsurv._results.display import (
    Table,
    jsonable,
    number,
    p_equals,
    plain,
    pvalue_text,
    z_text,
)
from jaxsurv._results.hypothesis_tests import TestResult

LEVEL = 0.05
# Beyond this a column is hardly a grouping.
_MAX_GROUPS = 200
# Below this, compiling takes longer than computing, and needs only one core.
_SIDE_BY_SIDE_ROWS = 50_000
_FLAGS = (
    "boundary|censoring|copula|floor_exponent|floor_scale|horizon|id|max_work|method|missing|"
    "monitoring|n_resamples|scale|seed|side|start|statistic|tied_censoring|ties|variance|weight"
)

_context: ContextVar[str] = ContextVar("context", default="")
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def in_flags(message: str) -> str:
    """A library message as plain text, with its keyword arguments spelled as flags."""
    message = message.replace("max_work=None", "max_work=inf").replace("variance=None, ", "")
    message = message.replace("Look at plot()", "Look at --plot")
    message = message.replace(
        "fit_truncation_copula with censoring='residual'", "`jaxsurv truncation`"
    )
    message = message.replace("paired_independence_test", "the independence test")
    message = re.sub(r", in 64 bits, with np\.round\(x, (-?\d+)\)", r" with --round \1", message)
    flag = rf"(?<![\w'])({_FLAGS})='?([\w.+-]*\w)'?"
    return plain(re.sub(flag, lambda found: f"--{found[1].replace('_', '-')} {found[2]}", message))


@contextmanager
def warnings_to_stderr() -> Iterator[list[str]]:
    """Print each distinct warning once, without a source line, and collect them."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = in_flags(f"{_context.get()}{message}")
        if text not in seen and not (_silent.get() and isinstance(message, JaxsurvWarning)):
            seen.append(text)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurvWarning)
        warnings.showwarning = show
        yield seen


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back the library's warnings, for a report that tries analyses it may not keep."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def _about(label: str) -> Iterator[None]:
    token = _context.set(f"{_context.get()}{label}: ")
    try:
        yield
    finally:
        _context.reset(token)


def run_all(
    jobs: Mapping[str, Callable[[], Any]], n: int, optional: tuple[str, ...] = ()
) -> tuple[dict[str, Any], dict[str, str]]:
    """The results, and why each of the others was skipped.

    A job is skipped if it is too much work, or if it is ``optional`` and the data do not suit it.
    Small jobs spend their time compiling, so they run side by side.
    """

    def attempt(name: str) -> Any:
        with _about(name):
            try:
                return jobs[name]()
            except InputError as error:
                if isinstance(error, WorkLimitError) or name in optional:
                    return error
                raise

    contexts = {name: copy_context() for name in jobs}
    outcomes = host.in_threads(
        lambda name: contexts[name].run(attempt, name), jobs, n < _SIDE_BY_SIDE_ROWS
    )
    found = dict(zip(jobs, outcomes, strict=True))
    skipped = {name: in_flags(str(x)) for name, x in found.items() if isinstance(x, InputError)}
    return {name: x for name, x in found.items() if name not in skipped}, skipped


def skipped_notes(skipped: Mapping[str, str]) -> list[str]:
    """One line for each analysis that was not run."""
    return [f"Not computed, {name}: {reason}" for name, reason in skipped.items()]


def tests_table(title: str, tests: Mapping[str, TestResult], skipped: Mapping[str, str]) -> Table:
    """A row for each test."""
    rows = [
        (name, number(x.statistic), z_text(x.z), pvalue_text(x.pvalue)) for name, x in tests.items()
    ]
    doubts = (doubt for x in tests.values() for doubt in (x.reason, *x.cautions) if doubt)
    reasons = map(in_flags, dict.fromkeys(doubts))
    return Table(
        title, rows, ("", "statistic", "z", "p-value"), [*reasons, *skipped_notes(skipped)]
    )


def library_table(result: Any) -> Table:
    """A result's own table, with its notes in the command's terms."""
    table = result._table()
    return replace(table, notes=[in_flags(note) for note in table.notes if note])


def finding(test: TestResult, subject: str, name: str) -> str:
    """A plain sentence on one test of association."""
    if np.isnan(test.pvalue):
        return f"On these data the {name} cannot tell whether {subject} are associated."
    evidence = f"({name}, {p_equals(test.pvalue)})"
    if test.pvalue < LEVEL:
        how = f"{test.direction}ly " if test.direction else ""
        return f"There is evidence that {subject} are {how}associated {evidence}."
    side = "" if test.alternative in (None, "two-sided") else f"{test.alternative}ly "
    return (
        f"There is no clear evidence that {subject} are {side}associated {evidence}, which does "
        "not show that they are independent."
    )


def qualified(sentence: str, test: TestResult) -> str:
    """A finding, with a word of warning if its p-value is in doubt."""
    return sentence + " That p-value may be wrong: see the note on the test." * bool(test.cautions)


def axis_label(name: str, data: Data, options: Namespace) -> str:
    """A time's name with its unit and origin, as far as they are known."""
    clock = " ".join(filter(None, (data.unit, options.origin and f"since {options.origin}")))
    return f"{name} ({clock})" if clock else name


@dataclass(frozen=True)
class Section:
    """The analysis of one set of rows."""

    content: dict[str, Any]
    tables: list[Table]
    conclusion: str
    draw: Callable[[Any], None] | None = None  # onto a matplotlib subfigure
    # Complete rows that were not used: by JSON key, how many and why.
    excluded: Mapping[str, tuple[int, str]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return jsonable(self.content) | {"conclusion": self.conclusion}


@dataclass(frozen=True)
class Report:
    """All that a command found."""

    options: Namespace
    data: Data
    overall: Section
    groups: dict[str, Section] = field(default_factory=dict)
    stratified: Section | None = None

    def _rows(self) -> dict[str, int]:
        is_long = self.options.command == "paired" and self.options.id
        used = self.overall.content["n"] * (2 if is_long else 1)
        return {
            "read": self.data.n_read,
            "used": used,
            "dropped": self.data.n_read - used,
            "missing": self.data.n_dropped,
            **{key: count for key, (count, _) in self.overall.excluded.items()},
        }

    def _source(self) -> str:
        options = self.options
        return (
            f"example {options.example}"
            if options.example
            else "standard input"
            if options.file == "-"
            else options.file
        )

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        head = {"version": __version__, "command": self.options.command, "rows": self._rows()}
        return head | {
            "unit": self.data.unit,
            **self.overall.to_dict(),
            "count": self.options.count,
            "by": self.options.by,
            "groups": jsonable(self.groups),
            "stratified": jsonable(self.stratified),
        }

    def text(self) -> str:
        """For a terminal."""
        rows = self._rows()
        account = f"{rows['read']:,} read, {rows['used']:,} used, {rows['dropped']:,} dropped"
        reasons = [(rows["missing"], "for missing values"), *self.overall.excluded.values()]
        why = "; ".join(f"{count:,} {reason}" for count, reason in reasons if count)
        unit, origin = self.data.unit, self.options.origin
        times = unit or "in the unit of the file" + ", which --unit can name" * hasattr(
            self.options, "time"
        )
        times += "" if origin is None else f"{'' if unit else ','} since {origin}"
        kind = "values" if self.options.command == "efron-petrosian" else "times"
        facts = [("data", self._source()), (kind, times), ("rows", account)]
        if self.options.count is not None:
            facts[-1] = ("subjects", f"{account}; counted by {self.options.count!r}")
        elif hasattr(self.options, "entry") and self.options.id:
            facts[-1] = ("subjects", account)
        notes = [why and f"Dropped: {why}.", self.data.remark]
        parts = [Table(f"jaxsurv {self.options.command}", facts, notes=notes).text()]
        parts += [table.text() for table in self.overall.tables]
        for label, section in self.groups.items():
            parts.append(plain(f"== {self.options.by} = {label} =="))
            parts += [*(table.text() for table in section.tables), _paragraph(section.conclusion)]
        closing = self.overall.conclusion
        if self.stratified is not None:
            parts.append(plain(f"== Stratified by {self.options.by} =="))
            parts += [table.text() for table in self.stratified.tables]
            closing = f"Over all rows: {closing} Within groups: {self.stratified.conclusion}"
        return "\n\n".join([*parts, _paragraph(closing)])


def _paragraph(text: str) -> str:
    return textwrap.fill(plain(text), 96, break_on_hyphens=False)


def build(command: ModuleType, options: Namespace) -> Report:
    """Run a command's module: its ``read``, its ``analyse``, and for --by any ``stratify``."""
    fill_in_example(options)
    data = command.read(options)
    labels = [] if data.groups is None else sorted(pd.unique(data.groups), key=label_order)
    if len(labels) > _MAX_GROUPS:
        raise InputError(
            f"--by {options.by!r} has {len(labels):,} different values. Name a column with at most "
            f"{_MAX_GROUPS} groups."
        )
    with rows_named_by_line(data.lines):
        report = Report(options, data, command.analyse(data, options))
    for label in labels:
        with _about(f"{options.by} = {label}"):
            part = replace(data.subset(data.groups == label), groups=None)
            report.groups[label] = _attempt(command.analyse, part, options)
    if labels and hasattr(command, "stratify"):
        with _about("stratified"):
            report = replace(report, stratified=_attempt(command.stratify, data, options))
    return report


def _attempt(analyse: Callable[..., Section], data: Data, options: Namespace) -> Section:
    """One unusable group should not cost the user the rest of the report."""
    try:
        with rows_named_by_line(data.lines):
            return analyse(data, options)
    except InputError as error:
        warnings.warn(str(error), JaxsurvWarning, stacklevel=1)
        reason = in_flags(str(error))
        return Section({"n": data.subjects(), "error": reason}, [], f"Not analysed. {reason}")
