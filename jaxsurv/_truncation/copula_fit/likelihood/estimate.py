"""The maximum of the likelihood, its covariance and its curves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtri

from jaxsurv._core.compiled import kernel
from jaxsurv._core.derivatives import implicit
from jaxsurv._core.drivers import Driver
from jaxsurv._core.minimise import Minimum, minimise
from jaxsurv._core.sums import ratio, sums_by, take
from jaxsurv._errors import InputError
from jaxsurv._truncation.copula_fit.likelihood import margins
from jaxsurv._truncation.copula_fit.likelihood.blocks import PROBES, in_blocks, thinned
from jaxsurv._truncation.copula_fit.likelihood.objective import Errors, Objective
from jaxsurv._truncation.copula_fit.likelihood.sieve import (
    CELLS,
    PIECES,
    Entries,
    Placed,
    Sieve,
    Sieved,
    Times,
)
from jaxsurv.copulas._builtin import CLAYTON, INDEPENDENCE
from jaxsurv.copulas._family import Family

# From this many rows, a search starts at the maximum of a stand-in of one block. That saves half
# the passes over all the rows, or four fifths for Clayton's strong positive association.
_THIN_FROM = 100_000


@kernel()
def _start(
    sieve: Sieve, rows: Placed, params: Array, lower: Array, upper: Array
) -> tuple[Array, ...]:
    """The margins under independence, and the bounds, which hold the unused unknowns still."""
    count, (piece, share) = rows.count, (x.T for x in rows.times)

    def by_knot(piece: Array, left: Array, right: Array) -> Array:
        return sums_by(piece, left, PIECES + 1) + sums_by(piece + 1, right, PIECES + 1)

    failing = count * rows.event
    events = by_knot(piece[1], failing * (1 - share[1]), failing * share[1])

    def total_depth(hazard: Array) -> Array:
        depth = margins.depth_at(sieve, margins.hazard_nodes(sieve, hazard), rows.times)
        return count @ (depth[:, 1] - depth[:, 0])

    exposure = jnp.maximum(jax.grad(total_depth)(jnp.ones(PIECES + 1)), 0)
    # Half an event at the overall rate keeps every knot's hazard finite and positive.
    overall = (events.sum() + 0.5) / jnp.where(exposure.sum() > 0, exposure.sum(), 1.0)
    hazard = (events + 0.5) / (exposure + 0.5 / overall)
    depth = margins.depth_at(sieve, margins.hazard_nodes(sieve, hazard), Times(piece[0], share[0]))
    mass = sums_by(rows.entries.cell, count * jnp.exp(jnp.minimum(depth, 10)), CELLS)
    used = [sieve.cell_sizes > 0, jnp.ones(1, bool), margins.widths(sieve) > 0]
    start = jnp.log(jnp.concatenate([jnp.where(used[0], mass / mass.sum(), 1), hazard]))
    reach = jnp.where(jnp.concatenate(used), jnp.inf, 0)
    ends = ((params, start), (lower, start - reach), (upper, start + reach))
    return tuple(map(jnp.concatenate, ends))


def pass_work(family: Family, n_rows: int) -> float:
    """The work of one pass; only a guess, for a generator that is inverted by bisection."""
    return (30.0 if family.closed_forms else 1000.0) * n_rows


class Likelihood:
    """A sample, ready for any family."""

    def __init__(self, sample: Sieved, driver: Driver, n_rows: int = 0) -> None:
        """Prepare a sample. ``n_rows`` counts those that are not padding, for the meter."""
        self._sample, self._driver, self._n_rows = sample, driver, n_rows
        # The rows, and before them a stand-in if they are many.
        self._stages = [sample.rows]
        if len(sample.rows.count) >= _THIN_FROM:
            self._stages.insert(0, thinned(sample.rows))
        laid_out = (in_blocks(sample.sieve, rows) for rows in self._stages)
        self._blocks = [(probes, driver.hold(blocks)) for probes, blocks in laid_out]

    def objective(self, family: Family, stage: int = -1) -> Objective:
        """A family's objective on some blocks of rows; by default on all of them."""
        # Independence is Clayton's family with its parameter held, and shares its compiled code.
        family = CLAYTON if family is INDEPENDENCE else family
        work = pass_work(family, min(len(self._stages[stage].count), self._n_rows))
        return Objective(family, self._sample.sieve, *self._blocks[stage], self._driver, work)

    def maximum(self, family: Family) -> Minimum:
        """Search from independence, or the family's own start. The result has no derivative."""
        own = (family.start, family.lower, family.upper)
        start, *bounds = _start(self._sample.sieve, self._stages[0], *own)

        def search(objective: Objective, start: Array) -> Minimum:
            derivatives = objective.with_gradient, objective.with_hessian
            is_large = len(self._stages) > 1
            return minimise(*derivatives, start, (bounds[0], bounds[1]), self._driver, is_large)

        objective = self.objective(family)
        if len(self._stages) > 1:
            near = search(self.objective(family, 0), start).point
            # The stand-in's maximum can give some real row no likelihood only if the copula's empty
            # corner has a sharp edge.
            possible = family.closed_forms or jnp.isfinite(objective.with_gradient(near)[0])
            start = near if possible is True else jnp.where(possible, near, start)
        return search(objective, start)

    def estimate(self, family: Family, found: Minimum, variance: str | None) -> "Estimate":
        """The estimates at a maximum. The "analytic" variances come from the Hessian alone."""
        errors = self.objective(family).errors(found.point, found.inverse)
        sieve, _, entry_slots, exit_slots = self._sample
        return _summary(sieve, entry_slots, exit_slots, found, errors, variance != "analytic")

    def moves(self, family: Family, found: Minimum) -> Any:
        """One Newton step in the parameters and c without a subject of each row; rows last."""
        objective, count = self.objective(family), self._driver.hand_on(self._sample.rows.count)
        steps = objective.moves(
            found.point, objective.errors(found.point, found.inverse).directions
        )
        steps = self._driver.hand_on(steps).reshape(-1, steps.shape[-1])
        return steps[CELLS * PROBES :][: len(count)].T * (count > 0)[None]


