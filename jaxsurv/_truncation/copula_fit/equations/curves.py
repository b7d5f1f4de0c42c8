"""The fitted curves F_X, S_Y and S_C, and their standard errors at chosen times."""

from dataclasses import dataclass
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import Kernel, kernel
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.stages import HoldsDeviceArrays, stage, xp
from jaxsurv._core.sums import cumsum
from jaxsurv._data import timeline as tl
from jaxsurv._truncation.copula_fit.equations.model import CopulaEquations, Margins
from jaxsurv._truncation.copula_fit.equations.refits import analytic_within, entry_sums
from jaxsurv._truncation.deletions import Sample, event_steps_by_region, floor_at
from jaxsurv._truncation.jackknife.readers import LookUp
from jaxsurv._truncation.jackknife.rounds import Problem, Settings, replicates, tolerance_for

Which = Literal["survival", "entry_cdf", "censoring_survival"]


def _phi_curve(sample: Sample, model: CopulaEquations, point: Array, which: Which) -> Array:
    """phi of a margin at each of its slots; minus the logarithm for S_C."""
    margins = model.margins(point, sample.line.n)
    if which == "censoring_survival":
        return -tl.log_censoring_survival(sample.line, margins.floor)[1:]
    if which == "survival":
        return margins.phi_survival(sample.line, sample.size)
    return margins.phi_entry_cdf(sample.rows, sample.line, sample.size)


@kernel(5)
def _phi_at(
    sample: Sample, count: Array, model: CopulaEquations, point: Array, slot: Array, which: Which
) -> Array:
    return _phi_curve(sample.with_counts(count), model, point, which)[slot][None]


def _probability(model: CopulaEquations, phi: Array, point: Array, which: Which) -> Array:
    if which == "censoring_survival":
        return jnp.exp(-phi)
    return model.family.phi_inverse(jnp.maximum(phi, 0.0), point[:-1])


@kernel()
def curve_values(sample: Sample, model: CopulaEquations, point: Array) -> dict[Which, Array]:
    """The curves at each of their slots: entry slots for F_X, exit slots for the others."""
    curves = {
        which: _probability(model, _phi_curve(sample, model, point, which), point, which)
        for which in get_args(Which)
    }
    curves["entry_cdf"] *= cumsum(sample.line.entering) > 0
    return curves


@kernel(5)
def _influence(
    sample: Sample, model: CopulaEquations, point: Array, effects: Array, slot: Array, which: Which
) -> Array:
    def value(count: Array, point: Array) -> Array:
        phi = _phi_at(sample, count, model, point, slot, which)[0]
        return _probability(model, phi, point, which)

    direct, through_fit = jax.grad(value, (0, 1))(sample.rows.count, point)
    return direct + through_fit @ effects


@kernel()
def _event_sums(sample: Sample, outside: Margins, during: Margins, counts: Array) -> Array:
    steps = (
        outside.event_step(sample.deleted.outside, counts),
        during.event_step(sample.deleted.during, counts),
    )
    return event_steps_by_region(sample.rows, sample.line, *steps)


@kernel()
def _censoring_replicates(sample: Sample, model: CopulaEquations, slot: Array) -> Array:
    floor = floor_at(model.floor, sample.line.n - 1)

    def step(risk: Array, censored: Array) -> Array:
        return jnp.where(lax.iota(int, len(risk)) <= slot, tl.log_factor(risk, censored, floor), 0)

    rows = sample.rows._replace(event=~sample.rows.event)
    line = sample.line._replace(events=sample.line.exiting - sample.line.events)
    return jnp.exp(event_steps_by_region(rows, line, step, step).sum(axis=0))


_place = Kernel(CopulaEquations.coordinates)
_probabilities = Kernel(jax.vmap(_probability, (None, 0, 1, None)), static=[3])


@stage()
def _up_to(line: tl.Timeline, slot: Array) -> Array:
    return xp.arange(len(line.risk)) <= slot


@stage()
def _refitted(count: Array, point: Array, effects: Array) -> Array:
    return xp.where(count[None] > 0, effects, point[:, None])


@stage()
def _less_one(count: Array, row: Array) -> Array:
    return count - (xp.arange(len(count)) == row)


@stage()
def _of_entry_cdf(sample: Sample, slot: Array, values: Array) -> Array:
    """Without the only subject who has entered, F_X is still zero."""
    is_alone = sample.line.entering.sum(where=_up_to(sample.line, slot)) == 1
    return xp.where(is_alone & (sample.rows.entry <= slot), 0.0, values)


@dataclass(frozen=True)
class CurveErrors(HoldsDeviceArrays):
    """Each row's effect on a fit's curves. Each time costs a few passes over the rows."""

    sample: Sample
    model: CopulaEquations
    point: Array
    effects: Array  # the jackknife's refitted unknowns, or their influences
    variance: str
    order: int

    def by_row(self, which: Which, slot: int) -> Array:
        """Each row's replicate of a curve's value at one slot, or its influence on it."""
        if self.variance == "analytic":
            return _influence(self.sample, self.model, self.point, self.effects, slot, which)
        if which == "censoring_survival":
            return _censoring_replicates(self.sample, self.model, slot)
        values = self._replicates(which, slot)
        return _of_entry_cdf(self.sample, slot, values) if which == "entry_cdf" else values

    def _replicates(self, which: Which, slot: int) -> Array:
        sample, model, driver = self.sample, self.model, HostDriver()
        count, n = driver.hand_on((sample.rows.count, sample.line.n))
        so_far = _up_to(sample.line, slot)

        def node_sums(node: Array) -> Array:
            margins = [model.margins(at, n - 1) for at in node.T]
            if which == "survival":
                return driver.hand_on(_event_sums(sample, *margins, so_far))[None]
            return -driver.hand_on(entry_sums(sample, *margins, ~so_far))[None]

        def recompute(row: int) -> Array:
            return _phi_at(sample, _less_one(count, row), model, points[:, row], slot, which)

        points = _refitted(count, self.point, self.effects)
        coordinates, _, factors = _place(model, points, sample.deleted.shifts)
        estimate, order = _phi_at(sample, count, model, self.point, slot, which), self.order
        few, tolerance = order ** len(coordinates), tolerance_for(count)
        problem = Problem(
            settings=Settings(estimate, count, few, tolerance, analytic_within(model) / 2),
            reader=LookUp(),
            inputs=(coordinates, factors),
            order=order,
            node_sums=node_sums,
            recompute=recompute,
        )
        return _probabilities(model, replicates(problem, driver)[0][0], points, which)
