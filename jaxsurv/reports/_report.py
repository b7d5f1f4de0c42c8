"""A report: its analysis of all the rows and of each group; and its text, HTML, JSON and figure."""

import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias

import numpy as np

from jaxsurv import __version__
from jaxsurv._core.backend import own_settings
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._findings import THE_DATA, Code, Finding, Findings, by_seriousness, with_code
from jaxsurv._inputs.checking import Source
from jaxsurv._inputs.columns import Columns, require_rows
from jaxsurv._inputs.messages import label_order
from jaxsurv._json import jsonable
from jaxsurv._results.display import Table, escaped, plain
from jaxsurv._runtime import warn_of
from jaxsurv._wording import option
from jaxsurv.reports._figure import DPI, check_destination, overlays, save
from jaxsurv.reports._section import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_WIDTH = 96
Arguments = ParamSpec("Arguments")
# Analyses some rows. For one group of them it also gets the section on all the rows, and makes the
# same choices.
Analysis: TypeAlias = Callable[[Columns, Section | None], Section]

Comparison: TypeAlias = Callable[[Mapping[str, Section], Section, Columns, Section | None], Section]
# Beyond this a column is hardly a grouping.
_MAX_GROUPS = 200
_LEFT_OUT = {
    "missing": "for missing values",
    "before_entry": "left before they entered",
    "after_study_end": "entered after the study's end",
    "within_lag": "left within the lag",
    "below_limit": "below the flux limit",
    "before_start": "left before the start",
}

# Doubts about the data that, if they are right, can overturn any conclusion.
_GRAVE = (Code.DROPPED_BY_STATUS, Code.CUMULATIVE_COUNTS)


