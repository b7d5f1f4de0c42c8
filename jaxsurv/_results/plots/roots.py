"""A statistic against the parameter that should make it 0."""

from typing import Any

import numpy as np

from jaxsurv._results.inference import critical_value
from jaxsurv._results.plots.figure import COLOURS, add_legend, axes_or_new, label_axes


def plot_z(fit: Any, ax: Any, level: float) -> Any:
    """The curve of z, the band that it must stay in, and the roots."""
    ax, critical = axes_or_new(ax), critical_value(level)
    shown = {f"|z| <= {critical:.2f}": ax.axhspan(-critical, critical, color="0.9", zorder=0)}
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
