"""The log-likelihood of rectangles, its maximum, and the errors of alpha and tau."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._association.rectangles import FORMULAS, Formula, Rectangles, Side, by_formula
from jaxsurv._core import host, newton
from jaxsurv._core.compiled import Kernel, kernel, repeated
from jaxsurv._core.derivatives import implicit, slope_of
from jaxsurv._core.drivers import Driver
from jaxsurv.copulas._family import Family

# The rows of one call on a CPU, which fit in the cache. Small samples all share one compilation.
_SHORT_BLOCK, _LONG_BLOCK = 1 << 9, 1 << 14
# From this many rows, optimised code, cheaper formulas and threads repay what they cost to start.
_MANY_ROWS = 20_000
# The work of one pass over a row, in the units of the work limit.
_WORK_PER_ROW = 20
# Newton's last step is taken too, so the estimate's error is about the square of this. The errors
# come from the pass before that step, and keep six digits.
_LAST_STEP = 1e-6


class Derivatives(NamedTuple):
    """The log-likelihood less that of independence. The score is NaN if a row is ruled out."""

    loglik: Array
    score: Array
    hessian: Array


def _total(family: Family, formula: Formula, params: Array, rows: Rectangles) -> Array:
    return (rows.count * FORMULAS[formula](family, params, rows.first, rows.second)).sum()


@kernel(0, 1)
def _pass(
    family: Family, formula: Formula, params: Array, rows: Rectangles
) -> tuple[Derivatives, Rectangles]:
    """The derivatives in the parameters, and the *slopes*.

    Those are the score's derivatives in each row's ends and count, after an axis of parameters.
    """
    with_gradient = jax.value_and_grad(partial(_total, family, formula), argnums=(0, 1))

    def along(step: Array) -> tuple[Derivatives, Rectangles]:
        found, change = jax.jvp(lambda x: with_gradient(x, rows), (params,), (step,))
        return Derivatives(found[0], change[0], change[1][0]), change[1][1]

    found, slopes = lax.map(along, jnp.eye(len(params)))
    score = jnp.where(jnp.isfinite(found.loglik), found.score, jnp.nan)
    return Derivatives(found.loglik[0], score, found.hessian), slopes


_general_pass = Kernel(_pass.function, (0, 1), optimised="long")


class _Block(NamedTuple):
    formula: Formula
    rows: Rectangles
    places: np.ndarray | None = None  # of its rows among all, unless it has them all

    def at(self, family: Family, params: Array) -> tuple[Derivatives, Rectangles]:
        """One pass, by the general formula if the wide one loses too many digits."""
        if self.formula != "any":
            found = _pass(family, self.formula, params, self.rows)
            if self.formula == "narrow" or not np.isnan(found[0].loglik):
                return found
        return _general_pass(family, "any", params, self.rows)


def _blocks_for_a_cpu(rows: Rectangles) -> list[list[_Block]]:
    """The blocks of each formula."""

    def block(formula: Formula, places: np.ndarray, size: int) -> _Block:
        def column(values: Array, fill: float) -> np.ndarray:
            return host.pad(np.asarray(values)[..., places].T, size, fill).T

        # Rows of padding are taken as censored near time 0, where every family has a finite
        # likelihood.
        first, second = ([column(x.upper, 0.999), column(x.lower, 0)] for x in rows[:2])
        first, second, count = jax.device_put((first, second, column(rows.count, 0)))
        return _Block(formula, Rectangles(Side(*first), Side(*second), count), places)

    def blocks(formula: Formula, places: np.ndarray) -> list[_Block]:
        size = _LONG_BLOCK if formula != "any" or len(places) > _MANY_ROWS else _SHORT_BLOCK
        return [block(formula, places[k : k + size], size) for k in range(0, len(places), size)]

    if len(used := np.flatnonzero(rows.count)) <= _MANY_ROWS:
        return [blocks("any", used)]
    return [blocks(*x) for x in by_formula(rows).items() if len(x[1])]


class _Progress(NamedTuple):
    """Newton's iteration, and what its last pass found."""

    search: newton.Newton
    found: Derivatives
    slopes: list[Rectangles]  # of each block


