"""Axes, labels and files, shared by the plots."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxsurv._results.display import plain

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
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
    legend = ax.legend(handles, ["x"] * len(labels), loc=place, fontsize="small", framealpha=0.9)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=plain(label), **AS_TYPED)


def save_rows(rows: Mapping[str, Callable[[Any], None]], path: str) -> None:
    """Save a figure with one titled row of panels for each drawing function."""
    figure = Figure(figsize=(11.5, 4.8 * len(rows)), layout="constrained")
    panels = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
    for panel, (title, draw) in zip(panels, rows.items(), strict=True):
        panel.suptitle(plain(title), fontweight="bold", **AS_TYPED)
        draw(panel)
    figure.savefig(path, dpi=130)
