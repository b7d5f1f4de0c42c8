"""The maximum of the likelihood, its covariance and its curves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.special import chdtri

from jaxsurv import copulas
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.minimise import Loop, Minimum, minimise
from jaxsurv._arrays.sums import NOBODY, ratio, sums_by, take
from jaxsurv._errors import InputError
from jaxsurv._truncation.likelihood import margins
from jaxsurv._truncation.likelihood.objective import Errors, Objective
from jaxsurv._truncation.likelihood.sieve import CELLS, PIECES, Sieve, Times, locate
from jaxsurv._truncation.likelihood.terms import Layout
from jaxsurv.copulas import Copula


@kernel()
def _start(sample: Sieve, params: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    """The margins under independence, and the bounds, which hold the unused unknowns still."""
    count, (piece, share) = sample.count, sample.times

    def by_knot(piece: Array, left: Array, right: Array) -> Array:
        return sums_by(piece, left, PIECES + 1) + sums_by(piece + 1, right, PIECES + 1)

    failing = count * sample.event
    events = by_knot(piece[1], failing * (1 - share[1]), failing * share[1])

    def total_depth(hazard: Array) -> Array:
        depth = margins.depth_at(sample, margins.hazard_nodes(sample, hazard), sample.times)
        return count @ (depth[1] - depth[0])

    exposure = jnp.maximum(jax.grad(total_depth)(jnp.ones(PIECES + 1)), 0)
    # Half an event at the overall rate keeps every knot's hazard finite and positive.
    overall = (events.sum() + 0.5) / jnp.maximum(exposure.sum(), NOBODY)
    hazard = (events + 0.5) / (exposure + 0.5 / overall)
    depth = margins.depth_at(
        sample, margins.hazard_nodes(sample, hazard), Times(piece[0], share[0])
    )
    mass = sums_by(sample.entries.cell, count * jnp.exp(jnp.minimum(depth, 10)), CELLS)
    used = [sample.cell_sizes > NOBODY, jnp.ones(1, bool), margins.widths(sample) > 0]
    start = jnp.log(jnp.concatenate([jnp.where(used[0], mass / mass.sum(), 1), hazard]))
    reach = jnp.where(jnp.concatenate(used), jnp.inf, 0)
    ends = ((params, start), (lower, start - reach), (upper, start + reach))
    return tuple(map(jnp.concatenate, ends))


def _objective(family: Copula, sample: Sieve, layout: Layout) -> Objective:
    # Independence is Clayton's family with its parameter held, and shares its compiled code.
    return Objective(copulas.clayton if family is copulas.independence else family, sample, layout)


def maximum(family: Copula, sample: Sieve, layout: Layout, loop: Loop) -> Minimum:
    """Search from independence, or from the family's own start. The result has no derivative."""
    objective = _objective(family, sample, layout)
    start, lower, upper = _start(sample, family._start, family._lower, family._upper)
    return minimise(objective.with_gradient, objective.with_hessian, start, (lower, upper), loop)


def differentiable(family: Copula, sample: Sieve, layout: Layout, found: Minimum) -> Minimum:
    """The same maximum, with derivatives in the counts by the implicit function theorem."""
    objective, held = _objective(family, sample, layout), found.held
    inverse = found.inverse + jnp.diag(held.astype(float))

    def gradient(point: Array) -> Array:
        return jnp.where(
            held, point, objective.with_gradient(jnp.where(held, found.point, point))[1]
        )

    def refined(hessian_times: Any, target: Array) -> Array:
        first = inverse @ target  # this Hessian is from just before the search's last step
        return first + inverse @ (target - hessian_times(first))

    def solve(hessian_times: Any, target: Array) -> Array:
        return lax.custom_linear_solve(hessian_times, target, refined, symmetric=True)

    point = lax.custom_root(gradient, found.point, lambda _, point: point, solve)
    value, _, hessian = objective.with_hessian(point)
    free = ~held[:, None] & ~held[None, :]
    inverse = jnp.linalg.inv(jnp.where(free, hessian, jnp.eye(len(held))))
    return found._replace(point=point, value=value, inverse=jnp.where(free, inverse, 0.0))


