"""``jaxsurv current-status``."""

from argparse import Namespace
from functools import partial
from typing import Any

import jaxsurv
from jaxsurv._cli.loading import Data, Roles, load, require_flags
from jaxsurv._cli.report import Section, axis_label, finding, qualified, tests_table
from jaxsurv._errors import InputError
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import Table, number


def read(options: Namespace) -> Data:
    """The monitoring times and the outcomes."""
    require_flags(options, "time", "status")
    if len(options.status) == 1:
        options.status = options.status[0].split(",")
    if len(options.status) < 2 or len(options.time) not in (1, len(options.status)):
        raise InputError(
            "Name two or more --status columns, and one --time or one for each status."
        )
    return load(options, Roles(options.time, options.status))


def stratify(data: Data, options: Namespace, strata: bool = True) -> Section:
    """The test alone, summed over the groups unless ``strata`` is False."""
    names = ("method", "weight", "monitoring", "alternative", "max_work", "n_resamples", "seed")
    test = jaxsurv.current_status_test(
        options.time,
        options.status,
        data=data.columns,
        case_weights=data.counts,
        strata=data.groups if strata else None,
        bias_adjust=not options.no_bias_adjust,
        **{name: getattr(options, name) for name in names if getattr(options, name) is not None},
    )
    seed = None if test.seed is None else f"seed {test.seed}"
    label = ", ".join(filter(None, (options.method, options.weight, seed)))
    title = f"Test of independence: chi-square {test.chi_square:.3f} on 1 degree of freedom"
    table = tests_table("Test of independence" if test.reason else title, {label: test}, {})
    subject = f"{', '.join(map(repr, options.status[:-1]))} and {options.status[-1]!r}"
    return Section(
        {"test": test},
        [table],
        qualified(finding(test, f"the onset times of {subject}", f"{options.method} test"), test),
    )


def analyse(data: Data, options: Namespace) -> Section:
    """Each outcome's distribution, and the test."""
    tested, n = stratify(data, options, strata=False), data.subjects()
    curves, outcomes, rows = {}, [], []
    for time, name in zip(options.time * len(options.status), options.status, strict=False):
        events = data.subjects(data.columns[name] == 1)
        if events:
            curves[name] = jaxsurv.current_status_cdf(
                time, name, data=data.columns, case_weights=data.counts
            )
        median = curves[name].median if events else float("inf")
        outcomes.append({"name": name, "events": events, "median": median})
        rows.append((name, number(events), f"{events / n:.1%}", median_text(median)))
    table = Table(f"{n:,} subjects", rows, ("outcome", "events", "prevalence", "median onset"))
    draw = partial(_draw, curves, axis_label(", ".join(options.time), data, options))
    return Section(
        {"n": n, "outcomes": outcomes} | tested.content,
        [table, *tested.tables],
        tested.conclusion,
        draw,
    )


def _draw(curves: dict[str, Curve], time: str, panel: Any) -> None:
    from jaxsurv._results.plots.curves import plot_curves

    plot_curves(list(curves.values()), list(curves), panel.subplots(), 0.95, time)