class Pseudolikelihood:
    """The likelihood of rectangles whose margins were estimated first. It serves many passes."""

    def __init__(self, rows: Rectangles, driver: Driver) -> None:
        self.driver, self._rows = driver, rows
        self._blocks = self._first_blocks = [_Block("any", rows)]
        self._n = len(rows.count)
        if driver.on_host_cpu:
            each, self._n = _blocks_for_a_cpu(rows), int(np.count_nonzero(rows.count))
            self._first_blocks = [x[0] for x in each]
            # Start with one block of rows for each formula, so that the formulas compile at the
            # same time.
            self._blocks = self._first_blocks + [x for some in each for x in some[1:]]

    def _over(
        self, blocks: list[_Block], family: Family, params: Array
    ) -> tuple[Derivatives, list[Rectangles]]:
        size = sum(len(x.rows.count if x.places is None else x.places) for x in blocks)
        with self.driver.working(_WORK_PER_ROW * size), repeated(self._n > _MANY_ROWS):
            in_threads = self.driver.on_host_cpu and self._n > _MANY_ROWS
            each = list(host.in_threads(lambda x: x.at(family, params), blocks, in_threads))
        parts = self.driver.hand_on([found for found, _ in each])
        return jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts), [slopes for _, slopes in each]

    def at(self, family: Family, params: Array) -> Derivatives:
        """One pass over the rows."""
        return self._over(self._blocks, family, params)[0]

    def _search(self, blocks: list[_Block], family: Family, start: Array) -> _Progress:
        driver = self.driver

        def step(state: _Progress) -> _Progress:
            found, slopes = self._over(blocks, family, state.search.trial)
            bounds = family.lower, family.upper
            search = newton.advance(state.search, *found[1:], *bounds, _LAST_STEP)
            return _Progress(*driver.fetch((search, found)), slopes)

        state = _Progress(newton.begin(start), None, [])  # type: ignore[arg-type]
        if driver.traces:  # whose loop needs a state of the right shapes
            shapes = jax.eval_shape(partial(self._over, blocks, family), start)
            state = _Progress(state.search, *jax.tree.map(jnp.zeros_like, shapes))
        return driver.loop(lambda x: x.search.status == newton.RUNNING, step, state)

    def maximum(self, family: Family) -> tuple[newton.Newton, Derivatives, Rectangles]:
        """How Newton's iteration ended, with the derivatives and the slopes there."""
        # At the end of a family's range the likelihood can bend so sharply that steps are tiny.
        margin = np.minimum(0.2, (family.upper - family.lower) / 4)
        start: Any = np.clip(family.start, family.lower + margin, family.upper - margin)
        if self.driver.traces:
            return self._differentiable_maximum(family, start)
        if self._n > 4 * _LONG_BLOCK and self.driver.on_host_cpu:
            # Start from the maximum for a part of the rows, which saves most of the passes over all
            # of them.
            rough = self._search(self._first_blocks, family, start).search
            start = rough.trial if rough.status == newton.SOLVED else start
        search, found, slopes = self._search(self._blocks, family, start)
        return search, found, self._in_place(slopes) if self.driver.on_host_cpu else slopes[0]

    def _in_place(self, each: list[Rectangles]) -> Rectangles:
        slopes = jax.tree.map(lambda x: np.zeros((len(each[0].count), *x.shape)), self._rows)
        for block, own in zip(self._blocks, each, strict=True):
            assert block.places is not None
            for whole, part in zip(jax.tree.leaves(slopes), jax.tree.leaves(own), strict=True):
                whole[..., block.places] = np.asarray(part)[..., : len(block.places)]
        return slopes

    def _differentiable_maximum(
        self, family: Family, start: Array
    ) -> tuple[newton.Newton, Derivatives, Rectangles]:
        rows = self._rows
        search, found, slopes = self._search(
            [_Block("any", lax.stop_gradient(rows))], family, start
        )
        held = newton.at_bound(search.trial, family.lower, family.upper)
        root = implicit(
            lambda x: _general_pass(family, "any", x, rows)[0].score, search.trial, held
        )
        # The search has the values, so this last pass is compiled only for their derivatives.
        moving = _general_pass(family, "any", root, rows)
        found, slopes = jax.tree.map(lambda x, y: x + slope_of(y), (found, slopes[0]), moving)
        return search._replace(trial=root), found, slopes


