"""Ratios: of hazards, by entry or for a model's terms; and of observed to expected events."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from scipy.special import gammaincinv

from jaxsurv._inputs.arguments import check_level
from jaxsurv._results.display import number, plain
from jaxsurv._results.plots.figure import (
    AS_TYPED,
    COLOURS,
    DASHES,
    add_legend,
    axes_or_new,
    label_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_effect(effect: Any, ax: "Axes | None", level: float, entry: str, ratio: str) -> "Axes":
    """A hazard ratio with its band, on a logarithmic axis, against the frame's first column."""
    effect = effect.set_axis(["value", *effect.columns[1:]], axis=1)
    ax, shown = axes_or_new(ax), effect[np.isfinite(effect.value)]
    ax.axhline(1, color="0.4", linewidth=0.8, linestyle="dashed")
    ax.fill_between(
        shown.value, shown.lower, shown.upper, color=COLOURS[0], alpha=0.18, linewidth=0
    )
    ax.plot(shown.value, shown.ratio, color=COLOURS[0])
    ax.set_yscale("log")
    _mark_ratios(ax.yaxis, shown.lower.min(), shown.upper.max())
    label_axes(ax, entry, f"{ratio} ({level:.0%} pointwise band)")
    return ax


def plot_difference(
    times: np.ndarray, values: np.ndarray, band: Any, ax: "Axes | None", level: float, name: str
) -> "Axes":
    """A difference between two curves, with a band that joins the intervals in a frame."""
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.4", linewidth=0.8, linestyle="dashed")
    (line,) = ax.step(times, values, where="post", color=COLOURS[0])
    ax.fill_between(band.time, band.lower, band.upper, color=COLOURS[0], alpha=0.18, linewidth=0)
    add_legend(ax, [line], [name])
    label_axes(ax, "time", f"difference ({level:.0%} pointwise band)")
    return ax


def _mark_ratios(axis: Any, least: float, most: float) -> None:
    """Plain numbers on a logarithmic axis."""
    subs = (1, 2, 5) if most < 300 * least else (1,)
    axis.set_major_locator(
        MaxNLocator(6, steps=[1, 2, 5, 10]) if most < 6 * least else LogLocator(subs=subs)
    )
    axis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}"))
    axis.set_minor_locator(NullLocator())


def plot_forest(terms: Any, ax: "Axes | None", level: float) -> "Axes":
    """A row for each term of a summary frame, with its ratio and interval also in figures."""
    ax, rows = axes_or_new(ax), np.arange(len(terms))
    has_interval = (np.isfinite(terms.upper) & (terms.lower > 0)).to_numpy()
    shown = terms[has_interval]
    ax.axvline(1, color="0.4", linewidth=0.8, linestyle="dashed")
    ax.hlines(rows[has_interval], shown.lower, shown.upper, color=COLOURS[0])
    ax.plot(shown.hazard_ratio, rows[has_interval], "s", color=COLOURS[0])
    ax.set(xscale="log", ylim=(len(terms) - 0.5, -0.5))
    _mark_ratios(ax.xaxis, *ax.get_xlim())
    ax.set_yticks(rows, [textwrap.fill(plain(name), 28) for name in terms.index], **AS_TYPED)
    figures = [
        f"{x.hazard_ratio:#.3g} ({x.lower:#.3g} to {x.upper:#.3g})"
        if known
        else number(x.hazard_ratio)
        for x, known in zip(terms.itertuples(), has_interval, strict=True)
    ]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(rows, figures, fontsize="small")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    label_axes(ax, f"hazard ratio ({level:.0%} interval)", "")
    return ax


def plot_cells(
    observed: np.ndarray,
    expected: np.ndarray,
    bands: Sequence[str],
    stretches: Sequence[str],
    ax: "Axes | None",
    level: float,
    quantity: str,
) -> "Axes":
    """A line for each band of entry, across the stretches, with exact Poisson intervals."""
    check_level(level)
    ax, places, lines = axes_or_new(ax), np.arange(len(stretches)), []
    means = np.where(expected > 0, expected, np.nan)
    lower = np.nan_to_num(gammaincinv(observed, (1 - level) / 2)) / means
    upper = gammaincinv(observed + 1, (1 + level) / 2) / means
    ax.axhline(1, color="0.4", linewidth=0.8, linestyle="dashed")
    for k, ratios in enumerate(observed / means):
        at = places + 0.1 * (k - (len(bands) - 1) / 2)
        ax.vlines(at, lower[k], upper[k], color=COLOURS[k], linewidth=1.2)
        lines += ax.plot(at, ratios, color=COLOURS[k], marker="os^"[k], linestyle=DASHES[k])
    ax.set_xticks(places, stretches, **AS_TYPED)
    label_axes(ax, "time since entry", f"{quantity} ({level:.0%} intervals)")
    add_legend(ax, lines, bands)
    return ax


def plot_taus(
    taus: Mapping[str, float], intervals: Mapping[str, Any], ax: "Axes | None", level: float
) -> "Axes":
    """Draw each tau as a point with its interval, against a line at independence."""
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.4", linewidth=0.8, linestyle="dashed")
    ax.vlines(list(taus), *np.transpose(list(intervals.values())), color=COLOURS[0])
    ax.plot(list(taus), list(taus.values()), "o", color=COLOURS[0])
    ax.set_xlim(-0.7, len(taus) - 0.3)
    label_axes(ax, "time against", f"Kendall's tau ({level:.0%} interval)")
    return ax
