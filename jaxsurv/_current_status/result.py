"""The result of a current-status test with covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxsurv._results.display import Table, with_interval
from jaxsurv._results.hazard_ratios import HazardRatio, as_shown
from jaxsurv._results.hypothesis_tests import TestResult


def by_label(
    hazard_ratios: Mapping[str, Mapping[str, HazardRatio]], references: Mapping[str, Any]
) -> dict[str, HazardRatio]:
    """Every outcome's ratios in one list, named as in a table."""
    return {
        f"{outcome}: {term}": ratio
        for outcome, ratios in hazard_ratios.items()
        for term, ratio in as_shown(ratios, references).items()
    }


@dataclass(frozen=True, repr=False, kw_only=True)
class AdjustedStatusResult(TestResult):
    """The test that outcomes are independent given covariates, with the covariates' effects.

    ``hazard_ratios[outcome][term]`` is a ``HazardRatio``. Outcomes are named by their columns, or
    else "status1" and so on. Terms and ``references`` are as in ``CoxFit``.
    """

    hazard_ratios: Mapping[str, Mapping[str, HazardRatio]]
    references: Mapping[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"references": {k: str(x) for k, x in self.references.items()}}

    def _table(self) -> Table:
        table = super()._table()
        rows = [
            (name, f"hazard ratio {with_interval(x.ratio, x.confidence_interval())}")
            for name, x in by_label(self.hazard_ratios, self.references).items()
        ]
        return replace(table, rows=[*table.rows, *rows])
