"""Step curves with bands, and the numbers at risk beneath them."""

import itertools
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

if TYPE_CHECKING:
    from jaxsurv._results.curves import Curve

# About the pixels across a printed figure.
_MAX_STEPS = 2000
# More censoring marks than this run together.
_MAX_MARKS = 1000


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    """About ``most`` of the times, spread both by rank and along the axis."""
    if len(times) <= most:
        return times
    by_rank = np.linspace(0, len(times) - 1, most // 2).astype(int)
    along = np.searchsorted(times, np.linspace(times[0], times[-1], most // 2))
    return times[np.union1d(by_rank, np.minimum(along, len(times) - 1))]


def _draw(
    ax: Any, curve: "Curve", span: tuple[float, float], style: dict[str, Any], level: float | None
) -> Any:
    end = span[1] if curve.end is None else curve.end
    times = np.concatenate([span[:1], _thinned(curve.times, _MAX_STEPS), [end]]).clip(min=span[0])
    values = np.append(curve._initial, curve(times[1:]))
    (line,) = ax.step(times, values, where="post", **style)
    if level is not None and curve._has_intervals() and len(curve.times):
        # Costly intervals are computed at fewer times, and their distance from the curve joined up.
        at = _thinned(
            curve.times.clip(min=span[0]),
            _MAX_STEPS if curve._cheap_intervals else 50 if curve.n < 1e5 else 8,
        )
        ends = (
            np.interp(times, at, end - curve(at)) for end in curve.confidence_interval(at, level)
        )
        lower, upper = (np.clip(values + gap, 0, 1)[1:] for gap in ends)
        ax.fill_between(
            times[1:], lower, upper, step="post", color=style["color"], alpha=0.18, linewidth=0
        )
    return line


def _mark_censorings(ax: Any, curve: "Curve", colour: str) -> bool:
    """A tick at each censoring time, unless there are too many to tell apart."""
    times = () if curve._risk_sets is None else curve._risk_sets.censoring_times()
    if not (curve._is_of_events and 0 < len(times) <= _MAX_MARKS):
        return False
    ax.scatter(times, curve._at(times), s=28, marker="|", color=colour, linewidths=0.7)
    return True


def plot_curves(
    curves: Sequence["Curve"],
    labels: Sequence[str],
    ax: Any,
    level: float | None,
    time: str = "time",
) -> Any:
    """Draw curves of one kind on shared axes, and return them."""
    ax, risk_sets = axes_or_new(ax), [x._risk_sets for x in curves if x._risk_sets is not None]
    known = np.concatenate(
        [x.times for x in curves]
        + [x.exit_times[[0, -1]] for x in risk_sets]
        + [x.entry_times[:1] for x in risk_sets]
    )
    known = np.where(np.isfinite(known), known, min(0.0, known[np.isfinite(known)].min()))
    span, falling = (known.min(), known.max()), curves[0]._initial == 1
    span = span if risk_sets else (span[0], span[1] + 0.04 * (span[1] - span[0]))
    cycle = zip(curves, itertools.cycle(COLOURS), itertools.cycle(DASHES), strict=False)
    styles: list[dict[str, Any]] = [
        dict(color=colour, linestyle=dashes) for _, colour, dashes in cycle
    ]
    lines = [_draw(ax, x, span, style, level) for x, style in zip(curves, styles, strict=True)]
    # Curves of one sample have the same censorings and the same numbers at risk.
    samples = [k for k, x in enumerate(curves) if not any(_same_sample(x, y) for y in curves[:k])]
    names = list(labels)
    if sum(_mark_censorings(ax, curves[k], styles[k]["color"]) for k in samples):
        lines.append(Line2D([], [], color="black", marker="|", linestyle="none"))
        names.append("censored")
    ax.set_ylim(-0.02, 1.02)
    bands = (
        f" ({level:.0%} pointwise bands)"
        if level and any(x._has_intervals() for x in curves)
        else ""
    )
    label_axes(ax, time, ("survival" if falling else "cumulative probability") + bands)
    add_legend(
        ax,
        lines,
        names,
        "upper right" if falling else "lower right" if risk_sets else "upper left",
    )
    if risk_sets:
        _add_numbers_at_risk(ax, [(labels[k], curves[k]) for k in samples])
    return ax


def _same_sample(one: "Curve", other: "Curve") -> bool:
    first, second = one._risk_sets, other._risk_sets
    if first is None or second is None:
        return False
    return all(np.array_equal(getattr(first, x), getattr(second, x)) for x in vars(first))


def _add_numbers_at_risk(ax: Any, rows: Sequence[tuple[str, "Curve"]]) -> None:
    """Rows named in words, so that they need no colour. As axes, they follow later limits."""
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    named = len(rows) > 1

    def label(text: str, drop: int, **style: Any) -> None:
        place = dict(xytext=(-26, -drop), xycoords="axes fraction", textcoords="offset points")
        ax.annotate(
            text, (0, 0), ha="right", va="top", fontsize="small", **place, **style, **AS_TYPED
        )

    if named:
        label("at risk", 30, fontweight="bold")
    for number, (name, curve) in enumerate(rows):
        drop, row = 43 + 13 * number, ax.secondary_xaxis("bottom")
        row.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        row.xaxis.set_major_formatter(FuncFormatter(lambda t, _, x=curve: f"{x.at_risk(t):,}"))
        row.tick_params(length=0, pad=drop, labelsize="small")
        row.spines["bottom"].set_visible(False)
        name = plain(name)
        label("at risk" if not named else name if len(name) < 22 else f"...{name[-18:]}", drop)
