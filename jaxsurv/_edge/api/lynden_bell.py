"""The everyday product-limit estimator for truncated data."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv._edge.api.truncated_sample import check_truncated, rank_truncated
from jaxsurv._edge.checks import Columns
from jaxsurv._edge.results.curves import Curve, RiskSets
from jaxsurv._edge.results.fits import LyndenBellResult
from jaxsurv._edge.runtime import everyday, warn
from jaxsurv._errors import DegenerateWarning, InputError
from jaxsurv._truncation.product_limit import ProductLimit, product_limit
from jaxsurv._truncation.ranks import Ranked, rank_on_host
from jaxsurv._truncation.timeline import Timeline


@everyday
def lynden_bell(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    start: float | None = None,
    boundary: str = "closed",
    data: Any = None,
    missing: str = "raise",
) -> LyndenBellResult:
    """The delayed-entry product-limit curves (Lynden-Bell, 1971) and the inclusion probability.

    ``S(t)`` is the product over event times up to t of ``1 - events / at risk``, with Greenwood's
    variance. ``start`` conditions on being alive at that time, which steps over the small early
    risk sets that can pull the whole curve to zero. With ``boundary="open"`` this is the
    Kaplan-Meier curve of R's survival and lifelines.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> lynden_bell("entry", "time", "event", data=men, start=816).median
    1009.0
    """
    columns = check_truncated(entry, time, event, data, missing)
    total = len(columns)
    sample = rank_truncated(from_start(columns, start), boundary, min_rows=1)
    ranked = sample.strata[0]
    found = jax.device_get(product_limit(ranked.rows))
    shared: dict[str, Any] = dict(
        n=sample.n, n_dropped=sample.n_dropped, _risk_sets=risk_sets(ranked, found.line, boundary)
    )
    entering = np.flatnonzero(found.line.entering)
    suggested, reason = early_collapse(ranked, found.line)
    if reason:
        warn(reason, DegenerateWarning)
    return LyndenBellResult(
        survival=_survival_curve("Lynden-Bell survival", ranked, found, **shared),
        entry_cdf=Curve(
            name="Lynden-Bell distribution of entry",
            times=ranked.entry_times[entering],
            values=found.entry_cdf[entering],
            _initial=0.0,
            _stderr=found.entry_cdf_stderr[entering].take,
            **shared,
        ),
        c=float(found.c),
        n=sample.n,
        n_dropped=sample.n_dropped,
        n_excluded=total - sample.n,
        start=None if start is None else float(start),
        boundary=boundary,
        suggested_start=suggested,
        reason=reason,
    )


def _survival_curve(name: str, ranked: Ranked, found: ProductLimit, **fields: Any) -> Curve:
    failing = np.flatnonzero(found.line.events)
    return Curve(
        name=name,
        times=ranked.exit_times[failing],
        values=np.asarray(found.survival)[failing],
        _initial=1.0,
        _stderr=np.asarray(found.survival_stderr)[failing].take,
        **fields,
    )


@everyday
def kaplan_meier(name: str, time: np.ndarray, event: np.ndarray, n_dropped: int) -> Curve:
    """The survival curve of checked columns with no delayed entry."""
    ranked = rank_on_host(np.full(len(time), -np.inf), time, event)
    found = jax.device_get(product_limit(ranked.rows))
    at_risk = risk_sets(ranked, found.line, "closed")
    return _survival_curve(name, ranked, found, n=ranked.n, n_dropped=n_dropped, _risk_sets=at_risk)


def from_start(columns: Columns, start: float | None) -> Columns:
    """The subjects who exit at ``start`` or later."""
    if start is None:
        return columns
    if isinstance(start, bool) or not isinstance(start, int | float | np.number) or np.isnan(start):
        raise InputError(f"start={start!r} must be a time, on the same clock as entry and time.")
    stays = np.flatnonzero(columns["time"] >= start)
    if not columns["event"][stays].any():
        last = columns["time"][columns["event"]].max()
        raise InputError(f"start={start!r} is after the last event, at {last:g}. Start earlier.")
    values = {name: column[stays] for name, column in columns.values.items()}
    return replace(
        columns, values=values, kept=stays if columns.kept is None else columns.kept[stays]
    )


def risk_sets(ranked: Ranked, line: Timeline, boundary: str) -> RiskSets:
    """The numbers at risk, for a curve to look up."""
    return RiskSets(
        ranked.entry_times,
        np.asarray(line.entering)[: len(ranked.entry_times)],
        ranked.exit_times,
        np.asarray(line.exiting)[: len(ranked.exit_times)],
        closed=boundary == "closed",
    )


def early_collapse(ranked: Ranked, line: Timeline) -> tuple[float | None, str | None]:
    """A better start and the reason for it, if the risk set empties before others enter."""
    risk, exiting, events = (np.asarray(x) for x in (line.risk, line.exiting, line.events))
    still_to_come = ranked.n - np.cumsum(exiting)
    gaps = np.flatnonzero((exiting > 0) & (risk == exiting) & (still_to_come > 0))
    fatal = gaps[events[gaps] == risk[gaps]]
    early = gaps[still_to_come[gaps] >= ranked.n / 2]
    if not len(fatal) and not len(early):
        return None, None
    gap = fatal[0] if len(fatal) else early[0]
    effect = (
        "the survival curve collapses to 0 there"
        if len(fatal)
        else "survival across the gap is unknown"
    )
    message = (
        f"The risk set empties at time {ranked.exit_times[gap]:g}, before "
        f"{still_to_come[gap]:,.0f} later subjects enter, so {effect}; the entry curve and c "
        "skip the gap."
    )
    last = early[-1] if len(early) else gap
    entries = np.flatnonzero((ranked.rows.first_exit > last) & (np.asarray(line.entering) > 0))
    start = float(ranked.entry_times[entries[0]])
    if start <= ranked.exit_times[last]:
        start = float(ranked.exit_times[last + 1])
    return start, f"{message} Pass start={start!r} or later to estimate survival from then on."
