"""The maximum likelihood fit, by Newton's method under the constraint that the baseline rises.

A subject's log cumulative hazard is the baseline's level at its time, plus a linear term in its
covariates. The likelihood is concave, and its Hessian in the levels is diagonal, so a step in them
is a weighted isotonic regression. The code runs in NumPy on a CPU, and is traced otherwise.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._current_status.isotonic import isotonic
from jaxsurv._current_status.panel import Adjusted, tally

# The work of the whole fit for each row and term, in the units of the work limit.
WORK_PER_TERM = 100
# Each stratum's levels are raised this far above the last one's, so that one regression serves all.
_LIFT = 1000.0
_MAX_STEPS, _LEAST_DAMPING = 100, 1e-9
# The search ends when a step would gain less log-likelihood than this.
_SETTLED = 1e-9
# No step moves a subject's log hazard by more than this through the covariates.
_REACH = 3.0
# A coefficient is infinite if its error, times its term's range, is this large on the log scale.
_DIVERGING = 1e3


class Outcome(NamedTuple):
    """One outcome's rows. A *group* is a distinct time of a stratum, numbered in that order."""

    group: Any
    stratum: Any  # for each group
    status: Any
    count: Any  # type: ignore[assignment]
    terms: Any  # a row for each term


class Fit(NamedTuple):
    """The fitted margins, and the coefficients for one unit of each term."""

    margins: Adjusted
    coefficients: Any
    stderr: Any  # infinite where the coefficient is
    converged: Any


class _Search(NamedTuple):
    levels: Any
    coefficients: Any
    loglik: Any
    covariance: Any
    gain: Any  # about what the last step could add to the log-likelihood
    steps: Any


def _rising(sums: Any, total: Any, driver: Driver) -> Any:
    """The isotonic regression of ``sums / total``, with empty groups anywhere."""
    if driver.traces:
        return isotonic(sums, total)
    kept = total > 0
    if not kept.any():
        return np.zeros(len(total))
    fit = host.isotonic_fit(sums[kept] / total[kept], total[kept])
    return fit[np.maximum(np.cumsum(kept) - 1, 0)]


