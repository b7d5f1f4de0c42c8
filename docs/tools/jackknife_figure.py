"""Draw the figure of the page that derives the jackknife."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ENTRY = np.array([0.5, 1.0, 1.6, 2.3, 2.9, 3.6, 4.3, 5.0, 6.9])
EXIT = np.array([2.0, 7.6, 4.6, 9.0, 6.2, 5.4, 8.2, 7.0, 9.5])
BLUE, RED = "#0072B2", "#D55E00"


def lifelines(ax, title, marked):
    colours = [RED if row == marked else "0.35" for row in range(len(ENTRY))]
    ax.hlines(np.arange(len(ENTRY)), ENTRY, EXIT, colours)
    ax.scatter(EXIT, np.arange(len(ENTRY)), color=colours, zorder=3, s=22)
    ax.set(title=title, xlabel="time", ylabel="rows, in order of entry", xticks=[], yticks=[])
    ax.set(xlim=(0, 10), ylim=(-0.7, 9.6))
    ax.spines[["top", "right"]].set_visible(False)


def main():
    figure = Figure(figsize=(9.6, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    lifelines(left, "An event's tables are one run", marked=4)
    left.axvline(EXIT[4], color=RED, linestyle="dashed", linewidth=0.9)
    at_risk = np.flatnonzero((EXIT[4] >= ENTRY) & (EXIT[4] <= EXIT))
    for size, row in enumerate(at_risk, 1):
        label = "entered earlier" if row < 4 else f"R = {size}"
        left.text(EXIT[4] + 0.12, row + 0.2, label, color="0.35" if row < 4 else BLUE, fontsize=9)
    lifelines(right, "Deleting a subject makes three regions", marked=4)
    right.axvspan(ENTRY[4], EXIT[4], color=RED, alpha=0.1, linewidth=0)
    regions = {
        "before:\nsame counts": ENTRY[4] / 2,
        "during its stay:\none fewer at risk": (ENTRY[4] + EXIT[4]) / 2,
        "after:\nsame counts": (EXIT[4] + 10) / 2,
    }
    for text, middle in regions.items():
        right.text(middle, 8.5, text, ha="center", fontsize=9)
    figure.savefig(Path(__file__).parents[1] / "figures/jackknife.png", dpi=110)


if __name__ == "__main__":
    main()
