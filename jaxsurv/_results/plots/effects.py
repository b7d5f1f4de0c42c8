"""The effect of entry on the hazard."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxsurv._results.plots.figure import COLOURS, axes_or_new, label_axes


def plot_effect(effect: Any, ax: Any, level: float, entry: str, ratio: str) -> Any:
    """A hazard ratio with its band, on a logarithmic axis. The strings name the axes."""
    ax, shown = axes_or_new(ax), effect[np.isfinite(effect.entry)]
    ax.axhline(1, color="0.4", linewidth=0.8, linestyle="dashed")
    ax.fill_between(
        shown.entry, shown.lower, shown.upper, color=COLOURS[0], alpha=0.18, linewidth=0
    )
    ax.plot(shown.entry, shown.ratio, color=COLOURS[0])
    ax.set_yscale("log")
    is_narrow = shown.upper.max() < 6 * shown.lower.min()
    ax.yaxis.set_major_locator(
        MaxNLocator(6, steps=[1, 2, 5, 10]) if is_narrow else LogLocator(subs=(1, 2, 5))
    )
    ax.yaxis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}"))
    ax.yaxis.set_minor_locator(NullLocator())
    label_axes(ax, entry, f"{ratio} ({level:.0%} pointwise band)")
    return ax
