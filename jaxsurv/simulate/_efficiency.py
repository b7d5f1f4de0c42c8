"""The large-sample power of the test of quasi-independence (Emura and Wang, 2010, Section 4.3).

The population is laid on a grid of entry and exit times, where the statistic is a smooth function
of the cells' shares. Its gradient is each subject's influence, which gives the variance. Its slope
in the copula's parameter gives the mean under a weak dependence.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import ratio
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._options import Censoring, CopulaName, check_option
from jaxsurv._results.inference import critical_value
from jaxsurv._runtime import everyday
from jaxsurv._truncation.score_test.weights import Weight, WeightOption, weight_from
from jaxsurv._truncation.tables.terms import ScoreTest
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._family import Family
from jaxsurv.simulate._dependence import parameters

# The points of the quadrature along each of its two axes. The noncentrality is then right to about
# 1%.
_CELLS = 200
# A smaller share of the population is only the rounding of the copula's differences.
_NOBODY = 1e-13


class Efficiency(NamedTuple):
    """How well a test detects a dependence, in large samples.

    With n subjects, z squared is chi-square with the noncentrality n times ``noncentrality``. For a
    weak dependence that is ``local`` times tau squared, so two weights need sample sizes in the
    inverse ratio of their ``local``.
    """

    noncentrality: float
    local: float

    def power(self, n: int, level: float = 0.05) -> float:
        """The chance that the two-sided test rejects, with n subjects in the truncated sample."""
        mean, critical = math.sqrt(check_count("n", n, 1) * self.noncentrality), _critical(level)
        return float(ndtr(mean - critical) + ndtr(-mean - critical))

    def sample_size(self, power: float = 0.8, level: float = 0.05) -> int:
        """The fewest subjects that give this power."""
        from scipy.optimize import brentq

        critical = _critical(level)
        if not level < power < 1:
            raise InputError(f"power={power!r} must lie between the level, {level}, and 1.")
        if not self.noncentrality:
            raise InputError("There is no dependence to detect. Pass tau or alpha to efficiency.")
        mean = brentq(lambda x: ndtr(x - critical) + ndtr(-x - critical) - power, 0, critical + 10)
        return math.ceil(mean**2 / self.noncentrality)


def _critical(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.05.")
    return critical_value(1 - level)


@everyday
def efficiency(
    weight: WeightOption = "clayton",
    *,
    copula: CopulaName | Copula = "clayton",
    tau: float | None = None,
    alpha: Any = None,
    entry: Any = None,
    time: Any = None,
    censoring_time: Any = None,
    censoring: Censoring = "independent",
) -> Efficiency:
    """The noncentrality of ``quasi_independence_test`` with any weight, against any family.

    It needs no simulation, and is right to about 1% of its large-sample value.

    Parameters
    ----------
    weight
        That of the test.
    entry, time
        The continuous distributions of entry and of the event time before truncation, such as
        ``scipy.stats.weibull_min(2, scale=10)``. By default they are exponential with mean 1.
    censoring_time
        The distribution of the censoring time; by default there is no censoring.
    censoring
        Whether that time is "independent" of entry, or is a "residual" time after entry.

    Examples
    --------
    >>> efficiency("frank", copula="frank", tau=0.2).sample_size(power=0.8)
    1233
    """
    from scipy.stats import expon

    check_option("censoring", censoring, Censoring)
    if censoring_time is None and censoring != "independent":
        raise InputError("censoring describes censoring_time. Pass that too, or leave it out.")
    family, chosen = family_from(copula), weight_from(weight)
    params = np.asarray(parameters(family, tau, alpha, sign=-1)[0])
    is_dependent = bool(np.abs(params - family.null).max() > 1e-9)
    if (family.lower == family.upper).all() or (family.n_parameters > 1 and not is_dependent):
        raise InputError(
            f"{family!r} names no dependence to detect. Use a family of one parameter, or pass "
            "an alpha."
        )
    margins = {"entry": entry or expon(), "time": time or expon()}
    grid = _grid(margins, censoring_time, censoring == "residual")
    direction = params - family.null if is_dependent else np.ones(1)
    found = jax.device_get(_noncentralities(family, chosen, grid, params, direction))
    if not np.isfinite(found).all():
        raise InputError(
            "The statistic has no finite variance in this design. Check that entry and time "
            "overlap, and that the weight is finite on (0, 1]."
        )
    return Efficiency(float(found[0]) * is_dependent, float(found[1]))


class _Grid(NamedTuple):
    """The cells of exits lie half a cell after those of entries, so no entry ties with an exit."""

    entered: Any  # the distribution function of entry, at the edges of its cells
    surviving: Any  # the survival function of the event time, at the edges of its cells
    uncensored: Any  # for each entry, the chance of still being followed at each exit


def _grid(margins: dict[str, Any], censoring_time: Any, is_residual: bool) -> _Grid:
    for name, x in (margins | {"censoring_time": censoring_time}).items():
        if x is not None and not (hasattr(x, "cdf") and (hasattr(x, "ppf") or hasattr(x, "icdf"))):
            raise InputError(f"{name} must be a distribution, such as scipy.stats.expon(scale=2).")

    def shares(count: int) -> np.ndarray:
        """Closer together at both ends, where risk sets are small."""
        return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2

    quantiles = [(getattr(x, "ppf", None) or x.icdf)(shares(8 * _CELLS)) for x in margins.values()]
    fine = np.unique(quantiles)
    mixed = (margins["entry"].cdf(fine) + margins["time"].cdf(fine)) / 2
    points = np.interp(shares(2 * _CELLS), mixed, fine)
    entries, exits = points[::2], points[1::2]
    followed = exits[None] - is_residual * entries[:, None]
    return _Grid(
        np.concatenate([[0], margins["entry"].cdf(exits[:-1]), [1]]),
        np.concatenate([[1], 1 - margins["time"].cdf(entries[1:]), [0]]),
        np.ones(followed.shape) if censoring_time is None else 1 - censoring_time.cdf(followed),
    )


def _shares(family: Family, params: Array, grid: _Grid) -> Array:
    """Of the truncated sample: the events in each cell, and the censorings just after them."""
    entered, surviving = jnp.meshgrid(grid.entered, grid.surviving, indexing="ij")
    beyond = jnp.diff(family.joint(entered, surviving, params), axis=0)
    lost = -jnp.diff(grid.uncensored, axis=1, append=0.0)
    seen = jnp.triu(jnp.stack([-jnp.diff(beyond, axis=1) * grid.uncensored, beyond[:, 1:] * lost]))
    return seen / seen.sum()


def _statistic(weight: Weight, shares: Array) -> Array:
    """The sum over the 2x2 tables, for a sample of one subject who is spread over the cells."""
    events, censored = shares / shares.sum()
    entrants = jax.lax.cumsum(events + censored, axis=1, reverse=True)
    risk = jnp.triu(jnp.cumsum(entrants, axis=0))
    risk = jnp.where(risk > _NOBODY, risk, 0.0)

    def curve_before(exits: Array, at_risk: Array) -> Array:
        return jnp.cumprod(jnp.append(1.0, 1 - jnp.minimum(ratio(exits, at_risk), 0.999)[:-1]))

    failing, leaving, at_risk = events.sum(axis=0), censored.sum(axis=0), jnp.diag(risk)
    size = curve_before(leaving * weight.uses_censoring, at_risk - failing - _NOBODY)
    terms = weight.terms
    if isinstance(terms, ScoreTest):
        population = ratio(entrants[:, 0], curve_before(failing + leaving, at_risk)).sum()
        # The inclusion probability is taken as known. In long tails its estimate has an infinite
        # variance in theory, of which a sample of any real size shows almost nothing.
        terms = replace(terms, log_c=-jnp.log(jax.lax.stop_gradient(population)), n=1e12)
    a, b = terms.at(risk, jnp.broadcast_to(size, risk.shape))
    return (events * a - entrants * jnp.cumsum(events, axis=0) * b).sum()


@kernel(0)
def _noncentralities(
    family: Family, weight: Weight, grid: _Grid, params: Array, direction: Array
) -> Array:
    def at(params: Array) -> Array:
        """The statistic's mean and variance, and Kendall's tau."""
        shares = _shares(family, params, grid)
        mean, influence = jax.value_and_grad(lambda x: _statistic(weight, x))(shares)
        return jnp.stack([mean, (shares * influence**2).sum(), family.tau(params)])

    points = jnp.stack([params, jnp.asarray(family.null)])
    values, slopes = jax.lax.map(lambda x: jax.jvp(at, (x,), (direction,)), points)
    means = jnp.stack([values[0, 0], slopes[1, 0] / slopes[1, 2]])
    return means**2 / values[:, 1]
