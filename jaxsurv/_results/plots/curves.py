"""Step curves with their bands and numbers at risk, and the chance of being seen in a window."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxsurv._results.display import plain
from jaxsurv._results.plots.figure import (
    AS_TYPED,
    COLOURS,
    DASHES,
    add_legend,
    axes_or_new,
    label_axes,
)
from jaxsurv._results.steps import NumbersAtRisk, Steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More censoring marks than this run together.
_MAX_MARKS = 1000
_AT_RISK = "numbers at risk"


def _draw(ax: "Axes", curve: Steps, span: tuple[float, float], style: dict[str, Any]) -> Any:
    end = span[1] if curve.end is None else curve.end
    times = np.concatenate([span[:1], curve.times, [end]]).clip(min=span[0])
    values = np.append(curve.initial, curve.values)
    (line,) = ax.step(times, np.append(values, values[-1]), where="post", **style)
    band, colour = curve.band, style["color"]
    if band is not None and band.is_whole:
        lower, upper = (np.append(x, x[-1]) for x in (band.lower, band.upper))
        ax.fill_between(times[1:], lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
    elif band is not None:  # nothing is known of the intervals between these
        at = band.times.clip(min=span[0])
        ax.vlines(at, band.lower, band.upper, color=colour, alpha=0.6, linewidth=1.2)
    return line


def _mark_censorings(ax: "Axes", curve: Steps, colour: str) -> bool:
    """A tick at each censoring time, unless there are too many to tell apart."""
    times = () if curve.risk_sets is None else curve.risk_sets.censoring_times()
    if not (curve.marks_censorings and 0 < len(times) <= _MAX_MARKS):
        return False
    values = np.append(curve.initial, curve.values)[np.searchsorted(curve.times, times, "right")]
    ax.scatter(times, values, s=28, marker="|", color=colour, linewidths=0.7)
    return True


def plot_curves(
    curves: Sequence[Steps],
    ax: "Axes | None",
    level: float | None,
    time: str = "time",
    quantity: str | None = None,
    color: Any = None,
) -> "Axes":
    """Draw curves of one kind on shared axes, and return them. ``quantity`` names the y axis."""
    ax, risk_sets = axes_or_new(ax), [x.risk_sets for x in curves if x.risk_sets is not None]
    known = np.concatenate(
        [x.times for x in curves]
        + [x.exit_times[[0, -1]] for x in risk_sets]
        + [x.entry_times[:1] for x in risk_sets]
    )
    known = np.where(np.isfinite(known), known, min(0.0, known[np.isfinite(known)].min()))
    span = (known.min(), known.max() + (0 if risk_sets else 0.04 * np.ptp(known)))
    # Each line keeps its curve, so that a later call can go on from those before it.
    earlier = [line.curve for line in ax.lines if hasattr(line, "curve")]
    for number, curve in enumerate(curves, len(earlier)):
        style = dict(
            color=COLOURS[number % len(COLOURS)] if color is None else color,
            linestyle=DASHES[number % len(DASHES)],
            label=curve.label,
        )
        _draw(ax, curve, span, style).curve = curve
    lines: list[Any] = [line for line in ax.lines if hasattr(line, "curve")]
    curves = [*earlier, *curves]
    # Curves of one sample have the same censorings and the same numbers at risk.
    samples = [k for k, x in enumerate(curves) if not any(_same_sample(x, y) for y in curves[:k])]
    names = [curve.label for curve in curves]
    for k in (k for k in samples if k >= len(earlier)):
        lines[k].has_marks = _mark_censorings(ax, curves[k], lines[k].get_color())
    if any(getattr(line, "has_marks", False) for line in lines):
        lines.append(Line2D([], [], color="black", marker="|", linestyle="none"))
        names.append("censored")
    ax.set_ylim(-0.02, 1.02)
    quantity = quantity or ("survival" if curves[0].initial else "cumulative probability")
    if any(curve.band for curve in curves):
        quantity += f" ({level:.0%} pointwise intervals)"
    label_axes(ax, time, quantity)
    add_legend(ax, lines, names)
    if risk_sets:
        rows = [(curves[k].label, counts) for k in samples if (counts := curves[k].risk_sets)]
        _add_numbers_at_risk(ax, rows)
    return ax


def _same_sample(one: Steps, other: Steps) -> bool:
    first, second = one.risk_sets, other.risk_sets
    if first is None or second is None:
        return False
    return all(np.array_equal(getattr(first, x), getattr(second, x)) for x in vars(first))


def _add_numbers_at_risk(ax: "Axes", rows: Sequence[tuple[str, NumbersAtRisk]]) -> None:
    """Add a named row of numbers for each curve, on axes that follow later zooms."""
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    named = len(rows) > 1
    for earlier in [x for x in (*ax.child_axes, *ax.texts) if x.get_gid() == _AT_RISK]:
        earlier.remove()

    def label(text: str, drop: int, **style: Any) -> None:
        style |= dict(xytext=(-26, -drop), xycoords="axes fraction", textcoords="offset points")
        ax.annotate(
            text, (0, 0), ha="right", va="top", fontsize="small", **style, **AS_TYPED
        ).set_gid(_AT_RISK)

    if named:
        label("at risk", 30, fontweight="bold")
    for number, (name, at_risk) in enumerate(rows):
        drop, row = 43 + 13 * number, ax.secondary_xaxis("bottom")
        row.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        row.xaxis.set_major_formatter(FuncFormatter(lambda t, _, x=at_risk: f"{x(t):,}"))
        row.set_gid(_AT_RISK)
        row.tick_params(length=0, pad=drop, labelsize="small")
        row.spines["bottom"].set_visible(False)
        name = plain(name)
        label("at risk" if not named else name if len(name) < 22 else f"...{name[-18:]}", drop)


def plot_double_truncation(fit: Any, ax: "Axes | None", level: float | None, label: str) -> "Axes":
    """The distribution function and the chance of being seen, which share an axis."""
    names = ["distribution function", "chance of being seen"]
    ax = plot_curves([fit.cdf._to_draw(names[0], level)], ax, level, label, "probability")
    _draw_inclusion(fit, ax)
    add_legend(ax, ax.lines[-2:], names)
    return ax


def plot_inclusion(fit: Any, label: str, ax: "Axes") -> None:
    """The chance of being seen, by itself."""
    _draw_inclusion(fit, ax)
    ax.set_ylim(bottom=0)
    label_axes(ax, label, "chance of being seen")


def _draw_inclusion(fit: Any, ax: "Axes") -> None:
    # Count just beside any round time. At such a time both the windows that open and those that
    # close would count.
    times = fit.cdf.times[0] + np.ptp(fit.cdf.times) * (np.arange(400) + 0.5**0.5) / 400
    ax.plot(times, fit.inclusion(times), color=COLOURS[1], linestyle="dashed")
