"""Traceable copula fits for truncated data. ``case_weights`` are frequencies."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.sums import take
from jaxsurv._data.ranks import Order, Rows, over_orders
from jaxsurv._data.traced import truncated_data
from jaxsurv._inputs.traced import compiled_with
from jaxsurv._options import (
    Boundary,
    Censoring,
    CopulaName,
    FitMethod,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._truncation.copula_fit.equations.fit import Plans
from jaxsurv._truncation.copula_fit.equations.model import (
    Model,
    check_ties,
    is_identified,
    model_from,
    read_method,
)
from jaxsurv._truncation.copula_fit.equations.solve import maximum_log_likelihood
from jaxsurv._truncation.copula_fit.goodness.cells import cuts_of, layout, passes, table
from jaxsurv._truncation.copula_fit.inference import estimates_and_errors
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.copula_fit.traced import TracedLikelihood, planner, traced_fit
from jaxsurv._truncation.tables.sums import TableSums
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from, family_from
from jaxsurv.copulas._family import Family


class CopulaEstimate(NamedTuple):
    """A copula fit, with curves as in ``ProductLimit``.

    The estimates are NaN unless ``converged`` or ``at_edge``; neither holds if the jackknife missed
    its tolerance. The errors are None without a ``variance``.

    ``log_alpha`` is None for a family whose alpha may be negative, and
    ``censoring_survival`` with ``censoring="residual"``, which has no such curve on this clock.
    """

    log_alpha: Array | None
    c: Array
    converged: Array
    at_edge: Array
    alpha: Array
    tau: Array
    log_alpha_stderr: Array | None
    alpha_stderr: Array | None
    c_stderr: Array | None
    pvalue: Array | None
    exit_times: Array
    survival: Array
    censoring_survival: Array | None
    entry_times: Array
    entry_cdf: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here it is ``converged``."""
        return self.converged


class CopulaReplicates(NamedTuple):
    """The fit with one subject of each row deleted, in the rows' own order.

    ``converged`` is False if the whole sample has no solution inside the family's range, and
    ``accurate`` if the jackknife missed its tolerance. The values are then NaN, as is a refit that
    has no solution.
    """

    log_alpha: Array | None
    alpha: Array
    c: Array
    converged: Array
    accurate: Array

    @property
    def ok(self) -> Array:
        """The flag that every twin's result has: here both ``converged`` and ``accurate``."""
        return self.converged & self.accurate


class CopulaChoice(NamedTuple):
    """The best candidate's index, and each one's log-likelihood (NaN for no solution)."""

    best: Array
    loglik: Array
    ok: Array


class CopulaCheck(NamedTuple):
    """The fields of ``GoodnessOfFit``, with tables of 3 by 4 cells.

    Where ties leave a band or a stretch empty, its cells are 0. ``ok`` and ``fits`` are False, and
    the rest NaN, for invalid data, if the family has no estimate, or if there is nothing to check.
    """

    chi_square: Array
    df: Array
    pvalue: Array
    largest_gap: Array
    observed: Array
    expected: Array
    fits: Array
    ok: Array


_compiled = compiled_with(
    copula=lambda given: family_from(given["copula"]),
    method=lambda given: read_method(given["method"]),
    candidates=lambda given: tuple(families_from(given["candidates"]).values()),
)


@_compiled
def truncation_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = "clayton",
    censoring: Censoring = "independent",
    method: FitMethod | FitWeight = "likelihood",
    variance: TruncationVariance | None = None,
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaEstimate:
    """The twin of ``jaxsurv.fit_truncation_copula``, differentiable through the solve.

    Errors are left out by default. The fit and its jackknife cost n log n: with ``ties="average"``
    or ``censoring="residual"`` always, and otherwise without ``case_weights`` or many ties.
    """
    check_option("variance", variance, TruncationVariance | None)
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, censoring == "residual")
    found = traced_fit(
        data, model, censoring, variance, start, ties, boundary, case_weights is not None
    )
    family, n = model.family, len(data.time)
    converged, at_edge = found.converged & found.accurate, found.at_edge
    fields = estimates_and_errors(family, found.point, found.covariance, jnp)
    fields |= {"tau": 0.0 - family.tau(found.point[:-1]), "censoring_survival": None}
    fields |= {name: values[:n] for name, values in found.curves.items()}
    del fields["wald"]

    def where_defined(name: str, value: Array | None) -> Array | None:
        is_inference = name.endswith("_stderr") or name == "pvalue"
        defined = converged if is_inference else converged | at_edge
        return None if value is None else jnp.where(defined, value, jnp.nan)

    fields = {name: where_defined(name, value) for name, value in fields.items()}
    return CopulaEstimate(
        converged=converged,
        at_edge=at_edge,
        exit_times=found.order.exit_times[:n],
        entry_times=found.order.entry_times[:n],
        **fields,
    )


