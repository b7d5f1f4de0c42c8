"""The results of tests: for the everyday calls, and for their twins."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._results.display import Line, Result, number, pvalue_text, resample_lines
from jaxsurv._results.inference import Numbers, chi_square_pvalue, normal_pvalue

# Below this many expected, a count is far from normal, and is evidence only at this Poisson chance.
FEW_DOUBLE_EVENTS, _SURE = 3, 0.001
_DIRECTIONS = {
    "positive": "positive association",
    "negative": "negative association",
    "less": "a lower hazard for member 1",
    "greater": "a higher hazard for member 1",
}


@dataclass(frozen=True, repr=False, kw_only=True)
class TestResult(Result):
    """The outcome of a test. Where z or the p-value is NaN, ``reason`` says why."""

    __test__ = False  # not a case for pytest to collect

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

    @property
    def chi_square(self) -> float | None:
        """z squared, on one degree of freedom."""
        return None if self.z is None else self.z**2

    def _shown_options(self) -> Mapping[str, Any]:
        return {name: value for name, value in self.options.items() if value is not None}

    def _estimate(self) -> Line:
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

    def _heading(self) -> str:
        return self.test

    def _lines(self) -> list[Line]:
        errors = (("standard error", self.stderr), ("z", self.z))
        side = f" ({self.alternative})" if self.alternative else ""
        return [
            *((name, str(value)) for name, value in self._shown_options().items()),
            self._estimate(),
            *((name, number(value)) for name, value in errors if value is not None),
            *resample_lines(self.n_resamples, self.seed),
            ("p-value", pvalue_text(self.pvalue) + side),
            *self._effect_lines(),
        ]

    def _effect_lines(self) -> list[Line]:
        """What the test estimates along the way, which follows its p-value."""
        return []

    def _notes(self) -> Sequence[str | None]:
        return [self._conclusion(), *self.cautions]


@dataclass(frozen=True, repr=False, kw_only=True)
class ChiSquareResult(TestResult):
    """A test whose ``statistic`` is a chi-square on ``df`` degrees of freedom; on one, with a z."""

    _derived: ClassVar = {"chi_square": "statistic"}

    df: int

    @property
    def chi_square(self) -> float:
        """The statistic."""
        return self.statistic

    def _estimate(self) -> Line:
        return "chi-square", f"{number(self.statistic, 5)} on {self.df} df"


def chi_square_fields(
    chi_square: Any, df: int, z: float | None, alternative: str, defined: bool, rising: str
) -> dict[str, Any]:
    """The fields of a ``ChiSquareResult``. Without a z it has no sides."""
    statistic = float(chi_square) if defined else math.nan
    fields = dict(statistic=statistic, stderr=None, df=df)
    if z is not None:
        return normal_fields(z, 1.0, alternative, defined, rising) | fields
    pvalue = float(chi_square_pvalue(statistic, df))
    return fields | dict(z=None, pvalue=pvalue, alternative=None, direction=None)


def normal_fields(
    statistic: Numbers, variance: Numbers, alternative: str, defined: bool, rising: str
) -> dict[str, Any]:
    """The fields of a z test. ``rising`` is the alternative under which the statistic is large."""
    stderr = math.sqrt(variance) if variance >= 0 else math.nan
    z = float(statistic) / stderr if defined else math.nan
    opposite = dict(positive="negative", negative="positive", greater="less")[rising]
    return dict(
        statistic=float(statistic),
        stderr=stderr,
        z=z,
        pvalue=float(normal_pvalue(z, alternative, rising)),
        alternative=alternative,
        direction=rising if z > 0 else opposite if z < 0 else None,
    )


def check_double_events(
    expected: float, seen: int, units: str, fields: dict[str, Any], findings: Findings
) -> None:
    """Note a test of association that rests on few double events, and withhold a false p-value."""
    if expected >= FEW_DOUBLE_EVENTS:
        return
    # The first term of Poisson's tail is most of it, wherever the tail is small.
    chance = math.exp(seen * math.log(max(expected, 1e-300)) - expected - math.lgamma(seen + 1))
    is_sure = seen >= FEW_DOUBLE_EVENTS and chance < _SURE
    is_withheld = fields["pvalue"] < 0.05 and not is_sure
    findings.add(
        Code.FEW_EVENTS,
        f"Only {expected:.2g} {units} are expected to have both events, and {seen:,} did. That is "
        "too few for the normal approximation, "
        + ("so no p-value is given." if is_withheld else "so the p-value can be far too small.")
        + f" More {units} or longer follow-up are needed.",
        is_reason=is_withheld,
        expected=expected,
        events=seen,
    )
    if is_withheld:
        fields["pvalue"] = math.nan


@twin_result(Failure.NO_VARIANCE)
class Test(NamedTuple):
    """A z test. ``ok`` is False, and z NaN, for invalid data or a variance that is not positive."""

    statistic: Array
    stderr: Array
    z: Array
    pvalue: Array
    ok: Array


Test.__test__ = False  # type: ignore[attr-defined]  # not a case for pytest to collect


def z_test(statistic: Array, variance: Array, ok: Array, alternative: str, rising: str) -> Test:
    """Build a z test. ``rising`` is the alternative under which the statistic is large."""
    stderr = jnp.sqrt(jnp.where(ok, variance, 1.0))
    z = jnp.where(ok, statistic / stderr, jnp.nan)
    pvalue = jnp.asarray(normal_pvalue(z, alternative, rising, jnp))
    return Test(statistic, jnp.where(ok, stderr, jnp.nan), z, pvalue, ok)
