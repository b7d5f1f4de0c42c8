"""The joint survival of a pair against the product of its margins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from jaxsurv._results.plots.figure import add_legend, axes_or_new, label_axes


def plot_joint_survival(
    joint: Any, ax: Any, names: Sequence[str] = ("time of member 1", "time of member 2")
) -> Any:
    """Contours of both surfaces, over a map of their difference."""
    ax, seen = axes_or_new(ax), np.asarray(joint._pairs.times)
    low = min(0.0, seen[0])
    # Past the last events the estimate is only noise; a large sample's tail is cut sooner.
    ends = (np.quantile(x.times, 0.99) if len(x.times) else seen[0] for x in joint.margins)
    s, t = np.meshgrid(*(np.linspace(low, end if end > low else low + 1, 90) for end in ends))
    estimate, product = joint(s, t), joint.under_independence(s, t)
    reach = max(np.abs(estimate - product).max(), 0.01)
    mesh = ax.pcolormesh(
        s, t, estimate - product, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="joint survival minus product of margins")
    levels = np.unique(np.linspace(product.min(), 1, 6)[1:-1].round(2))
    if np.ptp(product) > 0:
        ax.clabel(
            ax.contour(s, t, estimate, levels, colors="black", linewidths=1.1), fontsize="small"
        )
        ax.contour(s, t, product, levels, colors="black", linewidths=0.9, linestyles="dashed")
    handles = [Line2D([], [], color="black", linestyle=style) for style in ("solid", "dashed")]
    add_legend(ax, handles, ["joint survival", "under independence"], "upper right")
    label_axes(ax, *names)
    return ax