class _Model:
    """The rows that inform the fit, with their terms on one scale."""

    def __init__(self, outcome: Outcome, driver: Driver) -> None:
        self.driver, self.xp = driver, (xp := driver.xp)
        self.group, self.status, self.lift = outcome.group, outcome.status, _LIFT * outcome.stratum
        total, events = self.by_group(outcome.count), self.by_group(outcome.count * outcome.status)
        share = _rising(events + 2 * outcome.stratum * total, total, driver) - 2 * outcome.stratum
        # Before the first event the baseline is 0, and after the last event-free subject it is 1,
        # whatever the coefficients. The other times start from the fit without covariates.
        slack = 0.25 / xp.maximum(total.sum(), 1)
        self.is_inner = (share > slack) & (share < 1 - slack)
        self.start = xp.log(-xp.log1p(-xp.where(self.is_inner, share, 0.5)))
        self.count = outcome.count * self.is_inner[self.group]
        self.n = xp.maximum(self.count.sum(), 1)
        centred = outcome.terms - (outcome.terms @ self.count / self.n)[:, None]
        reach = xp.where(outcome.count[None] > 0, xp.abs(centred), 0).max(axis=1)
        self.scale = xp.where(reach > 0, reach, 1.0)
        self.terms = centred / self.scale[:, None]

    def by_group(self, values: Any) -> Any:
        return tally(self.group, values, len(self.lift), self.xp)

    def hazard(self, levels: Any, coefficients: Any) -> Any:
        """Each row's cumulative hazard."""
        return self.xp.exp(self.xp.clip(levels[self.group] + coefficients @ self.terms, -300, 300))

    def loglik(self, levels: Any, coefficients: Any) -> Any:
        xp, hazard = self.xp, self.hazard(levels, coefficients)
        return self.count @ xp.where(self.status, xp.log(-xp.expm1(-hazard)), -hazard)

    def step(self, state: _Search) -> _Search:
        xp, levels = self.xp, state.levels
        hazard = self.hazard(levels, state.coefficients)
        odds = hazard / xp.expm1(xp.minimum(hazard, 300))
        score = self.count * xp.where(self.status, odds, -hazard)
        bend = xp.where(self.status, odds * xp.maximum(hazard + odds - 1, hazard / 2), hazard)
        bend *= self.count
        total, pull = self.by_group(bend), self.by_group(score)

        def moved(pull: Any) -> Any:
            found = _rising(total * (levels + self.lift) + pull, total, self.driver)
            return xp.where(total > 0, found - self.lift, levels), found

        # Times that share a level move together, so the coefficients see only contrasts among them.
        alone, lifted = moved(pull)
        block = xp.cumsum(xp.abs(xp.diff(lifted, prepend=lifted[:1])) > 1e-9)[self.group]
        sums = xp.stack([tally(block, bend * x, len(total), xp) for x in (1, *self.terms)])
        contrasts = self.terms - (sums[1:] / xp.maximum(sums[:1], 1e-300))[:, block]
        information = (contrasts * bend[None]) @ contrasts.T
        covariance = xp.linalg.inv(information + 1e-15 * self.n * xp.eye(len(information)))
        slope = contrasts @ (score + bend * levels[self.group])
        change = covariance @ slope
        gain, shift = total @ (alone - levels) ** 2 + slope @ change, change @ self.terms
        pull -= self.by_group(bend * shift)

        def attempt(damping: Any) -> tuple[Any, _Search]:
            point = moved(damping * pull)[0], state.coefficients + damping * change
            return damping, _Search(*point, self.loglik(*point), covariance, gain, state.steps + 1)

        floor = state.loglik - 1e-12 * (1 + xp.abs(state.loglik))
        return self.driver.loop(
            lambda x: ~(x[1].loglik >= floor) & (x[0] > _LEAST_DAMPING),
            lambda x: attempt(x[0] / 2),
            attempt(_REACH / xp.maximum(xp.abs(shift * (self.count > 0)).max(), _REACH)),
        )[1]


def _fit(outcome: Outcome, driver: Driver) -> Fit:
    model, xp, size = _Model(outcome, driver), driver.xp, len(outcome.terms)
    point = model.start, xp.zeros(size)
    start = _Search(*point, model.loglik(*point), xp.eye(size), xp.asarray(np.inf), xp.asarray(0))
    found = driver.loop(lambda x: (x.gain > _SETTLED) & (x.steps < _MAX_STEPS), model.step, start)
    is_inner, sure = model.is_inner[outcome.group], 1.0 * outcome.status
    baseline = -xp.expm1(-model.hazard(found.levels, 0 * found.coefficients))
    margins = Adjusted(
        xp.where(is_inner, xp.exp(-model.hazard(found.levels, found.coefficients)), 1 - sure),
        xp.where(is_inner, baseline, sure),
        model.hazard(0 * found.levels, found.coefficients),
    )
    stderr = xp.sqrt(xp.abs(xp.diag(found.covariance)))
    stderr = xp.where(stderr > _DIVERGING, np.inf, stderr / model.scale)
    return Fit(margins, found.coefficients / model.scale, stderr, found.gain <= _SETTLED)


@kernel()
def _traced_fit(outcome: Outcome) -> Fit:
    return _fit(outcome, Driver())


def fit_hazards(outcome: Outcome, driver: Driver) -> Fit:
    """Fit one outcome. The errors treat each run of equal levels as one parameter."""
    return _fit(outcome, driver) if driver.on_host_cpu else driver.fetch(_traced_fit(outcome))


def side_by_side(fits: list[Fit], xp: Any) -> Adjusted:
    """The margins of several outcomes, with a column for each."""
    return Adjusted(*(xp.stack(x, axis=1) for x in zip(*(f.margins for f in fits), strict=True)))
