"""The report on a fitted transformation, for ``jaxsurv transformation`` and ``efron-petrosian``."""

from argparse import Namespace
from functools import partial
from typing import Any

from jaxsurv._cli.loading import Data
from jaxsurv._cli.report import LEVEL, Section, library_table
from jaxsurv._results.curves import median_text
from jaxsurv._results.display import p_equals


def fit_options(data: Data, options: Namespace) -> dict[str, Any]:
    """The arguments that both fits take."""
    given = {x: getattr(options, x) for x in ("bounds", "boundary", "seed", "max_work")}
    return given | dict(
        data=data.columns, case_weights=data.counts, n_resamples=options.n_resamples or 0
    )


def section(
    fit: Any, data: Data, departure: str, median: str, label: str, withheld: str | None = None
) -> Section:
    """``departure`` is what a nonzero parameter means, and ``withheld`` why not to quote it."""
    if fit.reason or withheld:
        conclusion = (
            withheld or "There is no estimate: see the note, and --plot for the curve of z."
        )
    else:
        curve, strength = fit.survival, "evidence" if fit.pvalue < LEVEL else "no clear evidence"
        interval = curve.median_interval() if curve._has_intervals() else None
        conclusion = (
            f"There is {strength} of {departure} ({p_equals(fit.pvalue)}): {fit.parameter} is "
            f"{fit._estimate_line()}. The {median} is "
            f"{median_text(curve.median, interval, data.unit)}."
            + " See the notes before you quote it."
            * bool(fit.cautions)
        )
    excluded = {**data.excluded, "on_limit": (fit.n_excluded, "on their limit")}
    draw = partial(_draw, fit, label, not (fit.reason or withheld))
    return Section(
        {"n": fit.n, "fit": fit, "withheld": withheld},
        [library_table(fit)],
        conclusion,
        draw,
        excluded,
    )


def _draw(fit: Any, label: str, with_curve: bool, panel: Any) -> None:
    from jaxsurv._results.plots.curves import plot_curves

    axes = panel.subplots(1, 1 + with_curve, squeeze=False)[0]
    fit.plot(axes[0])
    if with_curve:
        curve = fit.cdf if fit.options.get("side") == "upper" else fit.survival
        plot_curves([curve], [fit.survival.name], axes[1], 0.95, label)
        if fit.parameter == "k":
            axes[1].set_ylabel(axes[1].get_ylabel().replace("survival", "share above"))
        if fit.options.get("transform") == "luminosity" and curve.times[0] > 0:
            axes[1].set_xscale("log")
