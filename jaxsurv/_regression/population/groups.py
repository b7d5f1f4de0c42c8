"""The population as one or more groups, each with its own model, weighted by their sizes."""

from functools import cached_property

import jax
import numpy as np

from jaxsurv._core import host
from jaxsurv._inputs.columns import Columns
from jaxsurv._regression.calls.model import HostModel, units_of
from jaxsurv._regression.population import alive
from jaxsurv._regression.population.curve import half_curve
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday

# Eight times cost little more than one, since a pass waits mostly for memory.
_TIMES_AT_ONCE = 8
# The curve ends with a group's follow-up, if that leaves over this share of the population alive.
_LEFT_ALIVE = 0.01


def _first_rows(columns: Columns) -> np.ndarray:
    """Which rows are their subject's earliest."""
    opens = np.full(len(columns), "id" not in columns.values)
    if "id" in columns.values:
        order = np.argsort(columns["entry"], kind="stable")
        opens[order[np.unique(columns["id"][order], return_index=True)[1]]] = True
    return opens


class Group:
    """A fitted model, with the parts of its curve that hold for any hazard before entry."""

    def __init__(self, sample: HostModel) -> None:
        self.sample = sample

    @cached_property
    def fitted(self) -> alive.Fitted:
        sample = self.sample
        model, arranged = sample.model, sample.arranged
        units = model.units or units_of(sample.columns, model.stays.count, arranged)[0]
        opens = arranged(_first_rows(sample.columns))
        fit = (model, sample.search.trial, sample.found.bread)
        # On the host, since a pickle of JAX's arrays would load in 32 bits.
        return jax.device_get(alive.fitted_rows(*fit, opens, units, sample.method))

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots that have events, and their times."""
        times = self.sample.rows.event_times(self.sample.model.stays)
        return np.flatnonzero(times < np.inf), times[times < np.inf]

    @cached_property
    def early_variance(self) -> float:
        """What the jackknife misses of the cumulative hazard's variance, before the first event.

        Few are at risk then, so an event is seldom seen, though one would weigh much. The first
        event is therefore spread evenly over the time at risk before it.
        """
        columns, first = self.sample.columns, self.steps[1][0]
        count = np.ones(len(columns)) if columns.weights is None else columns.weights
        moves = np.concatenate([columns["entry"], columns["time"]])
        early = np.flatnonzero(moves < first)
        early = early[np.argsort(moves[early])]
        risk = np.cumsum(np.append(count, -count)[early])
        length = np.diff(moves[early], append=first)
        if not len(early) or np.isinf(length[0]) or not risk[-1]:
            return 0.0
        spread = (length[risk > 0] / risk[risk > 0]).sum() / (length @ risk)
        return max(float(spread - 1 / risk[-1] ** 2), 0.0)

    def at(self, before_entry: float) -> tuple[alive.Population, alive.Inclusion, np.ndarray]:
        """The group's population, its chance of entering, and its curve before and at each step."""
        fitted = jax.device_put(self.fitted)
        population, inclusion = alive.population_of(fitted, np.float64(before_entry))

        def half(which: int) -> np.ndarray:
            return np.asarray(half_curve(fitted, population, np.int64(which)))

        curve = np.add(*host.in_threads(half, (0, 1), len(fitted.rows.count) > host.SMALL))
        return (
            jax.device_get(population),
            jax.device_get(inclusion),
            np.append(1.0, curve[self.steps[0]]),
        )

    def variances(
        self, population: alive.Population, times: np.ndarray, whole: np.ndarray
    ) -> np.ndarray:
        """``alive.survival_at``'s variances at some times, where the survival is ``whole``."""
        places = np.append(0, self.steps[0] + 1)[np.searchsorted(self.steps[1], times, "right")]
        size, given = -(-len(times) // _TIMES_AT_ONCE), jax.device_put((self.fitted, population))
        batches = (
            host.pad(x, size * _TIMES_AT_ONCE).reshape(size, _TIMES_AT_ONCE)
            for x in (places.astype(np.int32), whole)
        )
        each = host.in_threads(
            lambda x: np.asarray(alive.survival_at(*given, *x)[1]), zip(*batches, strict=True), True
        )
        return np.ravel([*each])[: len(times)]


class Mixture:
    """The whole population's curve and c, for one hazard before entry."""

    def __init__(self, groups: list[Group], before_entry: float) -> None:
        self._groups = groups
        self._populations, self.inclusions, curves = zip(
            *(x.at(before_entry) for x in groups), strict=True
        )
        logs = np.array([x.log_size for x in self._populations])
        self._shares = np.exp(logs - np.logaddexp.reduce(logs))
        # An early hazard that went unseen would enlarge its group, and lower both c and the curve.
        early = [x.early_variance if len(groups) > 1 else 0.0 for x in groups]
        self._early_variance = before_entry**2 * (self._shares**2 @ early)
        unknown_after = [
            x.sample.columns["time"].max()
            for x, share, curve in zip(groups, self._shares, curves, strict=True)
            if len(groups) > 1 and share * curve[-1] > _LEFT_ALIVE
        ]
        self.end = float(min(unknown_after, default=np.inf))
        times = np.unique(np.concatenate([x.steps[1] for x in groups]))
        self.times = times[times <= self.end]
        each = [
            curve[np.searchsorted(x.steps[1], self.times, "right")]
            for x, curve in zip(groups, curves, strict=True)
        ]
        # The interpolation's error must not make the curve rise, or leave [0, 1].
        self.values = np.clip(np.minimum.accumulate(self._shares @ each), 0, 1)
        self.c = float(self._shares @ [x.c for x in self.inclusions])

    @property
    def relative_stderr_of_c(self) -> float:
        """The groups' own errors, and that of their shares of the sample."""
        if len(self._groups) == 1:
            return float(root_of(self.inclusions[0].variance))
        chances, variances = np.array([(x.c, x.variance) for x in self.inclusions]).T
        seen = self._shares * chances / self.c
        n = sum(x.fitted.rows.mass.sum() for x in self._groups)
        of_shares = seen @ (1 - self.c / chances) ** 2 / n
        return float(np.sqrt(self._shares**2 @ variances + of_shares + self._early_variance))

    @everyday
    def stderr(self, steps: np.ndarray) -> np.ndarray:
        """The curve's standard errors at some of its steps."""
        each = [
            group.variances(population, self.times[steps], self.values[steps])
            for group, population in zip(self._groups, self._populations, strict=True)
        ]
        variance = self._shares**2 @ np.reshape(each, (len(each), -1))
        return np.asarray(root_of(variance + self._early_variance * self.values[steps] ** 2))