@dataclass(frozen=True)
class Account:
    """Where the data came from, and what became of each subject."""

    title: str | None
    unit: str | None
    origin: str | None
    count: str | None  # the column of case weights
    read: int
    used: int
    unused: Mapping[str, tuple[int, str]]  # by JSON key, how many and why
    remark: str | None

    def to_dict(self) -> dict[str, int]:
        """The counts of subjects, for JSON."""
        totals = dict(read=self.read, used=self.used, dropped=self.read - self.used)
        return totals | {key: count for key, (count, _) in self.unused.items()}

    def table(self) -> Table:
        """The source, the unit and those counts, as a table."""
        subjects = f"{self.read:,} read, {self.used:,} used, {self.read - self.used:,} dropped"
        facts = {
            "source": self.title,
            "unit": self.unit,
            "times since": self.origin,
            "subjects": subjects + (f"; counted by {self.count!r}" if self.count else ""),
        }
        why = "; ".join(f"{count:,} {reason}" for count, reason in self.unused.values() if count)
        rows = [(name, fact) for name, fact in facts.items() if fact]
        return Table("Data", rows, notes=[why and f"Dropped: {why}.", self.remark])


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """All that one analysis found. It prints with its answer and its main doubt first.

    ``command`` is the name of the command that gives this report. If there is nothing to correct,
    a truncation report fits its copulas only when ``results``, ``findings`` or ``to_dict`` is used.
    """

    command: str
    _about_the_data: tuple[Finding, ...]
    _account: Account
    _overall: Section
    _by: str | None
    _groups: Mapping[str, Section]
    _stratified: Section | None
    _comparison: Section | None = None

    @property
    def conclusion(self) -> str:
        """What the data show, in a few plain sentences."""
        if self._comparison is not None and self._comparison.leads:
            return f"{self._comparison.conclusion} Over all rows: {self._overall.whole_conclusion}"
        return self._overall.whole_conclusion

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Every doubt about the data and the estimates, each once."""
        return self._findings(in_full=True)

    def _findings(self, in_full: bool = False) -> tuple[Finding, ...]:
        """Every finding once; unless ``in_full``, only those about what the text shows."""
        by = self._by
        parts: list[tuple[Section | None, str, dict[str, Any]]] = [
            (self._overall, "", {}),
            *((x, f", for {by} = {name}", {"group": name}) for name, x in self._groups.items()),
            (self._stratified, f", stratified by {by}", {"stratified": True}),
            (self._comparison, f", between groups of {by}", {"comparison": True}),
        ]
        located = (
            replace(x, about=x.about + where, values={**x.values, **values})
            for section, where, values in parts
            if section is not None
            for x in (section.in_full if in_full else section).findings
        )
        return tuple(dict.fromkeys([*self._about_the_data, *located]))

    @property
    def results(self) -> dict[str, Any]:
        """The tests, fits and curves themselves, under the keys that they have in ``to_dict``."""

        def of(section: Section) -> dict[str, Any]:
            return section.in_full.content | {
                "curves": section.curves and dict(section.curves.named)
            }

        groups = {label: of(section) for label, section in self._groups.items()}
        across = {"stratified": self._stratified, "comparison": self._comparison}
        return (
            of(self._overall) | {"groups": groups} | {key: x and of(x) for key, x in across.items()}
        )

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON, as strict JSON values."""
        return jsonable(
            {
                "version": __version__,
                "command": self.command,
                "rows": self._account,
                "unit": self._account.unit,
                **self._overall.to_dict(),
                "conclusion": self.conclusion,
                "count": self._account.count,
                "by": self._by,
                "groups": self._groups,
                "stratified": self._stratified,
                "comparison": self._comparison,
                "findings": self.findings,
                "warnings": [str(found) for found in self.findings if found._warning],
            }
        )

    def plot(self, path: str | os.PathLike[str] | None = None, *, dpi: int = DPI) -> "Figure":
        """Draw the report's figure and return it. With groups, their curves are overlaid.

        With a ``path`` that ends in .png, .pdf, .svg or .jpg, the figure is saved there at ``dpi``
        dots an inch. Without one it is a figure of pyplot's, to be shown.
        """
        if path is not None:
            check_destination(path, dpi)
        from jaxsurv._results.plots.figure import figure_of

        with own_settings():
            curves = [self._overall.curves, *overlays(self._overall, self._by, self._groups)]
            panels = [*self._overall.panels(), *(x.draw for x in curves if x and x.named)]
            if not panels:
                raise InputError("This report has no estimate to draw: see its findings.")
            figure = figure_of(panels, is_shown=path is None)
        figure.set_dpi(dpi if path is not None or dpi != DPI else figure.dpi)
        if path is not None:
            save(figure, Path(path), dpi)
        return figure

    def _doubts(self) -> list[str]:
        """The findings and what no data can show, with the one that matters most first."""
        findings = by_seriousness(self._findings())
        loud = [str(x) for x in findings if x._warning]
        return [*loud, *self._overall.caveats, *(str(x) for x in findings if not x._warning)]

    def _parts(self) -> list[str | Table]:
        """Paragraphs and tables, in the order in which they are read."""
        parts: list[str | Table] = [self._overall.conclusion]
        comparison = self._comparison
        if self._stratified is not None:
            parts = [f"Over all rows: {self._overall.conclusion}"]
            if self._stratified.conclusion:
                parts.append(f"Within groups of {self._by!r}: {self._stratified.conclusion}")
        if comparison is not None:
            between = f"Between groups of {self._by!r}: {comparison.conclusion}"
            parts.insert(0 if comparison.leads else len(parts), between)
        doubts = self._doubts()
        parts += [f"The main doubt. {main}" for main in doubts[:1]]
        parts.append(self._account.table())
        if others := doubts[1:]:
            parts.append(Table("Further findings", [], notes=[f"- {x}" for x in others]))
        parts += self._overall.all_tables()
        for label, section in self._groups.items():
            parts += [f"== {self._by} = {label} ==", section.whole_conclusion]
            parts += section.all_tables()
        if self._stratified is not None and self._stratified.conclusion:
            parts += [f"== Stratified by {self._by} ==", *self._stratified.tables]
        if self._comparison is not None and self._comparison.tables:
            parts += [f"== Compared by {self._by} ==", *self._comparison.tables]
        return parts

    def __repr__(self) -> str:
        return "\n\n".join(
            x.text()
            if isinstance(x, Table)
            else textwrap.fill(plain(x), _WIDTH, break_on_hyphens=False)
            for x in self._parts()
        )

    def _repr_html_(self) -> str:
        return "".join(
            x.html() if isinstance(x, Table) else f"<p>{escaped(x)}</p>" for x in self._parts()
        )


