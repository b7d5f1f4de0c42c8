"""The result of ``quasi_independence_test``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsurv._results.hypothesis_tests import TestResult


@dataclass(frozen=True, repr=False, kw_only=True)
class QuasiIndependenceResult(TestResult):
    """A test that also knows each subject's influence."""

    _effects: Callable[[], np.ndarray] = field(compare=False)

    def replicates(self) -> np.ndarray:
        """The statistic with one subject deleted, for each row as it was passed.

        A row that was not used leaves the statistic as it is. With ``variance="analytic"`` the
        deletion is taken to first order.
        """
        return self.statistic + self._effects()

    def _shown_options(self) -> Mapping[str, Any]:
        return {name: x for name, x in self.options.items() if (name, x) != ("ties", "table")}
