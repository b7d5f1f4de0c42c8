"""The fitted curves F_X, S_Y and S_C, and their standard errors at chosen times."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._arrays.compiled import Kernel, kernel
from jaxsurv._arrays.sums import NOBODY, cumsum
from jaxsurv._arrays.work import Meter
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.copula_fit.equations.fit_equations import Model
from jaxsurv._truncation.copula_fit.equations.fit_errors import entry_sums, margins_at, place
from jaxsurv._truncation.copula_fit.equations.margins import Margins
from jaxsurv._truncation.interpolation import Replicates, read_off, replicate_values
from jaxsurv._truncation.ranks import Rows
from jaxsurv._truncation.tables.engine import Sample, prepare

Which = Literal["survival", "entry_cdf", "censoring_survival"]


def _phi_curve(sample: Sample, model: Model, point: Array, which: Which) -> Array:
    """phi of a margin at each of its slots; minus the logarithm for S_C."""
    margins = model.margins(point, sample.line.n)
    if which == "censoring_survival":
        return -tl.log_censoring_survival(sample.line, margins.floor)[1:]
    if which == "survival":
        return margins.phi_survival(sample.line, sample.size)
    return margins.phi_entry_cdf(sample.rows, sample.line, sample.size)


@kernel(4)
def _phi_at(rows: Rows, model: Model, point: Array, slot: Array, which: Which) -> Array:
    floor = model.floor(lax.stop_gradient(rows.count.sum()))
    return _phi_curve(prepare(rows, (floor, floor)), model, point, which)[slot]


def _probability(model: Model, phi: Array, point: Array, which: Which) -> Array:
    if which == "censoring_survival":
        return jnp.exp(-phi)
    return model.family._phi_inverse(jnp.maximum(phi, 0.0), point[:-1])


@kernel()
def curve_values(sample: Sample, model: Model, point: Array) -> dict[Which, Array]:
    """The curves at each of their slots: entry slots for F_X, exit slots for the others."""
    curves = {
        which: _probability(model, _phi_curve(sample, model, point, which), point, which)
        for which in get_args(Which)
    }
    curves["entry_cdf"] *= cumsum(sample.line.entering) > NOBODY
    return curves


@kernel(5)
def _influence(
    rows: Rows, model: Model, point: Array, effects: Array, slot: Array, which: Which
) -> Array:
    def value(count: Array, point: Array) -> Array:
        phi = _phi_at(rows._replace(count=count), model, point, slot, which)
        return _probability(model, phi, point, which)

    direct, through_fit = jax.grad(value, (0, 1))(rows.count, point)
    return direct + through_fit @ effects


@kernel()
def _event_sums(sample: Sample, outside: Margins, during: Margins, counts: Array) -> Array:
    steps = (
        outside.event_step(sample.deleted.outside, counts),
        during.event_step(sample.deleted.during, counts),
    )
    return tl.event_steps_by_region(sample.rows, sample.line, *steps)


@kernel()
def _censoring_replicates(sample: Sample, floor: Array, slot: Array) -> Array:
    def step(risk: Array, censored: Array) -> Array:
        return jnp.where(lax.iota(int, len(risk)) <= slot, tl.log_factor(risk, censored, floor), 0)

    rows = sample.rows._replace(event=~sample.rows.event)
    line = sample.line._replace(events=sample.line.exiting - sample.line.events)
    return jnp.exp(tl.event_steps_by_region(rows, line, step, step).sum(axis=0))


_place = Kernel(place)
_probabilities = Kernel(jax.vmap(_probability, (None, 0, 1, None)), static=[3])


@dataclass(frozen=True)
class CurveErrors:
    """Each row's effect on a fit's curves. Each time costs a few passes over the rows."""

    sample: Sample
    model: Model
    point: np.ndarray
    effects: np.ndarray  # the jackknife's refitted unknowns, or their influences
    variance: str

    def by_row(self, which: Which, slot: int) -> np.ndarray:
        """Each row's replicate of a curve's value at one slot, or its influence on it."""
        rows = self.sample.rows
        if self.variance == "analytic":
            values: Any = _influence(rows, self.model, self.point, self.effects, slot, which)
        else:
            values = self._replicates(which, slot)
        return np.where(np.asarray(rows.count) > 0, values, 0)

    def _replicates(self, which: Which, slot: int) -> Array | np.ndarray:
        sample, model, log_c = self.sample, self.model, self.point[-1]
        count, line = np.asarray(sample.rows.count), sample.line
        n = round(count.sum())
        if which == "censoring_survival":
            return _censoring_replicates(sample, model.floor(n - 1), slot)
        slots = np.arange(len(line.risk))

        def node_sums(*nodes: np.ndarray) -> list[Any]:
            margins = [margins_at(model, log_c, node, n) for node in nodes]
            if which == "survival":
                return [_event_sums(sample, *margins, slots <= slot)]
            return [-np.asarray(entry_sums(sample, *margins, slots > slot))]

        def phi(point: np.ndarray, count: np.ndarray) -> np.ndarray:
            rows = sample.rows._replace(count=count)  # type: ignore[arg-type]
            return np.asarray(_phi_at(rows, model, point, slot, which))[None]

        coordinates, _, factors = jax.device_get(
            _place(model, log_c, self.effects, sample.deleted.shifts)
        )
        problem = Replicates(
            estimate=phi(self.point, count),
            count=count,
            inputs=(coordinates, factors[None]),
            locate=lambda inputs, _: inputs[0],
            node_sums=node_sums,
            solve=lambda interpolant, inputs, _: read_off(interpolant, *inputs),
            recompute=lambda row: phi(self.effects[:, row], count - (np.arange(len(count)) == row)),
            node_cost=1,
            recompute_cost=1,
            analytic_within=1.0 if model.folds else 0.25,
        )
        values = np.asarray(
            _probabilities(model, replicate_values(problem, Meter())[0], self.effects, which)
        )
        if which == "entry_cdf" and np.asarray(line.entering)[: slot + 1].sum() == 1:
            # Without the only subject who has entered, F_X is still zero here.
            return np.where(np.asarray(sample.rows.entry) <= slot, 0.0, values)
        return values
