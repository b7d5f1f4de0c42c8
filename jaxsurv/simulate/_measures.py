"""Measures of a method's performance, with Monte Carlo errors (Morris, White and Crowther, 2019).

Each is a function of the mean of some value of a replicate. A replicate's *influence* on it gives
its Monte Carlo error, and also that of its difference between two methods on the same samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsurv._results.display import Displayed, Table, number
from jaxsurv._wording import counted

Measure = Literal[
    "mean", "bias", "empirical_stderr", "model_stderr", "mse", "coverage", "rejection_rate"
]
TITLES: dict[Measure, str] = {
    "mean": "Mean",
    "bias": "Bias",
    "empirical_stderr": "Empirical standard error",
    "model_stderr": "Mean model standard error",
    "mse": "Mean squared error",
    "coverage": "Coverage",
    "rejection_rate": "Rejection rate",
}


def _mean(values: np.ndarray, used: np.ndarray, lost_df: int = 0) -> np.ndarray:
    count = used.sum(axis=0) - lost_df
    return values.sum(axis=0, where=used) / np.where(count > 0, count, np.nan)


class Measured(NamedTuple):
    """A measure over the ``used`` replicates, and the influence of each on it."""

    value: np.ndarray
    influence: np.ndarray
    used: np.ndarray

    @classmethod
    def of(cls, measure: Measure, values: np.ndarray, used: np.ndarray) -> "Measured":
        """From the estimates, their model errors, or else the values that the measure averages."""
        if measure not in ("empirical_stderr", "model_stderr"):
            return cls(_mean(values, used), values, used)
        is_spread = measure == "empirical_stderr"
        squares = (values - _mean(values, used) if is_spread else values) ** 2
        root = np.sqrt(_mean(squares, used, is_spread))
        return cls(root, squares / np.where(root > 0, 2 * root, 1.0), used)

    def less(self, other: "Measured") -> "Measured":
        """The paired difference from a measure over the same replicates."""
        return Measured(self.value - other.value, self.influence - other.influence, self.used)

    def error(self) -> np.ndarray:
        """The Monte Carlo error."""
        centred = self.influence - _mean(self.influence, self.used)
        return np.sqrt(_mean(centred**2, self.used, 1) / self.used.sum(axis=0))

    def error_of_spread(self) -> np.ndarray:
        """That of an empirical standard error as the paper gives it, for normal estimates."""
        return self.value / np.sqrt(2 * (self.used.sum(axis=0) - 1))


def failures_text(failures: Mapping[str, int]) -> str:
    """The counts of some failures' reasons, in a line."""
    return "; ".join(f"{count:,} with {reason}" for reason, count in failures.items())


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Summary(Displayed):
    """A measure over the replicates that did not fail; NaN if all of them did.

    For a field that is a vector, each number is an array. ``failures`` counts the reasons.
    """

    name: str
    value: Any
    mc_error: Any
    n_used: Any
    n_failed: Any
    failures: dict[str, int]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Summary) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.name)

    def rows(self) -> list[dict[str, Any]]:
        """The figures of each element, as a frame has them."""
        names, why = ("value", "mc_error", "n_used", "n_failed"), failures_text(self.failures)
        return [
            ({"element": index if index[1:] else index[0]} if index else {})
            | {name: np.asarray(getattr(self, name))[index] for name in names}
            | {"failures": why}
            for index in np.ndindex(np.shape(self.value))
        ]

    def _table(self) -> Table:
        rows = [
            ("value", f"{number(self.value)} (Monte Carlo error {number(self.mc_error, 2)})"),
            ("replicates", f"{number(self.n_used)} used, {number(self.n_failed)} failed"),
        ]
        notes = []
        if total := sum(self.failures.values()):
            notes.append(
                f"It leaves out {counted(total, 'replicate')}: {failures_text(self.failures)}. "
                "Failures are seldom a random share of the samples, so they can bias it."
            )
        if (~np.isfinite(self.mc_error) & (np.asarray(self.n_used) > 1)).any():
            notes.append("Some values are infinite, so it has no error.")
        return Table(self.name, rows, notes=notes)