def differentiable(objective: Objective, found: Minimum) -> Minimum:
    """The same maximum, with derivatives in the counts by the implicit function theorem."""
    held = found.held
    inverse = found.inverse + jnp.diag(held.astype(float))

    def solve(hessian_times: Callable[[Array], Array], target: Array, inverse: Array) -> Array:
        def refined(hessian_times: Callable[[Array], Array], target: Array) -> Array:
            first = inverse @ target  # this Hessian is from just before the search's last step
            return first + inverse @ (target - hessian_times(first))

        return lax.custom_linear_solve(hessian_times, target, refined, symmetric=True)

    point = implicit(lambda x: objective.with_gradient(x)[1], found.point, held, solve, inverse)
    value, _, hessian = objective.with_hessian(point)
    free = ~held[:, None] & ~held[None, :]
    inverse = jnp.linalg.inv(jnp.where(free, hessian, jnp.eye(len(held))))
    return found._replace(point=point, value=value, inverse=jnp.where(free, inverse, 0.0))


def outcome(family: Family, found: Minimum) -> tuple[Any, Any]:
    """Whether the maximum is inside the family's range, and whether it is at a true bound."""
    p = family.n_parameters
    stopped = (found.held[:p] & np.less(family.lower, family.upper)).any()
    at_edge = stopped & family.is_at_edge(found.point[:p])
    return found.converged & ~stopped, found.converged & at_edge


class Estimate(NamedTuple):
    """The parameters followed by log c, and the curves by slot, with their variances."""

    point: Array
    covariance: Array  # of the parameters and c itself
    survival: Array
    survival_variance: Array
    entry_cdf: Array
    entry_cdf_variance: Array
    effective_rows: Array  # as many equal shares of F would be as concentrated


def _variance(covariance: Array, first: Array, terms: list[tuple[int, Any]]) -> Array:
    """The variance of sums of nodes, each given by its offset from ``first`` and a weight."""
    size = len(covariance)
    return sum(  # type: ignore[return-value]
        take(covariance.ravel(), (first + i) * size + first + j) * a * b
        for i, a in terms
        for j, b in terms
    )


@kernel()
def _summary(
    sieve: Sieve, entries: Entries, times: Times, found: Minimum, errors: Errors, robust: Array
) -> Estimate:
    nodes = margins.nodes_at(sieve, found.point)
    p, mass = len(nodes.params), jnp.diff(nodes.entry_cdf)
    to_nodes = jax.jacfwd(margins.node_vector, 1)(sieve, found.point)
    reported = jnp.concatenate([to_nodes[:p], jnp.exp(errors.log_c) * errors.log_c_gradient[None]])
    cell, _, share = entries
    survival = jnp.exp(-margins.depth_at(sieve, nodes, times))
    left, right = margins.depth_weights(sieve, times)
    in_depth = [(0, 1.0), (PIECES + 1, left), (PIECES + 2, right)]

    def spreads(covariance: Array) -> tuple[Array, Array, Array]:
        of_nodes = to_nodes @ covariance @ to_nodes.T
        return (
            reported @ covariance @ reported.T,
            survival**2 * _variance(of_nodes, times.piece + p + CELLS + 1, in_depth),
            _variance(of_nodes, cell + p, [(0, 1 - share), (1, share)]),
        )

    # The sandwich allows for a wrong family, but runs low when events are few: with 70 events it
    # covers alpha in 86% of samples, and the information in 92%. So take the larger.
    both = jnp.stack([jnp.where(robust, errors.sandwich, found.inverse), found.inverse])
    (covariance, least), of_survival, of_entry_cdf = lax.map(spreads, both)
    own, floor = jnp.diag(covariance), jnp.diag(least)
    widened = jnp.sqrt(jnp.where(own > 0, jnp.maximum(floor / jnp.where(own > 0, own, 1), 1), 1))
    return Estimate(
        # Rounding off the copula's edge can lift c a little above 1 in a tiny sample.
        point=jnp.append(nodes.params, jnp.minimum(errors.log_c, 0)),
        covariance=covariance * jnp.outer(widened, widened),
        survival=survival,
        survival_variance=of_survival.max(axis=0),
        entry_cdf=jnp.minimum(margins.entry_cdf_at(nodes, cell, share), 1.0),
        entry_cdf_variance=of_entry_cdf.max(axis=0),
        effective_rows=1 / ratio(mass**2, sieve.cell_sizes).sum(),
    )


def with_independence(families: dict[str, Family]) -> dict[str, Family]:
    """The candidates of a choice by likelihood: independence is always one, by default the last."""
    if families.get("independence", INDEPENDENCE) is not INDEPENDENCE:
        raise InputError("A family of your own is named 'independence'. Give it another name.")
    return families | {"independence": INDEPENDENCE}


def handicap(family: Family) -> float:
    """The log-likelihood that a family must gain to be preferred to independence: a 5% test."""
    free = np.count_nonzero(family.lower < family.upper)
    return float(chdtri(free, 0.05)) / 2 if free else 0.0
