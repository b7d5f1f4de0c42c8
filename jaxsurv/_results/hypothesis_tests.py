"""Results of tests."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import chdtrc, ndtr, ndtri

from jaxsurv._inputs.arguments import check_level
from jaxsurv._results.display import (
    Displayed,
    Table,
    events_seen,
    jsonable,
    number,
    pvalue_text,
    rows_used,
)

_DIRECTIONS = {
    "positive": "positive association",
    "negative": "negative association",
    "less": "a lower hazard for member 1",
    "greater": "a higher hazard for member 1",
}


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    check_level(level)
    return float(ndtri((1 + level) / 2))


@dataclass(frozen=True, repr=False, kw_only=True)
class TestResult(Displayed):
    """The outcome of a test. Where z or the p-value is NaN, ``reason`` says why.

    ``cautions`` repeats the warnings about a p-value that is defined.
    """

    __test__ = False  # not a case for pytest to collect
    _why_excluded = ""

    test: str
    statistic: float
    stderr: float | None
    z: float | None
    pvalue: float
    alternative: str | None
    direction: str | None  # which one-sided alternative the data lean towards
    n: int
    n_events: int | tuple[int, ...] | None = None  # for each member or outcome, if several
    n_dropped: int = 0
    n_excluded: int = 0
    n_strata: int = 1
    options: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    n_resamples: int | None = None
    seed: int | None = None
    reason: str | None = None
    cautions: tuple[str, ...] = ()

    @property
    def chi_square(self) -> float | None:
        """z squared, on one degree of freedom."""
        return None if self.z is None else self.z**2

    def _shown_options(self) -> Mapping[str, Any]:
        return {name: value for name, value in self.options.items() if value is not None}

    def _estimate(self) -> tuple[str, str]:
        return "statistic", number(self.statistic, 6)

    def _conclusion(self) -> str:
        if self.reason is not None:
            return self.reason
        verdict = "significant" if self.pvalue < 0.05 else "not significant"
        if self.direction is None:
            return f"The departure from the null hypothesis is {verdict} at the 5% level."
        lean = f"The data lean towards {_DIRECTIONS[self.direction]}"
        if self.alternative not in ("two-sided", self.direction):
            return f"{lean}, against the alternative that was tested."
        return f"{lean}; this is {verdict} at the 5% level."

    def _table(self) -> Table:
        rows = [
            rows_used(self.n, self.n_dropped, self.n_excluded, self._why_excluded),
            *events_seen(self.n, self.n_events),
        ]
        rows += [("strata", number(self.n_strata))] * (self.n_strata > 1)
        rows += [(name, str(value)) for name, value in self._shown_options().items()]
        rows.append(self._estimate())
        errors = (("standard error", self.stderr), ("z", self.z))
        rows += [(name, number(value)) for name, value in errors if value is not None]
        if self.n_resamples is not None:
            rows.append(("resamples", f"{self.n_resamples:,} (seed {self.seed})"))
        side = f" ({self.alternative})" if self.alternative else ""
        rows.append(("p-value", pvalue_text(self.pvalue) + side))
        return Table(self.test, rows, notes=[self._conclusion(), *self.cautions])


@dataclass(frozen=True, repr=False, kw_only=True)
class ChiSquareResult(TestResult):
    """A test whose ``statistic`` is a chi-square on ``df`` degrees of freedom; on one, with a z."""

    df: int

    @property
    def chi_square(self) -> float:
        """The statistic."""
        return self.statistic

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"chi_square": jsonable(self.statistic)}

    def _estimate(self) -> tuple[str, str]:
        return "chi-square", f"{number(self.statistic, 5)} on {self.df} df"


def chi_square_fields(
    chi_square: Any, df: int, z: float | None, alternative: str, reason: str | None, rising: str
) -> dict[str, Any]:
    """The fields of a ``ChiSquareResult``. Without a z it has no sides."""
    statistic = math.nan if reason else float(chi_square)
    fields = dict(statistic=statistic, stderr=None, df=df, reason=reason)
    if z is not None:
        return normal_fields(z, 1.0, alternative, reason, rising) | fields
    pvalue = float(chdtrc(max(df, 1), statistic))
    return fields | dict(z=None, pvalue=pvalue, alternative=None, direction=None)


def normal_fields(
    statistic: float, variance: float, alternative: str, reason: str | None, rising: str
) -> dict[str, Any]:
    """The fields of a z test. ``rising`` is the alternative under which the statistic is large."""
    stderr = math.sqrt(variance) if variance >= 0 else math.nan
    z = math.nan if reason else float(statistic) / stderr
    opposite = dict(positive="negative", negative="positive", greater="less")[rising]
    if alternative == "two-sided":
        pvalue = 2 * ndtr(-abs(z))
    else:
        pvalue = ndtr(-z if alternative == rising else z)
    return dict(
        statistic=float(statistic),
        stderr=stderr,
        z=z,
        pvalue=float(pvalue),
        alternative=alternative,
        direction=rising if z > 0 else opposite if z < 0 else None,
        reason=reason,
    )
