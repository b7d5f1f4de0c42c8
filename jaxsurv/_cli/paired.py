"""``jaxsurv paired``."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._cli.loading import Data, Roles, load, require_flags
from jaxsurv._cli.long_pairs import read_long
from jaxsurv._cli.report import LEVEL, Section, axis_label, finding, qualified, run_all, tests_table
from jaxsurv._errors import InputError
from jaxsurv._options import PAIR_COLUMNS
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import Table, number, p_equals, pvalue_text

_LOGRANK, _INDEPENDENCE, _JOINT = "equal survival", "independence", "joint survival"


def read(options: Namespace) -> Data:
    """Wide or long data, as the columns of ``PAIR_COLUMNS``."""
    wide = [getattr(options, name) for name in PAIR_COLUMNS]
    long = (options.id, options.member, options.first, options.time, options.event)
    if any(wide) and any(long):
        raise InputError(
            "Use --time1 and --time2 for wide data, or --id and --time for long data, not both."
        )
    if any(long):
        return read_long(options)
    require_flags(options, "time1", "time2", hint=", or with --id and --time for long data")
    if options.event1 or options.event2:
        require_flags(options, "event1", "event2")
    data = load(options, Roles(wide[::2], [name for name in wide[1::2] if name]))
    values = [data.columns[name] if name else np.ones(len(data.lines)) for name in wide]
    data.columns.clear()
    data.columns.update(zip(PAIR_COLUMNS, values, strict=True))
    options.members = (options.time1, options.time2)
    return data


def _jobs(data: Data, options: Namespace, strata: Any = None) -> dict[str, Any]:
    columns = data.columns.values()
    return {
        _LOGRANK: partial(
            jaxsurv.paired_logrank_test,
            *columns,
            weight=options.weight,
            variance=options.variance,
            alternative=options.hazard_alternative,
            strata=strata,
            case_weights=data.counts,
        ),
        _INDEPENDENCE: partial(
            jaxsurv.paired_independence_test,
            *columns,
            method=options.method,
            weight=options.independence_weight,
            alternative=options.alternative,
            strata=strata,
            case_weights=data.counts,
        ),
    }


def _described(tests: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{name} ({', '.join(str(x) for x in test.options.values() if x is not None)}"
        + (f"; seed {test.seed})" if test.seed is not None else ")"): test
        for name, test in tests.items()
    }


def _verdict(tests: dict[str, Any], options: Namespace) -> str:
    logrank, (first, second) = tests[_LOGRANK], options.members
    evidence = f"(paired log-rank test, {p_equals(logrank.pvalue)})"
    if logrank.reason:
        sentence = "These data cannot tell whether the members differ in survival."
    elif logrank.pvalue < LEVEL:
        order = "longer" if logrank.direction == "less" else "shorter"
        sentence = f"Survival is {order} for {first!r} than for {second!r} {evidence}."
    else:
        kind = {
            "two-sided": "differ in survival",
            "less": "differ in favour of the first",
            "greater": "differ in favour of the second",
        }
        sentence = (
            f"There is no clear evidence that the members {kind[logrank.alternative]} {evidence}."
        )
    if _INDEPENDENCE in tests:
        test = tests[_INDEPENDENCE]
        found = finding(test, "the times within a pair", f"{options.method} test")
        sentence += " " + qualified(found, test)
    return sentence


def _survival(data: Data) -> tuple[Any, Sequence[Curve]]:
    """The joint survival, if the members share their censoring, and each member's own curve."""
    columns, estimate = (
        tuple(data.columns.values()),
        partial(jaxsurv.joint_survival, case_weights=data.counts),
    )
    with suppress(InputError):
        joint = estimate(*columns)
        return joint, joint.margins
    # A member always shares its censoring with an uncensored copy of itself.
    each = zip(columns[::2], columns[1::2], strict=True)
    return None, [
        estimate(time, event, time, np.ones(len(time))).margins[0] for time, event in each
    ]


def analyse(data: Data, options: Namespace) -> Section:
    """The members' survival, and the tests of equality and of independence."""
    columns, n = tuple(data.columns.values()), data.subjects()
    jobs, given = (
        _jobs(data, options),
        {x: getattr(options, x) for x in ("horizon", "n_resamples", "seed")},
    )
    given = {name: value for name, value in given.items() if value is not None}
    jobs[_JOINT] = partial(
        jaxsurv.joint_survival_test,
        *columns,
        statistic=options.statistic,
        case_weights=data.counts,
        max_work=options.max_work,
        **given,
    )
    joint, curves = _survival(data)
    tests, skipped = run_all(jobs, n, optional=(_INDEPENDENCE,) + (_JOINT,) * (joint is None))
    members = [replace(x, name=name) for name, x in zip(options.members, curves, strict=True)]
    summary = [
        {
            "name": curve.name,
            "events": data.subjects(event == 1),
            "censored": data.subjects(event == 0),
            "median": curve.median,
        }
        for curve, event in zip(members, columns[1::2], strict=True)
    ]
    rows = [
        (str(x["name"]), number(x["events"]), number(x["censored"]), median_text(curve.median))
        for x, curve in zip(summary, members, strict=True)
    ]
    tables = [
        Table(f"{n:,} pairs", rows, ("member", "events", "censored", "median survival")),
        tests_table("Tests", _described(tests), skipped),
    ]
    content = {"n": n, "members": summary, "tests": tests, "skipped": skipped}
    if options.all_variants:
        frames = {
            _LOGRANK: jaxsurv.paired_logrank_table(
                *columns, alternative=options.hazard_alternative, case_weights=data.counts
            )
        }
        if _INDEPENDENCE in tests:
            frames[_INDEPENDENCE] = jaxsurv.paired_independence_table(
                *columns, alternative=options.alternative, case_weights=data.counts
            )
        content["variants"] = {
            name: x.reset_index().to_dict("records") for name, x in frames.items()
        }
        tables += [_variants_table(name, frame) for name, frame in frames.items()]
    return Section(
        content,
        tables,
        _verdict(tests, options),
        partial(_draw, members, joint, partial(axis_label, data=data, options=options)),
    )


def _variants_table(name: str, frame: Any) -> Table:
    weights, variants = (frame.index.unique(level) for level in (0, 1))
    rows = [(x, *(pvalue_text(frame.pvalue[weight, x]) for weight in weights)) for x in variants]
    return Table(f"p-values of every test of {name}", rows, ("", *weights))


def stratify(data: Data, options: Namespace) -> Section:
    """The tests that have a z, summed over the groups."""
    tests, skipped = run_all(
        _jobs(data, options, data.groups), len(data.lines), optional=(_INDEPENDENCE,)
    )
    table = tests_table("Tests", _described(tests), skipped)
    return Section({"tests": tests, "skipped": skipped}, [table], _verdict(tests, options))


def _draw(members: list[Curve], joint: Any, label: Callable[[str], str], panel: Any) -> None:
    from jaxsurv._results.plots.curves import plot_curves
    from jaxsurv._results.plots.surfaces import plot_joint_survival

    axes = panel.subplots(1, 1 if joint is None else 2, squeeze=False)[0]
    plot_curves(members, [curve.name for curve in members], axes[0], 0.95, label("time"))
    if joint is not None:
        plot_joint_survival(joint, axes[1], [label(x.name) for x in members])
