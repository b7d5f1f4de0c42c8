"""Minus the penalised log-likelihood, with its derivatives and the rows' scores, in O(n).

The terms are summed by group first. What remains is a small function of the unknowns, which
autodiff can afford to differentiate twice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import Kernel, kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.sums import take
from jaxsurv._truncation.copula_fit.likelihood import margins, terms
from jaxsurv._truncation.copula_fit.likelihood.blocks import (
    PROBES,
    ROW_GROUPS,
    Block,
    Probes,
    group_nodes,
)
from jaxsurv._truncation.copula_fit.likelihood.margins import node_vector
from jaxsurv._truncation.copula_fit.likelihood.sieve import CELLS, Sieve
from jaxsurv._truncation.copula_fit.likelihood.terms import copula_term
from jaxsurv.copulas._family import Family


class _Sums(NamedTuple):
    """``terms.group_sums`` by column, with each group's nodes. The probes' groups come last."""

    nodes: Array
    value: Array
    slopes: Array
    bends: Array


def _columns(probes: Probes, point: Array, table: Array) -> _Sums:
    nodes = group_nodes(len(point) - margins.MARGIN_UNKNOWNS)
    value, slopes, bends = jnp.split(table, [1, 1 + nodes.shape[1]], axis=1)
    return _Sums(jnp.vstack([nodes, take(nodes, probes.group.ravel())]), value[:, 0], slopes, bends)


def _linear(sieve: Sieve, point: Array, sums: _Sums) -> Callable[[Array], Array]:
    """Each group's sum at nearby unknowns, taken as linear in the nodes."""
    anchor = node_vector(sieve, point)

    def at(point: Array) -> Array:
        moved = take(node_vector(sieve, point) - anchor, sums.nodes)
        return sums.value + (sums.slopes * moved).sum(axis=1)

    return at


def _entry_shares(sieve: Sieve, probes: Probes, point: Array, values: Array) -> tuple[Array, Array]:
    """log P(X in the cell | X <= Y) and log c, given the values of the probes."""
    used, mass = sieve.cell_sizes > 0, margins.masses(sieve, point)
    log_mass = jnp.log(jnp.where(used, mass / mass.sum(), 1.0))
    width = jnp.where(probes.wide, log_mass[:, None] + probes.log_share, 0.0)
    survives = values.reshape(CELLS, PROBES) - width
    # A row that is seen stands for 1 / P(Y > X | X) subjects, so the mean is harmonic.
    seen = log_mass - jnp.log(jnp.exp(-survives).mean(axis=1))
    log_c = jnp.log(jnp.where(used, jnp.exp(seen), 0.0).sum())
    return seen - log_c, log_c


def _of_probes(sums: _Sums) -> _Sums:
    return _Sums(*(x[ROW_GROUPS:] for x in sums))


def _nearby(sieve: Sieve, probes: Probes, point: Array, sums: _Sums) -> Callable[..., Array]:
    """The objective as a cheap function of nearby unknowns, to be differentiated.

    Its second argument is added to the probes' values, so its slope there gives their weights.
    """
    anchor, probe_values = node_vector(sieve, point), _linear(sieve, point, _of_probes(sums))
    by_node = jnp.zeros_like(anchor).at[sums.nodes[:ROW_GROUPS]].add(sums.slopes[:ROW_GROUPS])

    def objective(point: Array, nudge: Array) -> Array:
        exits = sums.value[:ROW_GROUPS].sum() + by_node @ (node_vector(sieve, point) - anchor)
        shares = _entry_shares(sieve, probes, point, probe_values(point) + nudge)[0]
        # Scaling all the masses changes nothing else, so this only fixes their scale.
        scale = sieve.cell_sizes.sum() * jnp.log(margins.masses(sieve, point).sum()) ** 2 / 2
        return margins.roughness(sieve, point) + scale - exits - sieve.cell_sizes @ shares

    return objective


