"""The errors of a curve that is a function of Cox's fits, for the everyday calls."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._core.stages import HoldsDeviceArrays
from jaxsurv._regression import estimands
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.estimands import Difference, Estimand, Fits
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday

# The errors at one time visit every row, and so many visits take about a second.
_VISITS_IN_A_SECOND = 2e7
_TIMES_AT_ONCE = 16


def _padded(times: np.ndarray, fill: float = np.inf) -> np.ndarray:
    return host.pad(times, host.padded_size(len(times)), fill)


@dataclass(frozen=True, eq=False)
class EstimandErrors(HoldsDeviceArrays):
    """``make`` gives the estimand, whose fits are to the ``samples``, when it is first needed."""

    samples: Sequence[HostModel]
    make: Callable[[], Estimand]

    @cached_property
    def _given(self) -> tuple[Fits, Estimand]:
        first, *others = self.samples
        places = [first.arranged(x.as_given(np.arange(x.rows.size))) for x in others]
        return Fits([x.influences for x in self.samples], places), self.make()

    def less(self, other: Any) -> "EstimandErrors | None":
        """Those of the difference; None unless both curves are from the same fits."""
        if not isinstance(other, EstimandErrors) or list(self.samples) != list(other.samples):
            return None
        return EstimandErrors(self.samples, partial(_difference, self, other))

    def values(self, times: np.ndarray) -> np.ndarray:
        """The curve at all its times."""
        return np.clip(
            np.asarray(estimands.whole_curve(*self._given, _padded(times)))[: len(times)], 0, 1
        )

    @everyday
    def stderr(self, times: np.ndarray) -> np.ndarray:
        """At some times."""
        given, is_large = self._given, self.samples[0].rows.size > host.SMALL

        def variances(some: np.ndarray) -> np.ndarray:
            found = estimands.at_times(
                *given, host.pad(some, _TIMES_AT_ONCE, 0), np.int32(len(some))
            )
            return jax.device_get(found[1])[: len(some)]

        parts = np.array_split(times, max(math.ceil(len(times) / _TIMES_AT_ONCE), 1))
        return np.asarray(root_of(np.concatenate([*host.in_threads(variances, parts, is_large)])))

    @everyday
    def stderr_of_sum(self, times: np.ndarray, weights: np.ndarray) -> float:
        """Of a weighted sum of the values at all the curve's times."""
        return float(
            root_of(
                np.asarray(
                    estimands.variance_of_sum(*self._given, _padded(times), _padded(weights, 0))
                )
            )
        )

    def _at_steps(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self.stderr(times[steps])

    def curve_fields(self, times: np.ndarray) -> dict[str, Any]:
        """The fields of a ``Curve`` with these errors."""
        return dict(
            times=times,
            values=self.values(times),
            _stderr=partial(self._at_steps, times),
            _stderr_of_sum=partial(self.stderr_of_sum, times),
            _most_intervals=_VISITS_IN_A_SECOND / self.samples[0].rows.size,
            _shared_errors=self,
        )


def _difference(first: EstimandErrors, second: EstimandErrors) -> Estimand:
    return Difference(first._given[1], second._given[1])