@_compiled
def truncation_copula_replicates(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = "clayton",
    censoring: Censoring = "independent",
    method: FitMethod | FitWeight = "likelihood",
    variance: TruncationVariance = "jackknife",
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaReplicates:
    """The refits behind the errors of ``truncation_copula``, as in ``CopulaFit.replicates``."""
    check_option("variance", variance, TruncationVariance)
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, censoring == "residual")
    found = traced_fit(
        data, model, censoring, variance, start, ties, boundary, case_weights is not None
    )
    assert found.moves is not None
    reported = found.point.at[-1].set(jnp.exp(found.point[-1]))
    values = reported[None] + found.order.as_given(found.moves).T
    values = jnp.where(found.converged & found.accurate, values, jnp.nan)
    family, params = model.family, values[:, :-1]
    return CopulaReplicates(
        log_alpha=(params if family.is_vector else params[:, 0]) if family.logged.all() else None,
        alpha=jax.vmap(family.alpha)(params),
        c=values[:, -1],
        converged=found.converged,
        accurate=jnp.asarray(found.accurate),
    )


@_compiled
def copula_goodness_of_fit(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    copula: CopulaName | Copula = "clayton",
    censoring: Censoring = "independent",
    method: FitMethod | FitWeight = "likelihood",
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaCheck:
    """The twin of ``jaxsurv.fit_truncation_copula`` followed by ``goodness_of_fit()``.

    Its derivatives hold the cells, and the p-value's degrees of freedom, still.
    """
    model = model_from(family_from(copula), method, floor_exponent, floor_scale, censoring, ties)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, needs_entries=True)
    fit = traced_fit(data, model, censoring, None, start, ties, boundary, case_weights is not None)
    rows, entries, exits, _ = fit.order
    events = lax.stop_gradient(rows.count * rows.event)
    cuts = cuts_of(take(entries, rows.entry), take(exits, rows.exit), events, boundary, jnp)
    cells = layout(rows, entries, exits, *cuts, boundary)
    curves = (fit.curves["entry_cdf"], fit.curves["survival"])
    found = table(model.family, fit.point[:-1], rows, cells, *curves, boundary)
    pvalue = chi_square_pvalue(found.chi_square / found.scale, lax.stop_gradient(found.df), jnp)
    gap, ok = found.largest_gap(jnp), (fit.converged | fit.at_edge) & found.has_test
    values = (found.chi_square, found.scale * found.df, pvalue, gap, found.observed, found.expected)
    defined = (jnp.where(ok, x, jnp.nan) for x in values)
    return CopulaCheck(*defined, ok & passes(pvalue, gap), ok)  # type: ignore[call-arg]


@_compiled
def select_copula(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    candidates: Sequence[CopulaName | Copula] = ("clayton", "frank", "gumbel"),
    censoring: Censoring = "independent",
    start: ArrayLike | None = None,
    ties: Ties = "table",
    boundary: Boundary = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaChoice:
    """The twin of ``jaxsurv.select_copula``.

    With ``censoring="residual"``, independence follows the candidates, unless it is among them.
    """
    check_option("censoring", censoring, Censoring)
    check_ties(ties, censoring)
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, censoring == "residual"
    ).from_start(start)
    families, weighted = families_from(candidates), case_weights is not None

    def maximum(rows: Rows, model: Model) -> Array:
        plan_for, driver = planner(rows, model, ties, weighted)
        sums = TableSums.of(rows, model.floor, Plans.of(model, None, plan_for).plain, driver)
        value, exists = maximum_log_likelihood(sums, model)
        return jnp.where(exists, value, jnp.nan)

    def conditional(order: Order) -> Array:
        return jnp.stack([maximum(order.rows, Model(family)) for family in families.values()])

    def full(family: Family) -> Array:
        found = sample.maximum(family)
        return jnp.where(jnp.logical_or(*likelihood.outcome(family, found)), -found.value, jnp.nan)

    if censoring == "residual":
        families = likelihood.with_independence(families)
        sample = TracedLikelihood(data, start, boundary, weighted)
        order = sample.order
        loglik = jnp.stack([full(family) for family in families.values()])
        handicaps = np.array([likelihood.handicap(family) for family in families.values()])
    else:
        order, *_ = orders = data.orders(boundary)
        loglik, handicaps = over_orders(conditional, orders).mean(axis=0), np.zeros(len(families))
    identified = jnp.stack([is_identified(x, order.rows) for x in families.values()])
    loglik = jnp.where(data.valid & identified, loglik, jnp.nan)
    return CopulaChoice(jnp.nanargmax(loglik - handicaps), loglik, jnp.isfinite(loglik).any())
