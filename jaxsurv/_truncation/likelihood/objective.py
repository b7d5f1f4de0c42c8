"""Minus the penalised log-likelihood, with its derivatives and the rows' scores, in O(n).

The terms are summed by node first. What remains is a small function of the unknowns, which
autodiff can afford to differentiate twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import NOBODY, sums_by, take
from jaxsurv._truncation.likelihood import margins
from jaxsurv._truncation.likelihood.copula_term import Derivatives, copula_term
from jaxsurv._truncation.likelihood.margins import node_vector
from jaxsurv._truncation.likelihood.sieve import CELLS, PIECES, Sieve
from jaxsurv._truncation.likelihood.terms import (
    Layout,
    Terms,
    curvature,
    group_nodes,
    places,
    terms,
)
from jaxsurv.copulas import Copula


def _node_table(point: Array) -> Any:
    return group_nodes(len(point) - margins.MARGIN_UNKNOWNS)


def _signed(sample: Sieve) -> Array:
    return jnp.stack([-sample.count, sample.count], axis=1).ravel()


def _entry_shares(
    sample: Sieve, layout: Layout, point: Array, own: Terms
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """log P(X in the cell | X <= Y) and log c, at nearby unknowns and with the probes nudged.

    The probes' terms are taken as linear in the nodes; the nudge finds what their curvature weighs.
    """
    anchor, used, probes = node_vector(sample, point), sample.cell_sizes > NOBODY, sample.probes
    value = jnp.where(used[:, None], take(own.value, 2 * probes), 0.0)
    slopes = jnp.where(used[:, None, None], take(own.slopes, 2 * probes), 0.0)
    index = take(_node_table(point), take(layout.group, 2 * probes))
    wide = used[:, None] & take(sample.wide, probes)
    low, high = (take(x, probes) for x in sample.entries[1:])
    log_share = jnp.log(jnp.where(wide, high - low, 1.0))

    def at(point: Array, nudge: Array) -> tuple[Array, Array]:
        mass = margins.masses(sample, point)
        log_mass = jnp.log(jnp.where(used, mass / mass.sum(), 1.0))
        moved = take(node_vector(sample, point) - anchor, index)
        survives = value + nudge + (slopes * moved).sum(axis=-1)
        survives -= jnp.where(wide, log_mass[:, None] + log_share, 0.0)
        # A row that is seen stands for 1 / P(Y > X | X) subjects, so the mean is harmonic.
        seen = log_mass - jnp.log(jnp.exp(-survives).mean(axis=1))
        log_c = jnp.log(jnp.where(used, jnp.exp(seen), 0.0).sum())
        return seen - log_c, log_c

    return at


def _nearby(
    sample: Sieve, layout: Layout, point: Array, own: Terms
) -> Callable[[Array, Array], Array]:
    """The objective, with every term taken as linear in the nodes."""
    anchor, signed = node_vector(sample, point), _signed(sample)
    entry_shares = _entry_shares(sample, layout, point, own)
    by_group = sums_by(layout.group[: len(signed)], signed[:, None] * own.slopes, CELLS * PIECES)
    by_node, total = jnp.zeros_like(anchor).at[_node_table(point)].add(by_group), signed @ own.value

    def objective(point: Array, nudge: Array) -> Array:
        exits = total + by_node @ (node_vector(sample, point) - anchor)
        entries = sample.cell_sizes @ entry_shares(point, nudge)[0]
        # Scaling all the masses changes nothing else, so this only fixes their scale.
        scale = sample.cell_sizes.sum() * jnp.log(margins.masses(sample, point).sum()) ** 2 / 2
        return margins.roughness(sample, point) + scale - exits - entries

    return objective


@kernel()
def _gradient(sample: Sieve, layout: Layout, point: Array, own: Terms) -> tuple[Array, ...]:
    """The value, the gradient, and the slope in each probe's term."""
    objective = jax.value_and_grad(_nearby(sample, layout, point, own), (0, 1))
    value, slopes = objective(point, jnp.zeros(sample.probes.shape))
    return value, *slopes


