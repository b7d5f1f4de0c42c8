"""Step curves with bands, and the numbers at risk beneath them."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._results.plots.figure import COLOURS, add_legend, axes_or_new, label_axes

if TYPE_CHECKING:
    from jaxsurv._results.curves import Curve

# About the pixels across a printed figure.
_MAX_STEPS = 2000


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    """About ``most`` of the times, spread both by rank and along the axis."""
    if len(times) <= most:
        return times
    by_rank = np.linspace(0, len(times) - 1, most // 2).astype(int)
    along = np.searchsorted(times, np.linspace(times[0], times[-1], most // 2))
    return times[np.union1d(by_rank, np.minimum(along, len(times) - 1))]


def _draw(
    ax: Any, curve: "Curve", span: tuple[float, float], colour: str, level: float | None
) -> Any:
    end = span[1] if curve.end is None else curve.end
    times = np.concatenate([span[:1], _thinned(curve.times, _MAX_STEPS), [end]])
    values = np.append(curve._initial, curve(times[1:]))
    (line,) = ax.step(times, values, where="post", color=colour)
    if level is not None and curve._has_intervals() and len(curve.times):
        # Costly intervals are computed at fewer times, and their distance from the curve joined up.
        at = _thinned(
            curve.times, _MAX_STEPS if curve._cheap_intervals else 50 if curve.n < 1e5 else 8
        )
        ends = (
            np.interp(times, at, end - curve(at)) for end in curve.confidence_interval(at, level)
        )
        lower, upper = (np.clip(values + gap, 0, 1)[1:] for gap in ends)
        ax.fill_between(times[1:], lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
    return line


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
    colours = list(itertools.islice(itertools.cycle(COLOURS), len(curves)))
    lines = [_draw(ax, x, span, colour, level) for x, colour in zip(curves, colours, strict=True)]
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
        labels,
        "upper right" if falling else "lower right" if risk_sets else "upper left",
    )
    if risk_sets:
        _add_numbers_at_risk(ax, curves, colours, span)
    return ax


def _add_numbers_at_risk(ax: Any, curves: Sequence["Curve"], colours: list[str], span: Any) -> None:
    ax.locator_params(axis="x", nbins=7)
    ticks = np.array([tick for tick in ax.get_xticks() if span[0] <= tick <= span[1]])
    rows = {tuple(x.at_risk(ticks)): colour for x, colour in zip(curves, colours, strict=True)}
    for number, (counts, colour) in enumerate(rows.items()):
        style = dict(
            xytext=(0, -44 - 12 * number),
            textcoords="offset points",
            fontsize="small",
            color=colour if len(rows) > 1 else "black",
            annotation_clip=False,
        )
        ax.annotate("at risk", (-0.04, 0), xycoords="axes fraction", ha="right", **style)
        for tick, count in zip(ticks, counts, strict=True):
            ax.annotate(
                f"{count:,}", (tick, 0), xycoords=("data", "axes fraction"), ha="center", **style
            )
