"""The traceable copula fit to current-status data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._association.likelihood import Likelihood, estimate
from jaxsurv._association.rectangles import Rectangles
from jaxsurv._association.twin import AssociationEstimate, traced_result
from jaxsurv._core.drivers import Driver
from jaxsurv._current_status.copula_fit import cells
from jaxsurv._current_status.data import traced_panel
from jaxsurv._current_status.options import BIAS_RESAMPLES, check_bias_adjust, require_two
from jaxsurv._current_status.panel import Panel, rank_traced
from jaxsurv._current_status.statistics import traced_fits, uniforms
from jaxsurv._current_status.stratum import Options, stratum_sums
from jaxsurv._inputs.traced import compiled_with, require_key, stratum_codes
from jaxsurv._options import MATTERS, CopulaName
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._family import Family


@compiled_with(copula=lambda given: family_from(given["copula"]))
def current_status_copula(
    time: ArrayLike,
    status: ArrayLike,
    *,
    copula: CopulaName | Copula = "clayton",
    bias_adjust: bool = True,
    bands: ArrayLike | None = None,
    n_resamples: int = BIAS_RESAMPLES,
    key: Array | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> AssociationEstimate:
    """The twin of ``jaxsurv.fit_current_status_copula`` for one family.

    ``key=jax.random.key(seed)`` gives the everyday result for that seed.
    """
    check_bias_adjust(bias_adjust)
    require_key(key, bias_adjust, n_resamples, default=BIAS_RESAMPLES)
    time, status, mask, edges, valid = traced_panel(time, status, mask, bands)
    require_two(status.shape)
    family, (codes, in_range) = family_from(copula), stratum_codes(strata, n_strata, mask)
    numbers = jnp.arange(n_strata or 1)

    def stratum(number: Array) -> tuple[Panel, list[Array], Rectangles]:
        own = mask if codes is None else mask & (codes == number)
        panel = rank_traced(time, status, own, None)._replace(bands=edges)
        fits = traced_fits(panel)
        return panel, fits, cells.rectangles(panel, fits, jnp)

    # Each stratum has all the rows, of which only its own count.
    panels, fits, rows = lax.map(stratum, numbers)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), rows)

    def score_variance(slopes: Rectangles) -> Array:
        parts = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], len(numbers), -1), slopes)
        each = jax.vmap(partial(cells.score_variance, xp=jnp))
        return each(panels, fits, jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), parts)).sum(axis=0)

    def score_bias(params: Array) -> Array:
        assert key is not None
        keys = jax.vmap(partial(jax.random.fold_in, key))(numbers)
        each = partial(_score_bias, family, params, n_resamples)
        return lax.map(lambda x: each(*x), (keys, panels, fits)).sum(axis=0)

    if bands is None:  # coarse times may then be bands, which would bias tau
        plain = Options("residual", None, True, None, 0)
        sums = lax.map(lambda panel: stratum_sums(panel, plain, None, Driver()), panels)
        valid &= sums.banding_bias.sum() ** 2 <= MATTERS**2 * sums.variance.sum()
    bias = score_bias if bias_adjust else None
    found = estimate(Likelihood(rows, Driver()), family, score_variance, bias)
    return traced_result(family, found, valid & in_range)


def _score_bias(
    family: Family, params: Array, n_resamples: int, key: Array, panel: Panel, fits: Any
) -> Array:
    joint = cells.neither(family, params, *cells.survivals(panel, fits, jnp))

    def difference(index: Array) -> Array:
        draws = uniforms(jax.random.fold_in(key, index), len(panel.count), 2)
        drawn = cells.redrawn(panel, fits, joint, draws, jnp)

        def score(margins: Any) -> Array:
            return Likelihood(cells.rectangles(drawn, margins, jnp), Driver()).at(family, params)[1]

        both = jax.tree.map(lambda *x: jnp.stack(x), traced_fits(drawn), fits)
        refitted, true = lax.map(score, both)
        return refitted - true

    return lax.map(difference, jnp.arange(n_resamples)).mean(axis=0)
