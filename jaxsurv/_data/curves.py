"""The parts that all curves of truncated data share."""

from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxsurv._data.cohort import RankedCohort
from jaxsurv._data.product_limit import ProductLimit, censored_share, product_limit
from jaxsurv._data.ranks import Ranked, rank_on_host
from jaxsurv._options import Boundary
from jaxsurv._results.curves import Curve, RiskSets
from jaxsurv._results.restricted_mean import greenwood_of_sum
from jaxsurv._runtime import everyday


def risk_sets(ranked: Ranked, boundary: Boundary) -> RiskSets:
    """The numbers at risk, for a curve to look up."""
    entries, exits = ranked.entry_times, ranked.exit_times
    exiting, failing = (x[: len(exits)] for x in ranked.counts[1:3])
    entering = ranked.counts[0][: len(entries)]
    return RiskSets(entries, entering, exits, exiting, failing, closed=boundary == "closed")


class CurveMaker:
    """Makes the curves of one sample."""

    def __init__(self, sample: RankedCohort, **shared: Any) -> None:
        at_risk = risk_sets(sample.strata[0], sample.boundary)
        self._shared: dict[str, Any] = shared | dict(
            n=sample.n, n_events=sample.n_events, n_dropped=sample.n_dropped, _risk_sets=at_risk
        )
        first = float(at_risk.entry_times[np.argmax(at_risk.entering > 0)])
        last = float(at_risk.exit_times[np.flatnonzero(at_risk.exiting)[-1]])
        alive_at = first if sample.start is None else max(first, sample.start)
        self._kinds: dict[str, dict[str, Any]] = {
            "survival": dict(
                _initial=1.0, conditional_on=alive_at if alive_at > -np.inf else None, end=last
            ),
            "entry": dict(_initial=0.0, conditional_on=last, _is_of_events=False),
        }
        self._kinds["incidence"] = self._kinds["survival"] | dict(_initial=0.0, _is_incidence=True)

    def __call__(self, kind: Literal["survival", "entry", "incidence"], **fields: Any) -> Curve:
        """A survival curve, the distribution of entry, or the cumulative incidence of a cause."""
        return Curve(**self._shared | self._kinds[kind] | fields)


def limit_curves(sample: RankedCohort, residual: bool) -> ProductLimit:
    """The product-limit curves, on the host. ``residual`` is the assumption about censoring."""
    arguments = (sample.strata[0].rows, censored_share(sample.boundary), residual)
    return sample.once(("limit", residual), lambda: jax.device_get(product_limit(*arguments)))


def survival_steps(ranked: Ranked, found: ProductLimit) -> dict[str, Any]:
    """The fields of a product-limit survival curve."""
    failing = np.flatnonzero(found.line.events)
    values, stderr = (np.asarray(x)[failing] for x in (found.survival, found.survival_stderr))
    return dict(
        times=ranked.exit_times[failing],
        values=values,
        _stderr=stderr.take,
        _stderr_of_sum=partial(greenwood_of_sum, values, stderr),
    )


@everyday
def survival_curve(
    name: str, time: np.ndarray, event: np.ndarray, weights: np.ndarray | None, n_dropped: int
) -> Curve:
    """The survival curve of checked columns with no delayed entry."""
    ranked = rank_on_host(np.full(len(time), -np.inf), time, event, weights)
    return Curve(
        name=name,
        n=ranked.n,
        n_events=ranked.n_events,
        n_dropped=n_dropped,
        end=float(ranked.exit_times[-1]),
        _initial=1.0,
        _risk_sets=risk_sets(ranked, "closed"),
        **survival_steps(ranked, jax.device_get(product_limit(ranked.rows, 1.0, False))),
    )
