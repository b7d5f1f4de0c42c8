"""The result of ``logrank_test``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxsurv._results.display import Table, number
from jaxsurv._results.hypothesis_tests import ChiSquareResult


@dataclass(frozen=True, repr=False, kw_only=True)
class LogrankResult(ChiSquareResult):
    """A test whose ``statistic`` is a chi-square on ``df`` degrees of freedom.

    ``observed`` has each group's events, and ``expected`` those that it would have if the hazards
    were equal. With two groups there is a z, which is positive if the second has the higher hazard.
    """

    observed: Mapping[Any, int]
    expected: Mapping[Any, float]

    def _highest(self) -> Any:
        """The group whose events most exceed those expected, as a ratio."""
        return max(self.observed, key=lambda x: self.observed[x] / (self.expected[x] or 1))

    def _conclusion(self) -> str:
        if self.reason:
            return self.reason
        if self.pvalue >= 0.05:
            return "There is no clear evidence that the groups' hazards differ."
        return f"The hazards differ at the 5% level, and {self._highest()!r} has the highest."

    def to_dict(self) -> dict[str, Any]:
        by_name = {"observed": self.observed, "expected": self.expected}
        return super().to_dict() | {
            name: {str(label): x for label, x in values.items()} for name, values in by_name.items()
        }

    def _table(self) -> Table:
        table = super()._table()
        groups = [
            (f"events in {label!r}", f"{x:,} observed, {number(self.expected[label])} expected")
            for label, x in self.observed.items()
        ]
        return replace(table, rows=[*table.rows, *groups])
