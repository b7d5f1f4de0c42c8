"""The log-likelihood of rectangles, its maximum, and what the errors need of it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._association.rectangles import (
    Rectangles,
    Side,
    is_narrow,
    is_wide,
    log_ratio,
    narrow_log_ratio,
    wide_log_ratio,
)
from jaxsurv._core import host, newton
from jaxsurv._core.compiled import kernel, repeated
from jaxsurv._core.drivers import Driver
from jaxsurv.copulas._family import Family

# The rows of one call on a CPU, which fit in the cache. Small samples all share one compilation.
_SHORT_BLOCK, _LONG_BLOCK = 1 << 10, 1 << 14
# From this many rows, optimised code and threads repay what they cost to start.
_MANY_ROWS = 20_000
# The work of one pass over a row, in the units of the work limit.
_WORK_PER_ROW = 10
# Newton's last step is taken too, so the error is about the square of this.
_LAST_STEP = 1e-6
# Near the maximum the Hessian is known to a few percent, and the error is that share of a step.
_LAST_POLISH, _POLISHING_STEPS = 2e-5, 6
# Second derivatives are differences of gradients over this step, which balances their error against
# rounding at five or six digits. Exact ones would make the first call four times as long.
_STEP = 1e-3
# A maximum is false if the values put it this many standard errors from where it was found.
_ASTRAY = 0.1

# The formula for any rectangle takes three to five times as long as either of the others.
_Kind = Literal["any", "narrow", "wide"]
_FORMULAS = {"any": log_ratio, "narrow": narrow_log_ratio, "wide": wide_log_ratio}


def _total(family: Family, kind: _Kind, params: Array, rows: Rectangles) -> Array:
    return (rows.count * _FORMULAS[kind](family, params, rows.first, rows.second)).sum()


@kernel(0, 1)
def _with_gradient(family: Family, kind: _Kind, params: Array, rows: Rectangles) -> Any:
    total = partial(_total, family, kind)
    value, (score, in_rows) = jax.value_and_grad(total, argnums=(0, 1))(params, rows)
    return (value, jnp.where(jnp.isfinite(value), score, jnp.nan)), in_rows


class _Block(NamedTuple):
    kind: _Kind
    index: Any  # of its rows among all
    rows: Rectangles

    def at(self, family: Family, points: Any) -> list[Any]:
        """``_with_gradient`` at each point, by the general formula if the wide one fails."""
        found = [_with_gradient(family, self.kind, x, self.rows) for x in points]
        if self.kind == "wide" and any(np.isnan(value) for (value, _), _ in found):
            return self._replace(kind="any").at(family, points)
        return found


def _by_kind(rows: Rectangles) -> dict[_Kind, np.ndarray]:
    """The rows that each formula takes. A cheaper one must have most, to repay its compiling."""
    n, (first, second, _) = len(rows.count), rows
    if n > _MANY_ROWS and first.upper.ndim == 1:
        if (narrow := is_narrow(first) & is_narrow(second)).mean() > 0.5:
            return {"any": np.flatnonzero(~narrow), "narrow": np.flatnonzero(narrow)}
        if (wide := is_wide(first, second)).mean() > 0.5:
            return {"any": np.flatnonzero(~wide), "wide": np.flatnonzero(wide)}
    return {"any": np.arange(n)}


class Likelihood:
    """Holds the rows for many passes. On the host, a large sample gets a cheaper formula."""

    def __init__(self, rows: Rectangles, driver: Driver) -> None:
        self.driver, self._rows = driver, rows
        n = len(rows.count)
        if driver.traces:
            self._blocks = [_Block("any", slice(None), rows)]
            return
        self._blocks = []
        for kind, index in _by_kind(rows).items():
            size = _LONG_BLOCK if kind != "any" or len(index) > _MANY_ROWS else _SHORT_BLOCK
            size = size if driver.on_host_cpu else host.padded_size(n)
            parts = (index[start : start + size] for start in range(0, len(index), size))
            self._blocks += [_Block(kind, part, self._padded(part, size)) for part in parts]

    def _padded(self, index: np.ndarray, size: int) -> Rectangles:
        def column(values: np.ndarray, fill: float) -> np.ndarray:
            return host.pad(values[..., index].T, size, fill).T

        # Padding is censored near the start, where every family has mass.
        first, second = (Side(column(x.upper, 0.999), column(x.lower, 0)) for x in self._rows[:2])
        return jax.device_put(Rectangles(first, second, column(self._rows.count, 0)))

    def _at(self, family: Family, points: Any, blocks: list[_Block]) -> tuple[Any, list[Any]]:
        """The log-likelihood and score at some points, and each block's gradient in its rows."""
        if self.driver.traces:
            totals, in_rows = lax.map(
                lambda x: _with_gradient(family, "any", x, self._rows), points
            )
            return totals, [in_rows]

        def one(block: _Block) -> Any:
            with repeated(len(self._rows.count) > _MANY_ROWS):
                return block.at(family, points)

        size = sum(len(block.index) for block in blocks)
        self.driver.meter.expect(work := _WORK_PER_ROW * size * len(points))
        found = list(host.in_threads(one, blocks, size > _MANY_ROWS))
        self.driver.meter.advance(work)
        totals = [[point[0] for point in block] for block in found]
        value, score = (
            np.sum([[np.asarray(x[k]) for x in block] for block in totals], axis=0) for k in (0, 1)
        )
        return (value, score), [[point[1] for point in block] for block in found]

    def at(self, family: Family, params: Any) -> tuple[Any, Any]:
        """The log-likelihood less that of independence, and the score.

        The score is NaN if the family rules some row out.
        """
        value, score = self._at(family, params[None], self._blocks)[0]
        return value[0], score[0]

    def curvature(self, family: Family, params: Any) -> tuple[Any, Any, Rectangles]:
        """The log-likelihood, its Hessian, and the *slopes*.

        Those are the score's derivatives in each row's ends and count, after an axis of parameters.
        """
        xp, k = self.driver.xp, family.n_parameters
        points = params[None] + _STEP * np.vstack([np.eye(k), -np.eye(k), np.zeros(k)])
        points = xp.clip(points, family.lower[None], family.upper[None])
        (value, score), in_rows = self._at(family, points, self._blocks)
        gaps = xp.diag(points[:k] - points[k:-1])

        def slope(values: Any) -> Any:
            return xp.stack([(values[j] - values[k + j]) / gaps[j] for j in range(k)])

        hessian = (slope(score) + slope(score).T) / 2
        # Near perfect association a gradient can overflow, and be 0 where the values still rise.
        # The jump that it then makes is no information, so that is capped at 10 for each subject.
        information = xp.minimum(xp.abs(xp.diag(hessian)), 10 * self._rows.count.sum())
        is_true = slope(value) ** 2 < _ASTRAY**2 * information
        hessian = xp.where(is_true.all(), hessian, 0.0)
        if self.driver.traces:
            return value[-1], hessian, jax.tree.map(slope, in_rows[0])
        slopes = jax.tree.map(lambda x: np.empty((k, *x.shape)), self._rows)
        for block, gradients in zip(self._blocks, in_rows, strict=True):
            for whole, *parts in zip(*map(jax.tree.leaves, (slopes, *gradients)), strict=True):
                whole[..., block.index] = slope([*map(np.asarray, parts)])[..., : len(block.index)]
        return value[-1], hessian, slopes

    def maximum(self, family: Family) -> tuple[Any, Any]:
        """The parameters, and how Newton's iteration ended."""
        if (family.lower == family.upper).all():
            return family.null, np.int32(newton.SOLVED)
        # At the end of a family's range the likelihood can bend so sharply that steps are tiny.
        margin = np.minimum(0.2, (family.upper - family.lower) / 4)
        start = np.clip(family.start, family.lower + margin, family.upper - margin)
        if self.driver.traces:
            return self._traced_maximum(family, start)
        part = max(self._blocks, key=lambda block: len(block.index))
        if len(self._rows.count) > 4 * len(part.index) >= 4 * _LONG_BLOCK:
            # The maximum for a part of the rows spares most of the passes over all of them.
            rough = self._search(family, start, [part])
            share = self._rows.count[part.index].sum() / self._rows.count.sum()
            if rough.status == newton.SOLVED:
                point = self._polished(family, rough.trial, share * rough.inverse)
                if point is not None:
                    return point, rough.status
        found = self._search(family, start, self._blocks)
        return found.trial, found.status

    def _polished(self, family: Family, point: Any, inverse: Any) -> np.ndarray | None:
        """Finish from a point near the maximum by Broyden's method; None if that fails.

        It updates the ``inverse`` of the Hessian, so each step takes only one pass over the rows.
        """
        score = self.at(family, point)[1]
        for _ in range(_POLISHING_STEPS):
            step = -inverse @ score
            point = point + step
            if not ((family.lower < point) & (point < family.upper)).all():
                return None
            if np.abs(step).max() < _LAST_POLISH:
                return point
            last, score = score, self.at(family, point)[1]
            change = inverse @ (score - last)
            inverse = inverse + np.outer(step - change, step @ inverse) / (step @ change)
        return None

    def _search(self, family: Family, start: Any, blocks: list[_Block]) -> newton.Newton:
        xp, lower, upper = self.driver.xp, family.lower, family.upper

        def step(state: newton.Newton) -> newton.Newton:
            steps = xp.where(state.trial + _STEP > upper, -_STEP, _STEP)
            points = state.trial[None] + xp.vstack([0 * steps, xp.diag(steps)])
            scores = self._at(family, points, blocks)[0][1]
            score, hessian = scores[0], ((scores[1:] - scores[:1]) / steps[:, None]).T
            return self.driver.fetch(
                newton.advance(state, score, hessian, lower, upper, _LAST_STEP)
            )

        return self.driver.loop(lambda x: x.status == newton.RUNNING, step, newton.begin(start))

    def _traced_maximum(self, family: Family, start: Any) -> tuple[Array, Array]:
        fixed = Likelihood(lax.stop_gradient(self._rows), self.driver)
        found = fixed._search(family, start, fixed._blocks)
        root, status = found.trial, found.status
        held = newton.at_bound(jnp.asarray(root), family.lower, family.upper)
        score = jax.jacfwd(lambda params: _total(family, "any", params, self._rows))
        return newton.implicit(score, jnp.asarray(root), held), status


