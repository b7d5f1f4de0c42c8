"""``reports.current_status``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxsurv._current_status.everyday import (
    DEFAULT_RESAMPLES,
    check_panel,
    status_cdf_of,
    status_test_of,
)
from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading
from jaxsurv._files.roles import Roles
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._options import (
    REPORT_MAX_WORK,
    Association,
    CurrentStatusMethod,
    CurrentStatusWeight,
    Missing,
    Monitoring,
)
from jaxsurv._results.curves import median_text
from jaxsurv._results.display import Table, number
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._wording import option
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._assembly import assemble, in_64_bits
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report
from jaxsurv.reports._section import Section, own_findings
from jaxsurv.reports._words import association_sentence, qualified, tests_table


@in_64_bits
def current_status(
    time: Any,
    status: Any,
    *,
    data: Data = None,
    by: Column | None = None,
    method: CurrentStatusMethod = "residual",
    weight: CurrentStatusWeight | None = None,
    monitoring: Monitoring | None = None,
    bias_adjust: bool = True,
    alternative: Association = "two-sided",
    n_resamples: int | None = None,
    seed: int | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """From one examination of each subject, estimate when outcomes begin, and test association.

    Parameters
    ----------
    time, status
        The column of monitoring times, or one for each outcome; and two or more columns that say
        whether each outcome had happened by then.

    The other arguments are those of ``jaxsurv.current_status_test``.
    """
    require(time=time, status=status)
    names = Names(data)
    times, statuses = names.several("time", time), names.several("status", status)
    if len(statuses) < 2 or len(times) not in (1, len(statuses)):
        raise InputError(
            f"Name two or more columns with {option('status')}, and with {option('time')} one, or "
            "one for each status."
        )
    counts = names.one("case_weights", case_weights)
    source = names.read(Roles(times, statuses, counts=counts, by=names.one("by", by)), reading)
    resamples = DEFAULT_RESAMPLES if n_resamples is None else n_resamples

    def tested(columns: Columns, _: Section | None) -> Section:
        options = (resamples, seed, bias_adjust, monitoring, alternative, None, max_work)
        return _test_section(status_test_of(columns, method, weight, *options), statuses)

    def analyse(columns: Columns, _: Section | None) -> Section:
        require_events(columns, "status")
        return _with_outcomes(
            tested(columns, None), columns, statuses, source.axis(", ".join(times))
        )

    columns = check_panel(times, statuses, source, missing, counts)
    return assemble("current-status", source, columns, analyse, tested)


def _test_section(test: TestResult, statuses: Sequence[str]) -> Section:
    method, seed = test.options["method"], None if test.seed is None else f"seed {test.seed}"
    label = ", ".join(filter(None, (method, test.options["weight"], seed)))
    title = "Test of independence"
    title += "" if test.reason else f": chi-square {test.chi_square:.3f} on 1 degree of freedom"
    subject = f"the onset times of {', '.join(map(repr, statuses[:-1]))} and {statuses[-1]!r}"
    conclusion = qualified(association_sentence(test, subject, f"{method} test"), test)
    return Section(
        {"test": test}, [tests_table(title, {label: test})], conclusion, own_findings(test)
    )


def _with_outcomes(
    tested: Section, columns: Columns, statuses: Sequence[str], axis: str
) -> Section:
    """Add each outcome's prevalence and distribution."""
    n, times = columns.subjects(), np.broadcast_to(columns["time"], columns["status"].shape)
    curves, outcomes, rows = {}, [], []
    for name, time, status in zip(statuses, times.T, columns["status"].T, strict=True):
        if events := columns.subjects(status):
            curves[name] = status_cdf_of(columns, time, status)
        median = curves[name].median if events else math.inf
        outcomes.append({"name": name, "events": events, "median": median})
        rows.append((name, number(events), f"{events / n:.1%}", median_text(median)))
    table = Table(f"{n:,} subjects", rows, ("outcome", "events", "prevalence", "median onset"))
    return replace(
        tested,
        content={"n": n, "outcomes": outcomes} | tested.content,
        tables=[table, *tested.tables],
        curves=Curves(curves, axis, "cumulative probability"),
    )
