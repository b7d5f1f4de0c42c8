"""Two times against each other: a cohort's entries and exits, and a pair's joint survival."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter

from jaxsurv._results.plots.figure import COLOURS, add_legend, axes_or_new, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than this hide one another.
_MAX_POINTS = 5000


def draw_wedge(
    ax: "Axes | None",
    entry: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    count: np.ndarray | None,
    x_label: str,
    y_label: str,
) -> "Axes":
    """Points for a small sample, and a density for a large one. A point's area shows its count."""
    count = np.ones(len(entry)) if count is None else count
    if not (finite := np.isfinite(entry)).all():
        x_label += f"; {count[~finite].sum():,.0f} not truncated, at the left edge"
        entry = np.where(finite, entry, min(entry[finite].min(initial=np.inf), time.min()))
    ax, margin = axes_or_new(ax), 0.03 * (time.max() - entry.min()) or 0.5
    low, high = entry.min() - margin, time.max() + margin
    # Far wider than the data, since the user may widen the axes.
    far = low + (high - low) * np.array([-200.0, 200.0])
    shown: dict[str, object] = {
        "cannot be observed": ax.fill(far[[0, 1, 1]], far[[0, 0, 1]], color="0.9", zorder=0)[0]
    }
    if len(entry) > _MAX_POINTS:
        cells = ax.hexbin(
            entry,
            time,
            count,
            reduce_C_function=np.sum,
            gridsize=70,
            bins="log",
            mincnt=1,
            extent=(low, high) * 2,
            linewidths=0,
        )
        ax.figure.colorbar(cells, ax=ax, label="subjects")
    else:
        styles = {"censored": (~event, "none", COLOURS[0]), "event": (event, COLOURS[1], "none")}
        for name, (rows, face, edge) in styles.items():
            if rows.any():
                shown[name] = ax.scatter(
                    entry[rows],
                    time[rows],
                    s=14 * count[rows] / max(1, count.max() / 20),
                    facecolors=face,
                    edgecolors=edge,
                    linewidths=0.7,
                    alpha=0.75,
                )
    ax.set(xlim=(low, high), ylim=(low, high))
    label_axes(ax, x_label, y_label)
    add_legend(ax, list(shown.values()), list(shown))
    return ax


def plot_joint_survival(
    joint: Any, ax: "Axes | None", names: Sequence[str] = ("time of member 1", "time of member 2")
) -> "Axes":
    """A map of their difference, with contours of its z: solid if above 0, and else dashed."""
    ax, seen = axes_or_new(ax), np.asarray(joint._pairs.times)
    low = min(0.0, seen[0])
    # Past the last events the estimate is only noise; a large sample's tail is cut sooner.
    ends = (np.quantile(x.times, 0.99) if len(x.times) else seen[0] for x in joint.margins)
    s, t = np.meshgrid(*(np.linspace(low, end if end > low else low + 1, 90) for end in ends))
    found = joint._surface(s, t)
    excess = found.survival - found.under_independence
    reach = max(np.abs(excess).max(), 0.01)
    levels = MaxNLocator(8, steps=[1, 2, 5, 10], symmetric=True).tick_values(-reach, reach)
    # Only the middle of the colour map, so that black lines and labels stay legible.
    colours = ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 256)))
    mesh = ax.pcolormesh(
        s, t, excess, cmap=colours, vmin=levels[0], vmax=levels[-1], rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="joint survival minus product of margins")
    # The estimate is a step function, whose own contours are too ragged to follow.
    smooth = uniform_filter(found.z, 11, mode="nearest")
    beyond = MaxNLocator(3, steps=[1, 2, 5, 10], integer=True).tick_values(2, np.abs(smooth).max())
    steps = np.unique(np.outer([-1, 1], [2, *(x for x in beyond if x > 2)]))
    levels = list(steps[(steps > smooth.min()) & (steps < smooth.max())])
    if len(levels):
        dashes = ["solid" if level > 0 else "dashed" for level in levels]
        lines = ax.contour(s, t, smooth, levels, colors="black", linewidths=0.9, linestyles=dashes)
        ax.clabel(lines, fmt="z = %g", fontsize="small")
    title = (
        "contours: departure in standard errors"
        if len(levels)
        else "no region departs by 2 standard errors"
    )
    ax.set_title(title, fontsize="small")
    label_axes(ax, *names)
    return ax
