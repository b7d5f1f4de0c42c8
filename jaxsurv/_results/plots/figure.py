"""Axes, labels and files, shared by the plots."""

import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from jaxsurv._results.display import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# For print in greyscale.
DASHES = ("solid", "dashed", "dotted", "dashdot", (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2)))
# Labels come from users' files, so dollar signs must not start mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_PANELS_IN_A_ROW = 3
# About how many letters of a legend fit across a panel.
_LEGEND_LETTERS = 66


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def label_axes(ax: "Axes", x: str, y: str) -> None:
    """Name both axes."""
    ax.set_xlabel(plain(x), **AS_TYPED)
    ax.set_ylabel(plain(y), **AS_TYPED)
    ax.spines[["top", "right"]].set_visible(False)


def add_legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend above the axes, where it hides nothing. Labels show exactly as typed."""
    legend = ax.legend(
        handles,
        ["x"] * len(labels),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=int(np.clip(_LEGEND_LETTERS // (max(map(len, labels)) + 7), 1, 4)),
        fontsize="small",
        frameon=False,
        borderaxespad=0,
        handlelength=2.6,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=plain(label), **AS_TYPED)


def figure_of(panels: Sequence[Callable[["Axes"], object]], is_shown: bool) -> Figure:
    """A figure with axes for each drawing function; one of pyplot's, if it is to be shown."""
    count = -(-len(panels) // _PANELS_IN_A_ROW)
    rows = np.array_split(np.arange(len(panels)), count)
    size = ({1: 7, 2: 11.5}.get(len(rows[0]), 15), 4.8 * count)
    if is_shown:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    for part, row in zip(figure.subfigures(count, 1, squeeze=False)[:, 0], rows, strict=True):
        for ax, index in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            panels[index](ax)
    return figure


def rendered(figure: Figure, kind: str, dpi: int) -> bytes:
    """The content of a file, such as a "png"."""
    content = io.BytesIO()
    # Journals refuse Type 3 fonts, which are matplotlib's default in a PDF.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(content, format=kind, dpi=dpi)
    return content.getvalue()
