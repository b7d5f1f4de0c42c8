"""The plot of a truncated sample. Results draw themselves, by their ``plot`` method."""

from typing import TYPE_CHECKING

from jaxsurv._data.cohort import Cohort
from jaxsurv._findings import Accept
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._options import Missing
from jaxsurv._runtime import warn_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_truncation(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    ax: "Axes | None" = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> "Axes":
    """Draw a sample on its truncation wedge, entry <= time, and return the axes.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on; by default those of a new figure.

    The other arguments are those of ``quasi_independence_test``.
    """
    from jaxsurv._results.plots.samples import draw_wedge

    handling = Handling(missing, missing_values, accept)
    columns = Cohort.check(
        entry, time, event, data, handling, case_weights=case_weights, id=id
    ).columns
    warn_of(columns.findings)
    labels = [x if isinstance(x, str) else name for x, name in ((entry, "entry"), (time, "time"))]
    if columns.n_dropped:
        labels[0] += f" ({columns.n_dropped:,} rows dropped for missing values)"
    return draw_wedge(
        ax, columns["entry"], columns["time"], columns["event"], columns.weights, *labels
    )