class TwoStageEstimate(NamedTuple):
    """A family's parameters on its working scale. ``plain`` is before any correction of bias."""

    params: Array
    plain: Array
    covariance: Array
    loglik: Array
    status: Array


def two_stage_estimate(
    likelihood: Pseudolikelihood,
    family: Family,
    score_variance: Callable[[Rectangles], Array],
    score_bias: Callable[[Array], Array] | None = None,
) -> TwoStageEstimate:
    """Maximise, and find the covariance by the infinitesimal jackknife.

    ``score_variance`` takes the slopes, and adds what each subject does through the margins.
    ``score_bias`` gives the mean of the score at some parameters, if they are the true ones.
    """
    driver, xp = likelihood.driver, likelihood.driver.xp
    if (family.lower == family.upper).all():
        null = xp.asarray(family.null)
        return TwoStageEstimate(null, null, xp.zeros((1, 1)), xp.zeros(()), xp.int32(newton.SOLVED))
    search, (loglik, _, hessian), slopes = likelihood.maximum(family)
    params, is_solved = search.trial, search.status == newton.SOLVED
    is_peak = is_solved & (xp.linalg.eigvalsh(xp.nan_to_num(hessian)) < -1e-9).all()
    status = xp.where(is_solved & ~is_peak, newton.NO_SOLUTION, search.status)
    if driver.surely(~is_peak):
        return TwoStageEstimate(params, params, xp.full(hessian.shape, xp.nan), loglik, status)
    inverse, adjusted = xp.linalg.inv(-hessian), params
    covariance = inverse @ driver.fetch(score_variance(slopes)) @ inverse
    if score_bias is not None:
        adjusted = xp.clip(params - inverse @ score_bias(params), family.lower, family.upper)
    return TwoStageEstimate(adjusted, params, covariance, loglik, status)


class AlphaAndTau(NamedTuple):
    """Alpha and tau with their errors. Each interval has its lower end first."""

    alpha: Array
    alpha_stderr: Array
    alpha_interval: Array
    tau: Array
    tau_stderr: Array
    tau_interval: Array


@kernel(0)
def alpha_and_tau(family: Family, params: Array, covariance: Array, critical: float) -> AlphaAndTau:
    """Summarise a fit. Intervals are normal on the working scale, within the family's range."""

    def root(variance: Array) -> Array:
        return jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.where(variance <= 0, 1.0, variance)))

    stderr = root(jnp.diag(covariance))
    reach = jnp.array([[0.0], [-critical], [critical]])
    points = params[None] + reach * stderr[None]
    points = jnp.clip(points.at[0].set(params), family.lower[None], family.upper[None])
    alphas = jax.vmap(family.alpha)(points)
    taus, slopes = jax.vmap(lambda x: (family.tau(x), jax.jacfwd(family.tau)(x)))(points)
    tau_stderr = root(slopes[0] @ covariance @ slopes[0])
    # With several parameters, the ends of their intervals are not those of tau's.
    ends = taus[1:] if family.n_parameters == 1 else taus[0] + reach[1:, 0] * tau_stderr
    growth = jnp.where(family.logged, jnp.exp(jnp.where(family.logged, params, 0.0)), 1.0)
    tau_interval = jnp.clip(jnp.stack([ends.min(), ends.max()]), -1, 1)
    alpha_stderr = (stderr * growth).reshape(alphas[0].shape)
    return AlphaAndTau(alphas[0], alpha_stderr, alphas[1:], taus[0], tau_stderr, tau_interval)
