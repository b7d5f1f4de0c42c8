"""A measure of a simulation study, across its scenarios."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._results.display import plain
from jaxsurv._results.inference import critical_value
from jaxsurv._results.plots.figure import AS_TYPED, COLOURS, DASHES, add_legend, label_axes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def plot_measure(
    whole: "pd.DataFrame",
    x: str,
    measure: str,
    aim: float | None,
    title: str,
    rows: "pd.DataFrame",
    ax: "Axes",
) -> None:
    """One panel, for some ``rows`` of a grid's frame, on the scale of the ``whole``."""
    reach, is_numeric = critical_value(0.95), whole[x].dtype.kind in "iuf"
    ticks = list(dict.fromkeys(map(str, whole[x])))
    if not is_numeric:
        ax.set_xticks(range(len(ticks)), map(plain, ticks), **AS_TYPED)
    places = rows[x] if is_numeric else [ticks.index(str(value)) for value in rows[x]]
    names = rows.field.str.removesuffix(".pvalue")
    if "element" in rows:
        names += rows.element.map(lambda k: f"[{k}]", na_action="ignore").fillna("")
    lines, handles = rows.assign(_place=places, _name=names).groupby("_name", sort=False), {}
    for (name, line), colour, dashes in zip(lines, cycle(COLOURS), cycle(DASHES)):
        line = line.sort_values("_place")
        style: dict[str, Any] = dict(
            color=colour, linestyle=dashes if is_numeric else "none", marker="o", capsize=2
        )
        handles[str(name)] = ax.errorbar(line._place, line.value, reach * line.mc_error, **style)
        for place, value, failed in line[line.n_failed > 0][["_place", "value", "n_failed"]].values:
            near: dict[str, Any] = dict(
                xytext=(5, 5), textcoords="offset points", fontsize="x-small", color=colour
            )
            ax.annotate(f"{failed:,.0f} failed", (place, value), **near)
    if aim is not None:
        ax.axhline(aim, color="0.4", linewidth=0.8, linestyle="dashed")
    ends = np.r_[whole.value - reach * whole.mc_error, whole.value + reach * whole.mc_error]
    ax.update_datalim([(0, end) for end in ends[np.isfinite(ends)]], updatex=False)
    ax.autoscale_view()
    label_axes(ax, f"{x}, with {title}" if title else x, measure)
    add_legend(ax, list(handles.values()), list(handles))
