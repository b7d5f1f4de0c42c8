"""The estimating equations of the copula fit, and their solution under ``jit``.

The unknowns are the family's parameters on their working scale, followed by log c.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._arrays import newton
from jaxsurv._arrays.batches import map_in_batches
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.pytrees import pytree, static
from jaxsurv._arrays.sums import ratio
from jaxsurv._errors import InputError
from jaxsurv._options import CENSORING_ASSUMPTIONS, FIT_METHODS, check_option
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.copula_fit.equations.margins import Margins
from jaxsurv._truncation.ranks import Rows, removing
from jaxsurv._truncation.tables.column_sweep import tied_columns
from jaxsurv._truncation.tables.engine import Part
from jaxsurv._truncation.tables.rank_engine import event_rows
from jaxsurv._truncation.tables.table_engine import Tables, over_bands
from jaxsurv._truncation.tables.terms import Estimating, FitWeight, LogLikelihood
from jaxsurv.copulas import Copula

_LOG_C_RANGE = (-40.0, 10.0)


@pytree
class Model:
    """What is fitted, and how."""

    family: Copula = static()
    method: str | FitWeight = static(default="likelihood")
    floor_exponent: float = 0.1
    floor_scale: float = 1.0

    def floor(self, n: Any) -> Any:
        """The Lai-Ying floor b n^a."""
        return self.floor_scale * n**self.floor_exponent

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The box that the unknowns are sought in."""
        family = self.family
        return np.append(family._lower, _LOG_C_RANGE[0]), np.append(family._upper, _LOG_C_RANGE[1])

    def sizes(self, line: tl.Timeline) -> Array:
        """n S_C(y-), under the floor."""
        return tl.sizes(line, self.floor(lax.stop_gradient(line.n)))

    def terms(self, params: Any, c: Any, n: Any) -> list[Estimating]:
        """One estimating equation for each parameter."""
        return [
            Estimating(self.family, params, c, n, self.method, which)
            for which in range(self.family.n_parameters)
        ]

    def margins(self, point: Array, n: Array) -> Margins:
        """The margins at a value of the unknowns."""
        return Margins(
            self.family, point[:-1], jnp.exp(point[-1]), self.floor(lax.stop_gradient(n))
        )

    def scores(self, part: Part, rows: Rows, n: Array, size: Array, point: Array) -> Array:
        """One part's share of the equations for the parameters."""
        terms = self.terms(point[:-1], jnp.exp(point[-1]), n)
        return jnp.stack([part.by_exit(rows, one, size).sum() / self.unit(one) for one in terms])

    def unit(self, terms: Estimating) -> Array | float:
        """The size of the likelihood's weight, whose own fading must not pass for a root."""
        if self.method != "likelihood" or self.folds:
            return 1.0
        level = jnp.minimum(terms.c, 1.0) * jnp.array([0.1, 0.5])
        theta, slope = self.family._theta_and_slope(level, terms.params, terms.which)
        return jnp.abs(slope / theta).sum()

    def is_estimate(self, point: Any, status: Any) -> Any:
        """Whether Newton's method ended at a root, or at a true bound of the family."""
        at_edge = (status == newton.AT_EDGE) & self.family._is_at_edge(point[:-1])
        inside = (point[-1] > _LOG_C_RANGE[0]) & (point[-1] < _LOG_C_RANGE[1])
        return (status == newton.SOLVED) | (at_edge & inside)

    @property
    def folds(self) -> bool:
        """Whether c can be absorbed into the parameters, so that the scores are solved at c = 1."""
        return self.family._folds and isinstance(self.method, str)

    def start(self, line: tl.Timeline) -> Array:
        """Independence, with its own estimate of c."""
        return jnp.append(self.family._start, jnp.clip(tl.log_inclusion(line), -30.0, 0.0))

    def unfolded(
        self, rows: Rows, line: tl.Timeline, size: Array, point: Array, status: Array
    ) -> tuple[Array, Array]:
        """The solution and its status, from that of the scores at c = 1.

        For these families equation (20) has the root c = 1 / phi^-1(its value at c = 1).
        """
        residual = self.margins(point, line.n).equation(rows, line, size)
        log_c = -jnp.log(self.family._phi_inverse(residual, point[:-1]))
        root = jnp.append(self.family._fold(point[:-1], -log_c)[0], log_c)
        lower, upper = self.bounds
        inside = ((root >= lower) & (root <= upper)).all() & (status == newton.SOLVED)
        return jnp.where(inside, root, point), jnp.where(inside, status, newton.NO_SOLUTION)


def model_from(
    family: Copula,
    method: str | FitWeight,
    floor_exponent: float,
    floor_scale: float,
    censoring: str,
) -> Model:
    """Check a fit's options."""
    check_option("censoring", censoring, CENSORING_ASSUMPTIONS)
    if not callable(method):
        check_option("method", method, FIT_METHODS, also="a function of (v, risk, theta)")
    if method == "concordance" and family.n_parameters > 1:
        raise InputError(
            f"method='concordance' is one equation, but {family!r} has {family.n_parameters} "
            "parameters. Use method='likelihood'."
        )
    numbers = all(isinstance(x, int | float | np.number) for x in (floor_exponent, floor_scale))
    if not (numbers and 0 <= floor_exponent < 1 and 0 <= floor_scale < np.inf):
        raise InputError(
            f"floor_exponent={floor_exponent!r} must lie in [0, 1) and floor_scale={floor_scale!r} "
            "must be 0 or more. The defaults are 0.1 and 1; floor_scale=0 turns the floor off."
        )
    model = Model(family, method, float(floor_exponent), float(floor_scale))
    if censoring == "residual" and model != Model(family):
        raise InputError(
            "method, floor_exponent and floor_scale belong to the estimating equations of "
            "censoring='independent'. With censoring='residual' the fit is by full likelihood: "
            "leave them out."
        )
    return model


