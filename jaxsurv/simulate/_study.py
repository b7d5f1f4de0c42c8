"""The replicates of a simulation, and summaries of them with Monte Carlo errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_level
from jaxsurv._json import jsonable
from jaxsurv._results.display import Displayed, Result, Table, number
from jaxsurv._results.inference import critical_value

if TYPE_CHECKING:
    import pandas as pd

_FLAGS = ("ok", "converged")


def fields_of(results: Any) -> dict[str, np.ndarray]:
    """The arrays of a pytree, by the names that a study gives them."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
        for path, leaf in jax.tree.leaves_with_path(results)
    }


@dataclass(frozen=True, repr=False, kw_only=True)
class Summary(Displayed):
    """A mean over the replicates that did not fail; NaN if all of them did."""

    name: str
    value: float
    mc_error: float
    n_used: int
    n_failed: int

    def _table(self) -> Table:
        rows = [
            ("value", f"{number(self.value)} (Monte Carlo error {number(self.mc_error, 2)})"),
            ("replicates", f"{self.n_used:,} used, {self.n_failed:,} failed"),
        ]
        return Table(self.name, rows)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Study(Result):
    """``results`` is what the function returned, with the replicates along the first axis.

    A field is named by its path, such as "pvalue" or "clayton.z"; a bare array is "value". It has
    failed where it is NaN, or where an ``ok`` or ``converged`` beside it is False.
    """

    results: Any
    n_replicates: int
    seed: int

    @cached_property
    def _fields(self) -> dict[str, np.ndarray]:
        return fields_of(self.results)

    def __getitem__(self, field: str) -> np.ndarray:
        if field not in self._fields:
            raise InputError(f"There is no field {field!r}. Use one of {', '.join(self._fields)}.")
        return self._fields[field]

    def _failed(self, field: str) -> np.ndarray:
        parent, dot, _ = field.rpartition(".")
        flags = [self._fields.get(parent + dot + name) for name in _FLAGS]
        faults = [np.isnan(self[field]), *(flag == 0 for flag in flags if flag is not None)]
        return np.any([x.reshape(self.n_replicates, -1).any(axis=1) for x in faults], axis=0)

    @property
    def failed(self) -> np.ndarray:
        """Whether any field of each replicate failed."""
        return np.any([self._failed(field) for field in self._fields], axis=0)

    @property
    def n_failed(self) -> int:
        """How many replicates failed."""
        return int(self.failed.sum())

    def _mean(self, name: str, values: np.ndarray, *fields: str) -> Summary:
        if values.ndim != 1:
            raise InputError(f"{fields[0]!r} is not one number per replicate. Return its parts.")
        used = values[~np.any([self._failed(field) for field in fields], axis=0)]
        return Summary(
            name=f"{name} ({fields[0]})",
            value=float(used.mean()) if len(used) else math.nan,
            mc_error=float(used.std(ddof=1) / math.sqrt(len(used))) if len(used) > 1 else math.nan,
            n_used=len(used),
            n_failed=self.n_replicates - len(used),
        )

    def rejection_rate(self, field: str = "pvalue", level: float = 0.05) -> Summary:
        """The share of p-values at or below the level."""
        check_level(level)
        return self._mean(f"Rejection rate at {level:g}", self[field] <= level, field)

    def bias(self, field: str, truth: float) -> Summary:
        """The mean error of an estimate."""
        return self._mean("Bias", self[field] - truth, field)

    def mse(self, field: str, truth: float) -> Summary:
        """The mean squared error of an estimate."""
        return self._mean("Mean squared error", (self[field] - truth) ** 2, field)

    def coverage(
        self, field: str, truth: float, *, stderr: str | None = None, level: float = 0.95
    ) -> Summary:
        """How often the normal interval holds the truth. ``stderr`` is FIELD_stderr by default."""
        stderr = stderr or f"{field}_stderr"
        covers = np.abs(self[field] - truth) <= critical_value(level) * self[stderr]
        return self._mean(f"Coverage at {level:g}", covers, field, stderr)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each replicate, with the fields that are one number each, and ``failed``."""
        import pandas as pd

        columns = {name: values for name, values in self._fields.items() if values.ndim == 1}
        return pd.DataFrame(columns | {"failed": self.failed})

    def to_dict(self) -> dict[str, Any]:
        fields = {name: jsonable(values) for name, values in self._fields.items()}
        return super().to_dict() | {"results": fields, "n_failed": self.n_failed}

    def _table(self) -> Table:
        rows = [
            ("replicates", f"{self.n_replicates:,} (seed {self.seed})"),
            ("failed", number(self.n_failed)),
            ("fields", ", ".join(self._fields)),
        ]
        return Table("Simulation study", rows)
