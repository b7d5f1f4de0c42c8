"""The estimating equations of the copula fit, with the margins and the equation for c.

Those are equations (18) to (20) of Emura, Wang and Hung (2011).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import newton
from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.stages import EitherArray
from jaxsurv._core.sums import apart, cumsum, sums_from, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.deletions import Sample, floor_at
from jaxsurv._truncation.tables.sums import Part
from jaxsurv._truncation.tables.terms import Estimating
from jaxsurv.copulas._family import Family

# The bounds of log c. The lower is below any c that a sample can show. The upper is far above 1, so
# that an impossible c can be reported.
_LOG_C_RANGE = (-40.0, 10.0)
# Risk sets of fewer than b * n ** a subjects are ignored (Lai and Ying). These are the b and the a
# of Emura, Wang and Hung.
PUBLISHED_FLOOR = (1.0, 0.1)


@pytree
class Margins:
    """A family at given parameters and c, with the Lai-Ying floor on risk sets."""

    family: Family = static()
    params: Any
    log_c: Any
    n: Any
    floor_rule: tuple[Any, Any]

    @property
    def floor(self) -> Array:
        """The smallest risk set that takes a step."""
        return floor_at(self.floor_rule, self.n)

    @property
    def _below_floor(self) -> Array:
        """The largest risk set that the floor skips, if that is more than one subject.

        The entry steps telescope from the first term up. With the steps below the floor left
        out, the first term must start from this size, or c is too large by this factor.
        """
        size = jnp.ceil(self.floor) - 1
        return jnp.where(size > 1, size, 0.0)

    def _step(self, risk: Array, remaining: Array, size: Array, counts: Array) -> Array:
        counts &= (risk >= self.floor) & tl.remains(risk, risk - remaining)
        larger, smaller = (
            jnp.where(counts, jnp.exp(self.log_c) * x / size, 0.5) for x in (risk, remaining)
        )
        return jnp.where(counts, self.family.phi_step(larger, smaller, self.params), 0.0)

    def event_step(self, size: Array, counts: Array) -> tl.Step:
        """The rise of phi(S_Y) at each exit slot where ``counts`` holds."""
        return lambda risk, events: -self._step(risk, risk - events, size, counts)

    def entry_step(self, rows: Rows, size: Array, counts: Array) -> tl.Step:
        """The (negative) rise of phi(F_X) at each entry slot where ``counts`` holds."""
        size = apart(take(size, rows.first_exit))

        def step(risk: Array, entering: Array) -> Array:
            earlier = risk - entering
            lifted = jnp.where(
                tl.remains(risk, entering), jnp.maximum(earlier, self._below_floor), 0.0
            )
            return self._step(risk, lifted, size, counts)

        return step

    def first_term(self, opening_size: Array) -> Array:
        """phi(F_X) just before the first exit."""
        size = jnp.maximum(opening_size, self._below_floor)
        return self.family.phi(jnp.exp(self.log_c) * size / self.n, self.params)

    def equation(self, rows: Rows, line: tl.Timeline, size: Array) -> Array:
        """Equation (20): phi(F_X) at the last entry, which must be zero."""
        steps = self.entry_step(rows, size, ~line.opening)(line.entry_risk, line.entering)
        return self.first_term(tl.opening_size(line)) + steps.sum()

    def phi_survival(self, line: tl.Timeline, size: Array) -> Array:
        """phi(S_Y) at each exit slot."""
        return cumsum(self.event_step(size, line.events > 0)(line.risk, line.events))

    def phi_entry_cdf(self, rows: Rows, line: tl.Timeline, size: Array) -> Array:
        """phi(F_X) at each entry slot, summed down from F_X = 1, which is the stabler way."""
        steps = self.entry_step(rows, size, line.entering > 0)(line.entry_risk, line.entering)
        return -sums_from(steps)[1:]


@pytree
class CopulaEquations:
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

    def split(self, point: EitherArray) -> tuple[Any, Any]:
        """The parameters and log c."""
        count = self.family.n_parameters
        return point[:count], point[count:].sum(axis=0)

    def terms(self, point: EitherArray, n: ArrayLike) -> list[Estimating]:
        """One estimating equation for each parameter."""
        return [
            Estimating(self.family, *self.split(point), n, self.own_weight, self.method, which)
            for which in range(self.family.n_parameters)
        ]

    def margins(self, point: EitherArray, n: ArrayLike) -> Margins:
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

    def is_estimate(self, point: EitherArray, status: EitherArray) -> Array | bool:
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


def is_identified(family: Family, rows: Rows) -> Array:
    """Whether the entries differ, or the family has nothing to estimate."""
    used = rows.count > 0
    first = rows.entry[used.argmax()]
    return (used & (rows.entry != first)).any() | np.equal(family.lower, family.upper).all()
