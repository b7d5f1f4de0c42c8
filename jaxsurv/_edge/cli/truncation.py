"""``jaxsurv truncation``."""

from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._edge.cli.loading import Data, load, require_flags
from jaxsurv._edge.cli.report import LEVEL, Section, finding, in_flags, run_all, skipped_notes
from jaxsurv._edge.results.curves import Curve, median_text
from jaxsurv._edge.results.display import Table, number, pvalue_text, with_interval, z_text
from jaxsurv._errors import InputError, WorkLimitError
from jaxsurv._options import COPULAS, TRUNCATION_WEIGHTS

_KENDALL = {"tsai": "Tsai", "martin-betensky": "M & B", "jackknife": "tau (jackknife)"}
_CHOICE, _CURVES = "copula choice", "Lynden-Bell"
_CAVEAT = (
    "The correction assumes that the copula also holds where nobody can be observed. It does not "
    "remove other kinds of entry bias, such as selection on health or changes over calendar time."
)


def read(options: Namespace) -> Data:
    """The rows of the file, from ``--start`` on."""
    require_flags(options, "entry", "time")
    if options.entry == options.time:
        raise InputError("--entry and --time name the same column. Name two.")
    if options.right_truncated and (options.event or options.start is not None):
        raise InputError("--event and --start do not apply to --right-truncated data.")
    data = load(options, [options.entry, options.time], [options.event] if options.event else [])
    if options.start is None:
        return data
    time = data.columns[options.time]
    # A time before its entry stays in, to be reported as the error that it is.
    stays = (time >= options.start) | (time < data.columns[options.entry])
    if not stays.any():
        raise InputError(f"--start {options.start:g} is after every time. Start earlier.")
    return data.subset(stays)


def _arguments(data: Data, options: Namespace) -> dict[str, Any]:
    names = {name: getattr(options, name) for name in ("entry", "time", "event", "boundary")}
    return names | {"data": data.columns}


def _test_jobs(data: Data, options: Namespace, strata: Any = None) -> dict[str, Any]:
    shared = _arguments(data, options) | {"alternative": options.alternative, "strata": strata}
    test = partial(jaxsurv.quasi_independence_test, **shared, variance=options.variance)
    jobs: dict[str, Any] = {}
    for word in options.weight or TRUNCATION_WEIGHTS:
        try:
            weight: str | float = float(word)
        except ValueError:
            weight = word
        name = word.capitalize() if isinstance(weight, str) else f"rho {word}"
        name += " (B)" * (options.censoring == "residual")
        jobs[name] = partial(
            test,
            weight=weight,
            censoring=options.censoring or "independent",
            max_work=options.max_work,
        )
    censored = options.event and not data.columns[options.event].all()
    if (
        options.weight is None
        and options.censoring is None
        and censored
        and len(data.lines) <= 1000
    ):
        # As in the paper's Table 4. It is cubic, so larger samples get it only on request.
        jobs["Frank (B)"] = partial(
            test, weight="frank", censoring="residual", max_work=options.max_work
        )
    for variance in dict.fromkeys(("tsai", "martin-betensky", options.kendall_variance)):
        jobs[_KENDALL[variance]] = partial(
            jaxsurv.conditional_kendall_test, **shared, variance=variance
        )
    return jobs


def _side_by_side(
    title: str, tests: Mapping[str, Any], skipped: Mapping[str, str], choice: Any = None
) -> Table:
    rows = [
        ("z", *(z_text(x.z) for x in tests.values())),
        ("p-value", *(pvalue_text(x.pvalue) for x in tests.values())),
    ]
    if choice is not None:
        values = [choice.loglik.get(name.lower(), np.nan) for name in tests]
        rows.append(("log-likelihood", *("" if np.isnan(x) else f"{x:.3f}" for x in values)))
    reasons = dict.fromkeys(x.reason for x in tests.values())
    return Table(title, rows, ("", *tests), [*reasons, *skipped_notes(skipped)])


def _verdict(tests: Mapping[str, Any], options: Namespace) -> str:
    """The first test decides, so that the verdict is not the smallest of many p-values."""
    (name, first), *others = tests.items()
    subject = f"{options.entry!r} and {options.time!r}"
    sentence = finding(first, subject, f"{name} test")
    differ = [
        name for name, x in others if (x.pvalue < LEVEL) != (first.pvalue < LEVEL) and not x.reason
    ]
    if differ and not first.reason:
        sentence += f" At the 5% level these tests disagree: {', '.join(differ)}."
    if abs(first.details.get("z_open", first.z) - first.z) > 0.5:
        sentence += (
            " This depends on the boundary rule: if the times are rounded, use --boundary open."
        )
    return sentence