@kernel()
def _hessian(
    sample: Sieve, layout: Layout, point: Array, own: Terms, found: Derivatives, by_probe: Array
) -> Array:
    by_probe = jnp.where(sample.cell_sizes[:, None] > NOBODY, by_probe, 0.0)
    factor = (-_signed(sample)).at[2 * sample.probes].add(by_probe)
    jacobian = jax.jacfwd(node_vector, 1)(sample, point)
    of_rest = jax.hessian(_nearby(sample, layout, point, own))(point, jnp.zeros_like(by_probe))
    return of_rest + jacobian.T @ curvature(sample, layout, found, own, factor) @ jacobian


class Errors(NamedTuple):
    """c, and what is known of the error of a fit."""

    log_c: Array
    log_c_gradient: Array
    sandwich: Array  # the covariance of the unknowns, from one Newton step without each subject
    influence: Array  # (parameters, rows): how far one more subject of the row moves each


@kernel()
def _errors(sample: Sieve, layout: Layout, point: Array, own: Terms, inverse: Array) -> Errors:
    entry_shares = _entry_shares(sample, layout, point, own)

    def all_nodes(point: Array) -> tuple[Array, Array]:
        shares, log_c = entry_shares(point, jnp.zeros(sample.probes.shape))
        return jnp.concatenate([node_vector(sample, point), shares, log_c[None]]), log_c

    jacobian, log_c = jax.jacfwd(all_nodes, has_aux=True)(point)
    size, n = len(jacobian), len(sample.count)
    # A row's score is in its two terms' nodes, which differ only in the last three, and its cell's.
    nodes = take(_node_table(point), layout.group[: 2 * n]).reshape(n, 2, -1)
    slopes = own.slopes.reshape(n, 2, -1)
    own_cell = (sample.entries.cell + size - CELLS - 1)[:, None]
    index = jnp.concatenate([nodes[:, 1], nodes[:, 0, -3:], own_cell], axis=1)
    shared = slopes[:, 1, :-3] - slopes[:, 0, :-3]
    score = jnp.concatenate([shared, slopes[:, 1, -3:], -slopes[:, 0, -3:], jnp.ones((n, 1))], 1)

    def add_column(column: Array, products: Array) -> Array:
        pair = index[:, column, None] * size + index
        return products.at[pair].add((sample.count * score[:, column])[:, None] * score)

    products = lax.fori_loop(0, index.shape[1], add_column, jnp.zeros(size * size))
    effects = jacobian @ inverse
    # The priors count as data, or a hazard that rests on them would seem to be known.
    of_priors = inverse @ jax.hessian(margins.roughness, 1)(sample, point) @ inverse
    on_params = effects[:, : len(point) - margins.MARGIN_UNKNOWNS].T
    return Errors(
        log_c=log_c,
        log_c_gradient=jacobian[-1],
        sandwich=effects.T @ products.reshape(size, size) @ effects + of_priors,
        influence=(jnp.take(on_params, index, axis=1) * score[None]).sum(axis=-1),
    )


class Objective(NamedTuple):
    """A family on a sample."""

    family: Copula
    sample: Sieve
    layout: Layout

    def _terms(self, point: Array, second: bool = False) -> tuple[Terms, Derivatives]:
        found = copula_term(self.family, *places(*self[1:], point), second)
        return terms(*self[1:], point, found._replace(second=None)), found

    def with_gradient(self, point: Array) -> Any:
        """The value and the gradient."""
        return _gradient(*self[1:], point, self._terms(point)[0])[:2]

    def with_hessian(self, point: Array) -> Any:
        """The value, the gradient and the Hessian."""
        own, found = self._terms(point, second=True)
        value, gradient, by_probe = _gradient(*self[1:], point, own)
        return value, gradient, _hessian(*self[1:], point, own, found, by_probe)

    def errors(self, point: Array, inverse: Array) -> Errors:
        """At a minimum, given the inverse of its Hessian."""
        return _errors(*self[1:], point, self._terms(point)[0], inverse)
