"""The maximum likelihood fit, by Newton's method under the constraint that the baseline rises.

A subject's log cumulative hazard is the baseline's level at its time, plus a linear term in its
covariates. The likelihood is concave, and its Hessian in the levels is diagonal, so a step in them
is a weighted isotonic regression.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._core import newton
from jaxsurv._core.derivatives import implicit
from jaxsurv._core.stages import stage, while_loop, xp
from jaxsurv._core.sums import inner, sums_by
from jaxsurv._current_status.panel import AdjustedMargins, Panel, isotonic, step_numbers

# The work of the whole fit for each row and term, in the units of the work limit.
WORK_PER_TERM = 100
_MAX_STEPS, _LEAST_DAMPING = 100, 1e-9
# The search ends when a step would gain less log-likelihood than this.
_SETTLED = 1e-9
# No step moves a subject's log hazard by more than this through the covariates.
_REACH = 3.0
# A coefficient is infinite if its error, times its term's range, is this large on the log scale.
_DIVERGING = 1e3


class HazardFit(NamedTuple):
    """The fitted margins, and the coefficients for one unit of each term."""

    margins: AdjustedMargins
    coefficients: Array
    stderr: Array  # infinite where the coefficient is
    converged: Array


class _Iterate(NamedTuple):
    levels: Array
    coefficients: Array
    loglik: Array
    covariance: Array
    gain: Array  # about what the last step could add to the log-likelihood
    steps: Array


class _Informative:
    """The rows that inform the fit, with their terms on one scale."""

    def __init__(self, panel: Panel, terms: Array, outcome: int) -> None:
        self.group, self.status = panel.group[outcome], panel.status[outcome]
        self.stratum, self.groups = panel.strata_of(outcome), len(panel.times[outcome])
        total, events = panel.totals(outcome), panel.tally(outcome, self.status)
        share = isotonic(events, total, self.stratum)
        # Before the first event the baseline is 0, and after the last event-free subject it is 1,
        # whatever the coefficients. The other times start from the fit without covariates.
        slack = 0.25 / xp.maximum(total.sum(), 1)
        self.is_inner = (share > slack) & (share < 1 - slack)
        self.start = xp.log(-xp.log1p(-xp.where(self.is_inner, share, 0.5)))
        self.count = panel.count * self.is_inner[self.group]
        self.n = xp.maximum(self.count.sum(), 1)
        centred = terms - (inner(terms, self.count) / self.n)[:, None]
        reach = xp.where(panel.count[None] > 0, xp.abs(centred), 0).max(axis=1)
        self.scale = xp.where(reach > 0, reach, 1.0)
        self.terms = centred / self.scale[:, None]

    def by_group(self, values: Array) -> Array:
        return sums_by(self.group, values, self.groups)

    def hazard(self, levels: Array, coefficients: Array) -> Array:
        """Each row's cumulative hazard."""
        return xp.exp(xp.clip(levels[self.group] + inner(self.terms.T, coefficients), -300, 300))

    def loglik(self, levels: Array, coefficients: Array) -> Array:
        hazard = self.hazard(levels, coefficients)
        return inner(self.count, xp.where(self.status, xp.log(-xp.expm1(-hazard)), -hazard))

    def step(self, state: _Iterate) -> _Iterate:
        levels = state.levels
        hazard = self.hazard(levels, state.coefficients)
        odds = hazard / xp.expm1(xp.minimum(hazard, 300))
        score = self.count * xp.where(self.status, odds, -hazard)
        bend = xp.where(self.status, odds * xp.maximum(hazard + odds - 1, hazard / 2), hazard)
        bend *= self.count
        total, pull = self.by_group(bend), self.by_group(score)

        def moved(pull: Array) -> tuple[Array, Array]:
            found = isotonic(total * levels + pull, total, self.stratum)
            return xp.where(total > 0, found, levels), found

        # Times that share a level move together, so the coefficients see only contrasts among them.
        alone, fit = moved(pull)
        block = step_numbers(fit, self.stratum, 1e-9)[self.group]
        sums = xp.stack([sums_by(block, x, len(total)) for x in (bend, *bend[None] * self.terms)])
        contrasts = self.terms - (sums[1:] / xp.maximum(sums[:1], 1e-300))[:, block]
        information = inner(contrasts * bend[None], contrasts)
        covariance = xp.linalg.inv(information + 1e-15 * self.n * xp.eye(len(information)))
        slope = inner(contrasts, score + bend * levels[self.group])
        change = covariance @ slope
        gain = inner(total, (alone - levels) ** 2) + slope @ change
        shift = inner(self.terms.T, change)
        pull -= self.by_group(bend * shift)

        def attempt(damping: Array) -> tuple[Array, _Iterate]:
            point = moved(damping * pull)[0], state.coefficients + damping * change
            return damping, _Iterate(*point, self.loglik(*point), covariance, gain, state.steps + 1)

        floor = state.loglik - 1e-12 * (1 + xp.abs(state.loglik))
        return while_loop(
            lambda x: ~(x[1].loglik >= floor) & (x[0] > _LEAST_DAMPING),
            lambda x: attempt(x[0] / 2),
            attempt(_REACH / xp.maximum(xp.abs(shift * (self.count > 0)).max(), _REACH)),
        )[1]


