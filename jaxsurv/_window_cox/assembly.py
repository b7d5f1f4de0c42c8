"""The everyday model: fitted with its offset, with its errors, its curves and its doubts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._core.compiled import Kernel
from jaxsurv._core.drivers import HostDriver
from jaxsurv._data.cohort import Cohort
from jaxsurv._double_truncation.npmle.assembly import Fitted
from jaxsurv._findings import Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given
from jaxsurv._regression.calls.cox_curve import name_of, place
from jaxsurv._regression.calls.model import HostModel, units_of
from jaxsurv._regression.cox.hazard import Profile
from jaxsurv._regression.cox.proportional import sums_with_time, time_scale
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv._regression.cox.sums import Sums
from jaxsurv._regression.influence import Units
from jaxsurv._results.curves import Curve
from jaxsurv._runtime import Budget, everyday
from jaxsurv._window_cox import influence

TASK = "Cox's model in windows"
# Each error of a curve takes a solve over all the rows, and those of so many take seconds.
_MOST_INTERVAL_ROWS = 5e5

_covariance, _offsets = Kernel(Units.covariance), Kernel(influence.offsets)
_time_scale = Kernel(time_scale)


class WindowModel(HostModel):
    """Cox's model with the offset of an NPMLE, and with robust errors that allow for it."""

    def __init__(
        self, columns: Columns, npmle: Fitted, covariates: Given, ties: str, max_work: float | None
    ) -> None:
        n, position = len(columns), np.empty(len(columns), np.int32)
        position[npmle.rows] = np.arange(n)
        untruncated = columns.values | {"entry": np.full(n, -np.inf), "event": np.ones(n, bool)}
        offset = np.asarray(_offsets(npmle.sample, npmle.at))[position]
        cohort = Cohort(replace(columns, values=untruncated | {"offset": offset}))
        super().__init__(
            cohort, covariates, ModelOptions(0, "rank", ties, False), "closed", TASK, max_work
        )
        # The offset is not the user's, so no profile gives a value for it.
        self.columns = replace(columns, values=untruncated)
        self.options = self.options._replace(robust=True)
        self._windows = influence.Windows(npmle.sample, npmle.at, self.arranged(position))  # type: ignore[arg-type]
        units, self.n_clusters = units_of(columns, self.model.stays.count, self.arranged)
        self._units, self._max_work = jax.device_get(units), max_work
        self._on_score = self._influence_on_score()
        bread = self.found.bread
        self.found = self.found._replace(covariance=bread @ self._variance(self._on_score) @ bread)

    def _influence_on_score(self, emphasis: Any = None) -> np.ndarray:
        fitted = (self.model, self.search.trial, self.method, jax.device_put(self._windows))
        with Budget(TASK, self._max_work, "Narrow windows take many passes.") as budget:
            return influence.on_score(*fitted, HostDriver(budget), emphasis)

    def _variance(self, influences: np.ndarray) -> np.ndarray:
        return np.asarray(_covariance(self._units, influences))

    def sums_with_time(self, model: Any, pooled: Any, *fitted: Any) -> Sums:
        """The sums for the test of proportional hazards, with the variance from the NPMLE."""
        timed = self._influence_on_score(_time_scale(model.stays, pooled))
        meat: Any = self._variance(np.hstack([self._on_score, timed]))
        return sums_with_time(model, pooled, *fitted)._replace(meat=meat)

    def curve(self, profile: Mapping[str, Any], start: float | None) -> Curve:
        """The survival of a profile in the population."""
        findings = Findings("the profile's curve")
        placed, times, own = place(self, profile, start, findings)
        hazard = influence.cumulative_hazard(self.model, self.search.trial, placed, self.method)
        survival = np.exp(-np.asarray(hazard)[placed.slots])
        of_sum = partial(self._stderr_of_sum, placed, survival)
        return Curve(
            name=name_of(profile),
            times=times,
            values=survival,
            n=own.subjects(),
            conditional_on=start,
            findings=tuple(findings),
            _initial=1.0,
            _stderr=partial(_each, of_sum, len(times)),
            _stderr_of_sum=of_sum,
            _most_intervals=_MOST_INTERVAL_ROWS / max(len(self.columns), host.SMALL),
        )

    @everyday
    def _stderr_of_sum(self, profile: Profile, survival: np.ndarray, weights: np.ndarray) -> float:
        by_slot = np.zeros(len(profile.slots))
        by_slot[profile.slots] = weights * survival
        own, in_offsets, in_coefficients = jax.device_get(
            influence.hazard_slopes(self.model, self.search.trial, profile, by_slot, self.method)
        )
        total = own + self._on_score @ (self.found.bread @ in_coefficients)
        windows = jax.device_put(self._windows)
        total = total[:, None] + influence.through_offsets(
            windows, in_offsets[:, None], HostDriver()
        )
        return float(np.sqrt(self._variance(total)[0, 0]))


def _each(stderr_of_sum: Any, size: int, steps: np.ndarray) -> np.ndarray:
    return np.array([stderr_of_sum(1.0 * (np.arange(size) == step)) for step in steps])
