"""The result of a test by Kendall's tau."""

import math
from dataclasses import dataclass

import numpy as np

from jaxsurv._results.display import with_interval
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._results.inference import (
    normal_interval,
)


@dataclass(frozen=True, repr=False, kw_only=True)
class KendallResult(TestResult):
    """A test whose ``statistic`` is the conditional Kendall's tau."""

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval for tau, cut at -1 and 1."""
        stderr = math.nan if self.reason else self.stderr or 0.0
        lower, upper = np.clip(normal_interval(self.statistic, stderr, level), -1, 1)
        return float(lower), float(upper)

    def _estimate(self) -> tuple[str, str]:
        return "tau", with_interval(self.statistic, self.confidence_interval())
