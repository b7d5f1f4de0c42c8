"""``jaxsurv truncation``."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._cli import truncation_estimates as estimating
from jaxsurv._cli.cohort import read_cohort
from jaxsurv._cli.entry_test import EntryTests
from jaxsurv._cli.loading import Data
from jaxsurv._cli.report import Section, axis_label, silenced
from jaxsurv._cli.truncation_tests import KENDALL, Tests, columns
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._inputs.arguments import check_seed
from jaxsurv._options import MATTERS
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Table, number
from jaxsurv._runtime import warn


def read(options: Namespace) -> Data:
    """The rows of the file, from ``--start`` on."""
    # What `analyse` chooses for all the rows, for each group to follow.
    options.chosen_boundary = options.chosen_censoring = None
    if options.n_resamples is None and options.seed is not None:
        raise InputError("--seed is for permutations. Pass --n-resamples too.")
    if options.n_resamples is not None and options.cluster:
        raise InputError(
            "--n-resamples does not apply with --cluster: entries are then not exchangeable."
        )
    options.seed = None if options.n_resamples is None else check_seed(options.seed)
    return read_cohort(options)


def _tests(data: Data, options: Namespace, strata: Any = None) -> Tests:
    """Under the rule asked for; else under the published one, unless the rounded one disagrees."""
    tests = Tests.run(data, options, options.boundary or "closed", strata)
    # Putting tied censorings after the events declares time to be discrete.
    if options.boundary is not None or options.tied_censoring == "after":
        return tests
    if (
        options.chosen_boundary == "rounded"
        or tests.rules_disagree()
        or _curves_disagree(data, options)
    ):
        return tests.rounded(data, options, strata)
    return tests


def _curves_disagree(data: Data, options: Namespace) -> bool:
    return jaxsurv.lynden_bell(**columns(data, options)).boundary_shift > MATTERS


def _warn_of(tests: Tests, doubts: list[str], options: Namespace) -> list[str]:
    """Give the warnings of the analyses that the report kept, and return those for its notes."""
    doubts = list(dict.fromkeys([*tests.first.cautions, *doubts]))
    if options.tied_censoring == "after":
        doubts = [x for x in doubts if "boundary='rounded'" not in x]
    for message in dict.fromkeys(
        [*(x.reason for x in tests.results.values() if x.reason), *doubts]
    ):
        warn(message, JaxsurvWarning)
    return doubts


def analyse(data: Data, options: Namespace) -> Section:
    """The tests, tau, the copula, and the medians that can be quoted."""
    with silenced():
        tests = _tests(data, options)
        censoring = estimating.check_censoring(
            data, options, tests.boundary, options.chosen_censoring
        )
        smooth = EntryTests.run(data, options, tests.boundary)
        estimates = estimating.Estimates(data, options, tests, censoring, smooth.explains)
        is_table_4 = (
            options.example == "channing"
            and (options.by, options.start, options.count) == (None,) * 3
        )
        men = [_men_of_channing(data, options)] if is_table_4 else []
    if data.groups is not None:
        options.chosen_boundary, options.chosen_censoring = tests.boundary, censoring.assumption
    tau, n = tests.results[KENDALL[options.kendall_variance]], estimates.plain.n
    entry, time = data.columns[options.entry], data.columns[options.time]
    event = data.columns[options.event] == 1 if options.event else np.ones(len(time), bool)
    events = data.subjects(event & ((entry < time) | (tests.boundary == "closed")))

    title = (
        f"Tests of quasi-independence: {n:,} subjects, {events:,} events, {n - events:,} censored"
    )
    conditional = estimates.choice is not None and censoring.assumption == "independent"
    estimated = estimates.table(tau, _warn_of(tests, estimates.doubts(), options))
    _warn_of(tests, smooth.doubts(tests), options)
    content = {
        "n": n,
        "events": events,
        "censored": n - events,
        **tests.content(),
        **smooth.content(),
        "skipped": {**tests.skipped, **smooth.skipped, **estimates.skipped},
        "ties": options.ties,
        "tau": {"estimate": tau.statistic, "interval": tau.confidence_interval()},
        **estimates.content(),
        "notes": estimated.notes,
    }
    labels = [axis_label(name, data, options) for name in (options.entry, options.time)]
    return Section(
        content,
        [
            tests.table(title, estimates.choice.loglik if conditional else None),
            *men,
            smooth.table(tests, options),
            estimated,
        ],
        f"{smooth.verdict(tests, options)} {estimates.sentences(tests.reject)}",
        partial(
            _draw,
            (entry, time, event, data.counts),
            estimates.curves(),
            smooth.shown,
            labels,
            options,
        ),
        excluded={
            "before_start": (0, ""),
            **data.excluded,
            "never_at_risk": (
                data.subjects() - n,
                f"left at their entry time, so are never at risk under the {tests.boundary} rule",
            ),
        },
    )


def _men_of_channing(data: Data, options: Namespace) -> Table:
    """The second half of Emura and Wang's Table 4."""
    men = data.subset((jaxsurv.datasets.load_channing().sex == "male").to_numpy())
    tests = Tests.run(men, options, options.boundary or "closed")
    return tests.table(f"The {number(len(men.lines))} men alone", with_key=False)


def stratify(data: Data, options: Namespace) -> Section:
    """The tests, summed over the groups."""
    with silenced():
        tests = _tests(data, options, data.groups)
        smooth = EntryTests.run(data, options, tests.boundary, data.groups)
    _warn_of(tests, smooth.doubts(tests), options)
    tables = [
        tests.table("Tests of quasi-independence", with_key=False),
        smooth.table(tests, options),
    ]
    return Section(tests.content() | smooth.content(), tables, smooth.verdict(tests, options))


def _draw(
    sample: tuple[Any, Any, Any, Any],
    curves: dict[str, Curve],
    smooth: Any,
    labels: list[str],
    options: Namespace,
    panel: Any,
) -> None:
    from jaxsurv._results.plots.curves import plot_curves
    from jaxsurv._results.plots.effects import plot_effect
    from jaxsurv._results.plots.wedge import draw_wedge

    left, middle, right = panel.subplots(1, 3)
    draw_wedge(left, *sample, *labels)
    name = labels[0] if options.right_truncated else labels[1]
    plot_curves(list(curves.values()), list(curves), right, 0.95, name)
    try:
        if options.right_truncated and smooth:
            effect = smooth.effect()
            plot_effect(
                effect.assign(entry=-effect.entry),
                middle,
                0.95,
                labels[1],
                bool(smooth.hazard_ratios),
            )
        elif smooth:
            smooth.plot(middle, label=labels[0])
    except InputError:
        middle.text(0.5, 0.5, "The effect of entry\nhas no estimate.", ha="center")
    if not middle.lines:
        middle.set_axis_off()
