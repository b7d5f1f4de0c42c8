"""The area under a curve up to a horizon, and the difference between two such areas."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._json import jsonable
from jaxsurv._results.display import Line, Result, number, pvalue_text, with_interval
from jaxsurv._results.inference import Numbers, normal_interval, normal_pvalue, root_of
from jaxsurv._wording import option


def widths(times: Numbers, horizon: Numbers, xp: ModuleType = np) -> Numbers:
    """For how long before the horizon a curve keeps each of its values."""
    return xp.diff(xp.append(xp.minimum(times, horizon), horizon))


def greenwood_of_sum(
    values: Numbers, stderr: Numbers, weights: Numbers, xp: ModuleType = np
) -> Numbers:
    """The standard error of a weighted sum of a product-limit curve's values."""
    alive = xp.greater(values, 0)
    relative = xp.where(alive, stderr / xp.where(alive, values, 1.0), 0.0) ** 2
    later = xp.cumsum(xp.multiply(weights, values)[::-1])[::-1]
    return root_of(xp.diff(relative, prepend=0.0) @ later**2, xp)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class _Estimate(Result):
    estimate: float
    stderr: float
    horizon: float
    start: float | None
    quantity: str

    def __float__(self) -> float:
        return self.estimate

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval."""
        lower, upper = normal_interval(self.estimate, self.stderr, level)
        return float(lower), float(upper)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"interval": jsonable(self.confidence_interval())}

    def _lines(self) -> list[Line]:
        rows = [] if self.start is None else [("for those alive at", number(self.start, 6))]
        estimate = with_interval(self.estimate, self.confidence_interval())
        errors = ("standard error", number(self.stderr))
        return [*rows, ("horizon", number(self.horizon, 6)), ("estimate", estimate), errors]


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class MeanDifference(_Estimate):
    """One restricted mean less another, with ``estimate``, ``stderr``, ``z`` and ``pvalue``."""

    z: float
    pvalue: float

    @classmethod
    def _tested(cls, estimate: float, stderr: float, **fields: Any) -> "MeanDifference":
        z = estimate / stderr if stderr else math.nan
        pvalue = float(normal_pvalue(z, "two-sided", ""))
        return cls(estimate=estimate, stderr=stderr, z=z, pvalue=pvalue, **fields)

    def _heading(self) -> str:
        return f"Difference in {self.quantity}"

    def _lines(self) -> list[Line]:
        return [*super()._lines(), ("p-value", pvalue_text(self.pvalue))]


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class RestrictedMean(_Estimate):
    """The ``estimate`` and ``stderr`` of a mean up to a ``horizon``, for those alive at ``start``.

    Subtract that of another, independent group to get a ``MeanDifference``.
    """

    _first_step: float
    _sample: object  # shared by the curves that were estimated from the same rows

    def __sub__(self, other: "RestrictedMean") -> MeanDifference:
        if not isinstance(other, RestrictedMean):
            return NotImplemented
        if (self.horizon, self.quantity) != (other.horizon, other.quantity):
            raise InputError(
                f"A {self.quantity} to {self.horizon:g} and a {other.quantity} to "
                f"{other.horizon:g} cannot be compared. Use one horizon, and curves of one kind."
            )
        if self._sample is not None and self._sample == other._sample:
            raise InputError(
                "These means rest on the same subjects, so they are not independent, and the error "
                "of their difference is not known here. For two curves of one Cox fit, use "
                "(curve - other).restricted_mean(horizon)."
            )
        start = max((x.start for x in (self, other) if x.start is not None), default=None)
        if start is not None and min(self._first_step, other._first_step) < start:
            raise InputError(
                f"One group has an event before the other enters, at {start:g}, so their means are "
                f"for those alive at different times. Estimate both with {option('start', start)}."
            )
        estimate, stderr = self.estimate - other.estimate, math.hypot(self.stderr, other.stderr)
        no_events = (
            None if stderr else "Neither curve has any error by the horizon, so there is no test."
        )
        return MeanDifference._tested(
            estimate,
            stderr,
            horizon=self.horizon,
            start=start,
            quantity=self.quantity,
            findings=tuple(dict.fromkeys([*self.findings, *other.findings])),
            reason=self.reason or other.reason or no_events,
            cautions=tuple(dict.fromkeys([*self.cautions, *other.cautions])),
        )

    def _heading(self) -> str:
        return self.quantity.capitalize()
