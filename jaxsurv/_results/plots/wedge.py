"""A truncated sample on the wedge where it can be observed."""

from typing import Any

import numpy as np

from jaxsurv._results.plots.figure import COLOURS, add_legend, axes_or_new, label_axes

# More points than this hide one another.
_MAX_POINTS = 5000


def draw_wedge(
    ax: Any,
    entry: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    count: np.ndarray | None,
    x_label: str,
    y_label: str,
) -> Any:
    """Points for a small sample, and a density for a large one. A point's area shows its count."""
    count = np.ones(len(entry)) if count is None else count
    if not (finite := np.isfinite(entry)).all():
        x_label += f"; {count[~finite].sum():,.0f} not truncated, at the left edge"
        entry = np.where(finite, entry, min(entry[finite].min(initial=np.inf), time.min()))
    ax, margin = axes_or_new(ax), 0.03 * (time.max() - entry.min()) or 0.5
    low, high = entry.min() - margin, time.max() + margin
    # Far wider than the data, since the user may widen the axes.
    far = low + (high - low) * np.array([-200.0, 200.0])
    shown = {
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
