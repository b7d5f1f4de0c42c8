"""Run a report's analysis on all the rows, on each group, and on the groups as strata."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import ParamSpec, TypeAlias

import numpy as np

from jaxsurv._core.backend import own_settings
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._findings import THE_DATA, Code, Findings, with_code
from jaxsurv._inputs.checking import Source
from jaxsurv._inputs.columns import Columns, require_rows
from jaxsurv._inputs.messages import label_order
from jaxsurv._runtime import warn_of
from jaxsurv._wording import option
from jaxsurv.reports._report import Account, Report
from jaxsurv.reports._section import Section

Arguments = ParamSpec("Arguments")
# Takes the rows and, for a part of them, the section on all the rows, whose choices it follows.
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
