"""Axes, labels and files, shared by the plots."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from jaxsurv._results.display import plain

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# For print in greyscale.
DASHES = ("solid", "dashed", "dotted", "dashdot", (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2)))
# Labels come from users' files, so dollar signs must not start mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Any) -> Any:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def label_axes(ax: Any, x: str, y: str) -> None:
    """Name both axes."""
    ax.set_xlabel(plain(x), **AS_TYPED)
    ax.set_ylabel(plain(y), **AS_TYPED)
    ax.spines[["top", "right"]].set_visible(False)


def add_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], place: str) -> None:
    """A legend whose labels are shown as typed, leading underscores included."""
    legend = ax.legend(
        handles, ["x"] * len(labels), loc=place, fontsize="small", framealpha=0.9, handlelength=2.6
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=plain(label), **AS_TYPED)


def _share_scales(axes: Sequence[Any]) -> None:
    limits = np.array([(ax.get_xlim(), ax.get_ylim()) for ax in axes])
    x, y = zip(limits[..., 0].min(axis=0), limits[..., 1].max(axis=0), strict=True)
    for ax in axes:
        ax.set(xlim=x, ylim=y)
    maps = [drawn for ax in axes for drawn in ax.collections if drawn.colorbar]
    colours = np.array([drawn.get_clim() for drawn in maps])
    for drawn in maps:
        drawn.set_clim(colours.min(), colours.max())


def render_rows(rows: Mapping[str, Callable[[Any], None]], kind: str, dpi: int) -> bytes:
    """A file with a row of panels for each drawing function. Each column shares its axes."""
    content = io.BytesIO()
    # Journals refuse Type 3 fonts, which are matplotlib's default in a PDF.
    with rc_context({"pdf.fonttype": 42}):
        figure = Figure(figsize=(1, 4.8 * len(rows)), layout="constrained")
        panels = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
        for panel, (title, draw) in zip(panels, rows.items(), strict=True):
            if len(rows) > 1:
                panel.suptitle(plain(title), fontweight="bold", **AS_TYPED)
            draw(panel)
        columns = max(sum(bool(ax.get_xlabel()) for ax in x.axes) for x in panels)
        figure.set_figwidth({1: 7, 2: 11.5}.get(columns, 15))
        alike: dict[tuple[str, str], list[Any]] = {}
        for ax in figure.axes:
            if ax.get_xlabel():  # not a colour bar
                alike.setdefault((ax.get_xlabel(), ax.get_ylabel().partition(" (")[0]), []).append(
                    ax
                )
        for axes in alike.values():
            _share_scales(axes)
        figure.savefig(content, format=kind, dpi=dpi)
    return content.getvalue()