def in_64_bits(function: Callable[Arguments, Report]) -> Callable[Arguments, Report]:
    """Make a report in float64, and warn of doubts about its data, on which every number rests."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Report:
        with own_settings():
            report = function(*args, **kwargs)
        warn_of(found for found in report._findings() if found.about == THE_DATA)
        return report

    return wrapper


def assemble(
    command: str,
    source: Source,
    columns: Columns,
    analyse: Analysis,
    stratify: Analysis | None = None,
    remark: str | None = None,
    members: int = 1,
    compare: Comparison | None = None,
) -> Report:
    """Build a report. ``members`` is how many rows of the table make one of ``columns``.

    ``compare`` is an analysis between the groups, which is first given their own sections and
    the stratified one.
    """
    by = source.by[0] if source.by else None
    codes = _groups(columns, by) if by else {}
    overall = analyse(columns, None)
    if with_code(columns.findings, *_GRAVE):
        doubt = "What follows may be wrong, because of a doubt about the data: see the findings."
        overall = replace(overall, conclusion=f"{doubt} {overall.conclusion}")
    groups, stratified = {}, None
    for label, code in codes.items():
        part = replace(columns.subset(np.flatnonzero(columns["by"] == code)), left_out={})
        groups[label] = _attempt(analyse, part, overall)
    if codes and stratify:
        stratified = _attempt(stratify, columns.stratified_by("by"), overall)
    comparison = None
    if compare and stratified and len(codes) > 1:
        comparison = _attempt(partial(compare, groups, stratified), columns, overall)
    unused = {
        key: (count, _LEFT_OUT[key])
        for key, count in ({"missing": 0} | dict(columns.left_out)).items()
    }
    read = members * columns.subjects() + sum(columns.left_out.values())
    account = Account(
        title=source.title,
        unit=source.unit,
        origin=source.origin,
        count=columns.names.get("case_weights"),
        read=read,
        used=members * overall.content["n"],
        unused=unused | dict(overall.excluded),
        remark=remark,
    )
    return Report(
        command,
        tuple(columns.findings),
        account,
        overall,
        by,
        groups,
        stratified,
        comparison,
    )


def _groups(columns: Columns, by: str) -> dict[str, int]:
    """The code of each group that has rows, in order of label."""
    present = np.flatnonzero(np.bincount(columns["by"].astype(np.int64)))
    if len(present) > _MAX_GROUPS:
        raise InputError(
            f"{option('by', by)} has {len(present):,} different values. Name a column with at most "
            f"{_MAX_GROUPS} groups."
        )
    codes = {columns.levels["by"][code]: int(code) for code in present}
    return {label: codes[label] for label in sorted(codes, key=label_order)}


def _attempt(analyse: Analysis, columns: Columns, overall: Section) -> Section:
    """Analyse a group. If its data are unusable, say so and let the report go on."""
    try:
        return analyse(require_rows(columns, in_each_stratum=False), overall)
    except InputError as error:
        findings = Findings("the analysis")
        findings.add(Code.NOT_COMPUTED, f"Not computed. {error}", warning=JaxsurvWarning)
        content = {"n": columns.subjects(), "error": str(error)}
        return Section(content, [], "Not analysed: see the findings.", list(findings))