def _fit(data: Data, options: Namespace, choice: Any) -> tuple[Any, list[str]]:
    """The likeliest family that has a solution, and notes on those passed over."""
    names = ("method", "floor_exponent", "floor_scale", "max_work")
    fit = partial(
        jaxsurv.fit_truncation_copula,
        **_arguments(data, options),
        **{x: getattr(options, x) for x in names},
    )
    notes = list(choice.reasons.values())
    usable = [name for name in choice.loglik if name not in choice.reasons]
    for name in sorted(usable, key=choice.loglik.get, reverse=True):
        for variance in (options.variance, None):
            try:
                found = fit(copula=name, variance=variance)
            except WorkLimitError as error:
                notes += skipped_notes(
                    {f"the {name} fit" + "'s intervals" * bool(variance): str(error)}
                )
                continue
            notes.append(found.reason)
            if np.isfinite(found.c):
                return found, notes
            break
    return None, notes


def analyse(data: Data, options: Namespace) -> Section:
    """The tests, tau, the chosen copula, and the median with and without it."""
    shared, jobs = _arguments(data, options), _test_jobs(data, options)
    others: dict[str, Any] = {
        _CHOICE: partial(
            jaxsurv.select_copula,
            **shared,
            candidates=options.copula or COPULAS[:3],
            max_work=options.max_work,
        ),
        _CURVES: partial(jaxsurv.lynden_bell, **shared),
    }
    found, skipped = run_all(others | jobs, len(data.lines), optional=(_CHOICE,))
    choice, plain_curves = found.pop(_CHOICE, None), found.pop(_CURVES)
    fit, notes = (None, []) if choice is None else _fit(data, options, choice)
    tau, n = found[_KENDALL[options.kendall_variance]], plain_curves.n
    entry, time = data.columns[options.entry], data.columns[options.time]
    event = data.columns[options.event] == 1 if options.event else np.ones(len(time), bool)
    events = int((event & ((entry < time) | (options.boundary == "closed"))).sum())

    which = "entry_cdf" if options.right_truncated else "survival"
    what = f"median of {options.entry}" if options.right_truncated else "median survival"
    curves = {"assuming independence": getattr(plain_curves, which)}
    if fit is not None:
        curves[f"with the {fit.copula.capitalize()} copula"] = getattr(fit, which)
    medians = [curve.median for curve in curves.values()]
    estimates = [
        ("conditional Kendall's tau", with_interval(tau.statistic, tau.confidence_interval()))
    ]
    if fit is not None:
        estimates.append(("chosen copula", fit.copula.capitalize()))
        for label, name in (
            ("alpha", "alpha"),
            ("its tau, before truncation", "tau"),
            ("inclusion probability c", "c"),
        ):
            estimates.append((f"  {label}", fit._line(name)))
    estimates += [
        (f"{what}, {name}", median_text(x)) for name, x in zip(curves, medians, strict=True)
    ]
    notes = [in_flags(note) for note in (*notes, plain_curves.reason, fit and _CAVEAT) if note]

    sizes = f"{n:,} subjects, {events:,} events, {n - events:,} censored"
    tables = [_side_by_side(f"Tests of quasi-independence: {sizes}", found, skipped, choice)]
    if options.example == "channing" and options.by is None and options.start is None:
        tables.append(_men_of_channing(data, options))
    tables.append(Table("Estimates", estimates, notes=notes))
    conclusion = f"{_verdict(found, options)} The {what} is " + ", and ".join(
        f"{median_text(x)} {name}" for name, x in zip(curves, medians, strict=True)
    )
    conclusion += (
        ", but the risk set empties early: see the note above." if plain_curves.reason else "."
    )
    content = {
        "n": n,
        "events": events,
        "censored": n - events,
        "tests": found,
        "skipped": skipped,
        "tau": {"estimate": tau.statistic, "interval": tau.confidence_interval()},
        "selection": choice,
        "fit": fit,
        "fit_intervals": fit
        and fit.variance
        and {x: fit.confidence_interval(x) for x in ("alpha", "tau", "c")},
        "median": {"of": which, "independence": medians[0], "copula": fit and medians[1]},
        "suggested_start": plain_curves.suggested_start,
        "notes": notes,
    }
    return Section(
        content, tables, conclusion, partial(_draw, (entry, time, event), curves, options)
    )


def _men_of_channing(data: Data, options: Namespace) -> Table:
    """The second half of Emura and Wang's Table 4."""
    men = data.subset((jaxsurv.datasets.load_channing().sex == "male").to_numpy())
    return _side_by_side(
        f"The {number(len(men.lines))} men alone",
        *run_all(_test_jobs(men, options), len(men.lines)),
    )


def stratify(data: Data, options: Namespace) -> Section:
    """The tests, summed over the groups."""
    tests, skipped = run_all(_test_jobs(data, options, data.groups), len(data.lines))
    table = _side_by_side("Tests of quasi-independence", tests, skipped)
    return Section({"tests": tests, "skipped": skipped}, [table], _verdict(tests, options))


def _draw(
    sample: tuple[Any, Any, Any], curves: dict[str, Curve], options: Namespace, panel: Any
) -> None:
    from jaxsurv._edge.plots.curves import plot_curves
    from jaxsurv._edge.plots.wedge import draw_wedge

    left, right = panel.subplots(1, 2)
    draw_wedge(left, *sample, options.entry, options.time)
    name = options.entry if options.right_truncated else options.time
    plot_curves(list(curves.values()), list(curves), right, 0.95, name)
