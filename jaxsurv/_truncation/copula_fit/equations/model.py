"""The estimating equations of the copula fit.

A *point* is the family's parameters followed by log c. A model that folds solves its scores for the
parameters alone, at c = 1, and then gets c in closed form. The *unknowns* are what is solved for:
those parameters, or else the whole point. Formulas take either.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core import newton
from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.copula_fit.equations.margins import Margins
from jaxsurv._truncation.deletions import Sample
from jaxsurv._truncation.tables.sums import Part
from jaxsurv._truncation.tables.terms import Estimating
from jaxsurv.copulas._family import Family

# From c = 4e-18, below any that a sample can show, to far above 1, so that a c > 1 can be reported.
_LOG_C_RANGE = (-40.0, 10.0)
# Lai and Ying's floor b n^a, as the pair (b, a), with the values of Emura, Wang and Hung.
PUBLISHED_FLOOR = (1.0, 0.1)


@pytree
class Model:
    """What is fitted, and how."""

    family: Family = static()
    method: str = static(default="likelihood")  # or "concordance", or "own"
    floor: tuple[Any, Any] = PUBLISHED_FLOOR
    own_weight: Snapshot | None = None

    @property
    def folds(self) -> bool:
        """Whether c can be absorbed into the parameters."""
        return self.family.folds and self.method != "own"

    @property
    def size_free(self) -> bool:
        """Whether the scores depend on the risk sets alone."""
        return self.folds and self.family.scale_free

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The box that a point is sought in."""
        family = self.family
        return np.append(family.lower, _LOG_C_RANGE[0]), np.append(family.upper, _LOG_C_RANGE[1])

    def box(self) -> tuple[Any, Any]:
        """The box in which the unknowns are sought."""
        return (self.family.lower, self.family.upper) if self.folds else self.bounds

    def start(self, line: tl.Timeline) -> Array:
        """The unknowns at the family's start, with the c of independence."""
        log_c = jnp.clip(tl.log_inclusion(line), _LOG_C_RANGE[0] + 10, 0.0)
        return jnp.append(self.family.start, log_c)[: len(self.box()[0])]

    def split(self, point: Any) -> tuple[Any, Any]:
        """The parameters and log c."""
        count = self.family.n_parameters
        return point[:count], point[count:].sum(axis=0)

    def terms(self, point: Any, n: Any) -> list[Estimating]:
        """One estimating equation for each parameter."""
        return [
            Estimating(self.family, *self.split(point), n, self.own_weight, self.method, which)
            for which in range(self.family.n_parameters)
        ]

    def margins(self, point: Any, n: Any) -> Margins:
        """The margins of a sample of n."""
        return Margins(self.family, *self.split(point), n, self.floor)

    def scores(self, part: Part, sample: Sample, point: Array) -> Array:
        """One part's share of the equations for the parameters."""
        terms = self.terms(point, sample.line.n)
        sums = jnp.stack([part.by_exit(sample.rows, one, sample.size).sum() for one in terms])
        return sums / self.units(point)

    def residual(self, sample: Sample, point: Array) -> Array:
        """The value of equation (20), which determines c."""
        return self.margins(point, sample.line.n).equation(sample.rows, sample.line, sample.size)

    def units(self, point: Array) -> Array:
        """The scale of each estimating equation at a point.

        Far from independence the weights can all tend to 0, which must not be taken for a root.
        """
        (params, log_c), count = self.split(point), self.family.n_parameters
        if self.method != "likelihood" or self.folds:
            return jnp.ones(count)
        level = jnp.exp(jnp.minimum(log_c, 0.0)) * jnp.array([0.1, 0.5])
        slopes = (self.family.theta_and_slope(level, params, which) for which in range(count))
        return jnp.stack([jnp.abs(slope / theta).sum() for theta, slope in slopes])

    def is_estimate(self, point: Any, status: Any) -> Any:
        """Whether Newton's method ended at a root, or at a true bound of the family."""
        at_edge = (status == newton.AT_EDGE) & self.family.is_at_edge(point[:-1])
        inside = (point[-1] > _LOG_C_RANGE[0]) & (point[-1] < _LOG_C_RANGE[1])
        return (status == newton.SOLVED) | (at_edge & inside)

    def unfolded(self, params: Array, residual: Array) -> tuple[Array, Array]:
        """The point, from the scores' root at c = 1, and whether it is in bounds. Rows may follow.

        For these families equation (20) has the root c = 1 / phi^-1(its value at c = 1).
        """
        log_c = -jnp.log(self.family.phi_inverse(residual, params))
        point = jnp.concatenate([self.family.fold(params, -log_c)[0], log_c[None]])
        lower, upper = (end.reshape(-1, *(1,) * log_c.ndim) for end in self.bounds)
        return point, ((point >= lower) & (point <= upper)).all(axis=0)

    def coordinates(self, points: Array, shifts: Array) -> tuple[Array, Array, Array]:
        """Each replicate's coordinates by region, and the factors on its scores and steps."""
        params, log_c = self.split(points)
        shifts = shifts + log_c[None]
        params, ones = (
            jnp.broadcast_to(params[:, None], (len(params), *shifts.shape)),
            jnp.ones_like(shifts),
        )
        if not self.folds:
            return jnp.concatenate([params, shifts[None]]), ones, ones
        params, on_scores, on_steps = self.family.fold(params, shifts)
        return params, on_scores if self.method == "likelihood" else ones, on_steps


def is_identified(family: Family, rows: Rows) -> Any:
    """Whether the entries differ, or the family has nothing to estimate."""
    used = rows.count > 0
    first = rows.entry[used.argmax()]
    return (used & (rows.entry != first)).any() | np.equal(family.lower, family.upper).all()
