"""The result of a test by Kendall's tau."""

import math
from dataclasses import dataclass

from jaxsurv._results.display import with_interval
from jaxsurv._results.hypothesis_tests import TestResult, critical_value


@dataclass(frozen=True, repr=False, kw_only=True)
class KendallResult(TestResult):
    """A test whose ``statistic`` is the conditional Kendall's tau."""

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval for tau, cut at -1 and 1."""
        half = critical_value(level) * (math.nan if self.reason else self.stderr or 0.0)
        return max(self.statistic - half, -1.0), min(self.statistic + half, 1.0)

    def _estimate(self) -> tuple[str, str]:
        return "tau", with_interval(self.statistic, self.confidence_interval())