def _search(model: _Informative) -> _Iterate:
    size = len(model.terms)
    point = model.start, xp.zeros(size)
    start = _Iterate(*point, model.loglik(*point), xp.eye(size), xp.asarray(np.inf), xp.asarray(0))
    return while_loop(lambda x: (x.gain > _SETTLED) & (x.steps < _MAX_STEPS), model.step, start)


@stage(2)
def fit_hazards(panel: Panel, terms: Array, outcome: int) -> HazardFit:
    """Fit one outcome, given a row for each term. A run of equal levels is one parameter."""
    model = _Informative(panel, terms, outcome)
    return _fit_at(model, _search(model))


def differentiable_hazards(panel: Panel, terms: Array, outcome: int) -> HazardFit:
    """``fit_hazards``, whose margins have their derivatives in the terms.

    A small change keeps the runs of equal levels. So the unknowns are a shift of each run, and the
    coefficients.
    """
    model, size = _Informative(panel, terms, outcome), len(terms)
    found = _search(_Informative(*lax.stop_gradient((panel, terms)), outcome))
    run = step_numbers(found.levels, model.stratum, 1e-9)
    is_empty = sums_by(run[model.group], model.count, model.groups) == 0

    def loglik(point: Array) -> Array:
        return model.loglik(found.levels + point[size:][run], point[:size])

    root = jnp.append(found.coefficients, jnp.zeros(model.groups))
    held = jnp.append(jnp.zeros(size, bool), is_empty)
    point = implicit(jax.grad(loglik), root, held, partial(_solve_bordered, size))
    moved = found._replace(levels=found.levels + point[size:][run], coefficients=point[:size])
    return _fit_at(model, moved)


def _solve_bordered(size: int, linear: Callable[[Array], Array], target: Array, _: None) -> Array:
    """Solve a symmetric system that is diagonal, apart from its first ``size`` rows and columns."""
    border = jax.vmap(linear)(jnp.eye(size, len(target)))
    diagonal = linear(1.0 * (jnp.arange(len(target)) >= size))[size:]
    scaled = border[:, size:] / diagonal[None]
    # As in the search, a term that does not vary must not make the system singular.
    reduced = border[:, :size] - scaled @ border[:, size:].T - 1e-15 * len(target) * jnp.eye(size)
    first = newton.invert(reduced) @ (target[:size] - scaled @ target[size:])
    return jnp.append(first, target[size:] / diagonal - first @ scaled)


def _fit_at(model: _Informative, found: _Iterate) -> HazardFit:
    is_inner, sure = model.is_inner[model.group], 1.0 * model.status
    baseline = -xp.expm1(-model.hazard(found.levels, 0 * found.coefficients))
    margins = AdjustedMargins(
        xp.where(is_inner, xp.exp(-model.hazard(found.levels, found.coefficients)), 1 - sure),
        xp.where(is_inner, baseline, sure),
        model.hazard(0 * found.levels, found.coefficients),
    )
    stderr = xp.sqrt(xp.abs(xp.diag(found.covariance)))
    stderr = xp.where(stderr > _DIVERGING, np.inf, stderr / model.scale)
    return HazardFit(margins, found.coefficients / model.scale, stderr, found.gain <= _SETTLED)


@stage()
def with_margins(panel: Panel, fits: Sequence[HazardFit]) -> Panel:
    """The panel, with the margins that were fitted to each of its outcomes."""
    margins = jax.tree.map(lambda *x: xp.stack(x, axis=1), *(fit.margins for fit in fits))
    return panel._replace(adjusted=margins)
