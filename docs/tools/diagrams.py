"""Draw the glossary's picture of truncation, and the package's layers from their contract."""

import tomllib
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]
BLUE, GREY = "#0072B2", "0.55"
# Each subject's entry, exit, whether the exit is an event, and its caption.
SUBJECTS = [
    (1.0, 6.0, True, "seen, with its event"),
    (3.0, 8.5, False, "seen, and censored"),
    (5.0, 2.5, True, "truncated: the event came before\nentry, so it is not in the data"),
]
ROLES = {
    "_cli": "flags in, text out",
    "reports": "whole analyses, and the other public modules",
    "_surveys": "methods that build on those below",
    "_truncation": "one folder for each kind of data",
    "_data": "what several methods share",
    "_files": "reading; printing and plotting",
    "_inputs": "checks of what users pass; a shared fit",
    "_runtime": "the work limit, compiling, the families",
    "_core": "sums, sorts, solvers and drivers",
    "_options": "the types of options; the findings' codes",
    "_errors": "exceptions and wording",
}


def truncation():
    figure = Figure(figsize=(7.5, 2.6), layout="constrained")
    ax = figure.subplots()
    for row, (entry, end, is_event, caption) in enumerate(SUBJECTS):
        colour = BLUE if entry < end else GREY
        ax.plot([0, min(entry, end)], [-row] * 2, ":", color=colour)
        if entry < end:
            ax.plot([entry, end], [-row] * 2, color=colour, linewidth=3)
        ax.plot(entry, -row, ">", color=colour, markersize=9)
        ax.plot(
            end,
            -row,
            "X" if is_event else "o",
            color=colour,
            markersize=11,
            markerfacecolor=colour if is_event else "white",
        )
        ax.text(entry, 0.18 - row, "entry" if entry < end else "would have entered", ha="center")
        ax.text(end, 0.18 - row, "event" if is_event else "last contact", ha="center")
        ax.text(9.4, -row, caption, va="center", color=colour)
    ax.set(xlim=(0, 14.5), ylim=(-2.5, 0.6), xticks=[0], yticks=[])
    ax.set_xlabel("time since the origin, such as birth or diagnosis; thick lines are time at risk")
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def layers():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    rows = [x.split(" | ") for x in contracts["contracts"][0]["layers"]]
    figure = Figure(figsize=(11, 5), layout="constrained")
    ax = figure.subplots()
    for depth, names in enumerate(rows):
        for place, name in enumerate(names):
            width = 1 / len(names)
            ax.barh(-depth, width - 0.008, 0.8, place * width, color="#DCEBF5", edgecolor=BLUE)
            ax.text((place + 0.5) * width, -depth, name, ha="center", va="center", size=9)
        ax.text(1.01, -depth, ROLES[names[0]], va="center")
    ax.annotate("", (-0.02, 0.6 - len(rows)), (-0.02, 0.4), arrowprops=dict(arrowstyle="->"))
    ax.text(
        -0.03, (1 - len(rows)) / 2, "imports go only down", rotation=90, ha="right", va="center"
    )
    ax.set_xlim(-0.06, 1.42)
    ax.set_axis_off()
    return figure


if __name__ == "__main__":
    for draw in (truncation, layers):
        draw().savefig(ROOT / f"docs/figures/{draw.__name__}.png", dpi=90)