class Estimate(NamedTuple):
    """A family's parameters on its working scale. ``plain`` is before any correction of bias."""

    params: Any
    plain: Any
    covariance: Any
    loglik: Any
    status: Any


def estimate(
    likelihood: Likelihood,
    family: Family,
    score_variance: Callable[[Rectangles], Any],
    score_bias: Callable[[Any], Any] | None = None,
) -> Estimate:
    """Maximise, and find the covariance by the infinitesimal jackknife.

    ``score_variance`` takes the ``slopes``, and adds what each subject does through the margins.
    ``score_bias`` gives the mean of the score at some parameters, if they are the true ones.
    """
    xp = likelihood.driver.xp
    params, status = likelihood.maximum(family)
    if (family.lower == family.upper).all():
        return Estimate(params, params, xp.zeros((1, 1)), xp.zeros(()), status)
    value, hessian, slopes = likelihood.curvature(family, params)
    is_peak = (status == newton.SOLVED) & (xp.linalg.eigvalsh(xp.nan_to_num(hessian)) < -1e-9).all()
    status = xp.where((status == newton.SOLVED) & ~is_peak, newton.NO_SOLUTION, status)
    if likelihood.driver.surely(~is_peak):
        return Estimate(params, params, xp.full(hessian.shape, xp.nan), value, status)
    inverse = xp.linalg.inv(-hessian)
    covariance = inverse @ score_variance(slopes) @ inverse
    adjusted = params
    if score_bias is not None:
        adjusted = xp.clip(params - inverse @ score_bias(params), family.lower, family.upper)
    return Estimate(adjusted, params, covariance, value, status)
