"""Hazard ratios, as every model of proportional hazards reports them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._inputs.terms import TIMES
from jaxsurv._json import jsonable
from jaxsurv._results.display import Line, Table, number, pvalue_text, with_interval
from jaxsurv._results.inference import Numbers, normal_interval, normal_pvalue


def unlogged(logs: Numbers) -> np.ndarray:
    """Ratios from their logarithms, which may be too large for a float."""
    with np.errstate(over="ignore"):
        return np.exp(logs)


@dataclass(frozen=True)
class HazardRatio:
    """A hazard ratio: for one unit of a covariate, or a category against the reference."""

    log_ratio: float
    stderr: float  # of the logarithm; infinite if the ratio is 0 or infinite
    shown_per: float = 1.0  # so many units, in text and figures, if one unit would show nothing

    @classmethod
    def of(cls, log_ratio: float, stderr: float, deviation: float) -> "HazardRatio":
        """The ratio of a covariate that has this standard deviation."""
        reach, units = abs(log_ratio) + 2 * stderr, 10.0 ** round(np.log10(deviation))
        if 100 < reach < np.inf:
            units = min(units, 10.0 ** -int(np.log10(reach)))
        is_unreadable = (reach < 0.01 and units > 1) or (10 < reach < np.inf and units < 0.1)
        return cls(float(log_ratio), float(stderr), units if is_unreadable else 1.0)

    @property
    def ratio(self) -> float:
        """The hazard ratio itself."""
        return float(unlogged(self.log_ratio))

    @property
    def z(self) -> float:
        """Wald's statistic. It is NaN for a ratio of 0 or infinity, and so is the p-value."""
        return self.log_ratio / self.stderr if 0 < self.stderr < np.inf else np.nan

    @property
    def pvalue(self) -> float:
        """The p-value of Wald's two-sided test that the ratio is 1."""
        return float(normal_pvalue(self.z, "two-sided", ""))

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Wald's interval, which is normal for the logarithm."""
        centre = self.log_ratio if self.stderr < np.inf else 0.0
        lower, upper = unlogged(normal_interval(centre, self.stderr, level))
        return float(lower), float(upper)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values, with the 95% interval."""
        derived = dict(ratio=self.ratio, interval=self.confidence_interval(), pvalue=self.pvalue)
        return jsonable(vars(self) | derived)

    def _cells(self) -> tuple[str, str, str]:
        """The ratio, its interval and its p-value, for a table."""
        if np.isnan(self.log_ratio):
            return "no estimate", "", ""
        if np.isnan(self.z):
            return number(self.ratio), "", ""
        interval = " to ".join(map(number, self.confidence_interval()))
        return number(self.ratio), interval, pvalue_text(self.pvalue)


def as_shown(
    ratios: Mapping[str, HazardRatio], references: Mapping[str, Any]
) -> dict[str, HazardRatio]:
    """The ratios for people to read, each named with its reference category or its unit."""

    def label(term: str, units: float) -> str:
        known = {} if TIMES in term else references
        against = (f" against {x}" for name, x in known.items() if term.startswith(f"{name} = "))
        return term + next(against, "") + f" per {units:,.12g}" * (units != 1)

    return {
        label(term, x.shown_per): HazardRatio(x.log_ratio * x.shown_per, x.stderr * x.shown_per)
        for term, x in ratios.items()
    }


def ratio_lines(ratios: Mapping[str, HazardRatio], kind: str = "hazard ratio") -> list[Line]:
    """A line of a summary for each ratio, with its interval."""
    return [
        (f"{kind}, {name}", with_interval(x.ratio, x.confidence_interval()))
        for name, x in ratios.items()
    ]


def ratio_table(
    title: str, ratios: Mapping[str, HazardRatio], notes: Sequence[str | None] = ()
) -> Table:
    """A row for each ratio, with its interval and its p-value."""
    rows = [(name, *x._cells()) for name, x in ratios.items()]
    return Table(title, rows, ("", "hazard ratio", "95% interval", "p-value"), notes)