def is_identified(family: Copula, rows: Rows) -> Any:
    """Whether the entries differ, or the family has nothing to estimate."""
    used = rows.count > 0
    first = rows.entry[used.argmax()]
    return (used & (rows.entry != first)).any() | np.equal(family._lower, family._upper).all()


# Adds up a function of one part over all the parts of a sample.
TableSums = Callable[[Callable[[Any], Array]], Array]


def table_sums(rows: Rows, by_ranks: bool) -> TableSums:
    """Sum by the rank engine, which needs whole counts, or by the general one."""
    if not by_ranks:
        return lambda share: over_bands(rows, share)
    largest = rows.count.shape[0]
    runs, tied = event_rows(rows, largest, False), tied_columns(rows, largest)
    return lambda share: share(runs) + share(tied)


def equations(model: Model, rows: Rows, sums: TableSums) -> Callable[[Array], Array]:
    """The scores followed by equation (20), as a function of the unknowns."""
    line = tl.timeline(rows)
    size = model.sizes(line)

    def values(point: Array) -> Array:
        scores = sums(lambda part: model.scores(part, rows, line.n, size, point))
        return jnp.append(scores, model.margins(point, line.n).equation(rows, line, size))

    return values


def _root(model: Model, rows: Rows, sums: TableSums, start: Array | None) -> tuple[Array, Array]:
    """Solve the equations; if the model folds, only the scores, at c = 1."""
    both = equations(model, rows, sums)
    if not model.folds:
        start = model.start(tl.timeline(rows)) if start is None else start
        return newton.differentiable_root(both, start, *model.bounds)
    params = model.family._start if start is None else model.family._fold(start[:-1], start[-1])[0]
    return newton.differentiable_root(
        lambda point: both(point.at[-1].set(0.0)).at[-1].set(-point[-1]),
        jnp.append(params, 0.0),
        *model.bounds,
    )


def traced_solution(
    model: Model, rows: Rows, sums: TableSums, start: Array | None = None
) -> tuple[Array, Array]:
    """The unknowns, differentiable in the counts, and a status of ``newton``."""
    found, line = _root(model, rows, sums, start), tl.timeline(rows)
    return model.unfolded(rows, line, model.sizes(line), *found) if model.folds else found


def traced_maximum(family: Copula, rows: Rows, sums: TableSums) -> Array:
    """The conditional log-likelihood at its maximum; NaN if the fit has no solution."""
    model, line = Model(family), tl.timeline(rows)
    point, status = _root(model, rows, sums, None)
    terms = LogLikelihood(family, point[:-1], jnp.exp(point[-1]), line.n)
    size = model.sizes(line)
    value = sums(lambda part: part.by_exit(rows, terms, size).sum())
    return jnp.where(status == newton.NO_SOLUTION, jnp.nan, value)


def traced_effects(model: Model, rows: Rows, point: Array, variance: str) -> Array:
    """The unknowns refitted without each row, NaN for no solution; or the rows' influences."""

    def weighted(count: Array, point: Array) -> Array:
        reweighted = rows._replace(count=count)
        return equations(model, reweighted, table_sums(reweighted, by_ranks=False))(point)

    def refit(row: Array) -> Array:
        fewer, amount = removing(rows, row)

        def sums(share: Callable[[Tables], Array]) -> Array:
            return over_bands(rows, lambda counts: share(counts.without(rows, row, amount)))

        root, status = traced_solution(model, fewer, sums, point)
        return jnp.where(model.is_estimate(root, status), root, jnp.nan)

    count, size = rows.count, rows.count.shape[0]
    if variance == "analytic":
        by_count, by_point = jax.jacrev(weighted, (0, 1))(count, point)
        return influence_of_rows(model, by_point, by_count)
    return map_in_batches(jax.checkpoint(refit), size, size * size).T


def traced_covariance(point: Array, effects: Array, count: Array, variance: str) -> Array:
    """The covariance of the parameters and c, from ``traced_effects``."""

    def reported(point: Array) -> Array:
        return point.at[-1].set(jnp.exp(point[-1]))

    if variance == "analytic":
        effects = effects.at[-1].multiply(jnp.exp(point[-1]))
    else:
        effects = jnp.where(count[None] > 0, effects, 0.0)
        effects = ratio(reported(effects) - reported(point)[:, None], jnp.minimum(count, 1.0)[None])
    effects = jnp.where(count[None] > 0, effects, 0.0)
    effects -= (effects @ count / count.sum())[:, None]
    factor = 1.0 if variance == "analytic" else 1 - 1 / count.sum()
    return factor * (effects * count[None]) @ effects.T


@kernel()
def influence_of_rows(model: Model, by_point: Array, by_count: Array) -> Array:
    """Derivatives of the unknowns in each row's count, from those of the equations."""
    fixed = np.equal(*model.bounds)[:, None]
    by_point = jnp.where(fixed, jnp.eye(len(by_point)), by_point)
    return -newton.invert(by_point) @ jnp.where(fixed, 0.0, by_count)
