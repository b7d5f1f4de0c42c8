"""The power of the test of quasi-independence, and the subjects that it needs."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jaxsurv._core.stages import in_numpy
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._options import Censoring, CopulaName
from jaxsurv._runtime import everyday
from jaxsurv._truncation.calls.efficiency import check_design, power_at, require_dependence
from jaxsurv._truncation.calls.score_test import quasi_independence
from jaxsurv._truncation.efficiency import (
    CELLS,
    PopulationGrid,
    grid_at,
    noncentralities,
    seen_shares,
    uneven_shares,
)
from jaxsurv._truncation.score_test.weights import Weight, WeightOption, weight_from
from jaxsurv._truncation.tables.terms import Function, Power
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._parameters import parameters
from jaxsurv.simulate._power import PowerCurve, mean_for
from jaxsurv.simulate._samples import truncated

# Simulating more rows than this, at the cost of the cheapest weights, takes over a minute.
_MOST_ROWS = 1 << 15


class _Noncentralities(NamedTuple):
    noncentrality: float
    local: float


class Efficiency(_Noncentralities):
    """How well a test detects a dependence.

    In large samples of n subjects, z squared is chi-square with the noncentrality n times
    ``noncentrality``. For a weak dependence that is ``local`` times tau squared, so two weights
    need sample sizes in the inverse ratio of their ``local``.

    That formula overstates the power of a sample with few events. So ``power`` and ``sample_size``
    simulate such samples, from a fixed seed, and are right to 3 points. That takes some seconds.
    With ``simulated=False`` they give the formula at once.
    """

    _curve: PowerCurve | None = None

    def power(self, n: int, level: float = 0.05, *, simulated: bool = True) -> float:
        """The chance that the two-sided test rejects, with n subjects in the truncated sample."""
        n = check_count("n", n, 1)
        by_formula = float(power_at(math.sqrt(n * self.noncentrality), level, ndtr))
        return self._curve.power(n, level) if self._curve and simulated else by_formula

    def sample_size(
        self, power: float = 0.8, level: float = 0.05, *, simulated: bool = True
    ) -> int:
        """The fewest subjects that give this power."""
        if not power_at(0.0, level, ndtr) < power < 1:
            raise InputError(f"power={power!r} must lie between the level, {level}, and 1.")
        if not self.noncentrality:
            raise InputError("There is no dependence to detect. Pass tau or alpha to efficiency.")
        mean = mean_for(power, level)
        if self._curve and simulated:
            return self._curve.sample_size(mean, level)
        return math.ceil(mean**2 / self.noncentrality)


def _pvalue(weight: Any, design: dict[str, Any], key: jax.Array, n: int) -> jax.Array:
    """A test that fails does not reject."""
    test = quasi_independence(*truncated(key, n, **design), weight=weight, boundary="closed")
    return jnp.nan_to_num(test.pvalue, nan=1.0)


def _largest_simulated(weight: Weight, inclusion: float) -> float:
    """Some weights cost more for each row, and so does a population that is rarely seen."""
    if isinstance(weight.terms, Function):
        return math.sqrt(8 * _MOST_ROWS)
    return _MOST_ROWS / max(1 if isinstance(weight.terms, Power) else 8, 0.05 / inclusion)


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

    It needs no simulation, and is right to about 1% of its large-sample value. ``truncated`` draws
    from the same design.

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
    >>> efficiency("frank", copula="frank", tau=0.2).sample_size(power=0.8, simulated=False)
    1233
    """
    from scipy.stats import expon

    check_design(censoring, censoring_time)
    family, chosen = family_from(copula), weight_from(weight)
    params = np.asarray(parameters(family, tau, alpha, sign=-1)[0])
    is_dependent = bool(np.abs(params - family.null).max() > 1e-9)
    require_dependence(family, is_dependent)
    margins = {"entry": entry or expon(), "time": time or expon()}
    grid = _grid(margins, censoring_time, censoring == "residual")
    direction = params - family.null if is_dependent else np.ones(1)
    found = jax.device_get(noncentralities(family, chosen, grid, params, direction))
    if not np.isfinite(found).all():
        raise InputError(
            "The statistic has no finite variance in this design. Check that entry and time "
            "overlap, and that the weight is finite on (0, 1]."
        )
    planned = Efficiency(float(found[0]) * is_dependent, float(found[1]))
    if is_dependent:
        design = dict(copula=copula, tau=tau, alpha=alpha, entry=entry, time=time)
        design |= dict(censoring_time=censoring_time, censoring=censoring)
        failing, censored = jax.device_get(seen_shares(family, params, grid))
        planned._curve = PowerCurve(
            partial(_pvalue, chosen, design),
            planned.noncentrality,
            failing / (failing + censored),
            _largest_simulated(chosen, failing + censored),
        )
    return planned


def _grid(margins: dict[str, Any], censoring_time: Any, is_residual: bool) -> PopulationGrid:
    for name, x in (margins | {"censoring_time": censoring_time}).items():
        if x is not None and not (hasattr(x, "cdf") and (hasattr(x, "ppf") or hasattr(x, "icdf"))):
            raise InputError(f"{name} must be a distribution, such as scipy.stats.expon(scale=2).")
    quantiles = [
        (getattr(x, "ppf", None) or x.icdf)(uneven_shares(8 * CELLS)) for x in margins.values()
    ]
    fine = np.unique(quantiles)
    mixed = (margins["entry"].cdf(fine) + margins["time"].cdf(fine)) / 2
    points = np.interp(uneven_shares(2 * CELLS), mixed, fine)
    cdfs = [getattr(x, "cdf", None) for x in (*margins.values(), censoring_time)]
    with in_numpy():
        return grid_at(points, cdfs, is_residual)
