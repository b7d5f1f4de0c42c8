"""The two methods, each as a map from its parameter to values, limits and a covariate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.pytrees import pytree, static
from jaxsurv._errors import InputError
from jaxsurv._options import Scale, check_option
from jaxsurv._surveys.statistic import WORK_PER_ROW, Sums, Triples, pair_sums
from jaxsurv._wording import option


@dataclass(frozen=True)
class PowerLaw:
    """Removes a growth of (1 + redshift)^k from values on the named ``scale``."""

    scale: str

    def __call__(self, value: Any, redshift: Any, k: Any) -> Any:
        if self.scale == "luminosity":
            return value * (1 + redshift) ** -k
        decades = k * redshift.__array_namespace__().log10(1 + redshift)
        return value - decades if self.scale == "log10" else value + 2.5 * decades


def on_scale(scale: Any, xp: Any) -> Callable[[Any], Any]:
    """The increasing function h on which the structural model shifts entry."""
    if callable(scale):
        return scale
    check_option("scale", scale, Scale, "an increasing function")
    return {"linear": xp.asarray, "log": xp.log, "exp": xp.exp}[scale]


def check_bounds(bounds: Any, least: float = -np.inf) -> np.ndarray:
    """The range to search, as two floats."""
    given = np.asarray(bounds)
    if given.dtype.kind not in "fiu" or given.shape != (2,) or not np.isfinite(given).all():
        raise InputError(
            f"{option('bounds', bounds)} must be two finite numbers, (lowest, highest)."
        )
    if given[0] >= given[1]:
        raise InputError(
            f"{option('bounds', bounds)} are in the wrong order. Give the lower one first."
        )
    if given[0] <= least:
        raise InputError(
            f"{option('bounds', bounds)} must start above {least:g}, such as at {least + 0.01:g}."
        )
    return given.astype(float)


@pytree
class Evolution:
    """Efron and Petrosian's model. Its rows are in order of the covariate."""

    rows: Triples
    covariate: Any
    transform: Callable[[Any, Any, Any], Any] = static()
    sign: int = static()  # -1 for upper limits, which are lower limits of the negated values

    def parameter(self, searched: Any, xp: Any) -> Any:
        """The parameter at a point of the search, which for k is the point itself."""
        return searched

    searched = parameter

    def at(self, k: Any, driver: Driver) -> Triples:
        """The rows with the evolution for this k removed. An infinite limit stays infinite."""
        xp, rows = driver.xp, self.rows
        bounded = xp.isfinite(rows.limit)
        value, limit = (
            self.sign * xp.asarray(self.transform(x, self.covariate, k), float)
            for x in (rows.value, xp.where(bounded, rows.limit, rows.value))
        )
        return rows._replace(value=value, limit=xp.where(bounded, limit, -xp.inf))

    def subset(self, rows: Any, count: Any) -> "Evolution":
        """Some rows, in their order, with new counts."""
        return replace(
            self,
            rows=Triples(*(x[rows] for x in self.rows))._replace(count=count),
            covariate=self.covariate[rows],
        )


@pytree
class Structural:
    """The structural model, on the scale h. The limits of its rows are the entries."""

    rows: Triples
    sign: int = static(default=1)

    def parameter(self, searched: Any, xp: Any) -> Any:
        """The parameter a at a point of the search, which is log(1 + a)."""
        return xp.expm1(searched)

    def searched(self, a: Any, xp: Any) -> Any:
        """The point of the search for a value of a."""
        return xp.log1p(a)

    def latent(self, a: Any, xp: Any) -> Any:
        """U = (T + a X) / (1 + a), in a form that rounding cannot lift above X."""
        value, entry = self.rows[:2]
        return xp.where(a == 0, entry, value - (value - entry) / (1 + a))

    def at(self, a: Any, driver: Driver) -> Triples:
        """The rows at this a. The latent entry is both their limit and their covariate."""
        latent = self.latent(a, driver.xp)
        group = driver.ranks(latent)
        order = driver.order(group)
        return Triples(*(x[order] for x in self.rows._replace(limit=latent, group=group)))

    def subset(self, rows: Any, count: Any) -> "Structural":
        """Some rows, with new counts."""
        return Structural(Triples(*(x[rows] for x in self.rows))._replace(count=count))


Model = Evolution | Structural


def sums_at(model: Model, searched: Any, closed: bool, driver: Driver) -> Sums:
    """The statistic's sums at a point on the search's own scale."""
    rows = model.at(model.parameter(searched, driver.xp), driver)
    return pair_sums(rows, closed, driver)


@kernel(2)
def _sums_on_device(model: Model, searched: Any, closed: bool) -> Sums:
    return sums_at(model, searched, closed, Driver())


@kernel(1)
def _pair_sums_on_device(rows: Triples, closed: bool) -> Sums:
    return pair_sums(rows, closed, Driver())


def sums_of(model: Model, closed: bool, driver: HostDriver) -> Callable[[Any], Sums]:
    """``sums_at`` for the everyday layer. An accelerator keeps the rows, and sorts them itself."""
    if driver.on_host_cpu:
        return lambda point: sums_at(model, point, closed, driver)
    kept, work = jax.device_put(model), WORK_PER_ROW * len(model.rows.count)
    if isinstance(model, Structural) or isinstance(model.transform, PowerLaw):
        return lambda point: driver.metered(work, _sums_on_device, kept, np.float64(point), closed)

    def by_users_function(point: Any) -> Sums:
        """Sum with a user's transform. It may use NumPy, so its values are sent each time."""
        value, limit = model.at(point, driver)[:2]
        rows = kept.rows._replace(value=value, limit=limit)
        return driver.metered(work, _pair_sums_on_device, rows, closed)

    return by_users_function
