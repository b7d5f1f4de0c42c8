"""A transformation's z against its parameter, and a survey's rates and scan of its limit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxsurv._results.inference import critical_value
from jaxsurv._results.plots.figure import COLOURS, add_legend, axes_or_new, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_z(fit: Any, ax: "Axes | None", level: float) -> "Axes":
    """The curve of z, the band that it must stay in, and the roots."""
    ax, critical = axes_or_new(ax), critical_value(level)
    band = ax.axhspan(-critical, critical, color="0.9", zorder=0)
    shown: dict[str, object] = {f"|z| <= {critical:.2f}": band}
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(fit.grid, fit.z_grid, ".-", color=COLOURS[0], markersize=3)
    if fit.roots:
        name = f"{fit.parameter} = {fit._estimate_line(level)}" if len(fit.roots) == 1 else "roots"
        (shown[name],) = ax.plot(fit.roots, np.zeros(len(fit.roots)), "o", color=COLOURS[1])
    for end in filter(np.isfinite, fit.confidence_interval(level)):
        ax.axvline(end, color=COLOURS[1], linestyle="dashed", linewidth=0.9)
    if fit.parameter == "a":  # which is searched evenly in log(1 + a)
        ax.set_xscale(
            "function", functions=(lambda a: np.log1p(np.maximum(a, -1 + 1e-9)), np.expm1)
        )
        ticks = [
            x for x in (-0.99, -0.9, -0.5, 0, 1, 5, 20, 100) if fit.bounds[0] <= x <= fit.bounds[1]
        ]
        if len(ticks) > 2:
            ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
        ax.set_xlim(fit.bounds)
    label_axes(ax, fit.parameter, "test statistic z")
    add_legend(ax, list(shown.values()), list(shown))
    return ax


def _mark_plainly(axis: Any, ends: Any) -> None:
    """Label a logarithmic axis with plain numbers, between the powers of ten if it spans few."""
    span = max(ends) / min(ends)
    axis.set_major_locator(
        LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if span < 15 else (1, 2, 5) if span < 300 else (1,))
    )
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _against_redshift(ax: "Axes", quantity: str) -> None:
    ax.set(xscale="log", yscale="log")
    _mark_plainly(ax.xaxis, ax.get_xlim())
    _mark_plainly(ax.yaxis, ax.get_ylim())
    label_axes(ax, "1 + redshift", quantity)


def plot_rate(found: Any, ax: "Axes | None", level: float) -> "Axes":
    """A point for each bin, with its interval and its width."""
    ax, (lower, upper) = axes_or_new(ax), found.confidence_interval(level)
    x, y = 1 + found.redshift, found.rate
    ax.hlines(y, 1 + found.edges[:-1], 1 + found.edges[1:], color=COLOURS[0], linewidth=0.8)
    bars = ax.errorbar(x, y, [y - lower, upper - y], fmt="o", color=COLOURS[0], markersize=4)
    quantity = "events per Gpc³ and year" if found.transient else "sources per Gpc³"
    _against_redshift(ax, quantity + (" (exposure 1)" if found.exposure == 1 else ""))
    add_legend(
        ax, [bars], [f"brighter than {found.above:.4g} at redshift 0; {level:.0%} intervals"]
    )
    return ax


def plot_cumulative(found: Any, band: np.ndarray, ax: "Axes | None", level: float) -> "Axes":
    """The steps, with an interval at each bin's upper edge."""
    ax, (redshift, number) = axes_or_new(ax), found._steps
    shown = np.unique(np.geomspace(1, len(number), 2000).round().astype(int)) - 1
    (line,) = ax.step(1 + redshift[shown], number[shown], where="post", color=COLOURS[0])
    bars = ax.vlines(1 + found.edges[1:], *band, color=COLOURS[1])
    _against_redshift(ax, "sources up to this redshift")
    add_legend(ax, [line, bars], ["seen or not", f"{level:.0%} intervals"])
    return ax


def plot_scan(scan: Any, ax: "Axes | None") -> "Axes":
    """k with its intervals, and where any plateau starts."""
    ax, x = axes_or_new(ax), scan.factors if scan.flux_limits is None else scan.flux_limits
    known = np.concatenate([scan.k, scan.lower, scan.upper, [0]])
    # An end that is not reached runs a little past all the others.
    low, high = (end(known[np.isfinite(known)]) for end in (np.min, np.max))
    ends = np.clip([scan.lower, scan.upper], low - 0.5, high + 0.5)
    shown: dict[str, object] = {"95% interval": ax.vlines(x, *ends, color=COLOURS[0])}
    ax.plot(x, scan.k, "o", color=COLOURS[0], markersize=4)
    for drawn, end, arrow in zip(ends, (scan.lower, scan.upper), "v^", strict=True):
        if (is_open := np.isinf(end)).any():
            (shown["open end"],) = ax.plot(x[is_open], drawn[is_open], arrow, color=COLOURS[0])
    if scan.plateau is not None:
        level, reach = scan.k[scan.plateau], x[[scan.plateau, -1]]
        (shown["plateau"],) = ax.plot(reach, [level] * 2, color=COLOURS[1], linestyle="dashed")
    ax.set_xscale("log")
    _mark_plainly(ax.xaxis, x)
    label_axes(
        ax,
        "limit, as a multiple of the given one" if scan.flux_limits is None else "flux limit",
        "k",
    )
    add_legend(ax, list(shown.values()), list(shown))
    return ax
