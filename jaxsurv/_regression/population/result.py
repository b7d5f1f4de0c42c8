"""The result of ``population_survival``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._options import Boundary
from jaxsurv._regression.calls.entry_test import EntryScoreResult
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import (
    Result,
    Table,
    events_seen,
    number,
    p_equals,
    rows_used,
    why_excluded,
    with_interval,
)
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._results.inference import critical_value
from jaxsurv._runtime import everyday

_UNTESTABLE = (
    "No data can decide how the hazard before entry compares with that after it, since nobody is "
    "seen before entry. with_before_entry() shows what other values would mean."
)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class PopulationSurvival(Result):
    """The survival of everybody, including those who did not live to enter.

    ``c`` is the share of them who lived to enter, and ``hazard_ratios`` are those of Cox's model.
    ``entry_test`` tests the assumption that entry is unrelated to the hazard given the covariates.
    It is None if everybody enters at the same time.
    """

    c: float
    c_stderr: float
    before_entry: float
    hazard_ratios: Mapping[str, HazardRatio]
    entry_test: EntryScoreResult | None
    ties: str
    boundary: Boundary
    start: float | None
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    _survival: Curve | None
    _evaluate: Callable[[float], "PopulationSurvival"]

    @property
    def survival(self) -> Curve:
        """The population's curve. Its errors cost a pass over the rows for every eight times."""
        if self._survival is None:
            raise InputError(f"There is no curve. {self.reason}")
        return self._survival

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval for c: normal on the log(-log) scale, so it stays in [0, 1]."""
        half = critical_value(level) * self.c_stderr
        if not 0 < self.c < 1:
            return self.c, self.c
        spread = np.exp(min(-half / (self.c * np.log(self.c)), 700))
        return float(self.c**spread), float(self.c ** (1 / spread))

    @everyday
    def with_before_entry(self, before_entry: float) -> "PopulationSurvival":
        """The same result for another value of ``before_entry``, without a new fit."""
        return self._evaluate(before_entry)

    def plot(self, ax: Any = None, *, level: float | None = 0.95) -> Any:
        """Draw the curve with its band and the numbers at risk, and return the axes."""
        return self.survival.plot(ax, level=level)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"median": self._survival and self.survival.to_dict()["median"]}

    def _table(self) -> Table:
        rows = [
            rows_used(self.n, self.n_dropped, self.n_excluded, why_excluded(self.start)),
            *events_seen(self.n, self.n_events),
            ("hazard before entry, over that after", number(self.before_entry)),
        ]
        if self._survival is not None:
            rows += [
                ("c (inclusion probability)", with_interval(self.c, self.confidence_interval())),
                ("median survival", self.survival._median_line()),
                *self.survival._conditions(),
            ]
        if self.entry_test is not None and not self.entry_test.reason:
            rows.append(("test of entry, given the covariates", p_equals(self.entry_test.pvalue)))
        notes = [self.reason or _UNTESTABLE, *self.cautions]
        return Table(f"The population's survival ({self.boundary} rule)", rows, notes=notes)
