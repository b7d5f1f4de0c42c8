"""``jaxsurv double-truncation``."""

from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._cli.loading import Data, Roles, load, require_flags
from jaxsurv._cli.report import (
    LEVEL,
    Section,
    axis_label,
    finding,
    library_table,
    run_all,
    silenced,
    skipped_notes,
)
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._options import MATTERS
from jaxsurv._results.curves import median_text
from jaxsurv._runtime import warn


def read(options: Namespace) -> Data:
    """The times, and whichever limits there are."""
    require_flags(options, "time")
    limits = {options.lower: -np.inf, options.upper: np.inf}
    limits.pop(None, None)
    if not limits or options.time in limits or options.lower == options.upper:
        raise InputError("Name the limits with --lower, --upper or both, each a column of its own.")
    times = [options.time, *limits]
    covariates = [x for x in [options.covariate] if x not in (None, *times)]
    options.chosen_boundary = options.boundary
    return load(
        options, Roles(times, covariates=covariates, infinite=limits, may_be_censored=False)
    )


def _jobs(data: Data, options: Namespace, boundary: str, strata: Any) -> dict[str, Any]:
    columns = (options.lower, options.time, options.upper)
    shared = dict(
        data=data.columns, case_weights=data.counts, boundary=boundary, max_work=options.max_work
    )
    test = partial(
        jaxsurv.double_truncation_test, *columns, **shared, variance=options.variance, strata=strata
    )
    jobs: dict[str, Any] = {"test": test}
    if options.covariate:
        jobs["covariate_test"] = partial(test, covariate=options.covariate)
    if strata is None:
        jobs["fit"] = partial(jaxsurv.double_truncation_npmle, *columns, **shared)
    return jobs


def _run(
    data: Data, options: Namespace, strata: Any = None
) -> tuple[str, dict[str, Any], dict[str, str]]:
    """Under the rule asked for; else under the closed one, unless the open one disagrees."""
    boundary = options.chosen_boundary or "closed"
    with silenced():
        found, skipped = run_all(_jobs(data, options, boundary, strata), len(data.lines))
        shifts = [
            x.boundary_shift if name == "fit" else x.details["boundary_shift"]
            for name, x in found.items()
        ]
        if options.chosen_boundary is None and max(shifts, default=0) > MATTERS:
            with suppress(InputError):  # if that rule leaves too little
                found, skipped = run_all(_jobs(data, options, "open", strata), len(data.lines))
                boundary = "open"
    for doubt in dict.fromkeys(
        x for one in found.values() for x in (one.reason, *one.cautions) if x
    ):
        warn(doubt, JaxsurvWarning)
    return boundary, found, skipped


def _verdict(found: dict[str, Any], options: Namespace) -> str:
    sentences = []
    for name, other in (("test", "its limits"), ("covariate_test", repr(options.covariate))):
        if (test := found.get(name)) is not None:
            sentences.append(finding(test, f"{options.time!r} and {other}", "chi-square test"))
    return " ".join(sentences)


def stratify(data: Data, options: Namespace) -> Section:
    """The tests, summed over the groups."""
    boundary, found, skipped = _run(data, options, data.groups)
    content = {"boundary": boundary, **found, "skipped": skipped}
    return Section(content, list(map(library_table, found.values())), _verdict(found, options))


def analyse(data: Data, options: Namespace) -> Section:
    """The tests and the estimate."""
    boundary, found, skipped = _run(data, options)
    sentences, fit, test = [_verdict(found, options)], found.get("fit"), found.get("test")
    if boundary == "open" and options.boundary is None:
        message = (
            "Times tie with limits, so they are taken as rounded, and the rows on a limit are "
            "left out. If time is truly discrete, pass --boundary closed."
        )
        warn(message, JaxsurvWarning)
        sentences.append(message)
    if data.groups is not None:
        options.chosen_boundary = boundary
    if fit is not None and fit.converged:
        median = median_text(fit.cdf.median, fit.cdf.median_interval(), data.unit)
        sentences.append(f"Assuming independence, the median of {options.time!r} is {median}.")
        sentences += ["It may be biased by the dependence."] * bool(test and test.pvalue < LEVEL)
        sentences += ["See the notes on the estimate before you quote it."] * bool(fit.cautions)
    elif fit is not None:
        sentences.append("There is no estimate of the distribution: see its note.")
    n = next((x.n for x in found.values()), data.subjects())
    results = {name: found.get(name) for name in ("test", "covariate_test", "fit")}
    return Section(
        {"n": n, "boundary": boundary, **results, "skipped": skipped},
        list(map(library_table, found.values())),
        " ".join(filter(None, [*sentences, *skipped_notes(skipped)])),
        partial(_draw, test, fit, axis_label(options.time, data, options)),
        excluded={"on_limit": (data.subjects() - n, "on a limit, under the open rule")},
    )


def _draw(test: Any, fit: Any, label: str, panel: Any) -> None:
    left, right = panel.subplots(1, 2, width_ratios=(1, 3))
    if test is not None:
        test.plot(left)
    if fit is not None and fit.converged:
        fit.plot(right, label=label)
    else:
        right.set_axis_off()