@kernel()
def _derivatives(sieve: Sieve, probes: Probes, point: Array, table: Array) -> tuple[Array, ...]:
    """The value and the gradient; and the Hessian, if the table has second derivatives."""
    sums = _columns(probes, point, table)
    objective = jax.value_and_grad(_nearby(sieve, probes, point, sums), (0, 1))

    def first(point: Array) -> tuple[Any, Any]:
        value, (gradient, by_probe) = objective(point, jnp.zeros(CELLS * PROBES))
        return (gradient, node_vector(sieve, point)), (value, gradient, by_probe)

    if not sums.bends.size:
        return first(point)[1][:2]
    (of_rest, to_nodes), (value, gradient, by_probe) = jax.jacfwd(first, has_aux=True)(point)
    a, b = terms.node_pairs(len(point) - margins.MARGIN_UNKNOWNS)
    weighted = (
        jnp.append(-jnp.ones(ROW_GROUPS), by_probe)[:, None] * sums.bends / (1 + (a == b))[None]
    )
    half = jnp.zeros((len(to_nodes),) * 2).at[sums.nodes[:, a], sums.nodes[:, b]].add(weighted)
    return value, gradient, of_rest + to_nodes.T @ (half + half.T) @ to_nodes


class Errors(NamedTuple):
    """c, and what is known of the error of a fit."""

    log_c: Array
    log_c_gradient: Array
    sandwich: Array  # the covariance of the unknowns, from one Newton step without each subject
    directions: Array  # from a subject's scores to that step in the parameters and c


@kernel()
def _errors(
    sieve: Sieve, probes: Probes, point: Array, table: Array, products: Array, inverse: Array
) -> Errors:
    probe_values = _linear(sieve, point, _of_probes(_columns(probes, point, table)))

    def scored(point: Array) -> tuple[Array, Array]:
        shares, log_c = _entry_shares(sieve, probes, point, probe_values(point))
        return jnp.concatenate([node_vector(sieve, point), shares, log_c[None]]), log_c

    jacobian, log_c = jax.jacfwd(scored, has_aux=True)(point)
    # The priors count as data, or a hazard that rests on them would seem to be known.
    spread = jacobian[:-1].T @ products @ jacobian[:-1] + jax.hessian(margins.roughness, 1)(
        sieve, point
    )
    params = jacobian[: len(point) - margins.MARGIN_UNKNOWNS]
    reported = jnp.concatenate([params, jnp.exp(log_c) * jacobian[-1:]])
    return Errors(
        log_c, jacobian[-1], inverse @ spread @ inverse, -jacobian[:-1] @ inverse @ reported.T
    )


_nodes_at = Kernel(margins.nodes_at)


class Objective(NamedTuple):
    """A family on a sample, whose blocks are as the driver holds them."""

    family: Family
    sieve: Sieve
    probes: Probes
    blocks: Any
    driver: Driver
    work: float  # of a pass

    def _of_block(
        self, point: Array, second: bool, *summands: Callable[..., Array]
    ) -> Callable[[Block], list[Array]]:
        sieve, nodes = self.sieve, _nodes_at(self.sieve, point)

        def of_block(block: Block) -> list[Array]:
            places = terms.places(sieve, nodes, block)
            found = copula_term(self.family, nodes.params, sieve.blur, places, second)
            return [summand(sieve, nodes, block, found) for summand in summands]

        return of_block

    def _total(self, point: Array, second: bool, *summands: Callable[..., Array]) -> list[Array]:
        of_block = self._of_block(point, second, *summands)
        with self.driver.working(self.work):
            return self.driver.total(of_block, self.blocks)

    def moves(self, point: Array, directions: Array) -> Any:
        """``Errors.directions`` applied to every row of the blocks, (blocks, rows, columns)."""
        of_block = self._of_block(point, False, partial(terms.scores_along, directions))
        return self.driver.each(lambda block: of_block(block)[0], self.blocks)[...]

    def with_gradient(self, point: Array) -> Any:
        """The value and the gradient."""
        (table,) = self._total(point, False, terms.group_sums)
        return _derivatives(self.sieve, self.probes, point, table)

    def with_hessian(self, point: Array) -> Any:
        """The value, the gradient and the Hessian."""
        (table,) = self._total(point, True, terms.group_sums)
        return _derivatives(self.sieve, self.probes, point, table)

    def errors(self, point: Array, inverse: Array) -> Errors:
        """The errors at a minimum, given the inverse of its Hessian."""
        table, products = self._total(point, False, terms.group_sums, terms.score_products)
        return _errors(self.sieve, self.probes, point, table, products, inverse)