def outcome(family: Copula, found: Minimum) -> tuple[Any, Any]:
    """Whether the maximum is inside the family's range, and whether it is at a true bound."""
    p = family.n_parameters
    stopped = (found.held[:p] & np.less(family._lower, family._upper)).any()
    at_edge = stopped & family._is_at_edge(found.point[:p])
    return found.converged & ~stopped, found.converged & at_edge


class Estimate(NamedTuple):
    """The parameters followed by log c, and the curves by slot, with their variances."""

    point: Array
    covariance: Array  # of the parameters and c itself
    survival: Array
    survival_variance: Array
    entry_cdf: Array
    entry_cdf_variance: Array
    # How many subjects of equal influence would leave the parameters' variance as uncertain.
    carrying_alpha: Array
    carrying_entry_cdf: Array  # likewise for equal shares of F
    error_ratio: Array


def _variance(covariance: Array, first: Array, terms: list[tuple[int, Any]]) -> Array:
    """Of sums of nodes, each of which is given by its offset from ``first`` and its weight."""
    size = len(covariance)
    return sum(  # type: ignore[return-value]
        take(covariance.ravel(), (first + i) * size + first + j) * a * b
        for i, a in terms
        for j, b in terms
    )


@kernel()
def _summary(
    sample: Sieve, found: Minimum, errors: Errors, exit_times: Array, robust: Array
) -> Estimate:
    nodes = margins.nodes_at(sample, found.point)
    p, covariance = len(nodes.params), jnp.where(robust, errors.sandwich, found.inverse)
    to_nodes = jax.jacfwd(margins.node_vector, 1)(sample, found.point)
    reported = jnp.concatenate([to_nodes[:p], jnp.exp(errors.log_c) * errors.log_c_gradient[None]])
    of_nodes = to_nodes @ covariance @ to_nodes.T

    # As for a product-limit curve, a recorded time stands for the end of its step.
    times, (cell, _, share) = locate(sample.knots, exit_times + sample.half_step), sample.by_slot
    survival = jnp.exp(-margins.depth_at(sample, nodes, times))
    left, right = margins.depth_weights(sample, times)
    in_depth = [(0, 1.0), (PIECES + 1, left), (PIECES + 2, right)]
    squares, mass = errors.influence**2, jnp.diff(nodes.entry_cdf)
    return Estimate(
        point=jnp.append(nodes.params, errors.log_c),
        covariance=reported @ covariance @ reported.T,
        survival=survival,
        survival_variance=survival**2 * _variance(of_nodes, times.piece + p + CELLS + 1, in_depth),
        entry_cdf=jnp.minimum(margins.entry_cdf_at(nodes, cell, share), 1.0),
        entry_cdf_variance=_variance(of_nodes, cell + p, [(0, 1 - share), (1, share)]),
        carrying_alpha=((squares @ sample.count) ** 2 / (squares**2 @ sample.count)).min(),
        carrying_entry_cdf=1 / ratio(mass**2, sample.cell_sizes).sum(),
        error_ratio=jnp.sqrt(errors.sandwich[0, 0] / found.inverse[0, 0]),
    )


def estimate(
    family: Copula,
    sample: Sieve,
    layout: Layout,
    found: Minimum,
    exit_times: ArrayLike,
    variance: str | None,
) -> Estimate:
    """What a maximum implies. The "analytic" covariance is the Hessian's, not the sandwich."""
    errors = _objective(family, sample, layout).errors(found.point, found.inverse)
    return _summary(sample, found, errors, exit_times, variance != "analytic")


def with_independence(families: dict[str, Copula]) -> dict[str, Copula]:
    """The candidates of a choice by likelihood: independence is always one, by default the last."""
    if families.get("independence", copulas.independence) is not copulas.independence:
        raise InputError("A family of your own is named 'independence'. Give it another name.")
    return families | {"independence": copulas.independence}


def handicap(family: Copula) -> float:
    """The log-likelihood that a family must gain to be preferred to independence: a 5% test."""
    free = np.count_nonzero(family._lower < family._upper)
    return float(chdtri(free, 0.05)) / 2 if free else 0.0
