"""The result of ``entry_score_test``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._json import jsonable
from jaxsurv._results.display import Table, with_interval
from jaxsurv._results.hypothesis_tests import ChiSquareResult
from jaxsurv._results.inference import (
    normal_interval,
)

if TYPE_CHECKING:
    import pandas as pd


def _exp(logs: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(logs)


@dataclass(frozen=True)
class HazardRatio:
    """For one unit of a covariate, or for a category against the reference."""

    log_ratio: float
    stderr: float  # of the logarithm; infinite if the ratio is 0 or infinite

    @property
    def ratio(self) -> float:
        """The hazard ratio itself."""
        return float(_exp(self.log_ratio))

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Wald's interval, which is normal for the logarithm."""
        centre = self.log_ratio if self.stderr < np.inf else 0.0
        lower, upper = _exp(normal_interval(centre, self.stderr, level))
        return float(lower), float(upper)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values, with the 95% interval."""
        return jsonable(vars(self) | {"ratio": self.ratio, "interval": self.confidence_interval()})


@dataclass(frozen=True, repr=False, kw_only=True)
class EntryScoreResult(ChiSquareResult):
    """A test whose ``statistic`` is a chi-square on ``df`` degrees of freedom.

    The ``hazard_ratios`` are those of the model without entry, and ``references`` has the category
    that each is against. ``details["z_trend"]`` is the z of the first term alone, which is negative
    under positive association, and ``details["covariates"]`` names those that were not left out.
    """

    hazard_ratios: Mapping[str, HazardRatio]
    references: Mapping[str, Any]
    _effect: Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]] = field(compare=False)

    def effect(self, level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio by entry, against the sample's mean, with pointwise intervals.

        The first call fits the whole model, with the terms in entry.
        """
        import pandas as pd

        if self.reason:
            raise InputError(f"There is no effect of entry to estimate. {self.reason}")
        entry, logs, errors = self._effect(201)
        lower, upper = _exp(normal_interval(logs, errors, level))
        return pd.DataFrame(dict(entry=entry, ratio=_exp(logs), lower=lower, upper=upper))

    def plot(self, ax: Any = None, *, level: float = 0.95, label: str = "entry") -> Any:
        """Draw ``effect`` with its band, and return the axes."""
        from jaxsurv._results.plots.effects import plot_effect

        return plot_effect(self.effect(level), ax, level, label, self._ratio_name)

    @property
    def _ratio_name(self) -> str:
        return "adjusted hazard ratio" if self.hazard_ratios else "hazard ratio"

    def to_dict(self) -> dict[str, Any]:
        references = {name: str(label) for name, label in self.references.items()}
        return super().to_dict() | {"references": references}

    def _ratio_rows(self, ratio: str = "hazard ratio") -> list[tuple[str, str]]:
        def label(name: str) -> str:
            against = (
                f" against {x}"
                for key, x in self.references.items()
                if name.startswith(f"{key} = ")
            )
            return f"{ratio}, {name}{next(against, '')}"

        ratios = self.hazard_ratios.items()
        return [
            (label(name), with_interval(x.ratio, x.confidence_interval())) for name, x in ratios
        ]

    def _conclusion(self) -> str:
        if self.reason or self.direction:
            return super()._conclusion()
        given = ", given the covariates" if self.hazard_ratios else ""
        if self.pvalue < 0.05:
            return f"The hazard depends on entry at the 5% level{given}; plot() shows how."
        return f"There is no clear evidence that the hazard depends on entry{given}."

    def _table(self) -> Table:
        table = super()._table()
        return replace(table, rows=[*table.rows, *self._ratio_rows()])
