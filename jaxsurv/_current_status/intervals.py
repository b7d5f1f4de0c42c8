"""Likelihood-ratio intervals for the NPMLE (Banerjee and Wellner, 2001)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlog1py, xlogy

from jaxsurv._core import host


@dataclass(frozen=True)
class LikelihoodRatio:
    """The counts at each distinct monitoring time, and the fit to them."""

    events: np.ndarray
    total: np.ndarray
    fit: np.ndarray

    def interval(self, step: int, cutoff: float) -> tuple[float, float]:
        """The values of F at a monitoring time whose likelihood ratio stays under the cutoff."""
        from scipy.optimize import brentq

        if step < 0:
            return 0.0, self.interval(0, cutoff)[1]
        # With F fixed here, each side is fitted alone and then clipped at that value.
        sides = [self._blocks(part) for part in (slice(step), slice(step + 1, None))]
        best = _log_likelihood(self.events, self.total, self.fit)

        def excess(value: float) -> float:
            (events, total, fit), (later_events, later_total, later_fit) = sides
            constrained = (
                _log_likelihood(events, total, np.minimum(fit, value))
                + _log_likelihood(self.events[step], self.total[step], value)
                + _log_likelihood(later_events, later_total, np.maximum(later_fit, value))
            )
            return min(2 * (best - constrained) - cutoff, 1e300)

        lower, upper = (
            end if excess(end) <= 0 else brentq(excess, end, self.fit[step]) for end in (0.0, 1.0)
        )
        return lower, upper

    def _blocks(self, part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        events, total = self.events[part], self.total[part]
        if not len(total):
            return events, total, total
        levels, block = np.unique(host.isotonic_fit(events / total, total), return_inverse=True)
        return np.bincount(block, events), np.bincount(block, total), levels


def _log_likelihood(events: np.ndarray, total: np.ndarray, chance: np.ndarray | float) -> float:
    return float(np.sum(xlogy(events, chance) + xlog1py(total - events, -chance)))
