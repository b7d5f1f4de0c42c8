"""The plot of a truncated sample. Results draw themselves, by their ``plot`` method."""

from typing import Any

from jaxsurv._samples.cohort import check_truncated


def plot_truncation(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    ax: Any = None,
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
) -> Any:
    """Draw a sample on its truncation wedge, entry <= time, and return the axes.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on; by default those of a new figure.

    The other arguments are those of ``quasi_independence_test``.
    """
    from jaxsurv._results.plots.wedge import draw_wedge

    columns = check_truncated(entry, time, event, data, missing, case_weights=case_weights, id=id)
    labels = [x if isinstance(x, str) else name for x, name in ((entry, "entry"), (time, "time"))]
    if columns.n_dropped:
        labels[0] += f" ({columns.n_dropped:,} rows dropped for missing values)"
    return draw_wedge(
        ax, columns["entry"], columns["time"], columns["event"], columns.weights, *labels
    )
